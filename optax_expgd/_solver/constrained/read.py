"""Reading a user's `constraints`, in the three forms that SciPy has."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._inputs import checks, columns, residuals, start
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax import mesh
from optax_expgd._jax.jaxprs import Static
from optax_expgd._numerics import blocks, box, jacobian, trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._numerics.box import Box

MOST_VARIABLES, MOST_CONSTRAINTS = jacobian.MAX_COLUMNS, 2_000
_FORMS = "a SciPy `LinearConstraint` or `NonlinearConstraint`, or a dict with a 'type' and a 'fun'"
_UPPER_LIMITS = {"eq": 0.0, "ineq": np.inf}


class _Constraint(NamedTuple):
    name: str
    fun: Any
    args: tuple[Any, ...]
    lower: Any
    upper: Any


class Constraints(NamedTuple):
    function: Objective  # Its residuals are a list with an array for each constraint; and `_spare`.
    limits: Box  # Two vectors.

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [kind.shape for kind in self.function.function.program.outputs[1][0][0]]

    def unpack(self, vector: jax.Array) -> list[jax.Array]:
        """An array for each constraint, from the first entries."""
        xp: Any = jnp if checks.is_traced(vector) else np
        parts = xp.split(xp.asarray(vector), np.cumsum(list(map(math.prod, self.shapes))))
        arrays = [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=False)]
        if xp is jnp:
            return arrays
        return jax.device_put(arrays, vector.sharding if vector.committed else None)


def _too_many(count: int) -> ValueError:
    return ValueError(
        f"`constraints` may have up to {MOST_CONSTRAINTS:,} entries in all, but they have "
        f"{count:,}. The method uses dense matrices. Give limits on single variables as `bounds`."
    )


def _product(x: Any, matrix: jax.Array) -> jax.Array:
    variables = start.split("x", x)[0]
    (vector,) = Layout.of(variables).flat().pack(variables)
    return jnp.matmul(jnp.asarray(matrix, vector.dtype), vector)


def _matrix(name: str, matrix: Any, size: int) -> Any:
    if len(shape := np.shape(matrix)) != 2 or shape[1] != size:
        raise ValueError(
            f"`{name}.A` must have a column for each of the {size:,} variables, got shape {shape}."
        )
    if shape[0] > MOST_CONSTRAINTS:
        raise _too_many(shape[0])
    matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
    return matrix if checks.is_traced(matrix) else np.asarray(matrix, float)


def _static_if_integer(leaf: Any) -> Any:
    """As in SciPy, an integer may index a list, or end a slice."""
    return Static(leaf) if isinstance(leaf, int | np.integer) else leaf


def _is_static(node: Any) -> bool:
    return isinstance(node, Static)


def _from_dict(name: str, given: Mapping[str, Any]) -> _Constraint:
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
    return _Constraint(name, given.get("fun"), args, 0.0, _UPPER_LIMITS[kind.lower()])


def _one(name: str, given: Any, size: int) -> _Constraint:
    has_limits = hasattr(given, "lb") and hasattr(given, "ub")
    if isinstance(given, Mapping):
        found = _from_dict(name, given)
    elif has_limits and hasattr(given, "A"):
        found = _Constraint(name, _product, (_matrix(name, given.A, size),), given.lb, given.ub)
    elif has_limits and hasattr(given, "fun"):
        found = _Constraint(name, given.fun, (), given.lb, given.ub)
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


def read(constraints: Any, x: chex.ArrayTree) -> list[_Constraint]:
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


def _values(constraint: _Constraint, x: Any, args: Any) -> jax.Array:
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


def _limits(constraint: _Constraint, shape: tuple[int, ...], dtype: np.dtype) -> Box:
    sides = []
    for side, default in [(constraint.lower, -np.inf), (constraint.upper, np.inf)]:
        xp: Any = jnp if checks.is_traced(side) else np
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


def _spare(count: int) -> list[jax.Array]:
    """The method needs a row. If the constraints have no entry, it gets one without limits."""
    return [] if count else [jnp.zeros(1)]


def trace(constraints: list[_Constraint], x: chex.ArrayTree, frame: start.Frame) -> Constraints:
    def values(x: Any, *args: Any) -> tuple[list[jax.Array], list[jax.Array]]:
        found = [_values(c, x, own) for c, own in zip(constraints, args, strict=True)]
        if (count := sum(part.size for part in found)) > MOST_CONSTRAINTS:
            raise _too_many(count)
        return found, _spare(count)

    function, _ = residuals.trace(values, x, frame, tuple(c.args for c in constraints), False)
    shapes, dtype = Constraints(function, Box(None, None)).shapes, trees.scalar_dtype(x)
    each = [_limits(c, shape, dtype) for c, shape in zip(constraints, shapes, strict=True)]
    if not sum(map(math.prod, shapes)):
        each.append(Box(np.full(1, -np.inf, dtype), np.full(1, np.inf, dtype)))
    xp: Any = jnp if checks.is_traced(each) else np
    return Constraints(function, Box(*map(xp.concatenate, zip(*each, strict=True))))


def varying_axes(
    constraints: list[_Constraint], x: chex.ArrayTree, frame: start.Frame
) -> frozenset[Any]:
    """Those of `shard_map` along which the constraints differ, and so the solution too."""
    if not constraints or not mesh.is_set():
        return frozenset()
    return mesh.varying_axes(trace(constraints, x, frame))
