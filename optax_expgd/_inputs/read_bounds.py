"""Reading a user's `bounds`: matching them to the start, checking them and rounding them."""

import functools
import types
from collections.abc import Hashable, Iterable, Mapping, Sequence

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_expgd._inputs import checks
from optax_expgd._jax.types import Tree
from optax_expgd._numerics import box, trees
from optax_expgd._numerics.box import Box

_FORM = "`bounds` must be a tuple (lower, upper), a dict of them by name, or a SciPy `Bounds`"
_PAIRS = (
    f"{_FORM}, but this could be SciPy's list of (min, max) pairs. Write each side with arrays, as "
    "in `bounds=(np.array([0, 0]), np.array([1, np.inf]))`."
)


def renamed(message: str, name: str) -> str:
    """An error of this module, for another argument that takes the same forms."""
    return message.replace("`bounds", f"`{name}")


def _has_names(bounds: Tree) -> bool:
    listed = isinstance(bounds, tuple | list) and any(isinstance(b, Mapping) for b in bounds)
    return listed or isinstance(bounds, Mapping)


def sides(bounds: Tree) -> Tree:
    """The two sides of `bounds`, or its names, as far as that can be checked without a start."""
    if _has_names(bounds):
        return bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # SciPy stores a scalar as an array of one entry.
        lower, upper = (np.reshape(s, ()) if np.size(s) == 1 else s for s in (bounds.lb, bounds.ub))
        return lower, upper
    if not isinstance(bounds, tuple | list) and getattr(bounds, "ndim", 0) != 2:
        raise TypeError(f"{_FORM}, got {bounds!r}.")
    listed = not isinstance(bounds, tuple) and all(map(_is_pair, bounds))
    if len(bounds) != 2 or listed or hasattr(bounds, "ndim"):
        raise ValueError(_PAIRS)
    return bounds[0], bounds[1]


def _is_pair(item: Tree) -> bool:
    if type(item) in (tuple, list):
        return len(item) == 2 and all(e is None or getattr(e, "ndim", 0) == 0 for e in item)
    return getattr(item, "shape", None) == (2,)


def _may_be_pairs(bounds: tuple[Tree, Tree], params: chex.ArrayTree) -> bool:
    """Whether two sides could as well be the (min, max) of two variables."""
    sequences = all(type(side) in (tuple, list) and _is_pair(side) for side in bounds)
    if optax.tree.size(params) != 2 or not sequences:
        return False
    ends = [*bounds[0], *bounds[1]]
    if len(jax.tree.leaves(params)) == 2 and not all(e is None or np.isscalar(e) for e in ends):
        return False  # Arrays, one for each leaf.
    if any(type(side) is tuple for side in bounds) or not all(map(np.isscalar, ends)):
        return True
    # Two lists are how SciPy's `curve_fit` takes its sides. Let those pass that are no intervals.
    return all(side[0] < side[1] for side in bounds)


def _by_name(bounds: Mapping[Hashable, Tree], node: Tree, name: str) -> list[tuple[Tree, Tree]]:
    children, _ = jax.tree_util.tree_flatten_with_path(node, lambda child: child is not node)
    children = [(path, child) for path, child in children if jax.tree.leaves(child)]
    known = [jax.tree_util.keystr(path, simple=True) for path, _ in children if path]
    if not known:
        raise ValueError(f"`bounds` has names, but `{name}` has none. Give it (lower, upper).")
    entries = {str(key): entry for key, entry in bounds.items()}
    if unknown := [key for key in entries if key not in known]:
        raise ValueError(f"`bounds` names {unknown}, but the variables of `{name}` are {known}.")
    pairs = []
    for key, (path, child) in zip(known, children, strict=True):
        entry, inner = entries.get(key, (None, None)), name + jax.tree_util.keystr(path)
        entry = tuple(entry) if getattr(entry, "shape", None) == (2,) else entry
        try:
            entry = sides((None, None) if entry is None else entry)
        except (TypeError, ValueError) as error:
            raise type(error)(f"For `{inner}`: {error}") from None
        pairs += _match(entry, child, inner)
    return pairs


def _match(bounds: Tree, node: Tree, name: str) -> list[tuple[Tree, Tree]]:
    """A pair of bounds for each leaf of `node`."""
    if isinstance(bounds, Mapping):
        return _by_name(bounds, node, name)
    # Dicts in a list are its entries if the start is a list there too, and otherwise two sides.
    if _has_names(bounds) and type(node) in (list, tuple) and len(bounds) == len(node):
        return _by_name(dict(enumerate(bounds)), node, name)
    if len(bounds) != 2 or _may_be_pairs(bounds, node):
        raise ValueError(_PAIRS)
    return list(zip(*(_spread(side, node, name) for side in bounds), strict=True))


def read(bounds: Tree, params: chex.ArrayTree, name: str) -> Box:
    """Matches the result of `sides` to `params`, which the user knows as `name`."""
    paths, treedef = jax.tree_util.tree_flatten_with_path(params)
    ends = [
        _leaf_bounds(f"`{name}{jax.tree_util.keystr(path)}`", leaf, *pair)
        for (path, leaf), pair in zip(paths, _match(bounds, params, name), strict=True)
    ]
    return Box(*(jax.tree.unflatten(treedef, [pair[i] for pair in ends]) for i in range(2)))


