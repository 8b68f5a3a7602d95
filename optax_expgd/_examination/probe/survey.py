"""Chooses the valley that the probe follows. Vectors are for the variables x/size."""

from typing import NamedTuple

import jax

from optax_expgd._examination.probe.floor import Flats, Site, Terrain
from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, orthogonal, trees
from optax_expgd._numerics.blocks import Blocks, each
from optax_expgd._verification.thresholds import half_digits

_FLAT_SHARE = 0.25  # There is a valley if this share of some variable lies in the flat directions.
_WHOLLY = 1e-3  # A variable that is flat but for this share counts as wholly so.
_FILTERS = 3  # Passes that take the flat part of the gradient.
_CLEAR_FALL = 10  # Over half the digits of the value, or of its decrease.
_GROWN = 16  # A variable has grown if it is this many times its start, or this many times 1.


class Route(NamedTuple):
    valley: Blocks  # It takes one variable to 0, and none farther. All 0 if there is none.
    curvature: jax.Array  # Along that.
    far: Blocks  # A flat step, whose slope promises a clear fall. All 0 if there is none.
    held: Blocks
    idle: Blocks

    @classmethod
    def empty(cls, terrain: Terrain) -> "Route":
        zeros, held = each(xp.zeros_like, terrain.x), terrain.on_bound
        return cls(zeros, xp.zeros((), zeros[0].dtype), zeros, held, held)

    @property
    def has_valley(self) -> jax.Array:
        return ~blocks.every(lambda v: v == 0, self.valley)


def _valley(flats: Flats, to_zero: Blocks) -> Blocks:
    part = flats.part(to_zero)
    most = blocks.largest(each(xp.multiply, part, to_zero))
    part = each(lambda p: xp.where(most >= _FLAT_SHARE, p / most, 0), part)
    return each(lambda p, z: xp.where(abs(p - z) < _WHOLLY * abs(z), z, p), part, to_zero)


def _downhill(flats: Flats, grad: Blocks, fall: jax.Array) -> Blocks:
    """It may be very long, so the other directions are filtered out more than once."""
    part = grad
    for _ in range(_FILTERS):
        most = blocks.largest(each(abs, part))
        part = flats.part(each(lambda p, most=most: p / most, part))
    length = -fall / blocks.dot(grad, part)
    return each(lambda p: orthogonal.finite(p * length), part)


def of(terrain: Terrain, site: Site, flats: Flats, eps: float) -> Route:
    """The valley is the flat part of x.

    Where one variable grows as another shrinks, as along a·b = 1, that part is 0. Then it is the
    flat part of the variables that have grown.
    """
    to_zero = each(lambda on, a: xp.where(on, 0, -xp.sign(a)), terrain.on_bound, terrain.x)
    valley, idle, held = _valley(flats, to_zero), flats.idle, each(xp.ones_like, flats.idle)
    far = each(xp.zeros_like, valley)
    if flats.held is not None:
        grown = each(
            lambda z, a, b: xp.where(abs(a) > _GROWN * xp.minimum(abs(b) + (b == 0), 1), z, 0),
            *(to_zero, terrain.x, terrain.start),
        )
        valley = trees.where(blocks.every(lambda v: v == 0, valley), _valley(flats, grown), valley)
        held = (flats.held(valley[0] * to_zero[0] >= 1),)
        reduced = (xp.where(held[0] & ~terrain.on_bound[0], site.grad[0], 0),)
        size = xp.maximum(abs(site.value), terrain.decrease)
        far = _downhill(flats, reduced, _CLEAR_FALL * half_digits(eps) * size)
    if terrain.constraints is None:
        valley = trees.where(abs(flats.curvature(to_zero)) <= flats.most, to_zero, valley)
    if terrain.box is not None:
        idle = each(lambda idle, lower, upper: idle & (lower < upper), idle, *terrain.box)
    # Where variables follow, they undo all but a flat curvature.
    most = xp.inf if flats.held is None else flats.most
    return Route(valley, xp.minimum(abs(flats.curvature(valley)), most), far, held, idle)
