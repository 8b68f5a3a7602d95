"""Hessian-vector products and Newton steps."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax

from optax_expgd._jax import mesh
from optax_expgd._numerics import trees
from optax_expgd._numerics.norm import safe_norm

Function = Callable[[Any], Any]

NOT_DIFFERENTIABLE = ValueError, TypeError, NotImplementedError  # What JAX raises then.
_RESIDUAL = 1e-5  # Relative residual at which a Newton step is good enough.


def realify(fun: Function, x: chex.ArrayTree) -> tuple[Function, chex.ArrayTree]:
    """Restates `fun` and `x` for real leaves of one dtype, float32 or wider."""
    dtype = trees.scalar_dtype(x)

    def split(leaf: jax.Array) -> jax.Array:
        return (jnp.stack([leaf.real, leaf.imag]) if jnp.iscomplexobj(leaf) else leaf).astype(dtype)

    def join(like: jax.Array, leaf: jax.Array) -> jax.Array:
        return (jax.lax.complex(*leaf) if jnp.iscomplexobj(like) else leaf).astype(like.dtype)

    return lambda real: fun(jax.tree.map(join, x, real)), jax.tree.map(split, x)


def linearize(fun: Function, x: chex.ArrayTree) -> tuple[chex.ArrayTree, Function]:
    """The gradient at `x`, and the product with the Hessian there."""
    # Reverse mode twice also works for functions that have only a custom VJP.
    grad, pullback = jax.vjp(jax.grad(fun), x)
    return grad, lambda v: pullback(v)[0]


def newton_step(grad: chex.ArrayTree, product: Function, max_products: Any) -> chex.ArrayTree:
    """The step to the minimum of the quadratic model; NaN if that is seen to have none.

    This is conjugate gradients. The `cg` of `jax.scipy` refuses explicitly sharded arrays.
    """
    norm = safe_norm(grad)
    # A right-hand side of length one keeps the squares in range.
    unit = jax.tree.map(lambda leaf: leaf / jnp.where(norm > 0, norm, 1), grad)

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
        return (square > _RESIDUAL**2) & (count < max_products)

    square = jnp.asarray(optax.tree.vdot(unit, unit), norm.dtype)
    start = optax.tree.zeros_like(unit), unit, unit, square, jnp.zeros((), jnp.int32)
    start = mesh.vary(mesh.on_mesh(start), mesh.varying_axes(grad))
    return optax.tree.scale(-norm, jax.lax.while_loop(unsolved, iterate, start)[0])
