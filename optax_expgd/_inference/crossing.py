"""Finds how far from the minimum a profile reaches its threshold.

A rise is measured in thresholds, so the end is where it is 1. Its root is nearly linear in the
distance, and secant steps on that converge at once. They grow by no more than a factor, and stay
between the farthest point inside and the nearest that was outside or failed. A solve from far away
may have gone astray, so that nearest point stands only if a solve from right beside it agrees.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._inference.intervals import End
from optax_expgd._jax.types import Flag
from optax_expgd._verification.thresholds import digits

RUNNING = -1
_TOLERANCE = 1e-3  # Of the rise and of the distance. One more secant step follows.
_GROWTH = 4.0  # The most that the distance grows in one step.
_LEAST_ADVANCE = 0.1  # Of the bracket, after a trial that has landed far outside.
_FAR_DIGITS = 0.3  # A profile that is flat after this share of all orders of magnitude never ends.
_MOST_TRIALS = 100


class Bracketing(NamedTuple):
    trial: jax.Array  # The next distance; at the end, the answer.
    inner: jax.Array
    inner_rise: jax.Array
    outer: jax.Array
    last: jax.Array  # The latest distance with a known rise.
    last_rise: jax.Array
    trials: jax.Array
    end: jax.Array


class Lengths(NamedTuple):
    room: jax.Array  # The distance to the bound.
    size: jax.Array  # Of the variable.
    guess: jax.Array  # The distance that the curvature predicts.
    rounding: jax.Array  # Of a rise.
    eps: float


def begin(scales: Lengths) -> Bracketing:
    zero = jnp.zeros_like(scales.room)
    trial = jnp.minimum(jnp.maximum(scales.guess, scales.eps * scales.size), scales.room)
    end = jnp.where(scales.room > 0, jnp.int32(RUNNING), jnp.int32(End.BOUND))
    return Bracketing(trial, zero, zero, zero + jnp.inf, zero, zero, jnp.int32(0), end)


def observe(
    s: Bracketing, scales: Lengths, distance: jax.Array, rise: jax.Array, solved: Flag
) -> Bracketing:
    """Takes in the trial, which was at `distance` once rounded.

    Even a failed solve shows that a point is inside, if its value is low enough.
    """
    tolerance, inside = _TOLERANCE + scales.rounding, rise < 1
    known = inside | solved & jnp.isfinite(rise)
    root, last_root = (jnp.sqrt(jnp.maximum(r, 0)) for r in (rise, s.last_rise))
    secant = distance + (1 - root) * ((distance - s.last) / (root - last_root))
    inner, inner_rise = jnp.where(inside, s.trial, s.inner), jnp.where(inside, rise, s.inner_rise)
    outer = jnp.where(inside, jnp.where(s.trial < s.outer, s.outer, jnp.inf), s.trial)

    limit = jnp.minimum(_GROWTH * inner, scales.room)
    ahead = jnp.where(secant > inner, jnp.minimum(secant, limit), limit)
    # From far outside, the secant would land right beside the inner point, time after time.
    least = inner + (outer - inner) * jnp.where(rise > _GROWTH**2, _LEAST_ADVANCE, 0)
    halved = jnp.where(inner > 0, (inner + outer) / 2, outer / _GROWTH)
    between = jnp.where(
        known & (secant > inner) & (secant < outer), jnp.maximum(secant, least), halved
    )
    closed = outer - inner <= _TOLERANCE * inner + 2 * scales.eps * scales.size
    trial = jnp.where(outer == jnp.inf, ahead, jnp.where(closed, outer, between))

    hit = solved & (jnp.abs(rise - 1) <= tolerance)
    far = inner >= digits(scales.eps, -_FAR_DIGITS) * jnp.maximum(scales.size, scales.guess)
    flat = far & (rise - s.inner_rise <= tolerance) & (s.trial > 2 * s.inner)
    free = inside & (flat | (s.trial >= scales.room))
    end = jnp.int32(RUNNING)
    for applies, code in [
        (s.trials >= _MOST_TRIALS, End.FAILED),
        (~inside & closed, jnp.where(known, End.FOUND, End.FAILED)),
        (hit, End.FOUND),
        (free, jnp.where(scales.room < jnp.inf, End.BOUND, End.NEVER)),
    ]:
        end = jnp.where(applies, jnp.int32(code), end)
    near = jnp.abs(secant - distance) <= 4 * tolerance * distance + 2 * scales.eps * scales.size
    answer = jnp.where(near, secant, distance)
    return Bracketing(
        trial=jnp.where(end == RUNNING, trial, answer),
        inner=inner,
        inner_rise=inner_rise,
        outer=outer,
        last=jnp.where(known, distance, s.last),
        last_rise=jnp.where(known, rise, s.last_rise),
        trials=s.trials + 1,
        end=end,
    )
