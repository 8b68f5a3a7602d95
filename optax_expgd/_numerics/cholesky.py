"""The Cholesky factor of a positive definite matrix, with its inverse."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from optax_expgd._jax import arrays
from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, jacobian

SMALL = 32  # Beyond this many variables, LAPACK is faster than a loop.


class Factor(NamedTuple):
    """Both have NaN unless the matrix is positive definite."""

    lower: jax.Array  # L, where the matrix is L·Lᵀ.
    inverse: jax.Array  # L⁻¹.

    @property
    def variances(self) -> jax.Array:
        """The diagonal of the matrix's inverse."""
        return xp.sum(self.inverse**2, 0)

    def solve(self, right: jax.Array) -> jax.Array:
        return blocks.times(blocks.times(self.inverse, right), self.inverse)


def _by_lapack(matrix: jax.Array) -> Factor:
    decompose, invert = scipy.linalg.get_lapack_funcs(["potrf", "trtri"], [matrix])
    lower, failed = decompose(matrix, lower=True)
    if failed or not matrix.size:
        return Factor(matrix * np.nan, matrix * np.nan)
    return Factor(lower, invert(lower, lower=True)[0])


def factor(matrix: jax.Array, kept: jax.Array, in_kernel: bool = True) -> Factor:
    """For the `kept` rows and columns. The others are those of the identity.

    `in_kernel` says that the caller's loop may become one kernel, which LAPACK would prevent.
    """
    index = xp.arange(len(matrix), dtype=xp.int32)
    below, on = index[:, None] > index[None], index[:, None] == index[None]
    matrix = xp.where(kept[:, None] & kept[None], matrix, on.astype(matrix.dtype))
    if arrays.is_numpy():
        return _by_lapack(matrix)
    if len(matrix) > SMALL or not in_kernel:
        lower = jnp.linalg.cholesky(matrix)
        identity = jnp.where(on, 1, jnp.zeros_like(matrix))
        return Factor(lower, jax.scipy.linalg.solve_triangular(lower, identity, lower=True))

    def eliminate(k: jax.Array, matrix: jax.Array) -> jax.Array:
        # The cleared entries make room for the inverse of the triangle.
        row = blocks.row(matrix, k)
        factors = jnp.where(index > k, row / blocks.row(row, k), 0)
        cleared = jnp.where((index > k)[:, None] & (index == k)[None], 0, matrix)
        return cleared - factors[:, None] * jnp.where(index == k, 1, row)[None]

    matrix = blocks.repeat(max(len(matrix) - 1, 0), eliminate, matrix, matrix)
    pivots = jacobian.diagonal(matrix)
    scales = jnp.where(pivots > 0, jax.lax.rsqrt(pivots), jnp.nan)
    inverse = jnp.where(below, matrix, on.astype(matrix.dtype)) * scales[:, None]
    return Factor(jnp.where(below.T, 0, matrix.T) * scales[None], inverse)
