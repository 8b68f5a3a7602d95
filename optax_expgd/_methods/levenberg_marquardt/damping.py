"""The rules for the damping.

With J the Jacobian of the residuals r, a step s minimizes |r + Js|² + λ·sᵀDs. The damping λ falls
after a step whose actual reduction of the cost is close to the predicted one. After a rejected
step it rises, by 2, 4, 8, … for such steps in a row (Nielsen, 1999). The diagonal D makes this
independent of units (Moré, 1978).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax.typing import DTypeLike

from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Number
from optax_expgd._linearization.interface import Linearization, equilibrated
from optax_expgd._numerics import blocks
from optax_expgd._numerics.box import Box
from optax_expgd._verification.thresholds import ROUNDING_MARGIN, half_digits, twice_the_digits

FIRST = 1e-2  # The damping of the first step.
_SUFFICIENT = 1e-4  # The least ratio of actual to predicted reduction for an accepted step...
_FAITHFUL = 0.4  # ...and for a bold one, which could land in another basin.
_BOLD = 0.3  # A long step is bold if it is predicted to gain this share of the cost.
_CONCAVE = 2  # Above this ratio the cost is concave along the step, as beside a saddle.
_FALL = 0.2  # The factor for the damping after a step with a ratio of about 1...
_FASTEST_FALL = 1e-3  # ...and of exactly 1, so that a linear model takes few steps.
_ACCURATE = 0.01  # The factor goes from the one to the other over this distance from 1.
_UNEVEN = 1e-3  # What a first step is disturbed by, over its typical entry.
_PATIENCE = 20  # The descent terminates after this many idle steps in a row...
_PATIENCE_IN_ROUNDING = 4  # ...or this many whose predicted reduction is mere rounding.
_IDLE_SHARE = 1e-3  # An idle step gains less than this share of one residual's part in the cost.


class Damping(NamedTuple):
    value: jax.Array
    rise: jax.Array  # The factor for it if the next trial is rejected.
    idle: jax.Array  # Steps in a row that have gained next to nothing.

    @property
    def has_risen(self) -> jax.Array:
        return self.rise > 2

    @property
    def has_stagnated(self) -> jax.Array:
        return self.idle >= _PATIENCE


def start(value: Number, dtype: DTypeLike) -> Damping:
    return Damping(xp.asarray(value, dtype), xp.full((), 2, dtype), xp.zeros((), xp.int32))


def cost_error(model: Linearization, eps: float) -> jax.Array:
    """A bound on the rounding error of the cost."""
    return ROUNDING_MARGIN * (eps * model.cost + xp.sqrt(model.cost) * xp.sqrt(model.rounding))


def reduction(old: Linearization, fall: jax.Array, slopes: jax.Array, eps: float) -> jax.Array:
    """The `fall` of the cost. Where rounding hides that, the trapezoid rule gives it from the sum
    of the `slopes` at both ends of the step.
    """
    return xp.where(xp.abs(fall) <= cost_error(old, eps), -slopes / 2, fall)


def is_acceptable(
    old: Linearization, actual: jax.Array, predicted: jax.Array, short: jax.Array
) -> jax.Array:
    least = xp.where(short | (predicted < _BOLD * old.cost), _SUFFICIENT, _FAITHFUL)
    return (predicted > 0) & (actual > least * predicted)


def _fall(ratio: jax.Array) -> jax.Array:
    """Nielsen's factor for the damping after an accepted step, with a lower floor near 1."""
    floor = xp.clip(_FALL * xp.abs(1 - ratio) / _ACCURATE, _FASTEST_FALL, _FALL)
    return xp.maximum(floor, 1 - (2 * xp.minimum(ratio, 1) - 1) ** 3)


def _idle_steps(
    damping: Damping, old: Linearization, gain: jax.Array, predicted: jax.Array, eps: float
) -> jax.Array:
    """A step is idle if its `gain` is below half the digits of the cost, and far below noise.

    The first steps away from a saddle gain as little, but they are never idle.
    """
    share = xp.minimum(half_digits(eps), _IDLE_SHARE / xp.maximum(old.points, 1).astype(gain.dtype))
    concave = gain > _CONCAVE * abs(predicted)
    idle = xp.where((gain <= share * old.cost) & ~concave, damping.idle + 1, 0)
    in_rounding = 2 * xp.abs(predicted) <= ROUNDING_MARGIN * old.rounding
    return xp.where(in_rounding, damping.idle + _PATIENCE // _PATIENCE_IN_ROUNDING, idle)


def update(
    damping: Damping,
    old: Linearization,
    accepted: jax.Array,
    actual: jax.Array,
    predicted: jax.Array,
    eps: float,
) -> Damping:
    """The damping after a step from the `old` model, given its reductions."""
    factor = xp.where(accepted, _fall(actual / predicted), damping.rise)
    return Damping(
        value=xp.clip(damping.value * factor, twice_the_digits(eps), 1 / twice_the_digits(eps)),
        rise=xp.where(accepted, 2, 2 * damping.rise),
        idle=_idle_steps(damping, old, xp.where(accepted, actual, predicted), predicted, eps),
    )


def weights(
    damping: Damping, model: Linearization, largest: jax.Array, scale: jax.Array, box: Box | None
) -> tuple[jax.Array, jax.Array]:
    """λ·D, where D comes from the `largest` norm of each column so far; and the free variables."""
    # A step as long as its variable weighs at least as much as the cost. Otherwise one with little
    # effect would be thrown far away.
    floor = xp.sqrt(model.cost) * model.jac_scale / xp.maximum(xp.abs(model.x), scale)
    weights = xp.square(xp.sqrt(damping.value) * xp.maximum(largest / model.column_norms, floor))
    free = (model.jac_scale > 0) & xp.isfinite(weights)
    if box is not None:
        free &= ~box.holds(model.x, model.grad)
    return xp.where(free, weights, 0), free


def unevenness(
    model: Linearization, step: jax.Array, weights: jax.Array, scale: jax.Array
) -> jax.Array:
    """What to add to a first step. From a symmetric start, exact steps may lead to a saddle."""
    typical = xp.sqrt(xp.abs(blocks.inner(model.grad, step)) / (1 + weights) / len(step))
    size = equilibrated(model, xp.maximum(xp.abs(model.x), scale))
    return _UNEVEN * xp.minimum(blocks.uneven((step,))[0] * typical, size)


def within(
    box: Box,
    model: Linearization,
    step: jax.Array,
    solve: Callable[[jax.Array, jax.Array], jax.Array],
) -> jax.Array:
    """Variables that `step` would carry past a bound stop on it, and the others are solved again.

    `solve` takes the marks of the former and their steps. Clip the new point to the box.
    """
    room = Box(*(equilibrated(model, side - model.x) for side in box))
    stopped = room.clip(step) != step
    again = solve(stopped, xp.where(stopped, room.clip(step), 0))
    return xp.where(stopped | ~xp.any(stopped), step, again)
