"""Standard errors from an examination, and NaN with a reason wherever they would mislead."""

import enum
from typing import Any

import jax
import jax.numpy as jnp

from optax_expgd._numerics import box, jacobian
from optax_expgd._numerics.blocks import Layout
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs.nudge import Finding
from optax_expgd._solver.solution.examination import Examination

Report = tuple[Any, Any, jax.Array]  # The errors in the shape of x, the covariance, the reasons.

NO_DERIVATIVE = (
    "`stderr` and `covariance` have no derivative, so it is NaN. Use `lax.stop_gradient`."
)


class Reason(enum.IntEnum):
    """Why a variable has no ordinary error."""

    NONE = 0
    FIXED = 1
    ON_BOUND = 2
    UNDETERMINED = 3
    NO_DEGREES_OF_FREEDOM = 4
    NO_MINIMUM = 5
    FAILED = 6
    NO_CURVATURE = 7
    IMPRECISE = 8
    OFF_CENTRE = 9  # This variable is the main cause of that.
    REDUNDANT = 10  # Undetermined, and it uses no degree of freedom.
    NO_EFFECT = 11  # The same, since it has never changed a residual.
    SMALL_SCALE = 12  # Too few residuals are within the scale of a robust loss.
    NOT_FINITE = 13  # This variable kept the run from beginning.


@jax.named_scope("standard_errors")
def report(found: Examination, limits: Box | None, x: Any, overall: Any) -> Report:
    """What an examination gives. `overall` is a reason why no variable has an error."""
    layout = Layout.of(x).flat()
    (at,), sides = layout.pack(x), box.flat(limits, x)
    reasons = jnp.where(found.undetermined, Reason.UNDETERMINED, Reason.NONE)
    if found.independent is not None:
        reasons = jnp.where(found.undetermined & ~found.independent, Reason.REDUNDANT, reasons)
    if found.idle is not None:
        reasons = jnp.where(found.idle, Reason.NO_EFFECT, reasons)
    if sides is not None:
        reasons = jnp.where(sides.on(at), Reason.ON_BOUND, reasons)
        reasons = jnp.where(sides.lower == sides.upper, Reason.FIXED, reasons)
    imprecise = found.finding == Finding.IMPRECISE
    overall = jnp.where(imprecise & (overall != Reason.FAILED), Reason.IMPRECISE, overall)
    overall = jnp.where(imprecise & found.blamed[0], Reason.OFF_CENTRE, overall)
    overall = jnp.where((overall == Reason.FAILED) & ~jnp.isfinite(at), Reason.NOT_FINITE, overall)
    no_noise = (overall == Reason.NO_DEGREES_OF_FREEDOM) | (overall == Reason.SMALL_SCALE)
    spared = no_noise & ((reasons == Reason.FIXED) | (reasons == Reason.NO_EFFECT))
    reasons = jnp.where((overall == Reason.NONE) | spared, reasons, overall).astype(jnp.int32)
    unit = jnp.where(reasons == Reason.FIXED, 0, jnp.nan).astype(at.dtype)
    unit = jnp.where(reasons == Reason.NONE, found.error[0], unit)
    inverse = jnp.matmul(found.root, found.root.T, precision=jax.lax.Precision.HIGHEST)
    # An error may be in range where its square is not.
    stderr = unit * jnp.sqrt(jacobian.diagonal(inverse))
    return layout.unpack((stderr,)), inverse * unit[:, None] * unit[None], reasons


def without_curvature(x: Any) -> Report:
    """Like `report`, where no matrix is formed."""
    unknown = jax.tree.map(lambda leaf: leaf * jnp.nan, x)
    return unknown, None, jnp.full((), Reason.NO_CURVATURE, jnp.int32)
