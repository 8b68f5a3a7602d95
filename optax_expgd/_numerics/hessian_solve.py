"""Solving with the Hessian at a minimum, or finding that it cannot be done.

The matrix is known by its products, and is balanced first, so that the units of the variables
decide neither the accuracy nor what counts as singular.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._jax import mesh
from optax_expgd._numerics import blocks

Product = Callable[[jax.Array], jax.Array]

_DIRECT = 500  # Up to this many variables the matrix is formed.
_BATCH = 25
_ROUNDING = 30  # An eigenvalue below this many roundings of the largest one is zero.
_BALANCING_PRODUCTS = 30


class Inverse(NamedTuple):
    apply: Callable[[jax.Array], tuple[jax.Array, jax.Array]]  # Also says whether it succeeded.
    softest: jax.Array  # A direction of about the least curvature.
    regular: jax.Array  # Whether the matrix is positive definite beyond rounding.


def invert(product: Product, like: jax.Array) -> Inverse:
    """The inverse of a matrix that acts on vectors like `like`, or its pseudo-inverse."""
    return (_direct if like.size <= _DIRECT else _iterative)(product, like)


def _direct(product: Product, like: jax.Array) -> Inverse:
    columns = jnp.eye(like.size, dtype=like.dtype) + 0 * like
    # In batches, since each product needs as much memory as a gradient.
    batch = min(like.size, _BATCH) if mesh.allows_vmap(like) else None
    matrix = jax.lax.map(product, columns, batch_size=batch)
    diagonal = jnp.abs(jnp.diagonal(matrix))
    unit = jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 1)
    balanced = matrix * unit[:, None] * unit[None]
    finite = jnp.all(jnp.isfinite(balanced))
    values, vectors = jnp.linalg.eigh(jnp.where(finite, balanced, 0))
    zero = _ROUNDING * jnp.finfo(like.dtype).eps * jnp.max(jnp.abs(values))
    vectors *= unit[:, None]
    weights = jnp.where(jnp.abs(values) > zero, 1 / values, 0)

    def apply(right: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.sum(vectors * (weights * jnp.sum(vectors * right[:, None], 0))[None], 1), finite

    return Inverse(apply, vectors[:, 0], values[0] > zero)


def _balance(product: Product, like: jax.Array) -> jax.Array:
    """Units in which every row has about length 1, from random products."""

    def refine(index: jax.Array, unit: jax.Array) -> jax.Array:
        signs = jax.random.rademacher(jax.random.key(index), like.shape, like.dtype)
        # Each product gives a noisy size of every row, so later ones count for less.
        size = jnp.abs(unit * product(unit * signs))
        weight = (0.5 / jnp.maximum(index / 4, 1)).astype(like.dtype)
        return jnp.where((size > 0) & jnp.isfinite(size), unit * size**-weight, unit)

    return jax.lax.fori_loop(0, _BALANCING_PRODUCTS, refine, 1 + 0 * like)


def _iterative(product: Product, like: jax.Array) -> Inverse:
    unit, eps = _balance(product, like), float(jnp.finfo(like.dtype).eps)

    def balanced(vector: jax.Array) -> jax.Array:
        return unit * product(unit * vector)

    def apply(right: jax.Array) -> tuple[jax.Array, jax.Array]:
        length = blocks.length((unit * right,))
        right = unit * right / jnp.where(length > 0, length, 1)
        most = min(10 * like.size, 50_000)
        solution, _ = jax.scipy.sparse.linalg.cg(balanced, right, tol=eps**0.8, maxiter=most)
        # The residual that conjugate gradients keeps can drift far from the true one.
        solved = jnp.linalg.norm(balanced(solution) - right) <= 10 * eps**0.5
        return jnp.where(solved, unit * solution * length, 0), solved

    # A singular system can be consistent, but not for a random right-hand side.
    noise = jax.random.normal(jax.random.key(0), like.shape, like.dtype) / unit
    softest, solved = apply(noise)
    return Inverse(apply, softest, solved & (jnp.sum(softest * noise) > 0))
