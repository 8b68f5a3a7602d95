"""Pytree arithmetic that neither overflows nor changes a leaf's dtype."""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_expgd._jax import arrays
from optax_expgd._jax.types import Flag, Tree

_T = TypeVar("_T")
_Function = TypeVar("_Function", bound=Callable[..., object])


def mixing_dtypes(fun: _Function) -> _Function:
    """Lets `fun` mix dtypes and ranks, on purpose, even where the user's code may not."""

    @functools.wraps(fun)
    def wrapped(*args: object, **kwargs: object) -> object:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return fun(*args, **kwargs)

    return cast(_Function, wrapped)


def allowing_underflow(fun: _Function) -> _Function:
    """Lets NumPy round small numbers to 0, as JAX does, whatever `np.errstate` says.

    As a decorator, `np.errstate` would add a frame of NumPy's, at which our warnings would point.
    """

    @functools.wraps(fun)
    def wrapped(*args: object, **kwargs: object) -> object:
        with np.errstate(under="ignore"):
            return fun(*args, **kwargs)

    return cast(_Function, wrapped)


def is_numeric(leaf: Tree) -> bool:
    """Whether a leaf is a number or an array of numbers. A PRNG key is neither."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    if isinstance(leaf, jax.Array):
        return not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
    return isinstance(leaf, int | float | complex)


def snapshot(leaf: Tree) -> Tree:
    """Copies a NumPy array, which its owner could edit while a run that shares it is under way.

    The copy is a plain array in this machine's byte order, as JAX needs it.
    """
    if not isinstance(leaf, np.ndarray):
        return leaf
    if leaf.dtype.isnative and not hasattr(leaf, "mask"):
        return leaf.copy()  # JAX's own subclass says whether the type is weak.
    return np.array(leaf, leaf.dtype.newbyteorder("="))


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

    def is_masked(node: Tree) -> bool:
        return isinstance(node, optax.MaskedNode)

    return jax.tree.map(lambda u, g: u if is_masked(u) else g, updates, grad, is_leaf=is_masked)


def find(kind: type[_T], tree: Tree) -> list[_T]:
    """The nodes of type `kind` anywhere in `tree`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def where(condition: Flag, first: _T, second: _T) -> _T:
    """Chooses between two trees of the same types, by a scalar."""
    if arrays.is_numpy():
        return first if condition else second
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), first, second)
