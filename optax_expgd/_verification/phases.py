"""The state machine by which both solvers make sure of a point.

A descent that has met its termination test has proved nothing, since its model of the function may
be wrong. So the point is examined, and the run goes on from it in one of two ways:

    DESCENDING --> POLISHING --> PERTURBING --> RETURNING --> FINISHED

POLISHING is skipped if it has nothing to gain, and the next two if the finding is conclusive. Each
phase but PERTURBING ends with a termination of the descent. A significant reduction of the value
shows that the examined point was not the end, and all begins again.
"""

import enum

import jax

from optax_expgd._jax.arrays import first_that_applies, xp
from optax_expgd._jax.types import Flag


class Phase(enum.IntEnum):
    DESCENDING = 0  # No point has been examined since the last significant reduction.
    POLISHING = 1  # Newton's steps from the examined point, by the curvature that was measured.
    PERTURBING = 2  # The next trial is a perturbed point, which need not be any lower.
    RETURNING = 3  # The descent from that point.
    FINISHED = 4


def at_termination(phase: jax.Array, reduced: Flag) -> jax.Array:
    """The phase that has just ended, given whether it has `reduced` the value significantly."""
    return xp.int32(xp.where(reduced, Phase.DESCENDING, phase))


def following(ended: jax.Array, worth_polishing: Flag, conclusive: Flag) -> jax.Array:
    """The next phase. A finding is `conclusive` if no perturbation could change it."""
    return first_that_applies(
        (ended == Phase.RETURNING, Phase.FINISHED),
        (worth_polishing, Phase.POLISHING),
        (conclusive, Phase.FINISHED),
        otherwise=Phase.PERTURBING,
    )


def after_trial(phase: jax.Array, perturb_again: Flag) -> jax.Array:
    """The phase after a point has been evaluated."""
    returning = (phase == Phase.PERTURBING) & xp.logical_not(perturb_again)
    return xp.int32(xp.where(returning, Phase.RETURNING, phase))
