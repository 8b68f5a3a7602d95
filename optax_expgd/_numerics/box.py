"""Box bounds: reading them, and keeping a point inside."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._numerics import checks, mesh, trees

_FORM = "`bounds` must be a tuple (lower, upper) or a `scipy.optimize.Bounds`"


class Box(NamedTuple):
    """Two trees with the shapes and dtypes of the parameters."""

    lower: Any
    upper: Any

    def is_valid(self) -> jax.Array:
        holds = jax.tree.map(lambda a, b: jnp.all(_ordered(a.real, b.real)), *self)
        return jnp.all(jnp.array(jax.tree.leaves(holds), bool))

    def intersect(self, other: "Box") -> "Box":
        def inner(choose: Any, first: Any, second: Any) -> Any:
            return jax.tree.map(lambda a, b: jnp.where(choose(a.real, b.real), b, a), first, second)

        return Box(inner(jnp.less, self[0], other[0]), inner(jnp.greater, self[1], other[1]))

    def clip(self, x: Any) -> Any:
        def clip_leaf(x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            if jnp.iscomplexobj(x):
                return x
            # Unlike `jnp.clip`, this keeps the whole derivative on a bound.
            return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))

        return jax.tree.map(clip_leaf, x, *self)

    def on(self, x: Any) -> Any:
        """For each entry of real `x`, whether it is on a bound."""
        return jax.tree.map(lambda x, lower, upper: (x <= lower) | (x >= upper), x, *self)

    def holds(self, x: Any, grad: Any) -> Any:
        """For each entry, whether it is on a bound that descent would cross."""

        def held(x: jax.Array, g: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            if jnp.iscomplexobj(x):
                return jnp.zeros_like(x, bool)
            return (x <= lower) & (g > 0) | (x >= upper) & (g < 0) | (lower == upper)

        return jax.tree.map(held, x, grad, *self)

    def project(self, x: Any, grad: Any) -> Any:
        """The projected gradient: zero where a bound holds the variable."""
        return jax.tree.map(lambda h, g: jnp.where(h, 0, g), self.holds(x, grad), grad)


def _ordered(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def sides(bounds: Any) -> tuple[Any, Any]:
    """The two sides of `bounds`, as far as they can be checked without the parameters."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # SciPy stores a scalar as an array of one entry.
        lower, upper = (
            np.reshape(side, ()) if np.size(side) == 1 else side for side in (bounds.lb, bounds.ub)
        )
        return lower, upper
    is_sequence = isinstance(bounds, tuple | list)
    if is_sequence and len(bounds) == 2 and not _may_be_pairs(bounds):
        return bounds[0], bounds[1]
    if is_sequence or np.ndim(bounds) == 2:
        raise ValueError(
            f"{_FORM}, but this could be SciPy's list of (min, max) pairs. Give each side as an "
            "array, as in `(np.array([0, 0]), np.array([1, np.inf]))`; for a start that is a "
            "tuple or list of two leaves, make the entries of a side JAX or NumPy arrays."
        )
    raise TypeError(f"{_FORM}, got {bounds!r}.")


def _may_be_pairs(bounds: Any) -> bool:
    """Whether two items could be the (min, max) of two variables, as well as two sides."""

    def is_pair(item: Any) -> bool:
        if isinstance(item, tuple | list):
            plain = [end is None or np.isscalar(end) for end in item]
            scalar = [getattr(end, "shape", None) == () for end in item]
            # Only a tuple that spells out a start of two leaves is taken for a prefix.
            loose = isinstance(bounds, list) and all(map(max, plain, scalar))
            return len(item) == 2 and not hasattr(item, "_fields") and (all(plain) or loose)
        return isinstance(bounds, list) and getattr(item, "shape", None) == (2,)

    return all(map(is_pair, bounds))


def _inward(side: Any, dtype: np.dtype, sign: int) -> Any:
    """Rounds a bound to `dtype`, towards the inside of the box, which lies towards sign·inf."""
    if checks.is_traced(side) and jnp.result_type(side) == dtype:
        return side.astype(dtype)
    xp: Any = jnp if checks.is_traced(side) else np
    exact = jax.lax.stop_gradient(side) if xp is jnp else np.asarray(side)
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
    return with_derivative(rounded, side.astype(dtype)) if xp is jnp else rounded


@jax.custom_jvp
def with_derivative(value: jax.Array, source: jax.Array) -> jax.Array:
    """`value`, with the derivative of `source`."""
    return value


