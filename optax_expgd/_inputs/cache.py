"""`jit` for functions of programs, with a cache that forgets.

A program may hold on to anything that its callbacks close over, and JAX's own cache would keep
thousands of them.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp

from optax_expgd._jax import arrays
from optax_expgd._jax.types import Tree, TreeDef
from optax_expgd._numerics import trees

_T = TypeVar("_T")

SIZE = 64
# Of programs that hold a whole solver, fewer are kept. On a CPU each takes up to 2,000 of the
# 65,530 memory maps that Linux allows a process, and XLA crashes when they run out.
SOLVERS = 16
_Options = dict[str, int | bool] | None


@dataclasses.dataclass(frozen=True)
class _Partial:
    fun: Callable[..., Tree]
    options: tuple[tuple[str, Hashable], ...]

    def __call__(self, *args: Tree) -> Tree:
        return self.fun(*args, **dict(self.options))


def partial(fun: Callable[..., _T], /, **options: Hashable) -> Callable[..., _T]:
    """Like `functools.partial`, but equal to another with equal options."""
    return _Partial(fun, tuple(options.items()))


@trees.mixing_dtypes
def call(
    fun: Callable[..., _T],
    *args: Tree,
    key: Hashable | None = (),
    options: _Options = None,
    solves: bool = False,
) -> _T:
    """`jit(fun)(*args)`. What it compiles serves later calls with the same `key`, unless None.

    `options` are for the compiler, and `solves` says that `fun` holds a whole solver.
    """
    leaves, treedef = jax.tree.flatten(args)
    jit = _jit if key is None else _kept_solver if solves else _kept
    return jit(fun, treedef, key, *(options or {}).items())(leaves)


def bind(
    fun: Callable[..., _T],
    first: Tree,
    key: Hashable,
    options: _Options,
    device: jax.Device | None,
    solves: bool = False,
) -> Callable[..., _T]:
    """`fun(first, *args)`, for many calls outside a trace."""
    leaves, treedef = jax.tree.flatten((first,))
    compiled = (_kept_solver if solves else _kept)(fun, treedef, key, *(options or {}).items())
    # A callback in the function may run on this thread, and may use this package.
    return arrays.using(jnp)(functools.partial(compiled, jax.device_put(leaves, device)))


def _jit(
    fun: Callable[..., _T], treedef: TreeDef, key: Hashable, *options: tuple[str, int | bool]
) -> Callable[..., _T]:
    def optax_expgd(leaves: list[Tree], *more: Tree) -> _T:
        return fun(*treedef.unflatten(leaves), *more)

    return jax.jit(optax_expgd, compiler_options=dict(options))


_kept, _kept_solver = functools.lru_cache(SIZE)(_jit), functools.lru_cache(SOLVERS)(_jit)
