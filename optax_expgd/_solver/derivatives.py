"""Derivatives of the solution, by the implicit function theorem. They wrap the solve from outside.

At a minimum the gradient is 0 for the free variables, and the others equal their bounds. Both stay
true as the data change, which gives a linear system for the change of the solution.
"""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from optax_expgd._inputs.objective import Objective
from optax_expgd._jax import mesh
from optax_expgd._numerics import blocks, box, curvature, hessian_solve, trees
from optax_expgd._numerics.box import Box

_STEADY = 0.25  # Over a Newton step, the least curvature of a regular minimum changes by less.


class Trust(NamedTuple):
    minimum: jax.Array  # The point is one.
    cut_short: jax.Array  # The steps ran out, and the formulas are applied as they are.


class _Space:
    """The variables as one real vector, and which of them the bounds hold."""

    def __init__(self, objective: Objective, limits: Box | None, x: chex.ArrayTree) -> None:
        self._layout = blocks.Layout.of(x).flat()
        self.x = self.pack(x)
        self.held = self.upper = jnp.zeros_like(self.x, bool)
        if limits is not None:
            limits, (grad,) = jax.lax.stop_gradient((limits, [self.grad(objective, self.x)]))
            x = jax.lax.stop_gradient(self.x)
            self.held, self.upper = self.box(limits).holds(x, grad), grad < 0

    def pack(self, tree: chex.ArrayTree) -> jax.Array:
        return self._layout.pack(tree)[0]

    def unpack(self, vector: jax.Array) -> chex.ArrayTree:
        return self._layout.unpack((vector,))

    def box(self, limits: Box) -> Box:
        return Box(*map(self.pack, box.fill(limits, self.unpack(self.x))))

    def grad(self, objective: Objective, vector: jax.Array) -> jax.Array:
        return self.pack(objective.evaluate(self.unpack(vector))[1])

    def pinned(self, limits: Box | None) -> jax.Array:
        """The point, with each held variable replaced by its bound."""
        if limits is None:
            return self.x
        lower, upper = self.box(limits)
        return jnp.where(self.held, jnp.where(self.upper, upper, lower), self.x)


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, jax.custom_derivatives.SymbolicZero)


