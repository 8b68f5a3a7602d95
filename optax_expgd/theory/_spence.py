"""Spence's function on the whole real line."""

import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from optax_expgd.theory import _domain

_SERIES_RADIUS = 0.25
_SERIES_TERMS = 27  # 0.25**27 is below the resolution of float64.


def spence(y: ArrayLike) -> jax.Array:
    """The paper's Φ(y) = -∫₀ʸ log|1 - z|/z dz, the real part of the dilogarithm Li₂(y).

    Where SciPy's convention is defined, this is `jax.scipy.special.spence(1 - y)`. The relative
    error is below 1e-12 in float64 and 1e-5 in float32, except close to the zero at 12.595.

    Examples:
        >>> from optax_expgd import theory
        >>> print(f"{theory.spence(2.0):.5f} {theory.spence(1e-20):.1e}")
        2.46740 1.0e-20
    """
    return phi(*_domain.reals(y=y))


def _series(z: jax.Array, power: int) -> jax.Array:
    """The sum of z^(k-1) / k^power over k >= 1."""
    total = jnp.zeros_like(z)
    for k in range(_SERIES_TERMS, 0, -1):
        total = total * z + 1 / k**power
    return total


@jax.custom_jvp
@jax.jit
def phi(y: jax.Array) -> jax.Array:
    """`spence` without the input checks."""
    outside = jnp.abs(y) > 1
    z = jnp.where(outside, 1 / y, y)
    # Forming 1 - z would round a small z away.
    small = jnp.abs(z) < _SERIES_RADIUS
    inner = jnp.where(small, z * _series(z, 2), jax.scipy.special.spence(1 - z))
    constant = jnp.where(y > 0, math.pi**2 / 3, -(math.pi**2) / 6)
    return jnp.where(outside, constant - jnp.log(jnp.abs(y)) ** 2 / 2 - inner, inner)


@phi.defjvp
def _phi_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    (y,), (tangent,) = primals, tangents
    small = jnp.abs(y) < _SERIES_RADIUS
    # Each branch gets input it can take, so that higher derivatives are finite too.
    near, far = jnp.where(small, y, 0), jnp.where(small, 0.5, y)
    slope = jnp.where(small, _series(near, 1), -jnp.log(jnp.abs(1 - far)) / far)
    return phi(y), slope * tangent
