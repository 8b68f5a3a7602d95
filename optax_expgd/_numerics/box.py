"""A box for the parameters, and keeping a point inside it."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._jax import mesh
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Tree
from optax_expgd._numerics import trees
from optax_expgd._numerics.blocks import Layout

_INSIDE = 5  # The roundings by which the interior of a box lies inside it.


def ordered(lower: Tree, upper: Tree) -> Tree:
    """Whether a finite number lies between two bounds."""
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def _inward(end: jax.Array, sign: int) -> jax.Array:
    """A point just inside a bound, where a rounded step is unlikely to land by chance."""
    eps, tiny = float(jnp.finfo(end.dtype).eps), float(jnp.finfo(end.dtype).tiny)
    margin = xp.maximum(_INSIDE * eps * xp.abs(end), max(eps**2, tiny))
    return xp.where(xp.isfinite(end), end + sign * margin, end)


def _touches(x: jax.Array, lower: jax.Array, upper: jax.Array) -> tuple[jax.Array, jax.Array]:
    return (x <= lower) | (x == _inward(lower, 1)), (x >= upper) | (x == _inward(upper, -1))


class Box(NamedTuple):
    """Two trees with the dtypes of the parameters, whose leaves broadcast against them."""

    lower: Tree
    upper: Tree

    def is_valid(self) -> jax.Array:
        holds = jax.tree.map(lambda a, b: xp.all(ordered(a.real, b.real)), *self)
        return xp.all(xp.array(jax.tree.leaves(holds), bool))

    def intersect(self, other: "Box") -> "Box":
        def inner(choose: Callable[..., jax.Array], first: Tree, second: Tree) -> Tree:
            return jax.tree.map(lambda a, b: xp.where(choose(a.real, b.real), b, a), first, second)

        return Box(inner(xp.less, self[0], other[0]), inner(xp.greater, self[1], other[1]))

    def clip(self, x: Tree) -> Tree:
        def clip_leaf(x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            if jnp.iscomplexobj(x):
                return x
            # Unlike `jnp.clip`, this keeps the whole derivative on a bound.
            return xp.where(x < lower, lower, xp.where(x > upper, upper, x))

        return jax.tree.map(clip_leaf, x, *self)

    def beside(self, x: jax.Array, step: jax.Array) -> jax.Array:
        """The far ends of difference quotients within a box of vectors: ahead if there is room."""
        return self.clip(x + xp.where(x + step > self.upper, -step, step))

    def interior(self, x: Tree) -> "Box":
        """The box a rounding inside this one, widened where need be to hold real `x`."""
        lower = jax.tree.map(lambda x, end: xp.minimum(x, _inward(end, 1)), x, self.lower)
        upper = jax.tree.map(lambda x, end: xp.maximum(x, _inward(end, -1)), x, self.upper)
        return Box(lower, upper)

    def inward(self, x: Tree) -> Tree:
        """For each entry of real `x` that is on a bound, the step to the interior; else 0."""

        def step(x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            end = xp.where(x == lower, _inward(x, 1), xp.where(x == upper, _inward(x, -1), x))
            return end - x

        return jax.tree.map(step, x, *self)

    def on(self, x: Tree) -> Tree:
        """For each entry of real `x`, whether it is on a bound, or on one of the interior."""
        return jax.tree.map(lambda x, *ends: operator.or_(*_touches(x, *ends)), x, *self)

    def holds(self, x: Tree, grad: Tree) -> Tree:
        """For each entry, whether it is on a bound that descent would cross."""

        def is_active(x: jax.Array, g: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            if jnp.iscomplexobj(x):
                return xp.zeros_like(x, bool)
            below, above = _touches(x, lower, upper)
            return below & (g > 0) | above & (g < 0) | (lower == upper)

        return jax.tree.map(is_active, x, grad, *self)

    def project(self, x: Tree, grad: Tree) -> Tree:
        """The projected gradient: zero where a bound holds the variable."""
        return jax.tree.map(lambda h, g: xp.where(h, 0, g), self.holds(x, grad), grad)


def fill(box: Box, params: chex.ArrayTree) -> Box:
    """Broadcasts a box to the parameters' shapes and shardings."""

    def broadcast(side: jax.Array, leaf: jax.Array) -> jax.Array:
        return mesh.place(xp.broadcast_to(side, jnp.shape(leaf)), mesh.explicit_sharding(leaf))

    return Box(*(jax.tree.map(broadcast, side, params) for side in box))


def pack(box: Box | None, params: chex.ArrayTree, layout: Layout) -> Box | None:
    """The box in blocks."""
    return None if box is None else Box(*(layout.pack(s) for s in fill(box, params)))


def flat(box: Box | None, params: chex.ArrayTree) -> Box | None:
    """The box as two vectors."""
    packed = pack(box, params, Layout.of(params).flat())
    return None if packed is None else Box(packed.lower[0], packed.upper[0])


def enter(box: Box, start: chex.ArrayTree) -> chex.ArrayTree:
    """The nearest point to `start` in the box. If the box is not valid, the start is kept."""
    return trees.where(box.is_valid(), fill(box, start).clip(start), start)


@jax.custom_jvp
def with_derivative(value: jax.Array, source: jax.Array) -> jax.Array:
    """`value`, with the derivative of `source`."""
    return value


with_derivative.defjvp(lambda primals, tangents: (with_derivative(*primals), tangents[1]))
