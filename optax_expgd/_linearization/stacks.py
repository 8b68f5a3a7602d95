"""The *stack* at a point: the columns of the Jacobian in x/scale, and the residuals, as rows."""

import jax
import jax.numpy as jnp

from optax_expgd._jax import xla
from optax_expgd._loop.problem import Function
from optax_expgd._numerics.box import Box
from optax_expgd._verification.thresholds import half_digits


def at(function: Function, x: jax.Array, scale: jax.Array, box: Box | None) -> jax.Array:
    """It is finite wherever the residuals are.

    The rule of a power or a root gives NaN at 0, even where the true derivative exists. So a
    difference quotient takes the place of each derivative that is not finite.
    """
    stack = function.objective.linearize(function.layout.unpack((x,)), scale)
    step = half_digits(function.precision.coarse) * jnp.maximum(jnp.abs(x), scale)
    beside = x + step if box is None else box.beside(x, step)
    index = jnp.arange(len(stack), dtype=jnp.int32)

    def column(k: jax.Array, stack: jax.Array) -> jax.Array:
        near = jnp.where(index[:-1] == k, beside, x)
        moved = jnp.sum((near - x) / scale)
        slopes = jnp.where(moved == 0, 0, (function.residuals(near) - stack[-1]) / moved)
        return jnp.where((index == k)[:, None] & ~jnp.isfinite(stack), slopes[None], stack)

    broken = xla.any_lane(~jnp.all(jnp.isfinite(stack)) & jnp.all(jnp.isfinite(stack[-1])))
    return jax.lax.fori_loop(jnp.int32(0), jnp.where(broken, jnp.int32(len(x)), 0), column, stack)
