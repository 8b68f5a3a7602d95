"""Finds where the value first changes along a line, and how. All here is scalar.

The line runs from the candidate at t = 1 to its end at t = 0. The search goes out until the value
has clearly changed, and then comes back by Newton's method on that change r. Each of its steps is
the *length* r/r', which tells two kinds of rise apart:

- If r is a power p of the distance from some edge, the length shrinks by 1/p of each step. The
  function is then truly level beyond that edge, or has a minimum there.
- If r is the *tail* of an exponential or of an inverse power, the length does not shrink. The slope
  then goes on where rounding hides it.
"""

import enum
from typing import NamedTuple

import jax

from optax_expgd._jax.arrays import first_that_applies, xp
from optax_expgd._jax.types import Flag, Number
from optax_expgd._numerics import trees
from optax_expgd._verification.thresholds import flat_rise, half_digits, height

_POWER = 0.22  # The least 1/p that counts as a power. It lets a fourth power pass.
# The way out ends at a rise of this share of the height, and of this many visible amounts.
_CLEAR_SHARE, _CLEAR = 1e-3, 30
_DEPTH = 1e-6  # The way back ends at this share of that rise, unless rounding ends it sooner.
_LAST_STEP = 8  # A step of Newton's lowers the change by less than this factor.
_LOW, _LOW_SHARE = 30, 1e-4  # For `Scale.low`: times a flat rise, and the share of the height.
# Two readings must differ by this in the logarithm, and their slopes must explain that so well.
_APART, _MISFIT = 0.4, 0.15
_TAIL_STEPS = 3  # Where a weak hinge takes over from a steep one, two steps may look like a tail.
_LONG_TAIL = 20  # No sum of hinges looks like one for this many.
_MOST_READINGS, _MOST_FAILURES = 64, 24
_CLOSED = 100  # The way back ends when t is known to this many roundings.


class Onset(enum.IntEnum):
    LEVEL = 0  # No change has been seen that the slopes confirm.
    POWER = 1
    TAIL = 2
    FALL = 3


class Scale(NamedTuple):
    """The sizes that a change of the value is compared with."""

    height: jax.Array  # Of the value; or of its decrease, if the value has vanished. It may be 0.
    negligible: jax.Array  # A fall below this is no reason to refuse a minimum.
    low: jax.Array  # From afar, a sum of many hinges looks like a tail. Below this it does not.

    @classmethod
    def of(cls, value: jax.Array, decrease: jax.Array, eps: float) -> "Scale":
        size = height(value, decrease, eps)
        low = xp.maximum(_LOW * flat_rise(value, 0.0, 0.0, eps), _LOW_SHARE * size)
        return cls(size, half_digits(eps) * size, low)


class Reading(NamedTuple):
    t: jax.Array
    change: jax.Array  # Of the value, from that at the candidate.
    slope: jax.Array  # Its derivative, away from the candidate.
    visible: jax.Array  # A change below this may be rounding.
    known: jax.Array  # Whether the point is finite, feasible and on the floor.

    @property
    def length(self) -> jax.Array:
        return self.change / self.slope


class Sweep(NamedTuple):
    t: jax.Array  # Where to read next.
    least: jax.Array  # Where the way out ends. If that is 0, it goes there in one step.
    last: jax.Array  # Of the last known reading.
    level: jax.Array  # The farthest t at which the value is known not to have changed.
    changed: Reading  # On the way back, the nearest at which it has. It is not `known` before.
    depth: jax.Array
    step: jax.Array  # The `Onset` that the last step has shown.
    agreeing: jax.Array  # How many in a row have shown that.
    onset: jax.Array
    readings: jax.Array
    failures: jax.Array
    done: jax.Array


def begin(least: Number, like: jax.Array) -> Sweep:
    one, zero, no = xp.ones_like(like), xp.zeros_like(like), xp.zeros((), bool)
    first, none = xp.where(least > 0, one / 2, zero), Reading(zero, zero, one, zero, no)
    counts = xp.int32(Onset.LEVEL), xp.int32(0), xp.int32(Onset.LEVEL), xp.int32(0), xp.int32(0)
    return Sweep(first, least * one, one, one, none, zero, *counts, no)


def _least_change(new: Reading, depth: jax.Array, scale: Scale) -> jax.Array:
    return xp.maximum(new.visible, xp.where(new.change < 0, scale.negligible, depth))


