"""The extreme eigenvalues of a symmetric operator that is known by its products."""

import jax
import jax.numpy as jnp

from optax_expgd._numerics.hessian import Product
from optax_expgd._numerics.norm import safe_norm


def extremes(product: Product, like: jax.Array, max_products: int) -> tuple[jax.Array, jax.Array]:
    """Returns [smallest, largest] and, for each, a bound on its distance to an eigenvalue."""
    if like.size > max_products:
        return _lanczos(product, like, max_products)
    matrix = jax.lax.map(product, jnp.eye(like.size, dtype=like.dtype))
    values = jnp.linalg.eigvalsh(matrix)
    return jnp.stack([values[0], values[-1]]), jnp.zeros(2, like.dtype)


def _lanczos(product: Product, like: jax.Array, steps: int) -> tuple[jax.Array, jax.Array]:
    """Lanczos on three vectors. Lost orthogonality only repeats eigenvalues, which is harmless."""
    Carry = tuple[jax.Array, jax.Array, jax.Array]

    def step(carry: Carry, _: None) -> tuple[Carry, tuple[jax.Array, jax.Array]]:
        previous, vector, beta = carry
        rest = product(vector) - beta * previous
        alpha = jnp.sum(vector * rest)
        rest -= alpha * vector
        beta = safe_norm(rest)
        following = rest / jnp.where(beta > 0, beta, 1)
        return (vector, following, beta), (alpha, beta)

    start = jax.random.normal(jax.random.key(0), like.shape, like.dtype)
    carry = jnp.zeros_like(like), start / safe_norm(start), jnp.zeros((), like.dtype)
    _, (alphas, betas) = jax.lax.scan(step, carry, length=steps)
    # A zero beta ends the Krylov space. Later rows get a value from inside the spectrum.
    live = jnp.cumsum(betas == 0) - (betas == 0) == 0
    alphas, betas = jnp.where(live, alphas, alphas[0]), jnp.where(live, betas, 0)
    tridiagonal = jnp.diag(alphas) + jnp.diag(betas[:-1], 1) + jnp.diag(betas[:-1], -1)
    values, vectors = jnp.linalg.eigh(tridiagonal)
    ends = jnp.stack([values[0], values[-1]])
    # Copies of an eigenvalue share their accuracy: any converged one vouches for the rest.
    residuals = betas[-1] * jnp.abs(vectors[-1])
    return ends, jnp.min(jnp.abs(ends[:, None] - values) + residuals, axis=1)
