"""The normal equations of a fit, and the certificate that accepts an ordinary minimum from them.

The Gram matrix JᵀJ squares the condition number, and its entries may overflow where those of J do
not. So the certificate is strict, and all that it can say is yes or that it does not know.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, cholesky, jacobian
from optax_expgd._numerics.box import Box
from optax_expgd._solver.solution.examination import Examination
from optax_expgd._verification.findings import Finding
from optax_expgd._verification.thresholds import exact_accuracy, shrunk_norm

# These are stricter than those of the examination, which judges any point that is refused here.
_CERTAIN_ERRORS = 1e-2  # The longest Gauss-Newton step from a minimum, in standard errors...
_CERTAIN_STEP = 1e-3  # ...and over the size of a variable.
_CERTAIN_ROUNDING = 0.1  # The most that rounding may move all residuals, over the noise of one.


class Gram(NamedTuple):
    matrix: jax.Array  # The inner products of the columns of J, for x/scale, and the residuals.
    points: jax.Array  # The residuals that are not missing.

    @classmethod
    def of(cls, stack: jax.Array) -> "Gram":
        return cls(blocks.gram(stack), xp.sum(xp.any(stack != 0, 0), dtype=xp.int32))


class Model(NamedTuple):
    """`normal` and `grad` are equilibrated: for variables in which every column has the norm 1."""

    x: jax.Array
    normal: jax.Array  # JᵀJ.
    grad: jax.Array  # Jᵀr.
    cost: jax.Array
    column_norms: jax.Array  # For the variables x/scale.
    jac_scale: jax.Array  # The change of each variable that is 1 when equilibrated, or else 0.
    rounding: jax.Array  # The sum of squares that comes of moving every variable by its last place.
    points: jax.Array

    @property
    def finite(self) -> jax.Array:
        return xp.isfinite(self.cost + self.rounding)


def of(gram: Gram, x: jax.Array, scale: jax.Array, eps: float) -> Model:
    products, slopes = gram.matrix[:-1, :-1], gram.matrix[-1, :-1]
    column_norms = xp.sqrt(jacobian.diagonal(products))
    inverses = xp.where(column_norms > 0, 1 / column_norms, 0)
    return Model(
        x=x,
        normal=products * inverses[:, None] * inverses[None],
        grad=slopes * inverses,
        cost=gram.matrix[-1, -1] / 2,
        column_norms=column_norms,
        jac_scale=scale * inverses,
        rounding=blocks.total(xp.square, (eps * x / scale * column_norms,)),
        points=gram.points,
    )


def is_in_range(square: jax.Array) -> jax.Array:
    """Whether a sum of squares has lost no digit to underflow."""
    info = jnp.finfo(square.dtype)
    return square > info.tiny / info.eps**2


def certify(
    model: Model,
    largest: jax.Array,
    scale: jax.Array,
    box: Box | None,
    absolute_sigma: Any,
    eps: float,
) -> Examination:
    """The finding is `MINIMUM` or `UNTESTED`. `largest` has each column's greatest norm."""
    x, total, none = model.x, 2 * model.cost, xp.zeros_like(model.x, bool)
    active, on = (none, none) if box is None else (box.holds(x, model.grad), box.on(x))
    factor = cholesky.factor(model.normal, ~active)
    step = factor.solve(xp.where(active, 0, -model.grad))
    decrement, spread = -blocks.dot((model.grad,), (step,)), xp.sqrt(factor.variances)
    degrees_of_freedom = model.points - xp.sum(~active, dtype=xp.int32)
    scatter = xp.sqrt(total / xp.maximum(degrees_of_freedom, 1).astype(x.dtype))
    noise = xp.where(absolute_sigma, 1, scatter)

    # Every free variable has its own effect, which has not shrunk on the way to a plateau.
    gram_error = xp.maximum(eps**0.5, eps * model.points.astype(x.dtype))
    determined = (factor.variances * gram_error < 1) & is_in_range(model.column_norms**2)
    determined &= (model.column_norms > shrunk_norm(largest, eps)) & ~on
    short = xp.abs(step) * model.jac_scale <= _CERTAIN_STEP * xp.maximum(xp.abs(x), scale)
    # With noise, the step is small beside the errors, and rounding beside the noise.
    least = xp.minimum(noise, scatter)
    noisy = (decrement <= (_CERTAIN_ERRORS * least) ** 2) & is_in_range(total)
    noisy &= model.rounding <= (_CERTAIN_ROUNDING * least) ** 2
    # Without, the residuals are mere rounding, and that leaves each variable half its digits.
    error = xp.sqrt(model.rounding) * spread * model.jac_scale
    exact = (total <= model.rounding) & is_in_range(model.rounding)
    exact &= xp.all(active | (error <= exact_accuracy(eps) * xp.abs(x)))

    minimum = xp.all(active | determined & short) & ~xp.all(active) & (noisy | exact)
    return Examination(
        finding=xp.where(minimum, xp.int32(Finding.MINIMUM), xp.int32(Finding.UNTESTED)),
        step=None,
        error=(noise * model.jac_scale,),
        blamed=(none,),
        conclusive=None,
        root=xp.where(active[:, None], 0, factor.inverse.T),
        undetermined=none,
        points=model.points,
        independent=~active,
        idle=none,
        exact=exact,
        on_bound=on,
    )
