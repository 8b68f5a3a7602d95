"""What the way into JAX would do to the numbers in a user's `args`."""

import itertools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from optax_expgd._inputs import checks, columns, cures, masks
from optax_expgd._inputs.program import Closure
from optax_expgd._jax.types import Tree
from optax_expgd._numerics import trees

_Traced = TypeVar("_Traced")

_SAMPLE = 64  # The lines of an array, and the steps along each, that are looked at.
_SPOILED = 0.05  # Rounding over the step between neighbours.
_FAR = 16  # Size over range. Below this, a new origin would gain little.
_CONSTANT = 1e-11  # Range over size. Below this, it is the rounding of float64.
_X64 = "or turn on `jax_enable_x64`"


def _sample(size: int) -> np.ndarray:
    return np.arange(0, size, -(-size // _SAMPLE))


def _loses_spacing(lines: np.ndarray) -> bool:
    """Whether float32 spoils the steps between neighbours in the rows, for want of an origin."""
    rows, columns = _sample(len(lines))[:, None], _sample(lines.shape[1] - 1)
    pairs = np.stack([lines[rows, columns], lines[rows, columns + 1]])
    # The columns of a table have units of their own, so only those of one size are pooled.
    decades = np.asarray(np.log10(np.fmax.reduce(np.abs(pairs), (0, 2)))).round()
    for decade in set(decades[np.isfinite(decades)].tolist()):
        group = pairs[:, decades == decade].reshape(2, -1)
        group = group[:, np.isfinite(group[0] - group[1]) & (group[0] != group[1])]
        if group.size and _CONSTANT < np.ptp(group) / np.abs(group).max() < 1 / _FAR:
            rounding = np.abs(group.astype(np.float32) - group).max(0)
            if np.mean(rounding > _SPOILED * np.abs(group[0] - group[1])) >= 0.5:
                return True
    return False


def _narrowing(array: np.ndarray) -> str | None:
    """The harm that 32 bits do to it, if any."""
    dtype = array.dtype.newbyteorder("=")
    if dtype.kind not in "iuf" or not array.size:
        return None
    if (narrow := jax.dtypes.canonicalize_dtype(dtype)) == dtype:
        return None
    if dtype.kind in "iu":
        least, most = array.min(), array.max()
        if least < np.iinfo(narrow).min or most > np.iinfo(narrow).max:
            return (
                f"holds integers from {least} to {most}, which wrap around in {narrow}. Subtract "
                f"an origin in NumPy first, {_X64}."
            )
    elif (array := array.squeeze()).ndim:
        views = [array.reshape(-1, array.shape[-1]), array.reshape(len(array), -1).T]
        with np.errstate(all="ignore"):
            spoiled = any(map(_loses_spacing, views[: array.ndim]))
        if spoiled:
            return (
                "lies so far from 0 that rounding it to float32 spoils the spacing of its values. "
                f"Subtract an origin in NumPy first, as in `t - t[0]`, {_X64}."
            )
    return None


def _is_too_large(leaf: Tree) -> bool:
    """Whether it is a Python integer that JAX refuses as an argument."""
    if not isinstance(leaf, int):
        return False
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(int))
    return not limits.min <= leaf <= limits.max


def is_input(leaf: Tree) -> bool:
    """Whether a leaf of `args` is traced. All others are static."""
    return trees.is_numeric(leaf) and not isinstance(leaf, bool) and not _is_too_large(leaf)


def _check(args: Tree, function: Closure, numbers: list[Tree]) -> None:
    """Objects to the leaves that would be misread, if the function uses them."""
    faults, count = [], 0
    for path, node in jax.tree.leaves_with_path(args, columns.is_list):
        first, count = count, count + sum(map(is_input, jax.tree.leaves(node)))
        if isinstance(node, np.ndarray | np.generic | list) and not checks.is_traced(node):
            masked = masks.hides_values(node)
            if harm := f"is masked. {cures.MASKED}" if masked else _narrowing(np.asarray(node)):
                faults.append((slice(first, count), f"{columns.name(path)} {harm}", masked))
    for inputs, message, masked in faults:
        if any(function.program.used[-len(numbers) :][inputs]):
            if masked:
                raise ValueError(message)
            checks.warn(message)


def _as_tuple(args: Tree) -> tuple[Tree, ...]:
    return args if isinstance(args, tuple) else (args,)


def trace_with(trace: Callable[[Tree], tuple[Tree, _Traced]], args: Tree) -> tuple[Tree, _Traced]:
    """Calls `trace(args)`, and checks that the numbers in them survive the way into JAX.

    `trace` returns an `Objective` and a point. The last inputs of the objective are its `args`,
    which begin with the traced leaves of these.
    """
    args = _as_tuple(args)
    try:
        (traced, x), given = columns.convert(trace, args)
    except (OverflowError, AttributeError) as error:
        for path, leaf in jax.tree.leaves_with_path(args):
            if isinstance(error, AttributeError) and masks.hides_values(leaf):
                raise ValueError(f"{columns.name(path)} is masked. {cures.MASKED}") from error
            if isinstance(error, OverflowError) and _is_too_large(leaf):
                raise ValueError(
                    f"{columns.name(path)} is {leaf}, which would wrap around in JAX's integers. "
                    f"Pass it as a float, subtract an origin first, {_X64}."
                ) from error
        raise
    _check(given, traced.function, traced.args)
    return traced, x


def _gaps(leaf: Tree) -> np.ndarray:
    """Marks what is NaN or infinite."""
    numeric = trees.is_numeric(leaf) or columns.is_convertible(leaf)
    if not numeric or checks.is_traced(leaf) or _is_too_large(leaf):
        return np.zeros((), bool)
    with np.errstate(over="ignore"):
        array = np.asarray(leaf)
        narrow = jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("="))
        return ~np.isfinite(array.astype(narrow))


def not_finite(args: Tree, function: Closure, numbers: list[Tree]) -> list[str]:
    """A sentence for each array that the function uses and that holds NaN or infinity."""
    used, closed = function.program.used, function.data
    used = used[: len(closed)] + used[len(used) - len(numbers) :]
    leaves = jax.tree.leaves_with_path(_as_tuple(args), columns.is_list)
    named = [(columns.name(path), _gaps(leaf)) for path, leaf in leaves]
    sentences = {}
    for gaps in map(_gaps, itertools.compress([*closed, *numbers], used)):
        if gaps.any():
            names = [name for name, own in named if np.array_equal(own, gaps)]
            where = f", first at {np.argwhere(gaps)[0].tolist()}" * bool(gaps.ndim)
            for name in names or [f"An array of shape {gaps.shape} in `fun`"]:
                sentences[name] = f"{name} holds NaN or infinity{where}."
    return list(sentences.values())
