"""Derivatives of a constrained solution, by the implicit function theorem on the KKT equations.

The gradient of the Lagrangian is 0, the strongly active rows are on their limits, and all other
multipliers are 0. That stays true as the data and the limits change.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._inputs import cache
from optax_expgd._jax import tangents
from optax_expgd._numerics import hessian, trees
from optax_expgd._numerics.blocks import Layout, times
from optax_expgd._numerics.box import Box
from optax_expgd._solver.constrained import descent, point, tangent
from optax_expgd._solver.constrained.point import Constrained
from optax_expgd._solver.run.driver import Problem
from optax_expgd._solver.solution import derivatives


class Standing(NamedTuple):
    """What the solve has found out, and a derivative needs."""

    strong: jax.Array
    at_upper: jax.Array  # Which limit each row is nearer to, or is held by.
    redundant: jax.Array
    size: jax.Array
    solved: jax.Array
    regular: jax.Array


class System(NamedTuple):
    """The KKT equations at a solution, which is the variables and then the multipliers."""

    objective: Constrained
    limits: Box
    layout: Layout
    standing: Standing
    x: jax.Array

    def parts(self, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        return vector[: self.layout.size], vector[self.layout.size :]

    def gaps(self, x: jax.Array) -> jax.Array:
        """How far each row is below its limit, if that is active."""
        rows = jnp.concatenate([point.outputs(self.objective.constraints, self.layout, x), x])
        limit = jnp.where(self.standing.at_upper, self.limits.upper, self.limits.lower)
        return jnp.where(self.standing.strong | self.standing.redundant, limit - rows, 0)

    def equations(self, vector: jax.Array) -> jax.Array:
        (x, multipliers), strong = self.parts(vector), self.standing.strong
        held, count = jnp.where(strong, multipliers, 0), len(strong) - len(x)
        pull = point.weighted_gradient(self.objective.constraints, self.layout, x, held[:count])
        slope = point.gradient(self.objective, self.layout, x) - pull - held[count:]
        return jnp.concatenate([slope, jnp.where(strong, self.gaps(x), multipliers)])

    def lagrangian(self, vector: jax.Array) -> jax.Array:
        x, multipliers = self.parts(vector)
        value = self.objective.value(self.layout.unpack((x,)))
        held = jnp.where(self.standing.strong, multipliers, 0)
        return value + jnp.sum(held * self.gaps(x)).astype(value.dtype)

    def times(self, vector: jax.Array) -> jax.Array:
        return hessian.linearize(self.equations, self.x)[1](vector)

    @jax.named_scope("kkt_solve")
    def solve(self, right: jax.Array) -> jax.Array:
        """By the null-space method."""
        (x, multipliers), (slope, gaps) = self.parts(self.x), self.parts(right)
        known = self.standing
        problem = Problem(self.objective, x, None, None, None, None, layout=self.layout)
        bounds = descent.bounds(self.limits, x)
        at = point.evaluate(problem, point.Query(x, multipliers[: -len(x)], known.size, bounds))
        eps, curvature = self.objective.precision(self.layout).coarse, at.hessian + at.bending
        axes = tangent.at(at, multipliers, known.strong, known.size, eps)

        def product(v: jax.Array) -> jax.Array:
            own = times(curvature, v)
            return own if at.factor is None else own + times(times(at.factor, v), at.factor)

        across = -times(jnp.where(known.strong, gaps, 0), axes.inverse)
        change = across + times(axes.root, times(slope - product(across), axes.root))
        prices = jnp.where(known.strong, times(axes.inverse, product(change) - slope), gaps)
        return jnp.where(known.solved & known.regular, jnp.concatenate([change, prices]), jnp.nan)

    def solve_back(self, right: jax.Array) -> jax.Array:
        # A lane that the caller has masked out must not spoil the gradient of shared data.
        return jnp.where(jnp.all(right == 0), 0, self.solve(right))

    def change(self, fun: Any, changes: tangents.Moving) -> jax.Array:
        """The derivative of `fun(system)` with respect to the data and the limits."""

        def moved(objective: Constrained, limits: Box) -> jax.Array:
            return fun(self._replace(objective=objective, limits=limits))

        return tangents.jvp(moved, self[:2], changes)[1]


def _unless_redundant_rows_move(
    system: System, change: jax.Array, changes: tangents.Moving
) -> jax.Array:
    """If one of several dependent rows moves, the others contradict it or take over at a kink.

    So the derivative is NaN with respect to whatever moves them, and holds for all else.
    """
    redundant = system.standing.redundant
    moves = system.change(lambda s: s.gaps(s.parts(s.x)[0]), changes)

    def spoil(_: Any, pair: Any) -> Any:
        return jnp.where(jnp.any(redundant & (pair[1] != 0)), jnp.nan, pair[0]), pair[1]

    def spoil_back(_: Any, pair: Any) -> Any:
        return pair[0], jnp.where(redundant & jnp.any(pair[0] != 0), jnp.nan, pair[1])

    # JAX transposes a solve only if all of its right-hand side is a tangent.
    pair = change, moves + 0 * jnp.sum(jnp.where(False, change, 0)).astype(moves.dtype)
    return jax.lax.custom_linear_solve(lambda p: p, pair, spoil, spoil_back, symmetric=True)[0]


def _key(system: System, order: int, changes: tangents.Moving) -> Any:
    x = system.layout.unpack((system.parts(system.x)[0],))
    return system.objective.key(x, system.limits, system.standing, order=order, moving=changes)


@jax.custom_jvp
def solution(system: System) -> jax.Array:
    """`system.x`, as a function of the data and the limits."""
    return system.x


@trees.mixing_dtypes
def _solution_jvp(primals: Any, changes: Any) -> tuple[jax.Array, jax.Array]:
    # Going through `solution` again is what makes the higher derivatives right.
    system, changes = primals[0]._replace(x=solution(*primals)), tangents.moving(changes[0][:2])
    x = system.layout.unpack((system.parts(system.x)[0],))
    objective = system.objective
    if error := objective.without_hessian(x, changes) or objective.constraints.without_hessian(x):
        cause = "The derivative of `x` is NaN, since a constraint or "
        cause += derivatives.no_second_derivative(error)
        return system.x, tangents.warn_if_used(tangents.undefined(system.x, changes), cause)
    return system.x, cache.call(_solution_change, system, changes, key=_key(system, 2, changes))


def _solution_change(system: System, changes: tangents.Moving) -> jax.Array:
    change = derivatives.solve(system, -system.change(lambda s: s.equations(s.x), changes))
    return _unless_redundant_rows_move(system, change, changes)


solution.defjvp(_solution_jvp, symbolic_zeros=True)


@jax.custom_jvp
def least_value(system: System, value: jax.Array) -> jax.Array:
    """`value`, as a function of the data and the limits. `system.x` is a `solution`."""
    return value


@trees.mixing_dtypes
def _least_value_jvp(primals: Any, changes: Any) -> tuple[jax.Array, jax.Array]:
    system, changes = primals[0], tangents.moving(changes[0][:2])
    change = cache.call(_value_change, system, changes, key=_key(system, 1, changes))
    return least_value(*primals), change


def _value_change(system: System, changes: tangents.Moving) -> jax.Array:
    # The Lagrangian is level in the variables and the multipliers, so this needs no solve.
    change = system.change(lambda s: s.lagrangian(s.x), changes)
    change = _unless_redundant_rows_move(system, change, changes)
    return tangents.nan_unless(system.standing.solved, change)


least_value.defjvp(_least_value_jvp, symbolic_zeros=True)
