"""A user's data in `args`: columns and lists, and what JAX's 32 bits would do to them."""

import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._inputs import checks, start
from optax_expgd._numerics import trees

_Traced = TypeVar("_Traced")

_SAMPLE = 64  # The lines of an array, and the steps along each, that are looked at.
_SPOILED = 0.05  # Rounding over the step between neighbours.
_FAR = 16  # Size over range. Below this, a new origin would gain little.
_CONSTANT = 1e-11  # Range over size. Below this, it is the rounding of float64.
_X64 = "or turn on `jax_enable_x64`"
_MASKED = (
    "JAX has no masked arrays. Pass `array.filled(0)` and the mask apart, and set the masked "
    "residuals to 0 with `jnp.where`."
)
_CURES = {
    ("__array__()", "pandas", "Series", "DataFrame"): (
        "`fun` must compute with `jax.numpy`, on arrays. Pass each column of a table in `args`, or "
        "convert it first with `.to_numpy()`."
    ),
    ("masked arr",): _MASKED,
}


def _is_list(node: Any) -> bool:
    return isinstance(node, list) and start.table_shape(node) is not None


def _is_column(leaf: Any) -> bool:
    """Whether it is an array of numbers from another library, such as a pandas Series."""
    numeric = getattr(getattr(leaf, "dtype", None), "kind", "O") in "biufc"
    return numeric and hasattr(leaf, "__array__") and not trees.is_numeric(leaf)


def _as_array(leaf: Any) -> Any:
    if isinstance(leaf, list):
        return jnp.array(leaf) if checks.is_traced(leaf) else np.array(leaf)
    return np.asarray(leaf) if _is_column(leaf) else leaf


def _sample(size: int) -> np.ndarray:
    return np.arange(0, size, -(-size // _SAMPLE))


def _loses_spacing(lines: np.ndarray) -> bool:
    """Whether float32 spoils the steps between neighbours in the rows, for want of an origin."""
    rows, columns = _sample(len(lines))[:, None], _sample(lines.shape[1] - 1)
    pairs = np.stack([lines[rows, columns], lines[rows, columns + 1]])
    # The columns of a table have units of their own, so only those of one size are pooled.
    decades: Any = np.round(np.log10(np.fmax.reduce(np.abs(pairs), (0, 2))))
    for decade in set(decades[np.isfinite(decades)].tolist()):
        group = pairs[:, decades == decade].reshape(2, -1)
        group = group[:, np.isfinite(group[0] - group[1]) & (group[0] != group[1])]
        if group.size and _CONSTANT < np.ptp(group) / np.abs(group).max() < 1 / _FAR:
            rounding = np.abs(group.astype(np.float32) - group).max(0)
            if np.mean(rounding > _SPOILED * np.abs(group[0] - group[1])) >= 0.5:
                return True
    return False


def _warn(message: str) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__package__", "").startswith("optax_expgd."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _name(path: Any) -> str:
    return f"`args{jax.tree_util.keystr(path)}`"


def _check(path: Any, array: np.ndarray) -> None:
    if array.dtype.kind not in "iuf" or not array.size:
        return
    if (narrow := jax.dtypes.canonicalize_dtype(array.dtype)) == array.dtype:
        return
    if array.dtype.kind in "iu":
        least, most = array.min(), array.max()
        if least < np.iinfo(narrow).min or most > np.iinfo(narrow).max:
            raise ValueError(
                f"{_name(path)} holds integers from {least} to {most}, which would wrap around "
                f"in {narrow}. Subtract an origin in NumPy first, {_X64}."
            )
    elif (array := array.squeeze()).ndim:
        views = [array.reshape(-1, array.shape[-1]), array.reshape(len(array), -1).T]
        with np.errstate(all="ignore"):
            spoiled = any(map(_loses_spacing, views[: array.ndim]))
        if spoiled:
            _warn(
                f"{_name(path)} lies so far from 0 that rounding it to float32 spoils the spacing "
                f"of its values. Subtract an origin in NumPy first, as in `t - t[0]`, {_X64}."
            )


def _explain(error: Exception) -> None:
    """Adds the cure to an error of JAX, whose type a caller may rely on."""
    if len(error.args) == 1 and isinstance(text := error.args[0], str):
        for clues, cure in _CURES.items():
            if any(clue in text for clue in clues) and cure not in text:
                error.args = (f"{cure}\nJAX said: {text}",)


def trace_with(trace: Callable[[tuple[Any, ...]], _Traced], args: Any) -> _Traced:
    """Calls `trace(args)`, and checks that the numbers in them survive the way into JAX.

    A function may want a list as a pytree, or a column as pandas has it. So they become arrays only
    if it fails on them as they are.
    """
    args = args if isinstance(args, tuple) else (args,)
    leaves = jax.tree.leaves_with_path(args, _is_list)
    for path, leaf in leaves:
        if np.ma.isMaskedArray(leaf):
            raise ValueError(f"{_name(path)} is masked. {_MASKED}")
        if isinstance(leaf, np.ndarray | np.generic | int | list) and not checks.is_traced(leaf):
            _check(path, np.asarray(leaf))
    try:
        return trace(args)
    except Exception as error:
        _explain(error)
        if not any(isinstance(leaf, list) or _is_column(leaf) for _, leaf in leaves):
            raise
        first = error
    try:
        traced = trace(jax.tree.map(_as_array, args, is_leaf=_is_list))
    except Exception as error:
        _explain(error)
        # An array that lacks an attribute shows that the function wanted what it was given.
        raise (first if isinstance(error, AttributeError) else error) from None
    for path, leaf in leaves:
        if _is_column(leaf):
            _check(path, np.asarray(leaf))
    return traced
