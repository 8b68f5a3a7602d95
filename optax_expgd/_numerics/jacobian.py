"""Matrices of linear maps, and reverse mode for functions that have only a forward derivative."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from optax_expgd._jax import arrays, mesh, tangents, xla
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Tree
from optax_expgd._numerics import blocks, trees
from optax_expgd._numerics.blocks import Layout

_T = TypeVar("_T")

MAX_COLUMNS = 1_000  # Each costs about one evaluation.
_MAX_ENTRIES = 2**27
_BATCH = 25


def diagonal(matrix: jax.Array) -> jax.Array:
    """Like `jnp.diagonal`, whose gather would keep a small loop from becoming one kernel."""
    return xp.where(xp.eye(len(matrix), dtype=bool), matrix, 0).sum(0)


def rows(linear: Callable[[jax.Array], _T], like: jax.Array) -> _T:
    """The images of the unit vectors, stacked."""
    if arrays.is_numpy():
        images = map(linear, xp.eye(like.size, dtype=like.dtype))
        return jax.tree.map(lambda *parts: xp.stack(parts), *images)
    index = jnp.arange(like.size, dtype=jnp.int32)

    def image(k: jax.Array) -> _T:
        return linear(jnp.where(index == k, 1, jnp.zeros_like(like)))

    def in_batches() -> _T:
        if not isinstance(like.size, int) or like.size <= _BATCH:
            return jax.vmap(image)(index)
        # Each image needs as much memory as a gradient. Equal batches compile once.
        batches = jnp.arange(-(-like.size // _BATCH) * _BATCH, dtype=jnp.int32).reshape(-1, _BATCH)
        images = jax.lax.map(jax.vmap(image), batches)
        return jax.tree.map(lambda a: a.reshape(batches.size, *a.shape[2:])[: like.size], images)

    if mesh.allows_vmap(like):
        with contextlib.suppress(NotImplementedError):  # A callback may have no rule for `vmap`.
            return in_batches()
    return jax.lax.map(image, index)


def fits(inputs: Tree, outputs: Tree) -> bool:
    """Whether the Jacobian between two trees is small enough to form."""
    columns, size = blocks.real_size(inputs), blocks.real_size(outputs)
    too_many = isinstance(size, int) and columns * size > _MAX_ENTRIES
    return xla.at_most(columns, MAX_COLUMNS) and not too_many


def reversible(fun: Callable[..., Tree]) -> Callable[..., Tree]:
    """`fun`, differentiated by forming its Jacobian in forward mode, which anything can transpose.

    If that is too large, only forward mode works, as before.
    """
    wrapped = jax.custom_jvp(lambda *args: fun(*args))

    @trees.mixing_dtypes
    def rule(args: Tree, changes: Tree) -> tuple[Tree, Tree]:
        changes = tangents.moving(changes)
        if not fits(changes, jax.eval_shape(fun, *args)):
            return tangents.jvp(fun, args, changes)
        layout = Layout.of(changes).flat()

        def with_jacobian(*args: Tree) -> tuple[Tree, Tree]:
            partial, some = tangents.restrict(fun, args, changes)

            def column(v: jax.Array) -> Tree:
                out, change = jax.jvp(partial, (some,), (layout.unpack((v,)),))
                return out, [t for t in jax.tree.leaves(change) if t.dtype != jax.dtypes.float0]

            outs, columns = rows(column, layout.pack(some)[0])
            return jax.tree.map(lambda leaf: leaf[0], outs), columns

        out, columns = reversible(with_jacobian)(*args)
        (weights,), stacks = layout.pack(changes), iter(columns)

        def change(leaf: jax.Array) -> Tree:
            if not jnp.issubdtype(leaf.dtype, jnp.inexact):
                return jax.custom_derivatives.zero_from_primal(leaf, symbolic_zeros=True)
            terms = next(stacks) * weights.reshape(-1, *[1] * leaf.ndim)
            return terms.sum(0).astype(leaf.dtype)

        return out, jax.tree.map(change, out)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
