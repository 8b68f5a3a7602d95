"""`jit` for functions of programs, with a cache that forgets.

A program may hold on to anything that its callbacks close over, and JAX's own cache would keep
thousands of them.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from optax_expgd._numerics import trees

SIZE = 64


@dataclasses.dataclass(frozen=True)
class _Partial:
    fun: Callable[..., Any]
    options: tuple[tuple[str, Hashable], ...]

    def __call__(self, *args: Any) -> Any:
        return self.fun(*args, **dict(self.options))


def partial(fun: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Like `functools.partial`, but equal to another with equal options."""
    return _Partial(fun, tuple(options.items()))


@trees.mixing_dtypes
def call(fun: Callable[..., Any], *args: Any, key: Hashable | None = ()) -> Any:
    """`jit(fun)(*args)`. What it compiles serves later calls with the same `key`, unless None."""
    leaves, treedef = jax.tree.flatten(args)
    return (_jit.__wrapped__ if key is None else _jit)(fun, treedef, key)(leaves)


@functools.lru_cache(SIZE)
def _jit(fun: Callable[..., Any], treedef: Any, key: Hashable) -> Callable[..., Any]:
    def optax_expgd(leaves: list[Any]) -> Any:
        return fun(*treedef.unflatten(leaves))

    return jax.jit(optax_expgd)
