"""Products with a Hessian, and solving with it or finding that this cannot be done.

A matrix is balanced by its diagonal first, so that the units of the variables decide neither the
accuracy nor what counts as singular.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_expgd._jax import mesh
from optax_expgd._numerics import blocks, jacobian
from optax_expgd._numerics.norm import safe_norm

Product = Callable[[Any], Any]

STEADY = 0.25  # Over a Newton step, the curvature of a regular minimum changes by less.
_DIRECT = 500  # Up to this many variables the matrix is formed.
_ROUNDING = 30  # An eigenvalue below this many roundings of the largest one is zero.
_BALANCING_PRODUCTS = 30


def linearize(gradient: Product, x: Any) -> tuple[Any, Product]:
    """The gradient at real `x`, and the product with the Hessian there."""
    # Reverse mode twice also works for functions that have only a custom VJP.
    grad, pullback = jax.vjp(gradient, x)
    return grad, lambda v: pullback(v)[0]


def conjugate_gradients(product: Product, right: Any, tol: float, max_products: Any) -> Any:
    """Solves to a relative residual; NaN if the matrix is seen not to be positive definite.

    The `cg` of `jax.scipy` does not notice that, and refuses explicitly sharded arrays.
    """
    norm = safe_norm(right)
    # A right-hand side of length one keeps the squares in range.
    unit = jax.tree.map(lambda leaf: leaf / jnp.where(norm > 0, norm, 1), right)

    def iterate(carry: Any) -> Any:
        solution, residual, direction, square, count = carry
        bent = product(direction)
        curvature = optax.tree.vdot(direction, bent)
        length = jnp.where(curvature > 0, square / curvature, jnp.nan)
        solution = optax.tree.add_scale(solution, length, direction)
        residual = optax.tree.add_scale(residual, -length, bent)
        new_square = optax.tree.vdot(residual, residual)
        direction = optax.tree.add_scale(residual, new_square / square, direction)
        return solution, residual, direction, new_square, count + 1

    def unsolved(carry: Any) -> jax.Array:
        *_, square, count = carry
        return (square > tol**2) & (count < max_products)

    square = jnp.asarray(optax.tree.vdot(unit, unit), norm.dtype)
    start = optax.tree.zeros_like(unit), unit, unit, square, jnp.zeros((), jnp.int32)
    start = mesh.vary(mesh.on_mesh(start), mesh.varying_axes(right))
    return optax.tree.scale(norm, jax.lax.while_loop(unsolved, iterate, start)[0])


def newton_step(gradient: Product, x: Any, max_products: Any) -> Any:
    """About the step to the minimum of the quadratic model; NaN if that is seen to have none."""
    grad, product = linearize(gradient, x)
    return optax.tree.scale(-1, conjugate_gradients(product, grad, 1e-5, max_products))


def balance(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The matrix in units that make its diagonal 1, -1 or 0; and those units."""
    diagonal = jnp.abs(jacobian.diagonal(matrix))
    unit = jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 1)
    return matrix * unit[:, None] * unit[None], unit


class Inverse(NamedTuple):
    apply: Callable[[jax.Array], tuple[jax.Array, jax.Array]]  # Also says whether it succeeded.
    softest: jax.Array  # A direction of about the least curvature.
    regular: jax.Array  # Whether the matrix is positive definite beyond rounding.


def invert(product: Product, like: jax.Array) -> Inverse:
    """The inverse of a matrix that acts on vectors like `like`, or its pseudo-inverse."""
    return (_direct if like.size <= _DIRECT else _iterative)(product, like)


def _direct(product: Product, like: jax.Array) -> Inverse:
    balanced, unit = balance(jacobian.rows(product, like))
    finite = jnp.all(jnp.isfinite(balanced))
    values, vectors = jnp.linalg.eigh(jnp.where(finite, balanced, 0))
    zero = _ROUNDING * jnp.finfo(like.dtype).eps * jnp.max(jnp.abs(values))
    vectors *= unit[:, None]
    weights = jnp.where(jnp.abs(values) > zero, 1 / values, 0)

    def apply(right: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.sum(vectors * (weights * jnp.sum(vectors * right[:, None], 0))[None], 1), finite

    return Inverse(apply, vectors[:, 0], values[0] > zero)


def _estimate_units(product: Product, like: jax.Array) -> jax.Array:
    """Units in which every row has about length 1, from random products."""

    def refine(index: jax.Array, unit: jax.Array) -> jax.Array:
        signs = jax.random.rademacher(jax.random.key(index), like.shape, like.dtype)
        # Each product gives a noisy size of every row, so later ones count for less.
        size = jnp.abs(unit * product(unit * signs))
        weight = (0.5 / jnp.maximum(index / 4, 1)).astype(like.dtype)
        return jnp.where((size > 0) & jnp.isfinite(size), unit * size**-weight, unit)

    return jax.lax.fori_loop(0, _BALANCING_PRODUCTS, refine, 1 + 0 * like)


def _iterative(product: Product, like: jax.Array) -> Inverse:
    unit, eps = _estimate_units(product, like), float(jnp.finfo(like.dtype).eps)

    def balanced(vector: jax.Array) -> jax.Array:
        return unit * product(unit * vector)

    def apply(right: jax.Array) -> tuple[jax.Array, jax.Array]:
        length = blocks.length((unit * right,))
        right = unit * right / jnp.where(length > 0, length, 1)
        most = min(10 * like.size, 50_000)
        solution = conjugate_gradients(balanced, right, eps**0.8, most)
        # The residual that conjugate gradients keeps can drift far from the true one.
        solved = jnp.linalg.norm(balanced(solution) - right) <= 10 * eps**0.5
        return jnp.where(solved, unit * solution * length, 0), solved

    # A singular system can be consistent, but not for a random right-hand side.
    noise = jax.random.normal(jax.random.key(0), like.shape, like.dtype) / unit
    softest, solved = apply(noise)
    return Inverse(apply, softest, solved & (jnp.sum(softest * noise) > 0))


def modified_inverse(matrix: jax.Array, floor: Any) -> tuple[jax.Array, jax.Array]:
    """The inverse of a balanced symmetric matrix made positive definite, and its least pivot.

    This is Gauss-Jordan elimination, where a pivot below `floor` counts by its size and eliminates
    nothing. A call to LAPACK would keep a small loop from becoming one kernel.
    """
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def sweep(k: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        matrix, least = carry
        row = jax.lax.dynamic_index_in_dim(matrix, k, 0, False, allow_negative_indices=False)
        pivot = jax.lax.dynamic_index_in_dim(row, k, 0, False, allow_negative_indices=False)
        row = jnp.where(index == k, -1, jnp.where((index > k) & ~(pivot > floor), 0, row))
        rest = jnp.where((index == k)[:, None] | (index == k)[None], 0, matrix)
        outer = row[:, None] * row[None] * (1 / jnp.maximum(jnp.abs(pivot), floor))
        return rest - outer, jnp.minimum(least, pivot)

    if not len(matrix):
        return matrix, jnp.ones((), matrix.dtype)
    bounds = jnp.int32(0), jnp.int32(len(matrix))
    swept, least = jax.lax.fori_loop(*bounds, sweep, (matrix, matrix[0, 0]))
    return -swept, least
