"""What the way into JAX would do to the numbers in a user's `args`."""

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np

from optax_expgd._inputs import checks, columns, cures, masks
from optax_expgd._inputs.program import Closure
from optax_expgd._jax import jaxprs, precision
from optax_expgd._jax.types import Tree
from optax_expgd._numerics import trees

_Traced = TypeVar("_Traced")

_SAMPLE = 64  # The lines of an array, and the steps along each, that are looked at.
_SPOILED = 0.05  # Rounding over the step between neighbours.
_FAR = 16  # Size over range. Below this, a new origin would gain little.
_CONSTANT = 1e-11  # Range over size. Below this, it is the rounding of float64.
_X64 = "or turn on `jax_enable_x64`"
_LAST_PLACES = 10  # Rounding spoils a step of this many spacings of the floats by about `_SPOILED`.

_SECOND_RUN = contextvars.ContextVar("second_run", default=False)


class SpoiledError(ValueError):
    """32 bits would spoil the data."""


@contextlib.contextmanager
def in_second_run() -> Iterator[None]:
    """While x64 is on for one call. Data that are still spoiled then remain an error."""
    token = _SECOND_RUN.set(True)
    try:
        yield
    finally:
        _SECOND_RUN.reset(token)


def is_second_run() -> bool:
    return _SECOND_RUN.get()


def _sample(size: int) -> np.ndarray:
    return np.arange(0, size, -(-size // _SAMPLE))


def _is_spoiled(pairs: np.ndarray) -> bool:
    """Whether rounding moves most of these pairs by a sizeable share of their step.

    Where that has happened already, it shows in short steps between floats that use their last bit.
    """
    steps = np.abs(pairs[0] - pairs[1])
    if pairs.dtype != np.float32:
        return bool(
            np.mean(np.abs(pairs.astype(np.float32) - pairs).max(0) > _SPOILED * steps) >= 0.5
        )
    short = steps < _LAST_PLACES * np.spacing(np.abs(pairs[0]))
    return bool(np.mean(short) >= 0.5 and np.any(pairs.view(np.int32) % 2))


def _loses_spacing(lines: np.ndarray) -> bool:
    """Whether float32 spoils the steps between neighbours in the rows, for want of an origin."""
    rows, columns = _sample(len(lines))[:, None], _sample(lines.shape[1] - 1)
    pairs = np.stack([lines[rows, columns], lines[rows, columns + 1]])
    # The columns of a table have units of their own, so only those of one size are pooled.
    decades = np.asarray(np.log10(np.fmax.reduce(np.abs(pairs), (0, 2)))).round()
    for decade in set(decades[np.isfinite(decades)].tolist()):
        group = pairs[:, decades == decade].reshape(2, -1)
        group = group[:, np.isfinite(group[0] - group[1]) & (group[0] != group[1])]
        far = group.size and _CONSTANT < np.ptp(group) / np.abs(group).max() < 1 / _FAR
        if far and _is_spoiled(np.ascontiguousarray(group)):
            return True
    return False


def _far_from_origin(array: np.ndarray) -> str | None:
    if not (array := array.squeeze()).ndim:
        return None
    views = [array.reshape(-1, array.shape[-1]), array.reshape(len(array), -1).T]
    with np.errstate(all="ignore"):
        spoiled = any(map(_loses_spacing, views[: array.ndim]))
    cure = f"Subtract an origin in NumPy first, as in `t - t[0]`, {_X64}."
    harm = (
        f"lies so far from 0 that rounding it to float32 spoils the spacing of its values. {cure}"
    )
    return harm if spoiled else None


def _narrowing(array: np.ndarray) -> str | None:
    """The harm that 32 bits do to it, if any."""
    dtype = array.dtype.newbyteorder("=")
    if dtype.kind not in "iuf" or not array.size:
        return None
    if (narrow := jax.dtypes.canonicalize_dtype(dtype)) == dtype:
        return None
    if dtype.kind == "f":
        largest = np.fmax.reduce(np.abs(array.flat[_sample(array.size)]))
        if 0 < largest < np.finfo(narrow).tiny and np.abs(array).max() < np.finfo(narrow).tiny:
            return f"is so small that it is 0 in {narrow}. Change its units, {_X64}."
        return _far_from_origin(array)
    least, most = array.min(), array.max()
    if np.iinfo(narrow).min <= least and most <= np.iinfo(narrow).max:
        return None
    return (
        f"holds integers from {least} to {most}, which wrap around in {narrow}. Subtract an origin "
        f"in NumPy first, {_X64}."
    )


def _constants(function: Closure, dtype: type) -> Iterator[np.ndarray]:
    """The NumPy arrays that it closes over and uses, which JAX has narrowed already."""
    used = map(jaxprs.unwrapped, itertools.compress(function.data, function.program.used))
    arrays = (np.asarray(a) for a in used if isinstance(a, np.ndarray))
    return (a for a in arrays if a.dtype == dtype and a.size)


def may_have_wrapped(function: Closure) -> bool:
    """Whether it closes over integers that are too large for float32. Any that have wrapped are."""
    most = 2 ** (np.finfo(np.float32).nmant + 1)
    return any(a.max() > most or a.min() < -most for a in _constants(function, np.int32))


def relative_rounding(function: Closure, args: list[Tree]) -> float:
    """The most that float32 has rounded any data that lie far from 0, over their range."""
    arrays = (np.asarray(a) for a in [*function.data, *args] if trees.is_numeric(a) and np.size(a))
    samples = [a.flat[_sample(a.size)] for a in arrays if a.dtype.kind == "f"]
    with np.errstate(all="ignore"):
        ratios = [abs(sample).max() / np.ptp(sample) for sample in samples]
    return max((r * np.finfo(np.float32).eps for r in ratios if _FAR < r < np.inf), default=0.0)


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
            raise (ValueError if masked else SpoiledError)(message)
    if is_second_run() and "random_bits" in function.program.primitives:
        raise SpoiledError("`fun` draws random numbers, which would be others in float64.")
    if is_second_run() or not precision.is_wide():
        for constant in _constants(function, np.float32):
            if harm := _far_from_origin(constant):
                raise SpoiledError(f"An array of shape {constant.shape} in `fun` {harm}")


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
                raise SpoiledError(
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
