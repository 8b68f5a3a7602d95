"""The gradient on a bound, where JAX's rule may give 0/0 though the derivative has a limit.

That of `xlogy(0, p)` at p = 0 does. The gradient is then taken at two points just inside the
bounds, and it is the limit if they agree. That of p·log(p) has none, and stays NaN.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._inputs import checkify
from optax_expgd._jax import mesh
from optax_expgd._loop.problem import Function
from optax_expgd._numerics.box import Box
from optax_expgd._verification.thresholds import half_digits

_FARTHER = 16  # The first point inside is this many times as far from the bound as the second.


class _Trials(NamedTuple):
    made: jax.Array
    value: jax.Array  # On the bound, as is the first gradient.
    first: jax.Array
    previous: jax.Array
    last: jax.Array


def value_and_gradient(
    function: Function, x: jax.Array, bounds: Box
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Also returns the point at which the gradient was taken."""
    inward = bounds.inward(x)

    def inside(factor: jax.Array | int) -> jax.Array:
        return bounds.clip(x + factor * inward)

    def goes_on(t: _Trials) -> jax.Array:
        undefined = jnp.isfinite(t.value) & jnp.any(jnp.isnan(t.first)) & jnp.any(inward != 0)
        return (t.made == 0) | undefined & (t.made < 3)

    def evaluate(t: _Trials) -> _Trials:
        at = jnp.where(t.made == 0, x, inside(jnp.where(t.made == 1, _FARTHER, 1)))
        value, (grad,) = function.value_and_gradient((at,))
        value = value.astype(x.dtype)
        value, first = (jnp.where(t.made == 0, *p) for p in [(value, t.value), (grad, t.first)])
        return mesh.like(_Trials(t.made + 1, value, first, t.last, grad), x)

    # The loop lets one copy of the function serve all three points.
    start = mesh.like(_Trials(jnp.int32(0), jnp.zeros((), x.dtype), x, x, x), x)
    t = checkify.while_loop(function.objective)(goes_on, evaluate, start)
    # A limit of 0 is told by a gradient that falls in proportion to the distance, or faster.
    vanishes = jnp.abs(t.last) <= 2 / _FARTHER * jnp.abs(t.previous)
    agrees = jnp.abs(t.last - t.previous) <= half_digits(function.precision.coarse) * jnp.abs(
        t.last
    )
    has_limit = (t.made > 1) & jnp.all(agrees | vanishes | ~jnp.isnan(t.first))
    grad = jnp.where(has_limit & jnp.isnan(t.first), t.last, t.first)
    return t.value, grad, jnp.where(has_limit, inside(1), x)
