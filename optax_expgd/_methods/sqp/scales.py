"""How large each quantity is at a point, and how much of it is rounding.

None of it depends on the units of the function or of a constraint.
"""

from typing import NamedTuple

import jax

from optax_expgd._jax.arrays import xp
from optax_expgd._methods.sqp.point import Point
from optax_expgd._numerics.blocks import Precision, inner, times
from optax_expgd._numerics.box import Box
from optax_expgd._verification.thresholds import (
    ROUNDING_MARGIN,
    cancellation,
    negligible_reduction,
    twice_the_digits,
)

_FASTEST_FALL = 4  # Of a size below 1, in one step, since a variable may pass through 0.
# A change that the derivatives do not explain is noise only if it is above this many roundings of
# the change that they do.
_UNEXPLAINED = 100


class Scales(NamedTuple):
    precision: Precision
    size: jax.Array  # Of each variable: a change that would matter.
    greatest: jax.Array  # The greatest magnitude that each has had, or size up to 1.
    cautious: jax.Array  # Whether the sizes stay below their `ceiling`.
    highest: jax.Array  # The greatest value so far.
    noise: jax.Array  # That which the steps have shown in each constraint...
    value_noise: jax.Array  # ...and in the value.

    @property
    def eps(self) -> float:
        return self.precision.coarse

    @property
    def ceiling(self) -> jax.Array:
        return xp.maximum(self.greatest, 1)

    @property
    def extent(self) -> jax.Array:
        """The cautious size of each variable; or, if it tends to 0, one that it has had."""
        return xp.clip(self.size, xp.minimum(self.greatest, 1), self.ceiling)

    def tolerance(self, point: Point) -> jax.Array:
        """For each row, the distance within which it counts as being on its limit."""
        # Terms that all tend to 0 would keep their digits until they underflow.
        rounding = self.eps * _terms(
            point, xp.maximum(xp.abs(point.x), twice_the_digits(self.eps) * self.greatest)
        )
        rounding = xp.concatenate([xp.maximum(rounding, self.noise), self.eps * xp.abs(point.x)])
        return ROUNDING_MARGIN * rounding

    def coarse_tolerance(self, point: Point) -> jax.Array:
        """The most of each constraint that cancellation may cost: a third of its digits."""
        return cancellation(self.eps) * _terms(point, self.extent)

    def rounding(self, point: Point, slopes: jax.Array) -> jax.Array:
        """That of the value, and of the last place of each variable on these slopes."""
        eps, last_places = self.eps, self.eps * xp.abs(point.x)
        moved = inner(slopes + point.curvatures * last_places, last_places)
        # As in `tolerance`, a floor stands in for underflow.
        floor = twice_the_digits(eps)
        vanished = floor * (floor * (self.highest - point.value))
        rounding = eps * xp.abs(point.value) + moved + vanished
        return ROUNDING_MARGIN * xp.maximum(rounding, self.value_noise)


def _terms(point: Point, size: jax.Array) -> jax.Array:
    return times(xp.abs(point.jacobian), size) + xp.abs(point.constraints)


def first(unknown: Point, precision: Precision) -> Scales:
    x, zero = unknown.x, xp.zeros_like(unknown.value)
    size, none = xp.where(x == 0, 1, xp.abs(x)), xp.zeros_like(unknown.constraints)
    return Scales(precision, size, xp.zeros_like(x), xp.ones((), bool), zero - xp.inf, none, zero)


def _size(scales: Scales, point: Point, limits: Box) -> jax.Array:
    """A variable near 0 has no size of its own.

    It takes the least change that would rival all terms of the value or of a constraint, but no
    more than its bounds allow. A slope may be small by chance, so a `cautious` size has a ceiling.
    """
    count, x = len(point.constraints), xp.abs(point.x)
    own = xp.abs(point.value) + inner(xp.abs(point.grad), x)
    terms = xp.concatenate([own[None], _terms(point, x) + point.violations(limits)])[:, None]
    slopes = xp.abs(xp.concatenate([point.grad[None], point.jacobian]))
    by_slope = xp.min(xp.where(terms > 0, terms / slopes, xp.inf), 0)
    by_curvature = xp.where(own > 0, xp.sqrt(own / point.curvatures), xp.inf)
    rival, width = xp.minimum(by_slope, by_curvature), (limits.upper - limits.lower)[count:]
    ceiling = xp.where(scales.cautious | (rival == xp.inf), scales.ceiling, rival)
    return xp.maximum(x, xp.minimum(xp.minimum(rival, ceiling), xp.where(width > 0, width, 1)))


def moved(scales: Scales, point: Point, limits: Box) -> Scales:
    least = xp.where(scales.greatest > 0, xp.minimum(scales.size / _FASTEST_FALL, 1), 0)
    least = xp.maximum(least, twice_the_digits(scales.eps) * scales.greatest)
    size = xp.maximum(_size(scales, point, limits), least)
    greatest = xp.maximum(scales.greatest, xp.maximum(xp.abs(point.x), xp.minimum(size, 1)))
    highest = xp.maximum(scales.highest, point.value)
    return scales._replace(size=size, greatest=greatest, highest=highest)


def with_noise(scales: Scales, old: Point, new: Point, bounds: Box) -> Scales:
    """Terms may cancel inside a function, so that it has more rounding than its gradient shows.

    The error of the trapezoidal rule reveals that, if the step is too short for curvature to cause
    it. An error above `most` is a jump, and no noise. Nor is one on a step to or from a bound,
    where a root has no slope, and a difference quotient stands in for it.
    """
    step = new.x - old.x
    smooth = ~xp.any((step != 0) & (bounds.on(old.x) | bounds.on(new.x)))

    def noise(
        change: jax.Array, before: jax.Array, after: jax.Array, most: jax.Array, known: jax.Array
    ) -> jax.Array:
        error = xp.abs(change - times((before + after) / 2, step))
        explained = xp.abs(after - before) + _UNEXPLAINED * scales.eps * xp.abs(after)
        is_noise = smooth & (error > times(explained, xp.abs(step))) & (error <= most)
        return xp.maximum(xp.where(is_noise, error, 0), known / 2)

    rows = new.constraints - old.constraints, old.jacobian, new.jacobian
    value = new.value - old.value, old.grad, new.grad
    # The terms that cancel in a value are no larger than it has been, nor than its Taylor terms.
    terms = _UNEXPLAINED * inner(xp.abs(old.grad) + old.curvatures * xp.abs(old.x), xp.abs(old.x))
    most = negligible_reduction(
        old.value, xp.minimum(scales.highest - old.value, terms), scales.eps
    )
    return scales._replace(
        noise=noise(*rows, scales.coarse_tolerance(old), scales.noise),
        value_noise=noise(*value, ROUNDING_MARGIN * most, scales.value_noise),
    )
