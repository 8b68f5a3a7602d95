"""The one conclusion of a run. Its status, its errors and the trust in its derivative follow."""

import enum
from typing import NamedTuple

import jax

from optax_expgd._jax.arrays import first_that_applies
from optax_expgd._verification.findings import Finding, is_minimum
from optax_expgd._verification.status import Status


class Stop(enum.IntEnum):
    """Why the loop has ended."""

    RUNNING = 0
    TOLERANCE = 1  # The gradient norm is within the `tol` that was passed.
    ENDED = 2  # The method has nothing more to try, and no `tol` was passed.
    ABOVE_TOLERANCE = 3  # The same, short of a `tol`.
    MAX_STEPS = 4
    NONFINITE = 5
    # After these two, another method goes on.
    IN_DOUBT = 6  # A certificate has not accepted the point.
    INTERRUPTED = 7  # A trial has reached a constraint.


class Verdict(NamedTuple):
    stop: jax.Array
    finding: jax.Array  # What the examination of the point has found.
    status: jax.Array
    success: jax.Array
    has_errors: jax.Array  # Whether the curvature at the point gives standard errors.
    has_derivative: jax.Array  # Whether the implicit function theorem may be applied there.


def reach(stop: jax.Array, finding: jax.Array) -> Verdict:
    """A `tol` that is met is a success wherever the point lies. Otherwise it takes a minimum."""
    ended = (stop == Stop.ENDED) | (stop == Stop.ABOVE_TOLERANCE)
    minimum = is_minimum(finding)
    success = (stop == Stop.TOLERANCE) | (stop == Stop.ENDED) & minimum
    status = first_that_applies(
        (success, Status.CONVERGED),
        ((stop == Stop.NONFINITE) | ended & (finding == Finding.UNDEFINED), Status.NONFINITE),
        (ended & (finding == Finding.INFEASIBLE), Status.INFEASIBLE),
        (ended, Status.STALLED),
        otherwise=Status.MAX_STEPS,
    )
    # A few steps from a warm start are a common stand-in for the minimum, so they count too.
    has_derivative = success | ended & minimum | (stop == Stop.MAX_STEPS)
    return Verdict(stop, finding, status, success, success & minimum, has_derivative)
