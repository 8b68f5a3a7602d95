"""How far a profile must rise for a given confidence."""

import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._numerics import blocks

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_WIDTH = 10  # The integrand is about a normal density, and ends at this many of its deviations.


def chi_squared(tail: jax.Array) -> jax.Array:
    """What χ² with one degree of freedom exceeds with probability `tail`."""
    return jnp.square(jax.scipy.special.ndtri(tail / 2))


def fisher(tail: jax.Array, freedom: jax.Array) -> jax.Array:
    """The same for F with 1 and `freedom` degrees of freedom.

    JAX has no such quantile, and its `betainc` loses its digits in float32 as `freedom` grows. With
    F = freedom·tan²θ, the density of θ is cos^(freedom − 1), which is easy to integrate.
    """
    freedom = freedom.astype(tail.dtype)
    nodes, weights = (jnp.asarray(a, tail.dtype) for a in ((_NODES + 1) / 2, _WEIGHTS))
    end = jnp.minimum(np.pi / 2, _WIDTH * jax.lax.rsqrt(freedom))

    def beyond(angle: jax.Array) -> jax.Array:
        logs = -jnp.log1p(jnp.tan(angle + (end - angle) * nodes) ** 2) / 2
        return (end - angle) * jnp.sum(weights * jnp.exp((freedom - 1) * logs))

    whole = beyond(0 * end)

    def bisect(_: jax.Array, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] + ends[1]) / 2
        short = beyond(middle) > tail * whole
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    angle, _ = blocks.repeat(30, bisect, (0 * end, end), (tail, freedom))
    return freedom * jnp.tan(angle) ** 2
