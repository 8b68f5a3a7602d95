"""Hessian-vector products and Newton steps, on one flat real vector."""

from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from optax_expgd import _tree

Function = Callable[[jax.Array], jax.Array]


def flatten(
    fun: Callable[[chex.ArrayTree], jax.Array], x: chex.ArrayTree
) -> tuple[Function, jax.Array]:
    """Restates `fun` and `x` for one real vector, in float32 or wider."""
    dtype = _tree.scalar_dtype(x)

    def split(leaf: jax.Array) -> jax.Array:
        return (jnp.stack([leaf.real, leaf.imag]) if jnp.iscomplexobj(leaf) else leaf).astype(dtype)

    def join(like: jax.Array, leaf: jax.Array) -> jax.Array:
        return (jax.lax.complex(*leaf) if jnp.iscomplexobj(like) else leaf).astype(like.dtype)

    vector, unravel = ravel_pytree(jax.tree.map(split, x))
    return lambda v: fun(jax.tree.map(join, x, unravel(v))), vector


def linearize(fun: Function, x: jax.Array) -> tuple[jax.Array, Function]:
    """The gradient at `x`, and the product with the Hessian there."""
    # Reverse mode twice also works for functions that have only a custom VJP.
    grad, pullback = jax.vjp(jax.grad(fun), x)
    return grad, lambda v: pullback(v)[0]


def newton_step(grad: jax.Array, product: Function, max_products: int) -> jax.Array:
    """The step to the stationary point of the quadratic model, by conjugate gradients."""
    norm = _tree.norm(grad)
    direction = grad / jnp.where(norm > 0, norm, 1)
    # Both sides are brought to order one, since the solver squares them.
    curvature = jnp.where(norm > 0, _tree.norm(product(direction)), 1)
    solution, _ = jax.scipy.sparse.linalg.cg(
        lambda v: product(v) / curvature, direction, maxiter=max_products
    )
    return -solution * (norm / curvature)
