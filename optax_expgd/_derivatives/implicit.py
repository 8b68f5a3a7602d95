"""Derivatives of a solution, by the implicit function theorem. They wrap the solve from outside.

The equations in `optimality.py` stay true as the data, the bounds and the limits change. That gives
a linear system for the change of the solution.
"""

from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp

from optax_expgd._derivatives import undefined
from optax_expgd._derivatives.optimality import Optimality, Solved
from optax_expgd._inputs import cache, checks
from optax_expgd._jax import mesh, tangents
from optax_expgd._jax.types import Tree
from optax_expgd._numerics import trees

_Solution = tuple[Tree, jax.Array | None]  # The variables, and any multipliers.
_Pair = tuple[jax.Array, jax.Array]


@trees.mixing_dtypes
def attach(solved: Solved, value: jax.Array) -> tuple[Tree, jax.Array | None, jax.Array]:
    """The variables, any multipliers and the value, as functions of all that the problem holds."""
    if not checks.is_traced(solved[:3]):
        return *_parts(solved), value
    solved = _with(solved, _solution(solved))
    return *_parts(solved), _least_value(solved, value)


def _parts(solved: Solved) -> _Solution:
    return solved.x, None if solved.active is None else solved.active.multipliers


def _with(solved: Solved, solution: _Solution) -> Solved:
    x, multipliers = solution
    if solved.active is None or multipliers is None:
        return solved._replace(x=x)
    return solved._replace(x=x, active=solved.active._replace(multipliers=multipliers))


def _key(solved: Solved, order: int, changes: tangents.Moving) -> Hashable | None:
    others = solved.box, solved.limits, solved.trust
    return solved.objective.key(solved.x, *others, order=order, moving=changes)


def _change(
    fun: Callable[[Solved], jax.Array], solved: Solved, changes: tangents.Moving
) -> jax.Array:
    """That of `fun` while the solution stays where it is."""
    _, change = tangents.jvp(
        lambda *moved: fun(Solved._make(moved + solved[3:])), solved[:3], changes
    )
    return change


@jax.custom_jvp
def _solution(solved: Solved) -> _Solution:
    return _parts(solved)


@trees.mixing_dtypes
def _solution_jvp(primals: tuple[Solved], given: tuple[Solved]) -> tuple[_Solution, _Solution]:
    # Going through `_solution` again is what makes the higher derivatives right.
    solution, changes = _solution(*primals), tangents.moving(given[0][:3])
    solved = _with(*primals, solution)
    if error := solved.objective.without_hessian(solved.x, changes):
        # The value's derivative may still be wanted, so this cannot be an error.
        cause = undefined.no_second_derivative(solved.objective, error)
        return solution, undefined.change(
            solution, changes, f"The derivative of `x` is NaN, since {cause}"
        )
    return solution, cache.call(_solution_change, solved, changes, key=_key(solved, 2, changes))


def _solution_change(solved: Solved, changes: tangents.Moving) -> _Solution:
    system = Optimality(solved)
    right = -_change(lambda moved: system.equations(moved, system.unknowns), solved, changes)
    x, multipliers = system.split(_unless_redundant(system, _solve(solved, right), changes))
    return system.layout.unpack((x,)), None if solved.active is None else multipliers


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def _solve(solved: Solved, right: jax.Array) -> jax.Array:
    """A linear solve that can be differentiated."""
    # Inside `shard_map`, JAX's linear solve needs all that it reads to vary along the same axes.
    axes, own = mesh.varying_axes(solved), mesh.varying_axes(solved.x)
    uniform = mesh.vary(solved, axes)

    def call(method: Callable[[Optimality, jax.Array], jax.Array], vector: jax.Array) -> jax.Array:
        restored = jax.tree.map(lambda a, b: mesh.unvary(a, mesh.varying_axes(b)), uniform, solved)
        return mesh.vary(method(Optimality(restored), mesh.unvary(vector, own)), axes)

    def solve_back(system: Optimality, right: jax.Array) -> jax.Array:
        # A lane that the caller has masked out must not spoil the gradient of shared data.
        return jnp.where(jnp.all(right == 0), 0, system.solve(right))

    change = jax.lax.custom_linear_solve(
        lambda vector: call(Optimality.times, vector),
        mesh.vary(right, axes),
        lambda _, right: call(Optimality.solve, right),
        lambda _, right: call(solve_back, right),
        symmetric=True,
    )
    return mesh.unvary(change, own)


def _unless_redundant(system: Optimality, change: jax.Array, changes: tangents.Moving) -> jax.Array:
    """If one of several dependent rows moves, the others contradict it or take over at a kink.

    So the derivative is NaN with respect to whatever moves them, and holds for all else.
    """
    if system.active is None:
        return change
    # After a failure no limit has a derivative, active or not.
    redundant = system.active.redundant | ~system.solved.trust.has_derivative
    moves = _change(lambda moved: system.gaps(moved, system.x, redundant), system.solved, changes)

    def spoil(_: object, pair: _Pair) -> _Pair:
        return jnp.where(jnp.any(redundant & (pair[1] != 0)), jnp.nan, pair[0]), pair[1]

    def spoil_back(_: object, pair: _Pair) -> _Pair:
        return pair[0], jnp.where(redundant & jnp.any(pair[0] != 0), jnp.nan, pair[1])

    # JAX transposes a solve only if all of its right-hand side is a tangent.
    pair = change, moves + 0 * jnp.sum(jnp.where(False, change, 0)).astype(moves.dtype)
    return jax.lax.custom_linear_solve(lambda p: p, pair, spoil, spoil_back, symmetric=True)[0]


@jax.custom_jvp
def _least_value(solved: Solved, value: jax.Array) -> jax.Array:
    return value


@trees.mixing_dtypes
def _least_value_jvp(
    primals: tuple[Solved, jax.Array], given: tuple[Solved, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    solved, changes = primals[0], tangents.moving(given[0][:3])
    change = cache.call(_value_change, solved, changes, key=_key(solved, 1, changes))
    return _least_value(*primals), change


def _value_change(solved: Solved, changes: tangents.Moving) -> jax.Array:
    # The Lagrangian is level in the unknowns, so their change needs no solve.
    system = Optimality(solved)
    change = _unless_redundant(system, _change(system.lagrangian, solved, changes), changes)
    return tangents.nan_unless(solved.trust.has_derivative, change)


_least_value.defjvp(_least_value_jvp, symbolic_zeros=True)
