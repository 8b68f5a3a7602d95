"""The examination of a point by the Jacobian of its residuals.

`measure` takes the measurements, each function after it is one condition on them, and `decide` is
the table that turns those into a finding. *Rounding* is what moving every variable by its last
place does to the residuals. A fit of data can be a minimum in two ways:

- With noise well above rounding, the standard errors are the measure of the Gauss-Newton step.
- Without, the fit is *exact*, and the digits of the variables are the measure.
"""

from typing import Any, NamedTuple

import jax

from optax_expgd._jax.arrays import first_that_applies, xp
from optax_expgd._numerics import blocks
from optax_expgd._numerics.box import Box
from optax_expgd._solver.solution import gauss_newton
from optax_expgd._solver.solution.examination import Examination
from optax_expgd._solver.solution.gauss_newton import GaussNewton
from optax_expgd._solver.solution.linear_model import Memory, Model
from optax_expgd._verification.findings import Finding
from optax_expgd._verification.thresholds import (
    FAINT_EFFECT,
    GAP,
    RELATIVE_STEP,
    ROUNDING_MARGIN,
    STANDARD_ERRORS,
    TYPICAL_ROUNDING,
    exact_accuracy,
    least_reduction,
    rank_tolerance,
    shrunk_norm,
)

# The most rounding of a residual, over its noise. It moves a variable by about this many errors.
_ROUNDING_OVER_NOISE = 0.15


class Measurements(NamedTuple):
    """Residuals and their sums of squares are equilibrated. The variables have their own units."""

    model: Model
    memory: Memory
    newton: GaussNewton
    size: jax.Array  # Of each variable: its magnitude, or that of its start if that is more.
    on_bound: jax.Array
    active: jax.Array  # Whether the gradient presses it against that bound.
    ineffective: jax.Array  # See `_is_ineffective`. These are left out of the Jacobian.
    degrees_of_freedom: jax.Array
    scatter: jax.Array  # The standard deviation of the residuals.
    noise: jax.Array  # The same, or the one that the caller has given.
    eps: float

    @property
    def sum_of_squares(self) -> jax.Array:
        return 2 * self.model.cost

    @property
    def rounding(self) -> jax.Array:
        """A sum of squares below this may be nothing but rounding."""
        return ROUNDING_MARGIN * self.model.rounding

    @property
    def step(self) -> jax.Array:
        return self.newton.step * self.model.jac_scale

    @property
    def spread(self) -> jax.Array:
        """The standard errors for a noise of 1."""
        return self.newton.spread * self.model.jac_scale

    @property
    def rounding_error(self) -> jax.Array:
        """How far rounding may have moved each variable."""
        return TYPICAL_ROUNDING * xp.sqrt(self.model.rounding) * self.spread

    @property
    def tolerable_decrement(self) -> jax.Array:
        """That of a step of `STANDARD_ERRORS`."""
        return (STANDARD_ERRORS * xp.minimum(self.noise, self.scatter)) ** 2


def _has_shrunk(model: Model, memory: Memory, eps: float) -> jax.Array:
    """Whether each column has lost half the digits of its greatest norm."""
    return model.column_norms <= shrunk_norm(memory.largest, eps)


def _is_ineffective(model: Model, memory: Memory, size: jax.Array, eps: float) -> jax.Array:
    """Whether each column is 0, or has shrunk until the variable's effect is lost in rounding."""
    shrunk = _has_shrunk(model, memory, eps)
    rounding = xp.sqrt(model.rounding + 2 * eps**2 * model.cost)
    return (model.jac_scale == 0) | shrunk & (size <= FAINT_EFFECT * rounding * model.jac_scale)


