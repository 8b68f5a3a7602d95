"""The `LocalModel` of a fit, from the Jacobian of its residuals.

`measure` takes the measurements, and each function after it is one condition on them. *Rounding* is
what moving every variable by its last place does to the residuals.

A fit of data can be a minimum in two ways:

- With noise well above rounding, the standard errors are the measure of the Gauss-Newton step.
- Without, the fit is *exact*, and the digits of the variables are the measure.
"""

from typing import NamedTuple

import jax

from optax_expgd._covariance.inverse import Estimate, Inverse
from optax_expgd._covariance.reasons import Reason
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Count, Flag
from optax_expgd._linearization import gauss_newton
from optax_expgd._linearization.gauss_newton import GaussNewton
from optax_expgd._linearization.interface import noise_levels
from optax_expgd._linearization.triangle import Triangle
from optax_expgd._numerics import blocks
from optax_expgd._numerics.box import Box
from optax_expgd._verification import findings
from optax_expgd._verification.findings import Sign
from optax_expgd._verification.thresholds import (
    FAINT_EFFECT,
    GAP,
    RELATIVE_STEP,
    ROUNDING_MARGIN,
    STANDARD_ERRORS,
    TYPICAL_ROUNDING,
    exact_accuracy,
    flat_rise_of_fit,
    half_digits,
    least_reduction,
    rank_tolerance,
    shrunk_norm,
    third_of_digits,
    twice_the_digits,
)

# The most rounding of a residual, over its noise. It moves a variable by about this many errors.
_ROUNDING_OVER_NOISE = 0.15


class ResidualModel(NamedTuple):
    """Residuals and their sums of squares are equilibrated. The variables have their own units."""

    model: Triangle
    largest: jax.Array  # The greatest norm that each column has had.
    newton: GaussNewton
    size: jax.Array  # Of each variable: its magnitude, or that of its start if that is more.
    on_bound: jax.Array
    active: jax.Array  # Whether the gradient presses it against that bound, or it is not free.
    ineffective: jax.Array  # See `_is_ineffective`. These are left out of the Jacobian.
    unknowns: Count  # The variables, less those that constraints determine.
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

    def signs(self) -> jax.Array:
        root, noisy = is_root(self), is_noisy(self)
        return findings.gather(
            (has_no_effect(self), Sign.NO_EFFECT),
            (has_lost_rank_to_rounding(self) & ~root, Sign.LOST_DIGITS),
            (xp.any(is_diverging(self)) & ~root, Sign.DRIFT),
            (~(root | noisy & is_stationary(self) | is_exact(self)), Sign.SLOPE),
            (~noisy, Sign.COARSE),
            (xp.any(is_flat(self)), Sign.FLAT),
            (is_corner(self), Sign.CORNER),
        )

    def is_conclusive(self) -> jax.Array:
        full_rank = ~xp.any((self.ineffective | self.newton.undetermined) & ~self.active)
        return full_rank & ~rests_on_learning(self) | has_zero_residuals(self)

    def inverse(self) -> Inverse:
        undetermined = self.ineffective | self.newton.undetermined
        reasons = xp.where(self.newton.independent, Reason.UNDETERMINED, Reason.REDUNDANT)
        reasons = xp.where(undetermined, reasons, Reason.NONE).astype(xp.int32)
        unit = xp.where(self.model.jac_scale > 0, self.noise * self.model.jac_scale, 0)
        return Inverse(unit, self.newton.svd.root, reasons, _to_centre(self))

    def null_directions(self) -> jax.Array:
        svd, scale = self.newton.svd, self.model.jac_scale
        shared = svd.null[None] & self.newton.undetermined[:, None]
        alone = xp.diag(xp.where(self.ineffective & ~self.active, self.size, 0))
        return xp.concatenate([xp.where(shared, svd.directions.T * scale[:, None], 0), alone], 1)

    def estimate(self) -> Estimate:
        exact = significantly_lower(self) == 0
        return Estimate.of(self.inverse(), self.model.points, self.newton.independent, exact)


