"""The rules that the ordinary and the careful Levenberg-Marquardt method share.

With J the Jacobian of the residuals r, a step s minimizes |r + Js|² + λ·sᵀDs. The damping λ falls
after a step that gains what this model predicted. A step that gains nothing is undone, and λ rises
by 2, 4, 8, … for such steps in a row (Nielsen, 1999). The diagonal D makes this independent of
units (Moré, 1978).

Steps and gradients here are balanced: written in variables for which every column of J has length
1. `jac_scale` is the change of each variable that is 1 in those.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax

from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks
from optax_expgd._numerics.box import Box

FIRST = 1e-3
_FALL = 0.2  # The damping falls by this factor after a good step, or more if the model was exact.
_CAUTION = 300.0  # The weight, over the cost, of a step as long as the variable itself.
PATIENCE = 20  # Steps that gain less than half the digits of the cost...
_SLIGHT = 1e-3  # ...and less than this share of one residual's part in it.
_UNEVEN = 1e-3  # The perturbation of a first step, over its typical entry.
PERTURBATION = 1e-2  # That of a point, over a variable or the change that would double the cost.


class Model(Protocol):
    """The residuals and their Jacobian at a point."""

    @property
    def x(self) -> jax.Array: ...
    @property
    def column_norms(self) -> jax.Array: ...  # Of the columns.
    @property
    def jac_scale(self) -> jax.Array: ...
    @property
    def cost(self) -> jax.Array: ...
    @property
    def grad(self) -> jax.Array: ...
    @property
    def rounding(self) -> jax.Array: ...  # The sum of squares that the last places of `x` give.
    @property
    def points(self) -> jax.Array: ...


class Damping(NamedTuple):
    value: jax.Array
    rise: jax.Array  # The factor for it if the next trial fails.
    idle: jax.Array  # Steps in a row that have gained next to nothing.


def start(value: Any, dtype: Any) -> Damping:
    return Damping(xp.asarray(value, dtype), xp.full((), 2, dtype), xp.zeros((), xp.int32))


def equilibrated(model: Model, change: jax.Array) -> jax.Array:
    return xp.where(model.jac_scale > 0, change / model.jac_scale, 0)


def cost_error(model: Model, eps: float) -> jax.Array:
    """A bound on the rounding error of the cost."""
    return 4 * (eps * model.cost + xp.sqrt(model.cost) * xp.sqrt(model.rounding))


def reduction(old: Model, fall: jax.Array, slopes: jax.Array, eps: float) -> jax.Array:
    """The `fall` of the cost; or where rounding hides that, the one that the mean slope gives."""
    return xp.where(xp.abs(fall) <= cost_error(old, eps), -slopes / 2, fall)


def is_good(gain: jax.Array, predicted: jax.Array, ratio: jax.Array) -> jax.Array:
    """Whether to accept a step, given the ratio of its actual to its predicted reduction."""
    return (predicted > 0) & (ratio > xp.where(gain > 0, 1e-4, 0.5))


def update(
    damping: Damping, old: Model, good: Any, gain: Any, predicted: Any, ratio: Any, eps: float
) -> Damping:
    """The damping after a step from the `old` model."""
    fall = xp.clip(20 * xp.abs(1 - ratio), 1e-3, _FALL)
    fall = xp.maximum(fall, 1 - (2 * xp.minimum(ratio, 1) - 1) ** 3)
    slight = xp.minimum(eps**0.5, _SLIGHT / xp.maximum(old.points, 1).astype(gain.dtype))
    idle = xp.where(xp.where(good, gain, predicted) <= slight * old.cost, damping.idle + 1, 0)
    rounded = xp.abs(predicted) <= 2 * old.rounding
    return Damping(
        value=xp.clip(damping.value * xp.where(good, fall, damping.rise), eps**2, 1 / eps**2),
        rise=xp.where(good, 2, 2 * damping.rise),
        idle=xp.where(rounded, damping.idle + PATIENCE // 4, idle),
    )


def weights(damping: Damping, model: Model, largest: jax.Array, size: jax.Array) -> jax.Array:
    """λ·D, where D has the `largest` length that each column has had."""
    # A variable with little effect is damped by its size, or one step would throw it far away.
    cautious = xp.sqrt(_CAUTION * model.cost) * model.jac_scale / size
    return xp.square(xp.sqrt(damping.value) * xp.maximum(largest / model.column_norms, cautious))


def unevenness(model: Model, step: jax.Array, weights: jax.Array, size: jax.Array) -> jax.Array:
    """What to add to a first step, to break any symmetry that would hold the run on a saddle."""
    typical = xp.sqrt(xp.abs(blocks.dot((model.grad,), (step,))) / (1 + weights) / len(step))
    return _UNEVEN * xp.minimum(blocks.uneven((step,))[0] * typical, equilibrated(model, size))


def within(
    box: Box, model: Model, step: jax.Array, solve: Callable[[jax.Array, jax.Array], jax.Array]
) -> jax.Array:
    """Variables that `step` would carry past a bound stop on it, and the others are solved again.

    `solve` takes the marks of the former and their steps. Clip the new point to the box.
    """
    room = Box(*(equilibrated(model, side - model.x) for side in box))
    stopped = room.clip(step) != step
    again = solve(stopped, xp.where(stopped, room.clip(step), 0))
    return xp.where(stopped | ~xp.any(stopped), step, again)
