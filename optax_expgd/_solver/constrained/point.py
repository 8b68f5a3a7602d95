"""The function and the constraints at one point, with their first and second derivatives.

The variables are one real vector. The bounds count as further constraints, after the user's. Each
of either kind is a *row*. The Lagrangian is the function, less the rows times their multipliers.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._inputs import checkify, residuals
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import hessian, jacobian
from optax_expgd._numerics.blocks import Layout, Precision, times
from optax_expgd._numerics.box import Box
from optax_expgd._solver.constrained import limit
from optax_expgd._solver.run.driver import Problem
from optax_expgd._solver.solution import linear_model
from optax_expgd._verification.thresholds import ROUNDING_MARGIN


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constrained(Objective):
    """An objective, and the constraints as a second one that has them for its residuals."""

    constraints: Any = None

    @classmethod
    def of(cls, objective: Objective, constraints: Objective) -> "Constrained":
        fields = (getattr(objective, field.name) for field in dataclasses.fields(Objective))
        return cls(*fields, constraints=constraints)  # type: ignore[misc]

    def precision(self, layout: Layout) -> Precision:
        """That of the less precise of the two."""
        both = (layout.precision(part.dtype) for part in (self, self.constraints))
        return max(both, key=lambda precision: precision.coarse)

    def key(self, *inputs: Any, order: int = 0, moving: Any = ()) -> Hashable | None:
        first = len(jax.tree.leaves(self)) - len(jax.tree.leaves(self.constraints))
        own = [index - first for index in moving if index >= first]
        keys = (
            super().key(*inputs, order=order, moving=moving),
            self.constraints.key(*inputs, order=order, moving=own),
        )
        return None if None in keys else keys

    def rules(self, order: int, x: Any, moving: Any = ()) -> Hashable:
        return super().rules(order, x, moving), self.constraints.rules(order, x)


class Query(NamedTuple):
    x: jax.Array
    multipliers: jax.Array  # Of the user's constraints.
    size: jax.Array
    bounds: Box


class Point(NamedTuple):
    """For a fit, the Hessian of the cost is `factor`ᵀ·`factor` + `hessian`."""

    x: jax.Array
    value: jax.Array
    grad: jax.Array
    hessian: jax.Array
    constraints: jax.Array
    jacobian: jax.Array
    bending: jax.Array  # What the constraints add to the Hessian of the Lagrangian.
    factor: Any = None
    points: Any = None  # The residuals that are not missing.
    nearly_constant: Any = None  # As in a `linear_model.Model`.
    underflows: Any = None

    @property
    def rows(self) -> jax.Array:
        return xp.concatenate([self.constraints, self.x])

    @property
    def normals(self) -> jax.Array:
        """The gradients of the rows."""
        return xp.concatenate([self.jacobian, xp.eye(len(self.x), dtype=self.x.dtype)])

    @property
    def curvatures(self) -> jax.Array:
        """The size of the function's second derivative in each variable."""
        own = xp.abs(jacobian.diagonal(self.hessian))
        return own if self.factor is None else own + xp.sum(self.factor**2, 0)

    @property
    def is_finite(self) -> jax.Array:
        parts = self.x, self.value, self.grad, self.constraints, self.jacobian, self.curvatures
        return xp.all(xp.array([xp.all(xp.isfinite(part)) for part in parts]))

    def violations(self, limits: Box) -> jax.Array:
        """Those of the constraints. The bounds always hold."""
        return violations(self.rows, limits)[: len(self.constraints)]

    def gaps(self, multipliers: jax.Array, active: jax.Array, limits: Box) -> jax.Array:
        """How far each active row is below the limit that its multiplier belongs to."""
        limit = xp.where(multipliers > 0, limits.lower, limits.upper)
        return xp.where(active, limit - self.rows, 0)

    def residual(self, multipliers: jax.Array) -> jax.Array:
        """The gradient of the Lagrangian."""
        return self.grad - times(multipliers, self.normals)

    def held(self, multipliers: jax.Array) -> jax.Array:
        """The sizes of the rows' terms in that gradient, summed."""
        return times(xp.abs(multipliers), xp.abs(self.normals))

    def pulls(self, multipliers: jax.Array) -> jax.Array:
        """The same for all its terms. Its rounding is in proportion."""
        return xp.abs(self.grad) + self.held(multipliers)


