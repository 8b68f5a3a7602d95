"""The certificate that accepts an ordinary minimum of a function, from gradients alone.

The inverse Hessian that BFGS has learned gives axes along which the true Hessian should be close to
the identity. The function is evaluated a short way along each, in both directions. Differences of
those gradients give the Hessian, and one Cholesky factorization shows whether it is positive
definite. The point is accepted if the function is also quadratic over the probes, and Newton's step
ends well inside them. A kink, a plateau, an inflection and rounding all fail that.

All vectors here are for the variables x/scale.
"""

from typing import NamedTuple

import jax

from optax_expgd._jax import arrays
from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, cholesky, jacobian
from optax_expgd._numerics.blocks import Layout
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs import verification
from optax_expgd._optimizers.expbfgs.dense import Dense
from optax_expgd._optimizers.expbfgs.descent import Descent
from optax_expgd._verification.thresholds import (
    ROUNDING_MARGIN,
    flat_rise,
    half_digits,
    negligible_reduction,
    third_of_digits,
)

_QUADRATIC = 0.2  # The most that the function may depart from its model, relative to the curvature.
_INSIDE = 0.25  # The longest Newton step, over the distance to the probes.


class Certificate(NamedTuple):
    minimum: jax.Array
    inverse: jax.Array  # Of the Hessian, for the free variables.
    free: jax.Array


def _free(d: Descent, box: Box | None) -> jax.Array:
    return xp.ones_like(d.anchor[0], bool) if box is None else ~box.on(d.anchor[0])


def points(d: Descent, box: Box | None, layout: Layout, eps: float) -> jax.Array:
    """The probes, in rows: those ahead on each axis, then those behind."""
    (x,), (scale,), (size,), free = d.anchor, d.scale, verification.sizes(d), _free(d, box)
    assert isinstance(d.inverse, Dense)
    lower = cholesky.factor(d.inverse.matrix, free).lower
    axes = xp.where(free[None], lower.T * scale[None], 0)
    extents = xp.max(xp.abs(axes) / size[None], 1, initial=0)
    # The value should rise in half its digits, and the variables move as in a difference quotient.
    shortest = half_digits(eps)
    reach = xp.clip(extents * xp.sqrt(shortest * xp.abs(d.value)), shortest, third_of_digits(eps))
    moves = axes * (reach / extents)[:, None]
    moves = xp.where(xp.isfinite(moves), moves, 0)
    probes = x[None] + xp.concatenate([moves, -moves])
    if box is not None:
        probes = Box(box.lower[None], box.upper[None]).clip(probes)
    return probes if layout.is_uniform else arrays.map_rows(lambda p: layout.round((p,))[0], probes)


def certify(
    d: Descent, box: Box | None, probes: jax.Array, values: jax.Array, grads: jax.Array, eps: float
) -> Certificate:
    """From the values and the gradients at the `points`."""
    (scale,), (grad,), free, count = d.scale, d.grad, _free(d, box), len(probes) // 2
    steps = (probes[:count] - probes[count:]) / (2 * scale[None])
    slopes = xp.where(free[None], grads - grad[None], 0) * scale[None]
    ahead, behind = (blocks.products(steps, side) for side in (slopes[:count], -slopes[count:]))
    hessian = (ahead + behind + ahead.T + behind.T) / 4
    factor = cholesky.factor(hessian, free)

    # The two sides must give the same curvature, in the variables in which that is the identity.
    misfit = blocks.products(factor.inverse, blocks.products(factor.inverse, ahead - hessian))
    quadratic = xp.sum(misfit**2) <= _QUADRATIC**2
    # So must the values, which tell a parabola from a quartic or a V.
    rises, curvatures = values[:count] + values[count:] - 2 * d.value, jacobian.diagonal(hessian)
    error = 2 * ROUNDING_MARGIN * (eps * xp.abs(d.value) + d.noise)
    quadratic &= xp.all(xp.abs(rises - curvatures) <= _QUADRATIC * curvatures + error)

    pull = blocks.times(steps, grad * scale)
    newton = factor.solve(pull)
    near = xp.sum(newton**2) <= _INSIDE**2
    near &= xp.sum(newton * pull) <= negligible_reduction(d.value, d.decrease, eps)
    minimum = quadratic & near & xp.any(free)
    if box is not None:  # The active bounds are the same at every probe, and no other is met.
        wide = Box(box.lower[None], box.upper[None])
        minimum &= xp.all(xp.where(free[None], ~wide.on(probes), wide.holds(probes, grads)))
    roots = blocks.products(steps.T, factor.inverse)
    inverse, (size,) = blocks.products(roots, roots), verification.sizes(d)
    reach = scale * xp.sqrt(
        jacobian.diagonal(inverse) * flat_rise(d.value, d.decrease, d.noise, eps)
    )
    return Certificate(minimum & xp.all(reach < size), inverse, free)
