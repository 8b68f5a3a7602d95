"""What the singular values of a Jacobian say of a point. All is in equilibrated variables."""

from typing import NamedTuple

import jax

from optax_expgd._jax import xla
from optax_expgd._jax.arrays import xp
from optax_expgd._linearization.triangle import Triangle
from optax_expgd._numerics import blocks, orthogonal
from optax_expgd._verification.thresholds import ROUNDING_MARGIN, rank_tolerance

_CLEAR_SHARE = 0.01  # A variable with this share in a null direction is undetermined in any case.


class GaussNewton(NamedTuple):
    step: jax.Array  # To the minimum of the model, with all the curvature that it has learned.
    decrement: jax.Array  # The reduction of the sum of squares that is predicted for it.
    plain_step: jax.Array  # The same two by the Jacobian alone.
    plain_decrement: jax.Array
    svd: orthogonal.Decomposition
    spread: jax.Array  # The standard errors for a noise of 1.
    undetermined: jax.Array  # The variables that have a share in a null direction.
    independent: jax.Array  # Marks as many variables as the rank.


def _undetermined(svd: orthogonal.Decomposition, spread: jax.Array, eps: float) -> jax.Array:
    """Rounding gives every variable some share in a null direction, in proportion to its error."""
    shares = xp.sqrt(xp.sum(xp.where(svd.null[:, None], svd.directions**2, 0), 0))
    return shares > xp.minimum(ROUNDING_MARGIN * rank_tolerance(eps) * spread, _CLEAR_SHARE)


def measure(model: Triangle, counted: jax.Array, free: jax.Array, eps: float) -> GaussNewton:
    """The errors are those of the `counted` variables. The step may move all `free` ones."""
    tolerance, residual_curvature = rank_tolerance(eps), model.residual_curvature
    plain = model._replace(secant_rows=model.secant_rows[:, :0]).system(counted)
    svd = orthogonal.decompose(plain, xp.zeros_like(model.x), counted, tolerance)
    differs = xp.any(model.secant_rows != 0) | xp.any((residual_curvature != 0) | free & ~counted)

    def with_learned() -> jax.Array:
        system = model.system(free)
        step = orthogonal.decompose(system, residual_curvature, free, tolerance).step
        return xp.where(differs, step, svd.step)

    def decrement(step: jax.Array) -> jax.Array:
        return -blocks.times(model.image(step), model.rows[-1])

    step, spread = xla.if_any_lane(differs, with_learned, svd.step), xp.sqrt(xp.sum(svd.root**2, 1))
    undetermined = _undetermined(svd, spread, eps)
    from_last = xp.cumsum(undetermined[::-1], dtype=xp.int32)[::-1]
    redundant = undetermined & (from_last <= xp.sum(svd.null, dtype=xp.int32))
    steps = step, decrement(step), svd.step, decrement(svd.step)
    return GaussNewton(*steps, svd, spread, undetermined, counted & ~redundant)