def common(
    bounds: Tree, params: chex.ArrayTree, name: str, others: Sequence[Box] = ()
) -> Box | None:
    """The part that a user's `bounds`, which may be None, shares with other boxes."""
    boxes = [*([] if bounds is None else [read(sides(bounds), params, name)]), *others]
    return functools.reduce(trees.mixing_dtypes(Box.intersect), boxes) if boxes else None


def _spread(side: Tree, node: Tree, name: str) -> list[Tree]:
    """One bound for each leaf of `node`, from a prefix of it."""
    count = len(jax.tree.leaves(node))
    numbers = type(node) is tuple and all(getattr(item, "ndim", None) == 0 for item in node)
    if numbers and getattr(side, "shape", None) == (count,):
        side = list(side)  # SciPy's users write a vector as a tuple of numbers.
    if count == 0 or side is None or jax.tree_util.all_leaves([side]):
        return [side] * count
    if jax.tree_util.all_leaves([node]):
        entries = jax.tree.leaves(side, is_leaf=lambda entry: entry is None)
        if isinstance(side, list | tuple) and all(map(trees.is_numeric, entries)):
            return [jnp.array(side) if checks.is_traced(side) else np.array(side)]
        raise ValueError(f"`bounds` of `{name}` must be None, a number or an array, got {side!r}.")
    children, kind = jax.tree_util.tree_flatten_with_path(node, lambda child: child is not node)
    ends, side_kind = jax.tree.flatten(side, lambda child: child is not side)
    sequences = all(type(item) in (list, tuple) for item in (side, node))
    if len({kind, side_kind}) > 1 and not (sequences and len(side) == len(node)):
        raise ValueError(
            f"`bounds` must be a pytree prefix of the start, but `{name}` is {kind} and its "
            f"bound is {side_kind}. Use None where there is no bound."
        )
    return [
        leaf
        for (path, child), end in zip(children, ends, strict=True)
        for leaf in _spread(end, child, name + jax.tree_util.keystr(path))
    ]


def _leaf_bounds(name: str, leaf: Tree, lower: Tree, upper: Tree) -> tuple[Tree, ...]:
    shape, dtype = np.shape(leaf), jnp.result_type(leaf)
    ends = []
    for side, default in [(lower, -np.inf), (upper, np.inf)]:
        side = default if side is None else side
        if not trees.is_numeric(side) or jnp.iscomplexobj(side):
            raise TypeError(f"`bounds` of {name} must be real numbers, got {side!r}.")
        extents: Iterable[tuple[int, int]] = zip(np.shape(side)[::-1], shape[::-1], strict=False)
        if np.ndim(side) > len(shape) or any(a not in (1, b) for a, b in extents):
            raise ValueError(f"`bounds` of {name} has shape {np.shape(side)}, not {shape}.")
        ends.append(side if checks.is_traced(side) else np.asarray(side).astype(float))
    lower, upper = ends
    traced = checks.is_traced(ends)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        if traced or np.any(lower != -np.inf) or np.any(upper != np.inf):
            raise TypeError(f"`bounds` cannot apply to {name}, which is complex. Give it None.")
        return tuple(np.asarray(complex(end, end), dtype) for end in (-np.inf, np.inf))
    if not traced and not np.all(box.ordered(lower, upper)):
        raise ValueError(
            f"`bounds` of {name} must have lower <= upper, a finite point between them and no "
            f"NaN, got {lower} and {upper}."
        )
    inner = _inward(lower, dtype, 1), _inward(upper, dtype, -1)
    # Equal bounds that the dtype cannot hold would cross, so they fix the nearest number.
    xp: types.ModuleType = jnp if traced else np
    wide = xp.result_type(float)
    with np.errstate(over="ignore"):
        crossed = (inner[0] > inner[1]) & (lower.astype(wide) <= upper.astype(wide))
        return tuple(xp.where(crossed, lower.astype(dtype), end) for end in inner)


def _inward(side: Tree, dtype: np.dtype, sign: int) -> Tree:
    """Rounds a bound to `dtype`, towards the inside of the box, which lies towards sign·inf."""
    if checks.is_traced(side) and jnp.result_type(side) == dtype:
        return side.astype(dtype)
    xp = checks.module_for(side)
    exact = jnp.asarray(jax.lax.stop_gradient(side)) if xp is jnp else np.asarray(side)
    exact = exact.astype(xp.result_type(float))
    with np.errstate(all="ignore"):
        near = exact.astype(dtype)
        near = jax.lax.optimization_barrier(near) if xp is jnp else near
        tiny = xp.asarray(sign * float(jnp.finfo(dtype).tiny), dtype)
        inner = xp.nextafter(near, xp.asarray(sign * np.inf, dtype))
        rounded = xp.where(sign * near.astype(exact.dtype) < sign * exact, inner, near)
        # XLA takes subnormal numbers for zero.
        subnormal = (sign * exact > 0) & (xp.abs(rounded) < xp.abs(tiny))
        rounded = xp.where(subnormal, tiny, rounded)
    return box.with_derivative(rounded, side.astype(dtype)) if xp is jnp else rounded
