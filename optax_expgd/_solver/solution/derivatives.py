"""Derivatives of the solution, by the implicit function theorem. They wrap the solve from outside.

At a minimum the gradient is 0 for the free variables, and the others equal their bounds. Both stay
true as the data change, which gives a linear system for the change of the solution.
"""

import functools
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from optax_expgd._inputs import cache, checkify, checks, cures
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax import mesh, tangents
from optax_expgd._numerics import blocks, box, hessian, trees
from optax_expgd._numerics.box import Box
from optax_expgd._solver.solution import curvature, quadratic_model
from optax_expgd._solver.verdict import Stop, Verdict


class Trust(NamedTuple):
    """The part of a verdict that a derivative needs."""

    has_derivative: jax.Array
    cut_short: jax.Array  # The steps ran out, and the formulas are applied as they are.

    @classmethod
    def of(cls, verdict: Verdict) -> "Trust":
        return cls(verdict.has_derivative, verdict.stop == Stop.MAX_STEPS)


class _Space:
    """The variables as one real vector, and which of them the bounds hold."""

    def __init__(self, objective: Objective, limits: Box | None, x: chex.ArrayTree) -> None:
        self._layout = blocks.Layout.of(x).flat()
        self.x = self.pack(x)
        self.active = self.upper = jnp.zeros_like(self.x, bool)
        if (sides := box.flat(limits, x)) is not None:
            sides, at, grad = jax.lax.stop_gradient((sides, self.x, self.grad(objective, self.x)))
            self.active, self.upper = sides.holds(at, grad), grad < 0

    def pack(self, tree: chex.ArrayTree) -> jax.Array:
        return self._layout.pack(tree)[0]

    def unpack(self, vector: jax.Array) -> chex.ArrayTree:
        return self._layout.unpack((vector,))

    def grad(self, objective: Objective, vector: jax.Array) -> jax.Array:
        return self.pack(checkify.unchecked(objective, self.unpack(vector))[1])

    def pinned(self, limits: Box | None) -> jax.Array:
        """The point, with each variable on an active bound replaced by that."""
        if (sides := box.flat(limits, self.unpack(self.x))) is None:
            return self.x
        return jnp.where(self.active, jnp.where(self.upper, sides.upper, sides.lower), self.x)


def attach(
    objective: Objective, limits: Box | None, x: Any, value: jax.Array, trust: Trust
) -> tuple[chex.ArrayTree, jax.Array]:
    """A solution and its value, as functions of the objective's data and of the bounds."""
    if not checks.is_traced(objective, limits):
        return x, value
    x = solution(objective, limits, x, trust)
    return x, least_value(objective, limits, x, value, trust)


def no_second_derivative(error: Any) -> str:
    """The cause and the cure."""
    if str(error) == cures.UNROLLED:
        return cures.UNROLLED
    return (
        "`fun` has no second derivative. With diffrax, pass `adjoint=diffrax.DirectAdjoint()` or "
        f"`diffrax.ForwardMode()`. A custom rule must itself be differentiable. JAX said: {error}"
    )


def without(cause: str, values: Any, inputs: Any) -> Any:
    """`values`, whose derivative with respect to `inputs` is NaN, with a warning."""
    return _underived(cause, values, inputs) if checks.is_traced(inputs) else values


@jax.custom_jvp
def solution(objective: Objective, limits: Box | None, x: Any, trust: Trust) -> chex.ArrayTree:
    """`x`, as a function of the objective's data and of the bounds."""
    return x


@trees.mixing_dtypes
def _solution_jvp(primals: Any, changes: Any) -> tuple[Any, Any]:
    objective, limits, _, trust = primals
    # Going through `solution` again is what makes the higher derivatives right.
    x, changes = solution(*primals), tangents.moving(changes[:2])
    if error := objective.without_hessian(x, changes):
        # The value's derivative may still be wanted, so this cannot be an error.
        return x, _undefined(
            x, changes, f"The derivative of `x` is NaN, since {no_second_derivative(error)}"
        )
    key = objective.key(x, limits, trust, order=2, moving=changes)
    return x, cache.call(_solution_change, _System(objective, limits, x, trust), changes, key=key)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _underived(cause: str, values: Any, inputs: Any) -> Any:
    return values


