"""The function and the constraints at one point, with their first and second derivatives.

The variables are one real vector. The bounds count as further constraints, after the user's. Each
of either kind is a *row*. The Lagrangian is the function, less the rows times their multipliers.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._jax.arrays import xp
from optax_expgd._linearization import stacks, triangle
from optax_expgd._linearization.triangle import Triangle
from optax_expgd._loop.problem import Function
from optax_expgd._methods.sqp import limit
from optax_expgd._numerics import hessian, jacobian
from optax_expgd._numerics.blocks import times
from optax_expgd._numerics.box import Box
from optax_expgd._verification.thresholds import half_digits


class Query(NamedTuple):
    x: jax.Array
    multipliers: jax.Array  # Of the user's constraints.
    size: jax.Array
    bounds: Box


class Linear(NamedTuple):
    """The residuals of a fit, and their Jacobian."""

    triangle: Triangle
    scale: jax.Array  # The sizes that it was made with.

    @property
    def column_norms(self) -> jax.Array:
        return self.triangle.column_norms / self.scale


class Point(NamedTuple):
    """For a fit, the Hessian of the cost is `factor`ᵀ·`factor` + `hessian`."""

    x: jax.Array
    value: jax.Array
    grad: jax.Array
    hessian: jax.Array
    constraints: jax.Array
    jacobian: jax.Array
    bending: jax.Array  # What the constraints add to the Hessian of the Lagrangian.
    linear: Linear | None  # For a fit.

    @property
    def factor(self) -> jax.Array | None:
        if self.linear is None:
            return None
        return self.linear.triangle.rows[:-1, :-1].T * self.linear.column_norms[None]

    @property
    def effects(self) -> jax.Array:
        """The size of each slope; for a fit, the norm of each column."""
        return xp.abs(self.grad) if self.linear is None else self.linear.column_norms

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
        return own if self.linear is None else own + self.linear.column_norms**2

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
    linear = Linear(triangle.unknown(x, learns=False), xp.ones_like(x)) if is_fit else None
    return Point(x, nan, x * xp.nan, square, values, rows, square, linear)


def _hessian(
    function: Function, slope: Callable[[jax.Array], jax.Array], query: Query
) -> jax.Array:
    """By differences if the function has no second derivative. An entry that is not finite is 0."""
    x, bounds = query.x, query.bounds
    if function.objective.without_hessian(function.layout.unpack((x,))) is None:
        matrix = jacobian.rows(hessian.linearize(slope, x)[1], x)
    else:
        beside = bounds.beside(x, half_digits(function.precision.coarse) * query.size)
        # One point at a time, so that a long function is compiled only once more.
        moved = jnp.eye(len(x) + 1, len(x), dtype=bool)
        slopes = jax.lax.map(slope, jnp.where(moved, beside[None], x[None]))
        matrix = (slopes[:-1] - slopes[-1:]) / (beside - x)[:, None]
    matrix = (matrix + matrix.T) / 2
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def evaluate(whole: Function, query: Query) -> Point:
    function, x, size = Function(whole.objective.parts[0], whole.layout), query.x, query.size

    def weighted_hessian(function: Function, weights: jax.Array) -> jax.Array:
        return _hessian(function, lambda x: function.weighted_gradient(x, weights), query)

    stack = stacks.at(whole.constraints, x, size, query.bounds)
    bending = weighted_hessian(whole.constraints, -query.multipliers)
    constraints = stack[-1], stack[:-1].T / size[None], bending
    if function.objective.jacobian is None:
        value, grad, beside = limit.value_and_gradient(function, x, query.bounds)
        matrix = _hessian(function, lambda x: function.gradient((x,))[0], query._replace(x=beside))
        return Point(x, value, grad, matrix, *constraints, None)

    stack = stacks.at(function, x, size, query.bounds)
    values, linear = stack[-1], Linear(triangle.of(stack, x, size, whole.precision.coarse), size)
    grad, matrix = times(stack[:-1] / size[:, None], values), weighted_hessian(function, values)
    return Point(x, jnp.sum(values**2) / 2, grad, matrix, *constraints, linear)
