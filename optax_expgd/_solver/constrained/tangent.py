"""The directions along the active rows, and the curvature of the Lagrangian in those."""

from typing import NamedTuple

import jax

from optax_expgd._jax.arrays import xp
from optax_expgd._numerics.blocks import times
from optax_expgd._solver.constrained import geometry
from optax_expgd._solver.constrained.point import Point
from optax_expgd._verification.thresholds import SOFT

_CLEAR = 1e3  # A negative curvature is clear at this many times the floor.


class Tangent(NamedTuple):
    """The axes of a `geometry.Split`, as changes of the variables."""

    directions: jax.Array  # In columns. Those across the active rows are 0.
    curvatures: jax.Array
    floor: jax.Array  # A curvature below this may be rounding.
    along: jax.Array
    inverse: jax.Array  # For each active row, a change that raises it by 1 and keeps the others.
    dependent: jax.Array  # The rows that no change along the active ones affects.
    unit: jax.Array

    @property
    def positive(self) -> jax.Array:
        return self.along & (self.curvatures > self.floor)

    @property
    def flat(self) -> jax.Array:
        return self.along & ~self.positive

    @property
    def descending(self) -> jax.Array:
        return self.along & (self.curvatures < -_CLEAR * self.floor)

    @property
    def pinned(self) -> jax.Array:
        """Marks the variables that the active rows determine."""
        return self.dependent[-len(self.unit) :]

    @property
    def squares(self) -> jax.Array:
        """Those of the entries of the directions, equilibrated."""
        return xp.square(self.directions / self.unit[:, None])

    @property
    def root(self) -> jax.Array:
        """Its Gram matrix is the pseudo-inverse of the reduced Hessian."""
        return xp.where(self.positive[None], self.directions / xp.sqrt(self.curvatures)[None], 0)

    def undetermined(self, eps: float) -> jax.Array:
        """Marks the variables that have a share in a direction without curvature."""
        shares = xp.where(self.flat[None], self.squares / xp.sum(self.squares, 0)[None], 0)
        return ~self.pinned & (xp.sum(shares, 1) > eps ** (2 / 3))

    def lengths(self, size: jax.Array) -> jax.Array:
        """How far along each axis some variable has changed by its size."""
        return xp.where(self.along, 1 / xp.max(xp.abs(self.directions) / size[:, None], 0), 0)


def at(
    point: Point, multipliers: jax.Array, active: jax.Array, size: jax.Array, eps: float
) -> Tangent:
    curvature, held = point.hessian + point.bending, point.held(multipliers)
    model = geometry.model(point, point.grad, curvature, point.factor, held, active, size)
    parts = geometry.split(model, active)
    axes = xp.where(parts.along[None], parts.axes, 0)
    directions = times(model.basis, axes)
    inverse = times(parts.inverse, model.basis.T) / model.norms[:, None]
    # Projecting once more makes each active row constant to the rounding of its own terms.
    directions = directions - times(inverse.T, times(point.normals, directions))
    magnified = model.largest * xp.sum(xp.square(directions / model.unit[:, None]), 0)
    dependent = xp.sum(xp.square(times(model.normals, axes)), 1) <= geometry.least_angle(eps) ** 2
    floor = SOFT * eps * (1 + magnified)
    return Tangent(directions, parts.curvatures, floor, parts.along, inverse, dependent, model.unit)
