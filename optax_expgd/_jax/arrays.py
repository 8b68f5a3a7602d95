"""`xp`, for code that runs in JAX under a trace, and in NumPy outside one.

NumPy needs no compiling, which for a few variables takes far longer than the arithmetic. `xp` is
`jax.numpy` everywhere but inside `with using(numpy)`. Code that is written with it must not mix
integer arrays with floats, which NumPy would promote to float64, nor use `+=` and its like on an
array that it has not just made.
"""

import contextlib
import contextvars
import enum
import functools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from optax_expgd._jax.types import Count, Flag

_T = TypeVar("_T")
_PYTHON = int, float
_FLOATS = np.float32, np.float64


def _where(condition: ArrayLike, first: ArrayLike, second: ArrayLike) -> ArrayLike:
    """As in JAX, a choice between two Python numbers takes the precision of what it later meets."""
    first = int(first) if isinstance(first, enum.IntEnum) else first
    second = int(second) if isinstance(second, enum.IntEnum) else second
    kinds = type(first), type(second)
    if type(condition) in (np.bool_, bool):
        chosen = first if condition else second
        if kinds[0] in _PYTHON and kinds[1] in _PYTHON:
            return chosen
        if kinds[0] in _FLOATS and (kinds[1] is kinds[0] or kinds[1] in _PYTHON):
            return cast(type, kinds[0])(chosen)  # A shortcut for the commonest case.
    return np.where(condition, first, second)[()]


class _NumPy:
    """NumPy, without the wrappers that take most of the time of an operation on a small array."""

    where = staticmethod(_where)

    def __getattr__(self, name: str) -> object:
        setattr(self, name, found := getattr(np, name))
        return found

    def sum(
        self, values: np.ndarray, axis: int | None = None, dtype: DTypeLike | None = None
    ) -> ArrayLike:
        return np.add.reduce(values, axis, dtype)

    def any(self, values: np.ndarray, axis: int | None = None) -> ArrayLike:
        return np.logical_or.reduce(values, axis)

    def all(self, values: np.ndarray, axis: int | None = None) -> ArrayLike:
        return np.logical_and.reduce(values, axis)

    def clip(self, values: np.ndarray, lower: ArrayLike, upper: ArrayLike) -> ArrayLike:
        return np.minimum(np.maximum(values, lower), upper)


_NUMPY = _NumPy()
_MODULE: contextvars.ContextVar[object] = contextvars.ContextVar("arrays", default=jnp)


class _Current:
    def __getattribute__(self, name: str) -> object:
        return getattr(_MODULE.get(), name)


if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = _Current()


def is_numpy() -> bool:
    return _MODULE.get() is _NUMPY


@contextlib.contextmanager
def using(module: ModuleType) -> Iterator[None]:
    token = _MODULE.set(_NUMPY if module is np else module)
    try:
        yield
    finally:
        _MODULE.reset(token)


def jit(fun: Callable[..., _T]) -> Callable[..., _T]:
    """`jax.jit`, except in NumPy."""
    compiled = jax.jit(fun)
    return functools.wraps(fun)(lambda *args: (fun if is_numpy() else compiled)(*args))


def stop_gradient(tree: _T) -> _T:
    return tree if is_numpy() else jax.lax.stop_gradient(tree)


def first_that_applies(*rules: tuple[Flag, Count], otherwise: Count) -> jax.Array:
    """The code of the first rule whose condition holds."""
    if is_numpy():
        return xp.int32(int(next((code for applies, code in rules if applies), otherwise)))
    chosen = xp.int32(otherwise)
    for applies, code in reversed(rules):
        chosen = xp.where(applies, xp.int32(code), chosen)
    return chosen


def map_rows(fun: Callable[[jax.Array], jax.Array], rows: jax.Array) -> jax.Array:
    return xp.stack(list(map(fun, rows))) if is_numpy() else jax.lax.map(fun, rows)
