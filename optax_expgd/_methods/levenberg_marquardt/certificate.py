"""The certificate that accepts an ordinary minimum of a fit, from its normal equations.

Those have only half the digits. So it is strict, and all that it can say is yes or that it does not
know.
"""

import jax

from optax_expgd._covariance.inverse import Estimate, Inverse
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Flag
from optax_expgd._linearization import gram
from optax_expgd._linearization.gram import Gram
from optax_expgd._linearization.interface import noise_levels
from optax_expgd._numerics import blocks, cholesky
from optax_expgd._numerics.box import Box
from optax_expgd._verification.thresholds import (
    exact_accuracy,
    flat_rise_of_fit,
    half_digits,
    shrunk_norm,
)

# These are stricter than those of the examination, which judges any point that is refused here.
_CERTAIN_ERRORS = 1e-2  # The longest Gauss-Newton step from a minimum, in standard errors...
_CERTAIN_STEP = 1e-3  # ...and over the size of a variable.
_CERTAIN_ROUNDING = 0.1  # The most that rounding may move all residuals, over the noise of one.


def certify(
    model: Gram,
    largest: jax.Array,
    scale: jax.Array,
    box: Box | None,
    absolute_sigma: Flag,
    eps: float,
) -> tuple[jax.Array, Estimate]:
    """Whether the point is certainly a minimum, and its errors.

    `largest` has each column's greatest norm.
    """
    x, total, none = model.x, 2 * model.cost, xp.zeros_like(model.x, bool)
    active, on = (none, none) if box is None else (box.holds(x, model.grad), box.on(x))
    factor = cholesky.factor(model.normal, ~active)
    step = factor.solve(xp.where(active, 0, -model.grad))
    decrement, spread = -blocks.dot((model.grad,), (step,)), xp.sqrt(factor.variances)
    degrees_of_freedom = model.points - xp.sum(~active, dtype=xp.int32)
    scatter, noise = noise_levels(model, total, degrees_of_freedom, absolute_sigma)

    # Every free variable has its own effect, which has not shrunk on the way to a plateau.
    gram_error = xp.maximum(half_digits(eps), eps * model.points.astype(x.dtype))
    determined = (factor.variances * gram_error < 1) & gram.is_in_range(model.column_norms**2)
    determined &= (model.column_norms > shrunk_norm(largest, eps)) & ~on
    reach = spread * model.jac_scale * xp.sqrt(flat_rise_of_fit(model.cost, model.rounding, eps))
    determined &= reach < xp.maximum(xp.abs(x), scale)
    short = xp.abs(step) * model.jac_scale <= _CERTAIN_STEP * xp.maximum(xp.abs(x), scale)
    # With noise, the step is small beside the errors, and rounding beside the noise.
    least = xp.minimum(noise, scatter)
    noisy = (decrement <= (_CERTAIN_ERRORS * least) ** 2) & gram.is_in_range(total)
    noisy &= model.rounding <= (_CERTAIN_ROUNDING * least) ** 2
    # Without, the residuals are mere rounding, and that leaves each variable half its digits.
    error = xp.sqrt(model.rounding) * spread * model.jac_scale
    exact = (total <= model.rounding) & gram.is_in_range(model.rounding)
    exact &= xp.all(active | (error <= exact_accuracy(eps) * xp.abs(x)))

    minimum = xp.all(active | determined & short) & ~xp.all(active) & (noisy | exact)
    root = xp.where(active[:, None], 0, factor.inverse.T)
    inverse = Inverse(noise * model.jac_scale, root, xp.zeros_like(x, xp.int32), none)
    return minimum, Estimate.of(inverse, model.points, ~active, exact)
