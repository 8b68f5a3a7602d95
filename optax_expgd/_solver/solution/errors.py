"""Standard errors from an examination, and NaN with a reason wherever they would mislead."""

import enum
from typing import Any

import jax

from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks
from optax_expgd._solver.run.driver import Problem
from optax_expgd._solver.solution import correlations
from optax_expgd._solver.solution.examination import Examination
from optax_expgd._solver.verdict import Verdict
from optax_expgd._verification.findings import Finding

Report = tuple[Any, Any, jax.Array]  # The errors in the shape of x, the covariance, the reasons.

NO_DERIVATIVE = (
    "`stderr` and `covariance` have no derivative, so it is NaN. Use `lax.stop_gradient`."
)

_FAR_ABOVE = 100  # At a minimum a gradient is mere rounding, which differs between programs.
OTHER_PROBLEM = "pass the `bounds` again, and the same data: with these, the point is no minimum"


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
    PINNED = 14  # The active constraints determine it.
    OTHER_PROBLEM = 15  # The solver found a minimum here, so it had other bounds or data.


def of_fit(found: Examination, verdict: Verdict, absolute_sigma: Any, loss: str) -> Any:
    """Any reason to give a fit no errors at all."""
    overall = xp.where(loss == "linear" or found.reliable, Reason.NONE, Reason.SMALL_SCALE)
    noise_known = absolute_sigma | (found.degrees_of_freedom > 0)
    overall = xp.where(noise_known, overall, Reason.NO_DEGREES_OF_FREEDOM)
    overall = xp.where(verdict.has_errors, overall, Reason.NO_MINIMUM)
    return xp.where(verdict.success, overall, Reason.FAILED)


def is_other_problem(grad_norm: jax.Array, recorded: jax.Array) -> jax.Array:
    """Whether a result's gradient is far above what its solver has `recorded`, which may be NaN.

    The usual cause is that a bound has held a variable, and has not been passed again.
    """
    return (recorded >= 0) & ~(grad_norm <= _FAR_ABOVE * recorded)


def report(found: Examination, problem: Problem, x: Any, overall: Any) -> Report:
    """What an examination at the vector `x` gives. `overall` is any reason to give no errors."""
    layout, sides = problem.layout, problem.sides
    reasons = xp.where(found.undetermined, Reason.UNDETERMINED, Reason.NONE)
    if found.independent is not None:
        reasons = xp.where(found.undetermined & ~found.independent, Reason.REDUNDANT, reasons)
    if found.idle is not None:
        reasons = xp.where(found.idle, Reason.NO_EFFECT, reasons)
    if found.pinned is not None:
        reasons = xp.where(found.pinned, Reason.PINNED, reasons)
    if sides is not None:
        reasons = xp.where(found.on_bound, Reason.ON_BOUND, reasons)
        reasons = xp.where(sides.lower == sides.upper, Reason.FIXED, reasons)
    imprecise = found.finding == Finding.IMPRECISE
    overall = xp.where(imprecise & (overall != Reason.FAILED), Reason.IMPRECISE, overall)
    overall = xp.where(imprecise & found.blamed[0], Reason.OFF_CENTRE, overall)
    overall = xp.where((overall == Reason.FAILED) & ~xp.isfinite(x), Reason.NOT_FINITE, overall)
    no_noise = (overall == Reason.NO_DEGREES_OF_FREEDOM) | (overall == Reason.SMALL_SCALE)
    spared = no_noise & ((reasons == Reason.FIXED) | (reasons == Reason.NO_EFFECT))
    reasons = xp.where((overall == Reason.NONE) | spared, reasons, overall).astype(xp.int32)
    unit = xp.where(reasons == Reason.FIXED, 0, xp.nan).astype(x.dtype)
    if found.pinned is not None:
        unit = xp.where(reasons == Reason.PINNED, 0, unit)
    unit = xp.where(reasons == Reason.NONE, found.error[0], unit)
    # An error may be in range where its square is not.
    stderr = unit * xp.sqrt(xp.sum(found.root**2, 1))
    products, diagonal = blocks.gram(found.root), xp.eye(len(x), dtype=bool)
    covariance = products * unit[:, None] * unit[None]

    # No error is finer than the spacing of the floats at its value.
    spacing = xp.abs(xp.nextafter(x, xp.zeros_like(x)) - x)
    finer = (reasons == Reason.NONE) & (stderr < spacing)
    covariance = xp.where(diagonal & finer[None], spacing[None] ** 2, covariance)
    stderr = xp.where(finer, spacing, stderr)
    correlation = products * (unit / stderr)[:, None] * (unit / stderr)[None]
    covariance = correlations.keep(covariance, stderr, xp.where(diagonal, 1, correlation))
    return layout.unpack((stderr,)), covariance, reasons


def without_curvature(x: Any) -> Report:
    """Like `report`, where no matrix is formed."""
    unknown = jax.tree.map(lambda leaf: (leaf * xp.nan).astype(leaf.dtype), x)
    return unknown, None, xp.full((), Reason.NO_CURVATURE, xp.int32)