def measure(
    model: Model, memory: Memory, scale: jax.Array, box: Box | None, absolute_sigma: Any, eps: float
) -> Measurements:
    """For a fit whose variables started with the sizes `scale`."""
    x, size = model.x, xp.maximum(xp.abs(model.x), scale)
    on_bound = xp.zeros_like(x, bool) if box is None else box.on(x)
    active = on_bound if box is None else box.holds(x, model.grad)
    ineffective = _is_ineffective(model, memory, size, eps)
    counted, free = ~on_bound & ~ineffective, ~active & ~ineffective
    newton = gauss_newton.measure(model, memory, counted, free, eps)
    degrees_of_freedom = model.points - xp.sum(newton.independent, dtype=xp.int32)
    scatter = xp.sqrt(2 * model.cost / xp.maximum(degrees_of_freedom, 1).astype(x.dtype))
    noise = xp.where(absolute_sigma, 1 / model.unit, scatter)
    variables = size, on_bound, active, ineffective
    return Measurements(model, memory, newton, *variables, degrees_of_freedom, scatter, noise, eps)


def has_no_effect(m: Measurements) -> jax.Array:
    """A gradient of 0 means nothing if no variable has ever changed a residual."""
    return xp.all(m.memory.largest == 0) & (m.sum_of_squares > 0) & ~xp.all(m.active)


def has_zero_residuals(m: Measurements) -> jax.Array:
    return m.sum_of_squares <= m.rounding


def is_root(m: Measurements) -> jax.Array:
    """Whether a set of equations is solved, and rounding leaves a third of the digits.

    The rank may be any. Towards a multiple root the Jacobian becomes singular, and the descent ends
    somewhat above the rounding. With more residuals than variables, this would accept fits of data
    that only rounding has made singular.
    """
    solved = m.sum_of_squares <= FAINT_EFFECT**2 * m.model.rounding
    accurate = xp.all(m.rounding_error <= m.eps ** (1 / 3) * m.size)
    return (m.model.points <= len(m.size)) & solved & accurate


def is_noisy(m: Measurements) -> jax.Array:
    """Rounding disturbs a fit as noise does, so errors hold only if it is well below the noise."""
    return m.model.residual_rounding < _ROUNDING_OVER_NOISE * m.noise


def has_lost_rank_to_rounding(m: Measurements) -> jax.Array:
    """Whether a null direction comes from data far from their origin, and not from the model.

    Raw powers of a year lose their digits one after the other, so the singular values have no gap.
    A line has only two columns, but one of those then varies in its last places alone.
    """
    svd = m.newton.svd
    no_gap = xp.any(svd.null) & xp.any(~svd.null & (svd.values**2 < GAP * rank_tolerance(m.eps)))
    nearly_constant = xp.any(m.newton.undetermined & m.model.nearly_constant)
    return no_gap | nearly_constant & (m.degrees_of_freedom > 1)


def has_long_step(m: Measurements) -> jax.Array:
    """Marks the variables whose step is long for their size, beyond the step's own rounding.

    A variable that starts at its minimum of about 0 has no size. So a step that the descent finds
    too slight to take is never long, unless that is because the column has shrunk.
    """
    slight = xp.sqrt(least_reduction(m.eps) * m.model.cost)
    slight = xp.where(_has_shrunk(m.model, m.memory, m.eps), 0, slight)
    rounding = ROUNDING_MARGIN * (m.model.residual_rounding + slight) * m.spread
    return xp.abs(m.step) > RELATIVE_STEP * m.size + rounding


def is_switched_off(m: Measurements) -> jax.Array:
    """Marks the variables that can be without effect at a true minimum.

    One may never have had any. A bound may have set its term to 0. Or it enters as its square.
    """
    model, memory = m.model, m.memory
    no_term = (model.column_norms == 0) & ((memory.largest == 0) | xp.any(m.on_bound))
    return no_term | memory.squared & (model.grad * xp.sign(model.x) >= 0)


def is_diverging(m: Measurements) -> jax.Array:
    """Marks the variables on a plateau, and those whose long step would gain next to nothing."""
    on_plateau = m.ineffective & ~is_switched_off(m) & ~has_zero_residuals(m)
    negligible = m.newton.decrement <= m.eps**0.5 * m.sum_of_squares
    return on_plateau | has_long_step(m) & negligible


