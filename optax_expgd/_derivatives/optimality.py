"""The equations that hold at a solution, and the linear system that their derivative gives.

The gradient of the Lagrangian is 0 in the variables that no bound holds, and the others equal their
bounds. The strongly active constraints are on their limits, and all other multipliers are 0.
Without constraints, the Lagrangian is the function. The unknowns are one vector: the variables, and
then any multipliers.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._examination import curvature, directions, products
from optax_expgd._examination.of_constraints import Lagrangian, Reduced
from optax_expgd._examination.products import Hessians, Weights
from optax_expgd._examination.quadratic import Quadratic
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax.types import Tree
from optax_expgd._linearization import stacks
from optax_expgd._loop.problem import Function
from optax_expgd._numerics import box, hessian
from optax_expgd._numerics.blocks import Layout, inner, times
from optax_expgd._numerics.box import Box
from optax_expgd._verification.verdict import Stop, Verdict


class Trust(NamedTuple):
    """The part of a verdict that a derivative needs."""

    has_derivative: jax.Array
    cut_short: jax.Array  # The steps ran out, and the formulas are applied as they are.

    @classmethod
    def of(cls, verdict: Verdict) -> "Trust":
        return cls(verdict.has_derivative, verdict.stop == Stop.MAX_STEPS)


class ActiveSet(NamedTuple):
    """What a run with constraints has found. Its *rows* are the constraints and then the bounds."""

    multipliers: jax.Array  # Of the constraints.
    doubts: jax.Array  # How far each of those may be off.
    strong: jax.Array  # The rows that count. A bound must also have the gradient pressing on it.
    at_upper: jax.Array  # Which limit each row is nearer to, or is held by.
    redundant: jax.Array  # The rows on a limit whose gradients depend on each other.
    unit: jax.Array  # For `directions.of`.


class Solved(NamedTuple):
    """A problem and its solution. The first three fields are what a derivative may move."""

    objective: Objective
    box: Box | None
    limits: Box | None
    x: Tree
    trust: Trust
    active: ActiveSet | None


class Optimality:
    def __init__(self, solved: Solved) -> None:
        self.solved, self.active = solved, solved.active
        self.layout = Layout.of(solved.x).flat()
        (self.x,) = self.layout.pack(solved.x)
        self.weights = None if self.active is None else Weights(self.active.multipliers)
        self.unknowns = self._join(self.x, self.weights)
        self.held = self._upper = jnp.zeros_like(self.x, bool)
        if (sides := box.flat(solved.box, solved.x)) is not None:
            (grad,) = products.gradient(self._function(solved), (self.x,), self.weights)
            sides, at, grad = jax.lax.stop_gradient((sides, self.x, grad))
            self.held, self._upper = sides.holds(at, grad), grad < 0
        if self.active is not None:
            self.held &= self.active.strong[-len(self.x) :]

    def _function(self, solved: Solved) -> Function:
        return Function(solved.objective, self.layout)

    def _join(self, x: jax.Array, weights: Weights | None) -> jax.Array:
        return x if weights is None else jnp.concatenate([x, weights.multipliers])

    def split(self, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        return vector[: len(self.x)], vector[len(self.x) :]

    def _pinned(self, solved: Solved, x: jax.Array) -> jax.Array:
        """`x`, with each variable that a bound holds replaced by that."""
        if (sides := box.flat(solved.box, solved.x)) is None:
            return x
        return jnp.where(self.held, jnp.where(self._upper, sides.upper, sides.lower), x)

    def gaps(self, solved: Solved, x: jax.Array, rows: jax.Array) -> jax.Array:
        """How far each of the marked rows is below its limit."""
        sides = box.flat(solved.box, solved.x)
        assert self.active is not None and solved.limits is not None and sides is not None
        lower, upper = map(jnp.concatenate, zip(solved.limits, sides, strict=True))
        values = jnp.concatenate([self._function(solved).constraints.residuals(x), x])
        return jnp.where(rows, jnp.where(self.active.at_upper, upper, lower) - values, 0)

    def equations(self, solved: Solved, unknowns: jax.Array) -> jax.Array:
        """They are 0 at the solution, and their Jacobian is symmetric."""
        (x, multipliers), function = self.split(unknowns), self._function(solved)
        pinned = self._pinned(solved, x)
        if self.active is None:
            return jnp.where(self.held, x - pinned, *function.gradient((pinned,)))
        strong = self.active.strong[: len(multipliers)]
        (grad,) = products.gradient(function, (pinned,), Weights(jnp.where(strong, multipliers, 0)))
        gaps = self.gaps(solved, pinned, self.active.strong)[: len(multipliers)]
        parts = jnp.where(self.held, x - pinned, grad), jnp.where(strong, gaps, multipliers)
        return jnp.concatenate(parts)

    def lagrangian(self, solved: Solved) -> jax.Array:
        x = self._pinned(solved, self.x)
        value = solved.objective.value(self.layout.unpack((x,)))
        if self.active is None:
            return value
        gaps = self.gaps(solved, x, self.active.strong)[: len(self.active.multipliers)]
        return value + inner(self.active.multipliers, gaps).astype(value.dtype)

    def times(self, vector: jax.Array) -> jax.Array:
        equations = functools.partial(self.equations, self.solved)
        return hessian.linearize(equations, self.unknowns)[1](vector)

    @jax.named_scope("hessian_solve")
    def solve(self, right: jax.Array) -> jax.Array:
        """Undoes `times`. It gives NaN unless the solution is a strict minimum."""
        solved, x = self.solved, (self.x,)
        hessians = Hessians(self._function(solved), x, box.pack(solved.box, solved.x, self.layout))
        if self.active is None:
            change, regular = curvature.solve(Quadratic(hessians, x), right)
        else:
            change, regular = self._by_null_space(hessians, self.active, right)
        trusted = solved.trust.has_derivative & (regular | solved.trust.cut_short)
        return jnp.where(trusted, change, jnp.nan)

    def _by_null_space(
        self, hessians: Hessians, active: ActiveSet, right: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """A step across the constraints, and then one along them (N&W, section 16.2)."""
        (slopes, gaps), function = self.split(right), self._function(self.solved)
        strong, sides = active.strong[: len(gaps)], box.flat(self.solved.box, self.solved.x)
        normals = stacks.at(function.constraints, self.x, active.unit, sides)[:-1].T / active.unit
        along = directions.of(normals, strong, self.held, active.unit, hessians.eps)
        (grad,), product = hessians.at((self.x,), weights := Weights(active.multipliers))
        terms = jnp.abs(grad) + 2 * times(jnp.abs(active.multipliers), jnp.abs(normals))
        lagrangian = Lagrangian(weights, active.doubts, grad, terms)
        across = -times(jnp.where(strong, gaps, 0), along.inverse)
        left = jnp.where(self.held, 0, slopes - product((across,))[0])
        model = Reduced(hessians, self.x, None, lagrangian, along)
        free, regular = curvature.solve(model, times(left, along.basis))
        change = across + times(along.basis, free)
        prices = times(along.inverse, jnp.where(self.held, 0, product((change,))[0] - slopes))
        parts = jnp.where(self.held, slopes, change), jnp.where(strong, prices, gaps)
        return jnp.concatenate(parts), regular
