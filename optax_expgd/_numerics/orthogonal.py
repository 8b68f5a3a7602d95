"""Linear least squares that does not square the condition number.

Vectors are the rows of a matrix here. Small matrices go through plain loops, since a call to LAPACK
would keep the solver's loop from becoming one kernel.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, cholesky, jacobian
from optax_expgd._numerics.cholesky import SMALL


def _indices(matrix: jax.Array) -> jax.Array:
    return xp.arange(len(matrix), dtype=xp.int32)


def r_factor(rows: jax.Array) -> jax.Array:
    """Short rows with the same inner products, to all their digits: the triangle of a QR."""
    index = _indices(rows)
    if len(rows) > SMALL + 1:
        # LAPACK may not return from NaN. On jax 0.10, the mode "r" fails on an explicit mesh axis.
        wide = jnp.pad(jnp.where(jnp.isfinite(rows), rows, 0), ((0, 0), (0, len(rows))))
        packed, _ = jnp.linalg.qr(wide.T, mode="raw")
        return jnp.where(index[:, None] >= index[None], packed[:, : len(rows)], 0)

    def project(turn: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        (rows, triangle), k = carry, jax.lax.div(turn, jnp.int32(2))
        row = blocks.row(rows, k)
        products = blocks.times(rows, row)
        inverse = jnp.where(blocks.row(products, k) > 0, jax.lax.rsqrt(blocks.row(products, k)), 0)
        parts = jnp.where(index > k, products * inverse, 0)
        column = jnp.where(index == k, products * inverse / 2, parts)
        triangle += jnp.where((index == k)[None], column[:, None], 0)
        return rows - (parts * inverse)[:, None] * row[None], triangle

    # This is modified Gram-Schmidt. Each turn is taken twice, to undo the rounding of long sums.
    zeros = jnp.zeros_like(rows, shape=(len(rows), len(rows)))
    return blocks.repeat(2 * len(rows), project, (rows, zeros), rows)[1]


class Solution(NamedTuple):
    step: jax.Array
    images: jax.Array  # What is left of each row, and of the target, beside the rows before it.
    directions: jax.Array  # For each row, the change of the variables that has that image.
    dependent: jax.Array  # Whether nothing but rounding is left of it.


def solve(rows: jax.Array, weights: jax.Array, resolution: float) -> Solution:
    """Minimizes |rows[-1] + step·rows[:-1]|² + Σ weights·step², by modified Gram-Schmidt.

    The rows have a length of about 1. One that depends on those before it, to within `resolution`,
    gets a step of 0.
    """
    index, count, length = _indices(rows), len(weights), rows.shape[1]
    ones = xp.ones_like(rows[0])
    metric = xp.concatenate([ones, weights])
    signs = xp.concatenate([ones, xp.full_like(weights, -(resolution**2))])

    def project(k: jax.Array, matrix: jax.Array) -> jax.Array:
        row = blocks.row(matrix, k)
        products, resolved = blocks.times(matrix, row * metric), blocks.times(row * signs, row) > 0
        factors = xp.where((index > k) & resolved, products / blocks.row(products, k), 0)
        return matrix - factors[:, None] * row[None]

    identity = xp.eye(count + 1, count, dtype=rows.dtype)
    matrix = blocks.repeat(count, project, xp.concatenate([rows, identity], 1), weights)
    dependent = ~(blocks.times(matrix[:-1] ** 2, signs) > 0)
    return Solution(matrix[-1, length:], matrix[:, :length], matrix[:-1, length:], dependent)


def damped_step(rows: jax.Array, weights: jax.Array, resolution: float) -> jax.Array:
    """The step of `solve`. For many variables, it is damped by at least the rounding of JᵀJ."""
    if len(weights) <= SMALL:
        return solve(rows, weights, resolution).step
    gram = blocks.products(rows[:-1], rows)
    ridge = (
        len(weights) * jnp.finfo(rows.dtype).eps * xp.maximum(jacobian.diagonal(gram[:, :-1]), 1)
    )
    identity = xp.eye(len(weights), dtype=bool)
    damped = gram[:, :-1] + xp.where(identity, (weights + ridge)[None], 0)
    return -cholesky.factor(damped, xp.ones_like(weights, bool)).solve(gram[:, -1])
