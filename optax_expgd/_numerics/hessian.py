"""Products with a Hessian, and what can be learned from products alone.

Curvatures are equilibrated: scaled to a diagonal of 1. So the units of the variables decide neither
the accuracy nor what counts as singular.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_expgd._jax import mesh
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Count, Tree
from optax_expgd._numerics import blocks, jacobian
from optax_expgd._numerics.blocks import Blocks, each
from optax_expgd._numerics.norm import safe_norm

Product = Callable[[Tree], Tree]

_FULL_UPDATES = (
    5  # The first rounds of `equilibrate`, which have whole orders of magnitude to find.
)


def linearize(gradient: Product, x: Tree) -> tuple[Tree, Product]:
    """The gradient at real `x`, and the product with the Hessian there."""
    # Reverse mode twice also works for functions that have only a custom VJP.
    grad, pullback = jax.vjp(gradient, x)
    return grad, lambda v: pullback(v)[0]


def conjugate_gradients(product: Product, right: Tree, tol: float, max_products: Count) -> Tree:
    """Solves to a relative residual; NaN if the matrix is seen not to be positive definite.

    The `cg` of `jax.scipy` does not notice that, and refuses explicitly sharded arrays.
    """
    norm, solution, _ = _iterate(product, right, tol, max_products)
    return optax.tree.scale(norm, solution)


def curvature_along_solution(
    product: Product, right: Tree, tol: float, max_products: Count
) -> jax.Array:
    """The Rayleigh quotient of that solution, in which the softest directions dominate."""
    _, solution, energy = _iterate(product, right, tol, max_products)
    return energy / optax.tree.vdot(solution, solution)


def _iterate(product: Product, right: Tree, tol: float, max_products: Count) -> Tree:
    """The norm of `right`; the solution x for `right` over that norm; and xᵀAx."""
    norm = safe_norm(right)
    # A right-hand side of length one keeps the squares in range.
    unit = jax.tree.map(lambda leaf: leaf / jnp.where(norm > 0, norm, 1), right)

    def iterate(carry: tuple) -> tuple:
        solution, energy, residual, direction, square, count = carry
        image = product(direction)
        curvature = optax.tree.vdot(direction, image)
        length = jnp.where(curvature > 0, square / curvature, jnp.nan)
        solution = optax.tree.add_scale(solution, length, direction)
        residual = optax.tree.add_scale(residual, -length, image)
        new_square = optax.tree.vdot(residual, residual)
        direction = optax.tree.add_scale(residual, new_square / square, direction)
        return solution, energy + length * square, residual, direction, new_square, count + 1

    def unsolved(carry: tuple) -> jax.Array:
        *_, square, count = carry
        return (square > tol**2) & (count < max_products)

    square = jnp.asarray(optax.tree.vdot(unit, unit), norm.dtype)
    # XLA would keep plain zeros in memory, for any later call.
    zeros = jax.tree.map(lambda leaf: 0 * leaf, unit)
    start = zeros, jnp.zeros_like(square), unit, unit, square, jnp.zeros((), jnp.int32)
    return norm, *jax.lax.while_loop(unsolved, iterate, mesh.like(start, right))[:2]


class Axes(NamedTuple):
    """Directions d with curvatures c, such that the inverse of the Hessian is Σ d·dᵀ/c."""

    directions: jax.Array  # In rows, each of length 1 when equilibrated.
    curvatures: jax.Array
    unit: jax.Array  # The change of each variable that is 1 when equilibrated; 0 with no curvature.


def _unit(diagonal: jax.Array) -> jax.Array:
    return xp.where(diagonal == 0, 0, blocks.rsqrt(xp.abs(diagonal)))


def conjugate(product: Product, like: Blocks, floor: float) -> Axes:
    """Gram-Schmidt in the Hessian's inner product. Curvatures below `floor` count as none.

    Each product is taken along a direction that is conjugate already. So a small curvature is
    measured, where a matrix would give it as the difference of large ones.
    """
    index = xp.arange(len(like[0]), dtype=xp.int32)

    def turn(k: jax.Array, axes: Axes) -> Axes:
        directions, curvatures, diagonal = axes
        direction = blocks.row(directions, k)
        products = blocks.times(directions, product((direction,))[0])
        pivot, later = blocks.row(products, k), xp.where(index > k, products, 0)
        diagonal = diagonal + xp.where(index == k, xp.abs(pivot), 0)
        length = xp.sqrt(blocks.total(xp.square, (direction * xp.sqrt(diagonal),)))
        # A variable that answers only to others is on a saddle, like that of x·y.
        alone = xp.where(xp.any(later != 0), -1, 0)
        curvature = xp.where(length == 0, alone, pivot / length / length)
        factors = xp.where((length > 0) & (xp.abs(curvature) > floor), later / pivot, 0)
        directions = xp.where(
            (index == k)[:, None],
            (direction / xp.where(length > 0, length, 1))[None],
            directions - factors[:, None] * direction[None],
        )
        curvatures = xp.where(index == k, curvature, curvatures)
        return Axes(directions, curvatures, diagonal + xp.abs(factors * later))

    zeros = xp.zeros_like(like[0])
    axes = blocks.repeat(
        len(index), turn, Axes(xp.eye(len(index), dtype=zeros.dtype), zeros, zeros), like
    )
    return axes._replace(unit=_unit(axes.unit))


def diagonalize(product: Product, like: Blocks, floor: float) -> Axes:
    """The same from the matrix and its eigenvectors, which is faster for many variables."""
    matrix = jacobian.rows(lambda v: product((v,))[0], like[0])
    unit = _unit(jacobian.diagonal(matrix))
    scale = xp.where(unit > 0, unit, 1)
    equilibrated = matrix * scale[:, None] * scale[None]
    finite = xp.all(xp.isfinite(equilibrated))
    values, vectors = xp.linalg.eigh(xp.where(finite, equilibrated, 0))
    values = xp.where(xp.abs(values) > floor * xp.max(xp.abs(values)), values, 0)
    return Axes(vectors.T * scale[None], xp.where(finite, values, xp.nan), unit)


def equilibrate(product: Product, like: Blocks, count: int) -> Blocks:
    """Units in which every row has about length 1, or 0 for a row of zeros; by random products."""

    def refine(k: jax.Array, carry: tuple[Blocks, Blocks]) -> tuple[Blocks, Blocks]:
        unit, _ = carry
        image = product(each(jnp.multiply, unit, blocks.noise(like, k + 1)))
        image = each(jnp.multiply, unit, image)
        # Each product gives a noisy size of every row, so later ones count for less.
        power = (-0.5 / jnp.maximum(k / _FULL_UPDATES, 1)).astype(like[0].dtype)
        return each(lambda u, y: u * jnp.where(y == 0, 1, abs(y) ** power), unit, image), each(
            lambda y: y == 0, image
        )

    first = each(jnp.ones_like, like), each(lambda a: jnp.zeros_like(a, bool), like)
    unit, empty = blocks.repeat(count, refine, first, like)
    return each(lambda u, empty: jnp.where(empty, 0, u), unit, empty)
