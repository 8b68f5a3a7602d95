"""Pytree arithmetic that neither overflows nor changes a leaf's dtype."""

import functools
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

# Up to this many entries, a second pass costs less than deciding whether to take it.
_SMALL_TREE = 64


def scalar_dtype(tree: chex.ArrayTree) -> np.dtype:
    """The real dtype, float32 or wider, that holds scalars derived from `tree`."""
    bits = max((jnp.finfo(dtype).bits for dtype in _float_dtypes(tree)), default=32)
    return np.dtype(np.float64 if bits > 32 else np.float32)


def resolution(tree: chex.ArrayTree) -> float:
    """The machine epsilon of the coarsest leaf."""
    dtypes = _float_dtypes(tree) or [np.dtype(np.float32)]
    return max(float(jnp.finfo(dtype).eps) for dtype in dtypes)


def _float_dtypes(tree: chex.ArrayTree) -> list[np.dtype]:
    dtypes = map(jnp.result_type, jax.tree.leaves(tree))
    return [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]


def norm(tree: chex.ArrayTree) -> jax.Array:
    """The global 2-norm, at any scale. It is finite exactly when every entry is."""
    dtype = scalar_dtype(tree)
    parts = []
    for leaf in map(jnp.asarray, jax.tree.leaves(tree)):
        parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    return _norm(dtype, parts)


@jax.custom_batching.custom_vmap
def _any_lane(condition: jax.Array) -> jax.Array:
    """One answer for all lanes of `vmap`, where a `cond` would otherwise run both branches."""
    return condition


@_any_lane.def_vmap
def _any_lane_vmap(size: int, batched: Any, condition: jax.Array) -> tuple[jax.Array, bool]:
    return _any_lane(jnp.any(condition)), False


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)  # Or each eager step would compile the `cond` anew.
def _norm(dtype: np.dtype, parts: list[jax.Array]) -> jax.Array:
    info = jnp.finfo(dtype)
    # XLA turns (c*x)*(c*x) into (c*c)*(x*x) for a constant c, which can overflow.
    parts = jax.lax.optimization_barrier(parts)

    def sum_squares(factor: chex.Numeric) -> jax.Array:
        sums = (jnp.sum(jnp.square(part.astype(dtype) * factor)) for part in parts)
        return sum(sums, jnp.zeros((), dtype))

    # One fixed power of two brings any sum that is out of range back, and rounds nothing.
    shift = dtype.type(2.0 ** (info.maxexp * 5 // 8))
    total = sum_squares(1)
    factor = jnp.where(total > info.max, 1 / shift, jnp.where(total < info.tiny**0.5, shift, 1))
    if sum(part.size for part in parts) <= _SMALL_TREE:
        total = sum_squares(factor)
    else:
        # A `while_loop` would skip the pass too, but takes ten times as long to compile for
        # many small leaves on jax 0.12.
        total = jax.lax.cond(_any_lane(factor != 1), sum_squares, lambda _: total, factor)
    return jnp.where(jnp.isfinite(total), jnp.minimum(jnp.sqrt(total) / factor, info.max), total)


@_norm.defjvp
def _norm_jvp(dtype: np.dtype, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    length = _norm(dtype, *primals)
    divisor = jnp.where(length > 0, length, 1)
    terms = (
        jnp.sum(part / divisor * tangent)
        for part, tangent in zip(*primals, *tangents, strict=True)
        if tangent.dtype != jax.dtypes.float0
    )
    return length, sum(terms, jnp.zeros((), dtype))


def scale(factor: jax.Array, tree: chex.ArrayTree) -> chex.ArrayTree:
    """Multiplies each leaf by a real scalar, saturating where a finite entry would overflow."""

    def scale_leaf(leaf: jax.Array) -> jax.Array:
        leaf = jnp.asarray(leaf)
        if jnp.iscomplexobj(leaf):
            return jax.lax.complex(scale_leaf(leaf.real), scale_leaf(leaf.imag))
        dtype = leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else factor.dtype
        wide = max(factor.dtype, scalar_dtype(leaf))
        limit = float(jnp.finfo(dtype).max)
        leaf = leaf.astype(wide)
        # 0·inf is NaN, so an infinite entry still shows. A select would slow the step by 5%.
        return (jnp.clip(leaf * factor.astype(wide), -limit, limit) + 0 * leaf).astype(dtype)

    return jax.tree.map(scale_leaf, tree)


def own_gradient(updates: optax.Updates, grad: optax.Updates | None) -> optax.Updates:
    """The gradient that a transformation should test: `grad` if given, else `updates`.

    `optax.masked` and `optax.partition` hand on `grad` whole. Leaves that belong to another
    group need not shrink as this one converges, so they are dropped.
    """
    if grad is None:
        return updates
    if not find(optax.MaskedNode, updates):
        return grad

    def is_masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    return jax.tree.map(lambda u, g: u if is_masked(u) else g, updates, grad, is_leaf=is_masked)


def find(kind: type, tree: Any) -> list[Any]:
    """The nodes of type `kind` anywhere in `tree`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def where(condition: jax.Array, first: Any, second: Any) -> Any:
    """Chooses between two trees of one structure, without branching."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), first, second)


def once(tree: Any) -> Any:
    """Asks XLA to compute `tree` once, and not again inside every kernel that reads it."""
    return jax.lax.optimization_barrier(tree)


def on_mesh(tree: Any) -> Any:
    """Ties scalar constants to the current mesh.

    JAX traces them with no mesh, and then cannot batch a loop over them along an explicit axis.
    """
    return jax.tree.map(lambda a: jnp.where(True, a, a) if jnp.ndim(a) == 0 else a, tree)