@trees.mixing_dtypes
def _underived_jvp(cause: str, primals: Any, changes: Any) -> tuple[Any, Any]:
    values = _underived(cause, *primals)
    moving = tangents.moving(changes[1])
    return values, jax.tree.map(lambda value: _undefined(value, moving, cause), values)


_underived.defjvp(_underived_jvp, symbolic_zeros=True)


def _solution_change(system: "_System", changes: tangents.Moving) -> chex.ArrayTree:
    space = _Space(*system[:3])

    def residual(objective: Objective, limits: Box | None) -> jax.Array:
        pinned = space.pinned(limits)
        return jnp.where(space.active, pinned, -space.grad(objective, pinned))

    return space.unpack(solve(system, tangents.jvp(residual, system[:2], changes)[1]))


def _undefined(x: chex.ArrayTree, changes: tangents.Moving, cause: str) -> chex.ArrayTree:
    layout = blocks.Layout.of(x).flat()
    change = tangents.undefined(layout.pack(x)[0], changes)
    return layout.unpack((tangents.warn_if_used(change, cause),))


solution.defjvp(_solution_jvp, symbolic_zeros=True)


class _System(NamedTuple):
    """The Hessian of the free variables at `x`, and the identity for those on an active bound."""

    objective: Objective
    limits: Box | None
    x: chex.ArrayTree
    trust: Trust

    def _model(self) -> quadratic_model.Model:
        layout = blocks.Layout.of(self.x).flat()
        limits = box.pack(self.limits, self.x, layout)
        return quadratic_model.Model(self.objective, layout, layout.pack(self.x), limits)

    def times(self, vector: jax.Array) -> jax.Array:
        space = _Space(self.objective, self.limits, self.x)
        _, product = hessian.linearize(lambda x: space.grad(self.objective, x), space.x)
        return jnp.where(space.active, vector, product(jnp.where(space.active, 0, vector)))

    @jax.named_scope("hessian_solve")
    def solve(self, right: jax.Array) -> jax.Array:
        change, regular = curvature.solve(self._model(), right)
        solved = regular | self.trust.cut_short
        return jnp.where(self.trust.has_derivative & solved, change, jnp.nan)

    def solve_back(self, right: jax.Array) -> jax.Array:
        # A lane that the caller has masked out must not spoil the gradient of shared data.
        return jnp.where(jnp.all(right == 0), 0, self.solve(right))


def solve(system: Any, right: jax.Array) -> jax.Array:
    """A linear solve that can be differentiated, for a pytree with the methods of a `_System`."""
    # Inside `shard_map`, JAX's linear solve needs all that it reads to vary along the same axes.
    axes, own = mesh.varying_axes(system), mesh.varying_axes(system.x)
    uniform = mesh.vary(system, axes)

    def call(method: Any, vector: jax.Array) -> jax.Array:
        restored = jax.tree.map(lambda a, b: mesh.unvary(a, mesh.varying_axes(b)), uniform, system)
        return mesh.vary(method(restored, mesh.unvary(vector, own)), axes)

    change = jax.lax.custom_linear_solve(
        lambda vector: call(type(system).times, vector),
        mesh.vary(right, axes),
        lambda _, right: call(type(system).solve, right),
        lambda _, right: call(type(system).solve_back, right),
        symmetric=True,
    )
    return mesh.unvary(change, own)


@jax.custom_jvp
def least_value(
    objective: Objective, limits: Box | None, x: Any, value: jax.Array, trust: Trust
) -> jax.Array:
    """`value`, as a function of the objective's data and of the bounds. `x` is a `solution`."""
    return value


def _least_value_jvp(primals: Any, changes: Any) -> tuple[jax.Array, jax.Array]:
    objective, limits, x, _, trust = primals
    system, changes = _System(objective, limits, x, trust), tangents.moving(changes[:2])
    key = objective.key(x, limits, trust, order=1, moving=changes)
    return least_value(*primals), cache.call(_value_change, system, changes, key=key)


def _value_change(system: _System, changes: tangents.Moving) -> jax.Array:
    space = _Space(*system[:3])

    def value(objective: Objective, limits: Box | None) -> jax.Array:
        return objective.value(space.unpack(space.pinned(limits)))

    # The value is level in the free variables, so their change needs no solve.
    change = tangents.jvp(value, system[:2], changes)[1]
    return tangents.nan_unless(system.trust.has_derivative, change)


least_value.defjvp(_least_value_jvp, symbolic_zeros=True)