def _jvp(fun: Any, primals: Any, tangents: Any) -> jax.Array:
    """The change of `fun` with those leaves that change; the others may have no derivative."""
    leaves, treedef = jax.tree.flatten(primals)
    changes = dict(enumerate(jax.tree.leaves(tangents)))
    changes = {i: t for i, t in changes.items() if not _is_zero(t) and t.dtype != jax.dtypes.float0}

    def partial(moving: dict[int, jax.Array]) -> jax.Array:
        return fun(
            *jax.tree.unflatten(treedef, [moving.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(partial, ({i: leaves[i] for i in changes},), (changes,))[1]


@jax.custom_jvp
def solution(objective: Objective, limits: Box | None, x: Any, trust: Trust) -> chex.ArrayTree:
    """`x`, as a function of the objective's data and of the bounds."""
    return x


@trees.mixing_dtypes
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    objective, limits, _, trust = primals
    # Going through `solution` again is what makes the higher derivatives right.
    x = solution(*primals)
    space = _Space(objective, limits, x)

    def residual(objective: Objective, limits: Box | None) -> jax.Array:
        pinned = space.pinned(limits)
        return jnp.where(space.held, pinned, -space.grad(objective, pinned))

    try:
        right = _jvp(residual, primals[:2], tangents[:2])
        change = _solve(_System(objective, limits, x, trust), right)
    except curvature.NOT_DIFFERENTIABLE:
        # The value's derivative may still be wanted, so this cannot be an error.
        moving = [t for t in jax.tree.leaves(tangents[:2]) if not _is_zero(t)]
        total = sum(jnp.sum(t).real for t in moving if t.dtype != jax.dtypes.float0)
        change = (space.x * jnp.nan * total).astype(space.x.dtype)
        change = mesh.unvary(change, mesh.varying_axes(x))
    return x, space.unpack(change)


solution.defjvp(_solution_jvp, symbolic_zeros=True)


class _System(NamedTuple):
    """The Hessian of the free variables at `x`, and the identity for those that are held."""

    objective: Objective
    limits: Box | None
    x: chex.ArrayTree
    trust: Trust

    def linearize(self, space: _Space, at: jax.Array) -> tuple[jax.Array, hessian_solve.Product]:
        # Reverse mode twice also works for functions that have only a custom VJP.
        grad, pullback = jax.vjp(lambda x: space.grad(self.objective, x), at)

        def product(v: jax.Array) -> jax.Array:
            return jnp.where(space.held, v, pullback(jnp.where(space.held, 0, v))[0])

        return jnp.where(space.held, 0, grad), product

    def times(self, vector: jax.Array) -> jax.Array:
        space = _Space(self.objective, self.limits, self.x)
        return self.linearize(space, space.x)[1](vector)

    def solve(self, right: jax.Array) -> jax.Array:
        space = _Space(self.objective, self.limits, self.x)
        grad, product = self.linearize(space, space.x)
        inverse = hessian_solve.invert(product, space.x)
        change, solved = inverse.apply(right)
        # Beside a curve of minima, the least curvature is only as far from 0 as x is from it.
        closer = space.x - inverse.apply(grad)[0]
        closer = closer if self.limits is None else space.box(self.limits).clip(closer)
        products = product, self.linearize(space, closer)[1]
        here, there = (jnp.sum(inverse.softest * p(inverse.softest)) for p in products)
        regular = solved & inverse.regular & (jnp.abs(there - here) <= _STEADY * here)
        return jnp.where(self.trust.minimum & regular | self.trust.cut_short, change, jnp.nan)

    def solve_back(self, right: jax.Array) -> jax.Array:
        # A lane that the caller has masked out must not spoil the gradient of shared data.
        return jnp.where(jnp.all(right == 0), 0, self.solve(right))


def _solve(system: _System, right: jax.Array) -> jax.Array:
    # Inside `shard_map`, JAX's linear solve needs all that it reads to vary along the same axes.
    axes, own = mesh.varying_axes(system), mesh.varying_axes(system.x)
    uniform = mesh.vary(system, axes)

    def call(method: Any, vector: jax.Array) -> jax.Array:
        restored = jax.tree.map(lambda a, b: mesh.unvary(a, mesh.varying_axes(b)), uniform, system)
        return mesh.vary(method(restored, mesh.unvary(vector, own)), axes)

    change = jax.lax.custom_linear_solve(
        lambda vector: call(_System.times, vector),
        mesh.vary(right, axes),
        lambda _, right: call(_System.solve, right),
        lambda _, right: call(_System.solve_back, right),
        symmetric=True,
    )
    return mesh.unvary(change, own)


@jax.custom_jvp
def least_value(
    objective: Objective, limits: Box | None, x: Any, value: jax.Array, trust: Trust
) -> jax.Array:
    """`value`, as a function of the objective's data and of the bounds. `x` is a `solution`."""
    return value


@trees.mixing_dtypes
def _least_value_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    objective, limits, x, _, trust = primals
    space = _Space(objective, limits, x)

    def value(objective: Objective, limits: Box | None) -> jax.Array:
        return objective.value(space.unpack(space.pinned(limits)))

    # The value is level in the free variables, so their change needs no solve.
    change = _jvp(value, primals[:2], tangents[:2])
    return least_value(*primals), _unless(trust.minimum | trust.cut_short, change)


least_value.defjvp(_least_value_jvp, symbolic_zeros=True)


def _unless(trusted: jax.Array, change: jax.Array) -> jax.Array:
    """NaN unless `trusted`. It is a solve with the identity only to have a transpose of its own."""

    def spoil(_: Any, change: jax.Array) -> jax.Array:
        return jnp.where(trusted, change, jnp.nan)

    def spoil_back(_: Any, weight: jax.Array) -> jax.Array:
        return jnp.where(trusted | (weight == 0), weight, jnp.nan)

    return jax.lax.custom_linear_solve(lambda v: v, change, spoil, spoil_back, symmetric=True)