def _has_shrunk(model: Triangle, largest: jax.Array, eps: float) -> jax.Array:
    """Whether each column has lost half the digits of its greatest norm."""
    return model.column_norms <= shrunk_norm(largest, eps)


def _is_ineffective(model: Triangle, largest: jax.Array, size: jax.Array, eps: float) -> jax.Array:
    """Whether each column is 0, or has shrunk until the variable's effect is lost in rounding."""
    shrunk = _has_shrunk(model, largest, eps)
    rounding = xp.sqrt(model.rounding + 2 * twice_the_digits(eps) * model.cost)
    return (model.jac_scale == 0) | shrunk & (size <= FAINT_EFFECT * rounding * model.jac_scale)


def measure(
    model: Triangle,
    largest: jax.Array,
    scale: jax.Array,
    box: Box | None,
    absolute_sigma: Flag,
    eps: float,
    basic: jax.Array | None = None,
) -> ResidualModel:
    """The variables started with the sizes `scale`. Constraints determine the `basic` ones."""
    x, size = model.x, xp.maximum(xp.abs(model.x), scale)
    on_bound = xp.zeros_like(x, bool) if box is None else box.on(x)
    active, unknowns = on_bound if box is None else box.holds(x, model.grad), xp.int32(len(x))
    if basic is not None:
        active, unknowns = active | basic, unknowns - xp.sum(basic, dtype=xp.int32)
    ineffective = _is_ineffective(model, largest, size, eps)
    free = ~active & ~ineffective
    newton = gauss_newton.measure(model, free & ~on_bound, free, eps)
    degrees_of_freedom = model.points - xp.sum(newton.independent, dtype=xp.int32)
    scatter, noise = noise_levels(model, 2 * model.cost, degrees_of_freedom, absolute_sigma)
    variables = size, on_bound, active, ineffective, unknowns
    return ResidualModel(
        model, largest, newton, *variables, degrees_of_freedom, scatter, noise, eps
    )


def has_no_effect(m: ResidualModel) -> jax.Array:
    """A gradient of 0 means nothing if no variable has ever changed a residual."""
    return xp.all(m.largest == 0) & (m.sum_of_squares > 0) & ~xp.all(m.active)


def has_zero_residuals(m: ResidualModel) -> jax.Array:
    return m.sum_of_squares <= m.rounding


def is_root(m: ResidualModel) -> jax.Array:
    """Whether a set of equations is solved, and rounding leaves a third of the digits.

    The rank may be any. Towards a multiple root the Jacobian becomes singular, and the descent ends
    somewhat above the rounding. With more residuals than variables, this would accept fits of data
    that only rounding has made singular.
    """
    solved = m.sum_of_squares <= FAINT_EFFECT**2 * m.model.rounding
    accurate = xp.all(m.rounding_error <= third_of_digits(m.eps) * m.size)
    return (m.model.points <= m.unknowns) & solved & accurate


def is_noisy(m: ResidualModel) -> jax.Array:
    """Rounding disturbs a fit as noise does, so errors hold only if it is well below the noise."""
    return m.model.residual_rounding < _ROUNDING_OVER_NOISE * m.noise


def has_lost_rank_to_rounding(m: ResidualModel) -> jax.Array:
    """Whether a null direction comes from data far from their origin, and not from the model.

    Raw powers of a year lose their digits one after the other, so the singular values have no gap.
    A line has only two columns, but one of those then varies in its last places alone.
    """
    svd = m.newton.svd
    no_gap = xp.any(svd.null) & xp.any(~svd.null & (svd.values**2 < GAP * rank_tolerance(m.eps)))
    nearly_constant = xp.any(m.newton.undetermined & m.model.nearly_constant)
    return no_gap | nearly_constant & (m.degrees_of_freedom > 1)