def violations(rows: jax.Array, limits: Box) -> jax.Array:
    return xp.maximum(xp.maximum(limits.lower - rows, rows - limits.upper), 0)


def unknown(x: jax.Array, count: int, is_fit: bool) -> Point:
    """A stand-in for a point that has yet to be evaluated, with `count` constraints."""
    square, nan = xp.zeros((len(x), len(x)), x.dtype), xp.full((), xp.nan, x.dtype)
    values, rows = xp.full(count, xp.nan, x.dtype), xp.zeros((count, len(x)), x.dtype)
    extra = (square, xp.int32(0), xp.zeros_like(x, bool), xp.zeros((), bool)) if is_fit else ()
    return Point(x, nan, x * xp.nan, square, values, rows, square, *extra)


def outputs(objective: Objective, layout: Layout, x: jax.Array) -> jax.Array:
    """The residuals of an objective that has some, at a vector."""
    found = checkify.ignored(objective, objective.value_and_aux, layout.unpack((x,)))
    return residuals.ravel(found[1][0]).astype(x.dtype)


def gradient(objective: Objective, layout: Layout, x: jax.Array) -> jax.Array:
    return layout.pack(checkify.unchecked(objective, layout.unpack((x,)))[1])[0]


def weighted_gradient(
    objective: Objective, layout: Layout, x: jax.Array, weights: jax.Array
) -> jax.Array:
    return jax.vjp(lambda x: outputs(objective, layout, x), x)[1](weights)[0]


def _hessian(
    objective: Objective, layout: Layout, slope: Callable[[jax.Array], jax.Array], query: Query
) -> jax.Array:
    """By differences if the function has no second derivative. An entry that is not finite is 0."""
    x, bounds = query.x, query.bounds
    if objective.without_hessian(layout.unpack((x,))) is None:
        matrix = jacobian.rows(hessian.linearize(slope, x)[1], x)
    else:
        step = layout.precision(objective.dtype).coarse ** 0.5 * query.size
        beside = bounds.clip(x + jnp.where(x + step > bounds.upper, -step, step))
        # One point at a time, so that a long function is compiled only once more.
        moved = jnp.eye(len(x) + 1, len(x), dtype=bool)
        slopes = jax.lax.map(slope, jnp.where(moved, beside[None], x[None]))
        matrix = (slopes[:-1] - slopes[-1:]) / (beside - x)[:, None]
    matrix = (matrix + matrix.T) / 2
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def _underflows(model: linear_model.Model, norms: jax.Array) -> jax.Array:
    """Whether a column is too small to be squared, or residuals that are more than rounding are."""
    info = jnp.finfo(norms.dtype)
    least = jnp.sqrt(model.points.astype(norms.dtype)) * (info.tiny**0.5 / info.eps**0.25)
    lost = (model.norm < least) & (2 * model.cost > ROUNDING_MARGIN * model.rounding)
    return lost | jnp.any((model.column_norms > 0) & (norms < info.tiny**0.5))


def evaluate(problem: Problem, query: Query) -> Point:
    objective, layout, x = problem.objective, problem.layout, query.x

    def weighted_hessian(objective: Objective, weights: jax.Array) -> jax.Array:
        return _hessian(
            objective, layout, lambda x: weighted_gradient(objective, layout, x, weights), query
        )

    stack = linear_model.linearize(objective.constraints, layout, x, query.size, query.bounds)
    constraints = (
        stack[-1],
        stack[:-1].T / query.size[None],
        weighted_hessian(objective.constraints, -query.multipliers),
    )
    if objective.jacobian is None:
        value, grad, beside = limit.value_and_gradient(objective, layout, x, query.bounds)
        slope = functools.partial(gradient, objective, layout)
        matrix = _hessian(objective, layout, slope, query._replace(x=beside))
        return Point(x, value, grad, matrix, *constraints)

    stack = linear_model.linearize(objective, layout, x, query.size, query.bounds)
    model = linear_model.of(stack, x, query.size, objective.precision(layout).coarse)
    values, norms = stack[-1], model.column_norms / query.size
    factor = model.rows[:-1, :-1].T * norms[None]
    grad = times(stack[:-1] / query.size[:, None], values)
    own = jnp.sum(values**2) / 2, grad, weighted_hessian(objective, values)
    extra = factor, model.points, model.nearly_constant, _underflows(model, norms)
    return Point(x, *own, *constraints, *extra)
