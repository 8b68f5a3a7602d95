"""Linear least squares by QR and SVD, which do not square the condition number.

The columns of a matrix are stored as rows here, and the last row is the right-hand side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, cholesky, jacobian


def finite(matrix: jax.Array) -> jax.Array:
    """LAPACK may never return from NaN. The caller must know by other means that there is one."""
    return xp.where(xp.isfinite(matrix), matrix, 0)


def normalized(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Rows of norm 1, and their norms; or 0 and 1. No square is out of range."""
    sums = xp.sum(xp.abs(rows), 1)
    sums = xp.where(sums > 0, sums, 1)
    norms = xp.sqrt(xp.sum(xp.square(rows / sums[:, None]), 1))
    norms = xp.where(norms > 0, norms * sums, 1)
    return rows / norms[:, None], norms


def gather(chosen: jax.Array, like: jax.Array) -> jax.Array:
    """A matrix that moves the chosen rows to the first of as many places as `like` has entries."""
    places = xp.cumsum(chosen, dtype=xp.int32) - 1
    return ((places[None] == xp.arange(len(like))[:, None]) & chosen[None]).astype(like.dtype)


def _householder(rows: jax.Array) -> jax.Array:
    packed, _ = jnp.linalg.qr(rows.T, mode="raw")  # On jax 0.10, "r" fails on an explicit mesh.
    return jnp.where(np.tri(len(rows), dtype=bool), packed[:, : len(rows)], 0)


def r_factor(rows: jax.Array) -> jax.Array:
    """The transposed R of a QR factorization: short rows with the same inner products.

    The rounding of long sums in one factorization would make equal rows look independent. So the
    rows are first made nearly orthogonal by its triangle, and then factorized again.
    """
    rows = jnp.pad(finite(rows), ((0, 0), (0, len(rows))))
    first = _householder(rows)
    pivots = jacobian.diagonal(first)
    usable = pivots**2 > jnp.finfo(rows.dtype).eps ** 2 * jnp.sum(first**2, 1)
    mixing = jnp.where(usable[None], first / pivots[None], np.eye(len(rows), dtype=rows.dtype))
    apart = jax.scipy.linalg.solve_triangular(mixing, rows, lower=True)
    return blocks.products(mixing, _householder(apart).T)


class Decomposition(NamedTuple):
    """A singular value decomposition, with an entry or a row for each singular value."""

    values: jax.Array
    directions: jax.Array  # The changes of the variables, whose images have the lengths `values`.
    shares: jax.Array  # The part of the right-hand side along each image.
    null: jax.Array  # Whether the value counts as 0.

    @property
    def root(self) -> jax.Array:
        """Its Gram matrix is the pseudo-inverse of the normal matrix."""
        return xp.where(self.null[None], 0, self.directions.T / self.values[None])

    @property
    def step(self) -> jax.Array:
        """The shortest solution."""
        return -blocks.times(self.root, self.shares)


def decompose(
    rows: jax.Array, weights: jax.Array, free: jax.Array, tolerance: float
) -> Decomposition:
    """For minimizing |rows[-1] + step·rows[:-1]|² + Σ weights·step² over the `free` variables.

    The rows have a length of at least 1, or are 0 if their variable is not free.
    """
    roots = xp.where(xp.eye(len(free), dtype=bool), xp.sqrt(xp.where(free, weights, 1))[None], 0)
    matrix = xp.concatenate([rows[:-1], roots], 1)
    norms = xp.sqrt(xp.sum(matrix**2, 1))
    left, values, images = xp.linalg.svd(finite(matrix / norms[:, None]), full_matrices=False)
    directions = xp.where(free[None], left.T / norms[None], 0)
    shares = blocks.times(images[:, : rows.shape[1]], rows[-1])
    return Decomposition(values, directions, shares, values <= tolerance)


def damped_step(
    rows: jax.Array, weights: jax.Array, free: jax.Array, tolerance: float
) -> jax.Array:
    """The step of `decompose`.

    For many variables an SVD at every step would take too long. The step then comes from the normal
    equations, with at least the damping that their rounding calls for.
    """
    if len(weights) <= cholesky.SMALL:
        return decompose(rows, weights, free, tolerance).step
    gram = blocks.products(rows[:-1], rows)
    rounding = len(weights) * jnp.finfo(rows.dtype).eps * jacobian.diagonal(gram[:, :-1])
    identity = xp.eye(len(weights), dtype=bool)
    damped = gram[:, :-1] + xp.where(identity, (weights + rounding)[None], 0)
    return -cholesky.factor(damped, free).solve(gram[:, -1])
