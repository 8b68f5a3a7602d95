"""`jit` for functions of programs, with a cache that forgets.

A program may hold on to anything that its callbacks close over, and JAX's own cache would keep
thousands of them.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp

from optax_expgd._jax import arrays
from optax_expgd._numerics import trees

SIZE = 64
# Of programs that hold a whole solver, fewer are kept. On a CPU each takes up to 2,000 of the
# 65,530 memory maps that Linux allows a process, and XLA crashes when they run out.
SOLVERS = 16
_Options = dict[str, Any] | None


@dataclasses.dataclass(frozen=True)
class _Partial:
    fun: Callable[..., Any]
    options: tuple[tuple[str, Hashable], ...]

    def __call__(self, *args: Any) -> Any:
        return self.fun(*args, **dict(self.options))


def partial(fun: Callable[..., Any], /, **options: Any) -> Callable[..., Any]:
    """Like `functools.partial`, but equal to another with equal options."""
    return _Partial(fun, tuple(options.items()))


@trees.mixing_dtypes
def call(
    fun: Callable[..., Any],
    *args: Any,
    key: Hashable | None = (),
    options: _Options = None,
    solves: bool = False,
) -> Any:
    """`jit(fun)(*args)`. What it compiles serves later calls with the same `key`, unless None.

    `options` are for the compiler, and `solves` says that `fun` holds a whole solver.
    """
    leaves, treedef = jax.tree.flatten(args)
    jit = _jit if key is None else _kept_solver if solves else _kept
    return jit(fun, treedef, key, *(options or {}).items())(leaves)


def bind(
    fun: Callable[..., Any],
    first: Any,
    key: Hashable,
    options: _Options,
    device: Any,
    solves: bool = False,
) -> Callable[..., Any]:
    """`fun(first, *args)`, for many calls outside a trace."""
    leaves, treedef = jax.tree.flatten((first,))
    compiled = (_kept_solver if solves else _kept)(fun, treedef, key, *(options or {}).items())
    # A callback in the function may run on this thread, and may use this package.
    return arrays.using(jnp)(functools.partial(compiled, jax.device_put(leaves, device)))


def _jit(fun: Callable[..., Any], treedef: Any, key: Hashable, *options: Any) -> Callable[..., Any]:
    def optax_expgd(leaves: list[Any], *more: Any) -> Any:
        return fun(*treedef.unflatten(leaves), *more)

    return jax.jit(optax_expgd, compiler_options=dict(options))


_kept, _kept_solver = functools.lru_cache(SIZE)(_jit), functools.lru_cache(SOLVERS)(_jit)
