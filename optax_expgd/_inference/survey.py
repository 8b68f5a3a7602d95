"""What moving one variable at a time shows of a function, before any profile is searched.

The search needs two things that a solver's result does not give reliably:

- A length for each variable. One that ends at about 0 has no size, and its curvature may be out of
  range. But a profile lies below the function, so it cannot rise any sooner than the function does.
- The rounding of the value. Terms that cancel, as in the likelihood of a large count, leave far
  more than the size of the value suggests. The gradient does not share it, and so reveals it.

A *rise* is the change of the value from the point, in a unit that one standard error would give.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax

from optax_expgd._jax import mesh
from optax_expgd._jax.arrays import xp
from optax_expgd._loop.forms import Form
from optax_expgd._loop.problem import Function, Problem
from optax_expgd._numerics import blocks, trees

_VISIBLE, _STEEP = 1e-2, 4  # Between these rises, a parabola may be drawn to a rise of 1.
_FACTOR = 16  # The change of the distance in a trial whose rise says nothing of the right one.
_MOST_SHRINKAGE = 1e3  # In one trial, since the function may be far steeper than a parabola.
_PIECES = 6  # Into which the way to that rise is cut, to compare values with slopes.


class Survey(NamedTuple):
    """Each array has two entries for each variable: one for moving it down, and one for up."""

    lengths: jax.Array  # To a rise of about 1; or 0 if there is none.
    rooms: jax.Array  # To the bound.
    rounding: jax.Array  # Of the value.


class _Sample(NamedTuple):
    moved: jax.Array  # The distance, as rounded.
    rise: jax.Array
    slope: jax.Array


class _Bracket(NamedTuple):
    trial: jax.Array
    flat: jax.Array  # The longest distance that has shown no rise.
    risen: jax.Array  # The shortest that has, or inf...
    rise: jax.Array  # ...and the size of that rise.


def evaluator(form: Form, function: Function) -> Callable[[jax.Array], tuple[jax.Array, jax.Array]]:
    """The value and the gradient at a vector, in its precision."""
    bound = form.bind(Function.value_and_gradient, function)

    def evaluate(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, (grad,) = form.get(bound((x,)))
        return value.astype(x.dtype), grad

    return evaluate


def _bracket(
    form: Form, sample: Callable[[jax.Array], _Sample], size: jax.Array, room: jax.Array
) -> _Bracket:
    info = xp.finfo(size.dtype)
    # Beyond this, the square of a variable could overflow, and make NaN of a flat function.
    limit = xp.minimum(room, xp.maximum(size, xp.sqrt(info.max) * info.eps))

    def goes_on(b: _Bracket) -> jax.Array:
        shrinking = (b.flat == 0) & (b.rise > _STEEP) & (b.trial > info.tiny)
        return xp.where(b.risen == xp.inf, b.flat < limit, shrinking)

    def advance(b: _Bracket) -> _Bracket:
        rise = xp.abs(sample(b.trial).rise)
        rise = xp.where(rise < xp.inf, rise, _FACTOR**2)  # Beyond the edge of the domain.
        longer = _Bracket(xp.minimum(_FACTOR * b.trial, limit), b.trial, b.risen, b.rise)
        shorter = b.trial / xp.minimum(xp.sqrt(rise), _MOST_SHRINKAGE)
        found = trees.where(rise < _VISIBLE, longer, _Bracket(shorter, b.flat, b.trial, rise))
        return mesh.like(found, size)

    zero, first = xp.zeros_like(size), xp.minimum(xp.maximum(size, info.tiny), limit)
    start = mesh.like(_Bracket(first, zero, zero + xp.inf, zero), size)
    return form.while_loop(goes_on, advance, start)


def _rounding(samples: _Sample) -> jax.Array:
    """The greatest error of the trapezoidal rule that no monotone slope could explain.

    Only a piece with gentle slopes counts. On any other, the slope need not be monotone.
    """
    before, after = (_Sample(*(a[part] for a in samples)) for part in (slice(-1), slice(1, None)))
    step, change = after.moved - before.moved, after.rise - before.rise
    first, last = before.slope * step, after.slope * step
    error = xp.abs(change - (first + last) / 2)
    gentle = (xp.abs(first) + xp.abs(last) <= _STEEP) & xp.isfinite(error)
    return xp.max(xp.where(gentle & (error > xp.abs(last - first) / 2), error, 0), initial=0)


def survey(form: Form, problem: Problem, x: jax.Array, value: jax.Array, unit: jax.Array) -> Survey:
    """For a problem in one block with a box, at a point `x` inside that."""
    evaluate, box = evaluator(form, problem.function), problem.sides
    layout = problem.function.layout
    assert box is not None

    def towards(end: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        (number, room), index = end, xp.arange(len(x), dtype=xp.int32)
        k, sign = number // 2, xp.where(number % 2 == 0, -1, xp.ones_like(room))
        centre = blocks.row(x, k)

        def sample(distance: jax.Array) -> _Sample:
            (at,) = layout.round((box.clip(xp.where(index == k, centre + sign * distance, x)),))
            there, grad = evaluate(at)
            moved, slope = sign * (blocks.row(at, k) - centre), sign * blocks.row(grad, k)
            return _Sample(moved, (there - value) / unit, slope / unit)

        b = _bracket(form, sample, xp.where(centre == 0, 1, xp.abs(centre)), room)
        length = xp.where(b.risen < xp.inf, b.risen / xp.sqrt(b.rise), 0)
        # A rise that is steep at any distance is a jump, which the samples must span.
        span = xp.minimum(xp.where(b.rise > _STEEP, b.risen, length), room)
        shares = xp.arange(_PIECES + 1, dtype=x.dtype) / _PIECES
        return length, _rounding(form.map(sample, shares * span))

    usable = xp.isfinite(value) & (unit > 0)
    rooms = xp.where(usable, xp.stack([x - box.lower, box.upper - x], 1).ravel(), 0)
    lengths, roundings = form.map(towards, (xp.arange(len(rooms), dtype=xp.int32), rooms))
    return Survey(lengths, rooms, xp.max(roundings, initial=0) * xp.where(usable, unit, 0))