def has_long_step(m: ResidualModel) -> jax.Array:
    """Marks the variables whose step is long for their size, beyond the step's own rounding.

    A variable that starts at its minimum of about 0 has no size. So a step that the descent finds
    too slight to take is never long, unless that is because the column has shrunk.
    """
    slight = xp.sqrt(least_reduction(m.eps) * m.model.cost)
    slight = xp.where(_has_shrunk(m.model, m.largest, m.eps), 0, slight)
    rounding = ROUNDING_MARGIN * (m.model.residual_rounding + slight) * m.spread
    return xp.abs(m.step) > RELATIVE_STEP * m.size + rounding


def is_switched_off(m: ResidualModel) -> jax.Array:
    """Marks the variables that can be without effect at a true minimum.

    One may never have had any. A bound may have set its term to 0. Or it enters as its square.
    """
    model = m.model
    no_term = (model.column_norms == 0) & ((m.largest == 0) | xp.any(m.on_bound))
    return no_term | model.squared & (model.grad * xp.sign(model.x) >= 0)


def is_diverging(m: ResidualModel) -> jax.Array:
    """Marks the variables whose long step would gain next to nothing."""
    return has_long_step(m) & (m.newton.decrement <= half_digits(m.eps) * m.sum_of_squares)


def is_flat(m: ResidualModel) -> jax.Array:
    """Marks the variables that could double at next to no cost."""
    reach = m.spread * xp.sqrt(flat_rise_of_fit(m.model.cost, m.model.rounding, m.eps))
    soft = (reach > xp.abs(m.model.x)) & (m.model.x != 0)
    return (soft | m.ineffective | m.newton.undetermined) & ~m.active


def is_stationary(m: ResidualModel) -> jax.Array:
    """Whether the step is short, and small beside the standard errors.

    The decrement bounds the step of every variable at once. Where rounding alone can explain the
    decrement, each variable is judged by itself.
    """
    within_error = xp.abs(m.step) <= STANDARD_ERRORS * m.noise * m.spread
    each_within = xp.all(within_error | m.on_bound | m.newton.undetermined)
    small = m.newton.decrement <= m.tolerable_decrement
    return ~xp.any(has_long_step(m)) & (small | (m.newton.decrement <= m.rounding) & each_within)


def is_exact(m: ResidualModel) -> jax.Array:
    """Whether the step is mere rounding, and rounding leaves every variable enough digits.

    A variable that is 0 within its error has no digits to keep, so its start gives the scale.
    """
    magnitude, error = xp.abs(m.model.x), m.rounding_error
    noise = xp.maximum(m.scatter, m.model.residual_rounding)
    is_zero = magnitude <= error + ROUNDING_MARGIN * noise * m.spread
    accurate = error <= exact_accuracy(m.eps) * xp.where(is_zero, m.size, magnitude)
    return (m.newton.decrement <= m.rounding) & xp.all(accurate)


def rests_on_learning(m: ResidualModel) -> jax.Array:
    """Whether the Jacobian alone predicts a reduction. That may be a corner, or a curved valley."""
    return m.newton.plain_decrement > xp.maximum(m.rounding, m.tolerable_decrement)


def is_corner(m: ResidualModel) -> jax.Array:
    """Whether a slope remains. That of a square has vanished, with its column."""
    slopes = xp.where(
        m.active | (m.largest == 0), 0, m.model.grad * m.model.column_norms / m.largest
    )
    return rests_on_learning(m) & (xp.sum(slopes**2) > m.tolerable_decrement)


def _to_centre(m: ResidualModel) -> jax.Array:
    """Marks the variable whose last place weighs the most, among any that have lost their rank."""
    candidates = m.newton.undetermined | ~has_lost_rank_to_rounding(m)
    weights = xp.where(candidates, m.model.roundings, -1)
    return blocks.is_first(weights == blocks.largest((weights,)))


def significantly_lower(m: ResidualModel) -> jax.Array:
    """The norm of residuals whose sum of squares is lower in half its digits, beyond rounding."""
    cross = 2 * ROUNDING_MARGIN * xp.sqrt(m.sum_of_squares) * m.model.residual_rounding
    lower = (1 - half_digits(m.eps)) * m.sum_of_squares - m.rounding - cross
    return xp.sqrt(xp.maximum(lower, 0)) * m.model.unit
