"""Derivatives with respect to only what changes, and derivatives that do not exist."""

import functools
import warnings
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from optax_expgd._jax import mesh
from optax_expgd._jax.types import Flag, Tree

_T = TypeVar("_T")

Moving = dict[int, jax.Array]  # Tangents, by the position of their leaf.


def moving(tangents: Tree) -> Moving:
    """Those tangents of a rule with `symbolic_zeros` that may be nonzero."""
    return {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
        and tangent.dtype != jax.dtypes.float0
    }


def restrict(
    fun: Callable[..., _T], args: Tree, indices: Iterable[int]
) -> tuple[Callable[[Moving], _T], Moving]:
    """`fun(*args)` as a function of some leaves, and those. The others may have no derivative."""
    leaves, treedef = jax.tree.flatten(args)

    def partial(some: Moving) -> _T:
        return fun(
            *jax.tree.unflatten(treedef, [some.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return partial, {index: leaves[index] for index in indices}


def jvp(fun: Callable[..., _T], args: Tree, changes: Moving) -> tuple[_T, _T]:
    partial, some = restrict(fun, args, changes)
    return jax.jvp(partial, (some,), (changes,))


@jax.custom_jvp
def divide(top: jax.Array, bottom: jax.Array) -> jax.Array:
    """JAX's own rule squares `bottom`, which in float32 is out of range beyond 1e±19."""
    return jax.lax.div(top, bottom)


def _divide_jvp(primals: tuple, changes: Tree) -> tuple[jax.Array, jax.Array]:
    quotient, some = divide(*primals), moving(changes)
    terms = [jax.lax.div(some[0], primals[1])] if 0 in some else []
    terms += [jax.lax.mul(-quotient, jax.lax.div(some[1], primals[1]))] if 1 in some else []
    return quotient, functools.reduce(jax.lax.add, terms)


divide.defjvp(_divide_jvp, symbolic_zeros=True)


def nan_unless(trusted: Flag, change: jax.Array) -> jax.Array:
    """A tangent that is NaN unless `trusted`, and yet spoils no derivative that does not use it.

    It is a solve with the identity only to have a transpose of its own.
    """

    def spoil(_: object, change: jax.Array) -> jax.Array:
        return jnp.where(trusted, change, jnp.nan)

    def spoil_back(_: object, weight: jax.Array) -> jax.Array:
        return jnp.where(trusted | jnp.all(weight == 0), weight, jnp.nan)

    return jax.lax.custom_linear_solve(lambda v: v, change, spoil, spoil_back, symmetric=True)


def undefined(like: jax.Array, changes: Moving) -> jax.Array:
    """A tangent that is NaN, and in reverse mode makes those of `changes` so if it is used."""
    total = sum((jnp.sum(t).real for t in changes.values()), jnp.zeros((), like.dtype))
    change = (jnp.ones_like(like) * total).astype(like.dtype)
    return nan_unless(False, mesh.unvary(change, mesh.varying_axes(like)))


def without_transpose(linear: Callable[[Moving], _T], change: Moving, zeros: _T) -> _T:
    """`linear(change)`, shaped like `zeros`. Reverse mode gives NaN, or 0 for a weight of 0."""

    def shear(sign: int, pair: tuple[Moving, _T]) -> tuple[Moving, _T]:
        return pair[0], jax.tree.map(lambda a, b: a + sign * b, pair[1], linear(pair[0]))

    def back(_: object, pair: tuple[Moving, _T]) -> tuple[Moving, _T]:
        unused = jnp.array([jnp.all(leaf == 0) for leaf in jax.tree.leaves(pair[1])]).all()
        return jax.tree.map(lambda leaf: jnp.where(unused, leaf, jnp.nan), pair)

    # JAX transposes a solve only if all of its right-hand side is a tangent.
    none = 0 * jnp.asarray(sum(jnp.sum(leaf).real for leaf in jax.tree.leaves(change)))
    zeros = jax.tree.map(lambda leaf: leaf + none.astype(leaf.dtype), zeros)
    return jax.lax.custom_linear_solve(
        lambda pair: shear(-1, pair),
        (change, zeros),
        lambda _, pair: shear(1, pair),
        back,
        symmetric=True,
    )[1]


def warn_if_used(change: jax.Array, message: str) -> jax.Array:
    """A tangent that warns once it is known to be wanted: when transposed, or when compiled.

    A derivative rule cannot warn itself, since JAX runs it for outputs that nobody reads.
    """
    return _warning.bind(change, message=message)


def _warn(result: _T, message: str) -> list[_T]:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    return [result]


_warning = Primitive("optax_expgd_warning")
_warning.def_impl(lambda change, message: change)
_warning.def_abstract_eval(lambda change, message: change)
batching.defvectorized(_warning)
ad.deflinear2(_warning, lambda weight, _, message: _warn(weight, message))
mlir.register_lowering(_warning, lambda _, change, message: _warn(change, message))


def pending(tree: Tree) -> list[set[int]] | None:
    """For each derivative that is being taken through `tree`, the leaves that move in it.

    None if `tree` is staged, as under `jit`, since any derivative may then be taken later.
    """
    leaves = jax.tree.leaves(tree)
    traced = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
    levels: list[set[int]] = []
    try:
        if traced:
            _probe.bind(*(leaves[i] for i in traced), note=lambda moves: levels.append(moves))
    except _Staged:
        return None
    return [{traced[i] for i in level} for level in levels]


class _Staged(Exception):
    pass


def _probe_staged(*_: object, note: Callable[..., None]) -> Tree:
    raise _Staged


def _probe_jvp(primals: tuple, changes: Tree, note: Callable[..., None]) -> Tree:
    real = (type(t) is not ad.Zero and jax.typeof(t).dtype != jax.dtypes.float0 for t in changes)
    note({index for index, moves in enumerate(real) if moves})
    return _probe.bind(*primals, note=note), []


# It has no result. Each transformation hands it on to the one around it.
_probe = Primitive("optax_expgd_probe")
_probe.multiple_results = True
_probe.def_impl(lambda *_, note: [])
_probe.def_abstract_eval(_probe_staged)
ad.primitive_jvps[_probe] = _probe_jvp
batching.primitive_batchers[_probe] = lambda args, _, note: (_probe.bind(*args, note=note), [])