def _going_out(line: Sweep, new: Reading, scale: Scale, easy: Flag) -> Sweep:
    """Each step that needed no return to the floor doubles the exponent of the next."""
    at_end = (new.t <= line.least) | (line.least == 0)
    clear = xp.maximum(_CLEAR * new.visible, _CLEAR_SHARE * scale.height)
    clear = xp.where(at_end, _LAST_STEP * new.visible, clear)
    fallen = -new.change > _least_change(new, line.depth, scale)
    turns = new.known & ((new.change > clear) | fallen)
    t = new.t * xp.where(easy, xp.square(new.t / line.last), xp.maximum(new.t / line.last, 0.5))
    size = xp.abs(new.change)
    return line._replace(
        t=xp.where(new.known, xp.maximum(t, line.least), (line.last + new.t) / 2),
        level=xp.where(new.known & (size <= new.visible), new.t, line.level),
        changed=new._replace(known=turns),
        depth=_DEPTH * xp.where(scale.height > 0, xp.minimum(size, scale.height), size),
        done=new.known & at_end & ~turns,
    )


def _classify(old: Reading, new: Reading) -> jax.Array:
    """Between the two, the length is taken to be linear in t. `LEVEL` if the values deny that."""
    step, fall = new.t - old.t, old.change / new.change
    # That of the lengths. XLA would turn their quotient into products, which leave the range.
    ratio = fall * (new.slope / old.slope)
    mean = xp.where(xp.abs(ratio - 1) > _MISFIT, (ratio - 1) / xp.log(ratio), (ratio + 1) / 2)
    seen, expected = xp.log(fall), step / (mean * new.length)
    confirmed = (seen > _APART) & (xp.abs(expected - seen) <= _MISFIT * seen)
    return first_that_applies(
        (~confirmed, Onset.LEVEL),
        (new.change < 0, Onset.FALL),
        (old.length - new.length < _POWER * step, Onset.TAIL),
        otherwise=Onset.POWER,
    )


def _coming_back(line: Sweep, new: Reading, scale: Scale) -> Sweep:
    """Some steps in a row must agree on a rise, and the nearest of such runs decides."""
    old = line.changed
    changed = new.known & (xp.abs(new.change) > _least_change(new, line.depth, scale))
    step = xp.where(changed, _classify(old, new), line.step)
    agreeing = xp.where(step == line.step, line.agreeing + xp.int32(changed), xp.int32(1))
    needed = xp.where(step == Onset.TAIL, _TAIL_STEPS, xp.where(step == Onset.POWER, 2, 1))
    onset = xp.where((step != Onset.LEVEL) & (agreeing >= needed), step, line.onset)
    # Far from the candidate, a function may be all rounding, and still look like a power.
    onset = xp.where((step == Onset.LEVEL) & (onset == Onset.POWER), step, onset)
    at_bottom = xp.abs(old.change) <= _LAST_STEP * _least_change(old, line.depth, scale)
    first_power = new.known & ~changed & at_bottom & (onset == Onset.LEVEL) & (step == Onset.POWER)
    low = (new.change <= scale.low) | (agreeing >= _LONG_TAIL)
    low_tail = changed & (step == Onset.TAIL) & (onset == step) & low
    in_noise = changed & (xp.abs(new.change) >= xp.abs(old.change)) & (onset != Onset.LEVEL)
    return line._replace(
        level=xp.where(changed | ~new.known, line.level, new.t),
        changed=trees.where(changed, new, old),
        step=step,
        agreeing=agreeing,
        onset=xp.where(first_power, step, onset),
        done=new.known & ~changed & at_bottom | low_tail | in_noise,
    )


def advance(line: Sweep, new: Reading, scale: Scale, easy: Flag) -> Sweep:
    """Takes in the reading at `line.t`."""
    after = trees.where(
        line.changed.known, _coming_back(line, new, scale), _going_out(line, new, scale, easy)
    )
    near, far = after.level, after.changed
    newton = far.t + far.length
    back = xp.where((far.t < newton) & (newton < near), newton, (far.t + near) / 2)
    back = xp.where(new.known, back, (far.t + new.t) / 2)
    failures, readings = line.failures + xp.int32(~new.known), line.readings + xp.int32(1)
    spent = (readings >= _MOST_READINGS) | (failures >= _MOST_FAILURES)
    spent |= far.known & (back - far.t <= _CLOSED * xp.finfo(back.dtype).eps * back)
    unsure = spent & ~after.done & (far.change > scale.low)
    return after._replace(
        t=xp.where(far.known, back, after.t),
        last=xp.where(new.known, new.t, line.last),
        onset=xp.where(unsure, xp.int32(Onset.LEVEL), after.onset),
        readings=readings,
        failures=failures,
        done=after.done | spent,
    )