def is_stationary(m: Measurements) -> jax.Array:
    """Whether the step is short, and small beside the standard errors.

    The decrement bounds the step of every variable at once. Where rounding alone can explain the
    decrement, each variable is judged by itself.
    """
    within_error = xp.abs(m.step) <= STANDARD_ERRORS * m.noise * m.spread
    each_within = xp.all(within_error | m.on_bound | m.newton.undetermined)
    small = m.newton.decrement <= m.tolerable_decrement
    return ~xp.any(has_long_step(m)) & (small | (m.newton.decrement <= m.rounding) & each_within)


def is_exact(m: Measurements) -> jax.Array:
    """Whether the step is mere rounding, and rounding leaves every variable enough digits.

    A variable that is 0 within its error has no digits to keep, so its start gives the scale.
    """
    magnitude, error = xp.abs(m.model.x), m.rounding_error
    noise = xp.maximum(m.scatter, m.model.residual_rounding)
    is_zero = magnitude <= error + ROUNDING_MARGIN * noise * m.spread
    accurate = error <= exact_accuracy(m.eps) * xp.where(is_zero, m.size, magnitude)
    return (m.newton.decrement <= m.rounding) & xp.all(accurate)


def decide(m: Measurements) -> jax.Array:
    return first_that_applies(
        (has_no_effect(m), Finding.NO_EFFECT),
        (is_root(m), Finding.MINIMUM),
        (has_lost_rank_to_rounding(m), Finding.IMPRECISE),
        (xp.any(is_diverging(m)), Finding.DIVERGED),
        (is_noisy(m) & is_stationary(m), Finding.MINIMUM),
        (is_exact(m), Finding.MINIMUM),
        (~is_noisy(m), Finding.IMPRECISE),
        otherwise=Finding.NOT_STATIONARY,
    )


def rests_on_memory(m: Measurements) -> jax.Array:
    """Whether the Jacobian alone predicts a reduction. That may be a corner, or a curved valley."""
    return m.newton.plain_decrement > xp.maximum(m.rounding, m.tolerable_decrement)


def is_conclusive(m: Measurements) -> jax.Array:
    """Whether a minimum would need no perturbation to confirm it."""
    full_rank = ~xp.any((m.ineffective | m.newton.undetermined) & ~m.active)
    return full_rank & ~rests_on_memory(m) | has_zero_residuals(m)


def _to_centre(m: Measurements) -> jax.Array:
    """Marks the variable whose last place weighs the most, among any that have lost their rank."""
    candidates = m.newton.undetermined | ~has_lost_rank_to_rounding(m)
    weights = xp.where(candidates, m.model.roundings, -1)
    return blocks.is_first(weights == blocks.largest((weights,)))


def _significantly_lower(m: Measurements) -> jax.Array:
    """The norm of residuals whose sum of squares is lower in half its digits, beyond rounding."""
    cross = 2 * ROUNDING_MARGIN * xp.sqrt(m.sum_of_squares) * m.model.residual_rounding
    lower = (1 - m.eps**0.5) * m.sum_of_squares - m.rounding - cross
    return xp.sqrt(xp.maximum(lower, 0)) * m.model.unit


def examine(m: Measurements) -> Examination:
    model, finding = m.model, decide(m)
    stranded = is_diverging(m) | (model.jac_scale == 0)
    return Examination(
        finding=finding,
        step=(m.step,),
        error=(xp.where(model.jac_scale > 0, m.noise * model.jac_scale, 0),),
        blamed=(xp.where(finding == Finding.IMPRECISE, _to_centre(m), stranded),),
        conclusive=is_conclusive(m),
        root=m.newton.svd.root,
        undetermined=m.ineffective | m.newton.undetermined,
        points=model.points,
        independent=m.newton.independent,
        threshold=_significantly_lower(m),
    )