with_derivative.defjvp(lambda primals, tangents: (with_derivative(*primals), tangents[1]))


def _leaf_bounds(name: str, leaf: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    shape, dtype = np.shape(leaf), jnp.result_type(leaf)
    ends = []
    for side, default in [(lower, -np.inf), (upper, np.inf)]:
        side = default if side is None else side
        if not trees.is_numeric(side) or jnp.iscomplexobj(side):
            raise TypeError(f"`bounds` of {name} must be real numbers, got {side!r}.")
        extents = zip(np.shape(side)[::-1], shape[::-1], strict=False)
        if np.ndim(side) > len(shape) or any(a not in (1, b) for a, b in extents):
            raise ValueError(f"`bounds` of {name} has shape {np.shape(side)}, not {shape}.")
        ends.append(side if checks.is_traced(side) else np.asarray(side).astype(float))
    lower, upper = ends
    traced = checks.is_traced(ends)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        if traced or np.any(lower != -np.inf) or np.any(upper != np.inf):
            raise TypeError(f"`bounds` cannot apply to {name}, which is complex. Give it None.")
        return (np.asarray(complex(end, end), dtype) for end in (-np.inf, np.inf))  # type: ignore[return-value]
    if not traced and not np.all(_ordered(lower, upper)):
        raise ValueError(
            f"`bounds` of {name} must have lower <= upper, a finite point between them and no "
            f"NaN, got {lower} and {upper}."
        )
    inner = _inward(lower, dtype, 1), _inward(upper, dtype, -1)
    # Equal bounds that the dtype cannot hold would cross, so they fix the nearest number.
    xp: Any = jnp if traced else np
    wide = xp.result_type(float)
    with np.errstate(over="ignore"):
        crossed = (inner[0] > inner[1]) & (lower.astype(wide) <= upper.astype(wide))
        return tuple(xp.where(crossed, lower.astype(dtype), end) for end in inner)  # type: ignore[return-value]


def read(bounds: tuple[Any, Any], params: chex.ArrayTree, name: str) -> Box:
    """Matches the result of `sides` to `params`. Each leaf has yet to be broadcast by `fill`."""
    paths, treedef = jax.tree.flatten_with_path(params)
    lower, upper = (_spread(side, params, name) for side in bounds)
    ends = [
        tuple(_leaf_bounds(f"`{name}{jax.tree_util.keystr(path)}`", leaf, low, high))
        for (path, leaf), low, high in zip(paths, lower, upper, strict=True)
    ]
    return Box(*(treedef.unflatten([pair[i] for pair in ends]) for i in range(2)))


def fill(box: Box, params: chex.ArrayTree) -> Box:
    """Broadcasts the result of `read` to the parameters' shapes and shardings."""

    def broadcast(side: jax.Array, leaf: jax.Array) -> jax.Array:
        return mesh.place(jnp.broadcast_to(side, jnp.shape(leaf)), mesh.explicit_sharding(leaf))

    return Box(*(jax.tree.map(broadcast, side, params) for side in box))


def _spread(side: Any, node: Any, name: str) -> list[Any]:
    """One bound for each leaf of `node`, from a prefix of it."""
    structure = jax.tree.structure(node)
    if side is None or jax.tree_util.all_leaves([side]):
        return [side] * structure.num_leaves
    if jax.tree_util.all_leaves([node]):
        if isinstance(side, list | tuple) and all(map(trees.is_numeric, jax.tree.leaves(side))):
            table = np.array(side, object) if not checks.is_traced(side) else None
            if table is None or not any(entry is None for entry in table.flat):
                return [jnp.asarray(side) if table is None else np.array(side)]
        raise ValueError(f"`bounds` of `{name}` must be None, a number or an array, got {side!r}.")
    if node is None:
        return []
    children, kind = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    ends, side_kind = jax.tree.flatten(side, is_leaf=lambda child: child is not side)
    sequences = all(type(item) in (list, tuple) for item in (side, node))
    if kind != side_kind and not (sequences and len(side) == len(node)):
        raise ValueError(
            f"`bounds` must be a pytree prefix of the start, but `{name}` is {kind} and its "
            f"bound is {side_kind}. Use None where there is no bound."
        )
    return [
        leaf
        for (path, child), end in zip(children, ends, strict=True)
        for leaf in _spread(end, child, name + jax.tree_util.keystr(path))
    ]
