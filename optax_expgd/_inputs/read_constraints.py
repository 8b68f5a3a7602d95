"""Reading a user's `constraints`, in the three forms that SciPy has."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, cast

import chex
import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._inputs import checks, columns, residuals, start
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax import mesh
from optax_expgd._jax.jaxprs import Static
from optax_expgd._jax.types import MeshAxes, Tree
from optax_expgd._numerics import blocks, box, jacobian, trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._numerics.box import Box

MOST_VARIABLES, MOST_CONSTRAINTS = jacobian.MAX_COLUMNS, 2_000
_FORMS = "a SciPy `LinearConstraint` or `NonlinearConstraint`, or a dict with a 'type' and a 'fun'"
_UPPER_LIMITS = {"eq": 0.0, "ineq": np.inf}


class Constraint(NamedTuple):
    name: str
    fun: Callable[..., Tree]
    args: tuple[Tree, ...]
    lower: Tree
    upper: Tree


class Constraints(NamedTuple):
    function: Objective
    limits: Box  # Two vectors.
    shapes: list[tuple[int, ...]]  # Of the values of each constraint.

    @property
    def has_equality(self) -> bool:
        """Whether one is known before the run."""
        return not checks.is_traced(self.limits) and bool(np.equal(*self.limits).any())

    def unpack(self, vector: jax.Array, valid: jax.Array) -> list[jax.Array]:
        """An array for each constraint. All are NaN unless the vector is `valid`."""
        xp = checks.module_for(vector)
        entries = xp.asarray(vector) + xp.where(xp.asarray(valid), 0, np.nan).astype(vector.dtype)
        parts = xp.split(entries, np.cumsum(list(map(math.prod, self.shapes))))
        arrays = [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=False)]
        if xp is jnp:
            return arrays
        return jax.device_put(arrays, vector.sharding if vector.committed else None)


def _too_many(count: int) -> ValueError:
    return ValueError(
        f"`constraints` may have up to {MOST_CONSTRAINTS:,} entries in all, but they have "
        f"{count:,}. The method uses dense matrices. Give limits on single variables as `bounds`."
    )


def _product(x: Tree, matrix: jax.Array) -> jax.Array:
    variables = start.split("x", x)[0]
    (vector,) = Layout.of(variables).flat().pack(variables)
    return jnp.matmul(jnp.asarray(matrix, vector.dtype), vector)


def _matrix(name: str, matrix: Tree, size: int) -> Tree:
    if len(shape := np.shape(matrix)) != 2 or shape[1] != size:
        raise ValueError(
            f"`{name}.A` must have a column for each of the {size:,} variables, got shape {shape}."
        )
    if shape[0] > MOST_CONSTRAINTS:
        raise _too_many(shape[0])
    matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
    return matrix if checks.is_traced(matrix) else np.asarray(matrix, float)


def _static_if_integer(leaf: Tree) -> Tree:
    """As in SciPy, an integer may index a list, or end a slice."""
    return Static(leaf) if isinstance(leaf, int | np.integer) else leaf


def _is_static(node: Tree) -> bool:
    return isinstance(node, Static)


def _from_dict(name: str, given: Mapping[str, Tree]) -> Constraint:
    if unknown := [key for key in given if key not in ("type", "fun", "args", "jac")]:
        raise ValueError(
            f"`{name}` has {unknown}, but it takes only 'type', 'fun', 'args' and 'jac'."
        )
    kind, args = given.get("type"), given.get("args", ())
    if not isinstance(kind, str) or kind.lower() not in _UPPER_LIMITS:
        raise ValueError(f"The 'type' of `{name}` must be 'eq' or 'ineq', got {kind!r}.")
    is_sequence = isinstance(args, tuple | list) or getattr(args, "ndim", 0) > 0
    args = tuple(args) if is_sequence else (args,)
    args = jax.tree.map(_static_if_integer, args, is_leaf=columns.is_list)
    return Constraint(
        name, cast(Callable, given.get("fun")), args, 0.0, _UPPER_LIMITS[kind.lower()]
    )


def _one(name: str, given: Tree, size: int) -> Constraint:
    has_limits = hasattr(given, "lb") and hasattr(given, "ub")
    if isinstance(given, Mapping):
        found = _from_dict(name, given)
    elif has_limits and hasattr(given, "A"):
        found = Constraint(name, _product, (_matrix(name, given.A, size),), given.lb, given.ub)
    elif has_limits and hasattr(given, "fun"):
        found = Constraint(name, given.fun, (), given.lb, given.ub)
    else:
        hint = " Pass it as `bounds`." * has_limits
        raise TypeError(f"`{name}` must be {_FORMS}, got {given!r}.{hint}")
    if np.any(getattr(given, "keep_feasible", False)):
        raise ValueError(
            f"`{name}` sets `keep_feasible`, which is not supported: steps may violate a "
            "constraint on their way. Only `bounds` always hold."
        )
    if not callable(found.fun):
        raise TypeError(f"The 'fun' of `{name}` must be callable, got {found.fun!r}.")
    return found


def reusable(constraints: object) -> object:
    """A second run reads them again, so an iterator becomes a list."""
    return list(constraints) if isinstance(constraints, Iterator) else constraints


def read(constraints: Tree, x: chex.ArrayTree) -> list[Constraint]:
    """Checks all that needs no trace. The list is empty for a problem without constraints."""
    if isinstance(constraints, Iterable) and not isinstance(constraints, Mapping | str):
        constraints = list(constraints)
    else:
        constraints = [] if constraints is None else [constraints]
    if constraints and (size := blocks.real_size(start.split("x0", x)[0])) > MOST_VARIABLES:
        raise ValueError(
            f"With `constraints` there may be up to {MOST_VARIABLES:,} variables, but there are "
            f"{size:,}. The method uses dense matrices."
        )
    return [_one(f"constraints[{k}]", given, size) for k, given in enumerate(constraints)]


def _values(constraint: Constraint, x: Tree, args: Tree) -> jax.Array:
    args = jax.tree.map(lambda a: a.value if _is_static(a) else a, args, is_leaf=_is_static)
    out = constraint.fun(x, *args)
    leaves = jax.tree.leaves(out, lambda node: not isinstance(node, list | tuple))
    is_real = all(
        trees.is_numeric(a) and jnp.issubdtype(jnp.result_type(a), jnp.floating) for a in leaves
    )
    if not is_real or out is None or len({np.shape(leaf) for leaf in leaves}) > 1:
        raise TypeError(
            f"The function of `{constraint.name}` must return a real floating-point number or an "
            f"array of them, got {out!r}. For a comparison, return the difference of its sides."
        )
    return trees.mixing_dtypes(jnp.asarray)(out)


def _limits(constraint: Constraint, shape: tuple[int, ...], dtype: np.dtype) -> Box:
    sides = []
    for side, default in [(constraint.lower, -np.inf), (constraint.upper, np.inf)]:
        xp = checks.module_for(side)
        try:
            with np.errstate(over="ignore"):
                side = xp.asarray(default if side is None else side, dtype)
            sides.append(xp.broadcast_to(side, shape or (1,)).ravel())
        except (TypeError, ValueError):
            raise ValueError(
                f"The limits of `{constraint.name}` must be numbers that broadcast to the shape "
                f"{shape} of its values, got {side!r}."
            ) from None
    if not checks.is_traced(sides) and not np.all(box.ordered(*sides)):
        raise ValueError(
            f"`{constraint.name}` must have lb <= ub, a finite value between them and no NaN, got "
            f"{constraint.lower} and {constraint.upper}."
        )
    return Box(*sides)


def trace(constraints: list[Constraint], x: chex.ArrayTree, frame: start.Frame) -> Constraints:
    def values(x: Tree, *args: Tree) -> list[jax.Array]:
        found = [_values(c, x, own) for c, own in zip(constraints, args, strict=True)]
        if (count := sum(part.size for part in found)) > MOST_CONSTRAINTS:
            raise _too_many(count)
        # The method needs a row. If the constraints have no entry, it gets one without limits.
        return [*found, jnp.zeros(int(not count))]

    function, _ = residuals.trace(values, x, frame, tuple(c.args for c in constraints), False)
    shapes = [kind.shape for kind in function.function.program.outputs[1][0]]
    rows = zip([*constraints, Constraint("", jnp.zeros, (), None, None)], shapes, strict=True)
    each = [_limits(c, shape, trees.scalar_dtype(x)) for c, shape in rows]
    limits = Box(*map(checks.module_for(each).concatenate, zip(*each, strict=True)))
    return Constraints(function, limits, shapes[:-1])


def varying_axes(constraints: list[Constraint], x: chex.ArrayTree, frame: start.Frame) -> MeshAxes:
    """Those of `shard_map` along which the constraints differ, and so the solution too."""
    if not constraints or not mesh.is_set():
        return frozenset()
    return mesh.varying_axes(trace(constraints, x, frame)[:2])
