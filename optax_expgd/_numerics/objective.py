"""A user's function, data and start, in a form that `jit` can cache."""

import dataclasses
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._numerics import checks


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, int | float | complex | jax.Array)


def _table_shape(node: Any) -> tuple[int, ...] | None:
    """The shape of a scalar or of a rectangular nest of lists of scalars; else None."""
    if not isinstance(node, list):
        return () if _is_numeric(node) and np.ndim(node) == 0 else None
    shapes = set(map(_table_shape, node))
    shape = shapes.pop() if len(shapes) == 1 else None
    return None if shape is None else (len(node), *shape)


def as_params(name: str, tree: Any) -> chex.ArrayTree:
    """Turns a start into a pytree of float arrays. A list of numbers becomes one array."""

    def convert(leaf: Any) -> jax.Array:
        if not (isinstance(leaf, list) or _is_numeric(leaf)):
            raise TypeError(f"`{name}` must hold only numbers and arrays, but it holds {leaf!r}.")
        # Going to float at once keeps large integers from wrapping around.
        return jnp.asarray(leaf, jnp.result_type(*jax.tree.leaves(leaf), float))

    if tree is None:
        raise TypeError(f"`{name}` must be an array or a pytree of arrays, got None.")
    return jax.tree.map(convert, tree, is_leaf=lambda node: _table_shape(node) is not None)


@jax.tree_util.register_static
class Static:
    """Carries any object through `jit`. One that cannot be hashed is compared by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """`fun(x, *args)`. Its numbers and arrays are traced, and everything else is static."""

    fun: Static
    args: tuple[Any, ...]
    has_aux: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, fun: Callable[..., Any], args: Any, has_aux: bool) -> "Objective":
        if not callable(fun):
            raise TypeError(f"`fun` must be callable, got {fun!r}.")

        def protect(leaf: Any) -> Any:
            return leaf if _is_numeric(leaf) and not isinstance(leaf, bool) else Static(leaf)

        args = jax.tree.map(protect, args if isinstance(args, tuple) else (args,))
        return cls(Static(fun), args, checks.flag("has_aux", has_aux))

    def value_and_aux(self, x: chex.ArrayTree) -> tuple[jax.Array, Any]:
        args = jax.tree.map(
            lambda leaf: leaf.value if isinstance(leaf, Static) else leaf,
            self.args,
            is_leaf=lambda node: isinstance(node, Static),
        )
        out = self.fun.value(x, *args)
        is_pair = isinstance(out, tuple | list) and len(out) == 2
        if self.has_aux and not is_pair:
            raise TypeError("With `has_aux=True`, `fun` must return a pair (value, aux).")
        value, aux = out if self.has_aux else (out, None)
        if not _is_numeric(value):
            hint = " Set `has_aux=True` if it returns (value, aux)." if is_pair else ""
            raise TypeError(f"`fun` must return a scalar, got {type(value).__name__}.{hint}")
        if np.shape(value) != ():
            raise ValueError(f"`fun` must return a scalar, got shape {np.shape(value)}.")
        dtype = jnp.result_type(value)
        if not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(f"`fun` must return a real floating-point scalar, got {dtype}.")
        return jnp.asarray(value, dtype), aux

    def value(self, x: chex.ArrayTree) -> jax.Array:
        return self.value_and_aux(x)[0]
