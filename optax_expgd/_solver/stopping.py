"""When a run has converged, and when it has stalled."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_expgd._numerics import curvature, trees
from optax_expgd._numerics.norm import safe_norm
from optax_expgd._numerics.objective import Objective
from optax_expgd._optimizers.auto import AutoExpGDState
from optax_expgd._solver.step import Point

_PATIENCE = 200  # Fewest steps without a record before a run can count as stalled.
_IDLE_STEPS = 20  # How many of them must have been idle.
_ROUNDING = 8.0  # A change in value of this many units in the last place is no change.
_NEWTON_PRODUCTS = 200


def resolution(point: Point) -> float:
    """The machine epsilon that limits this problem."""
    return trees.resolution((point.x, point.value))


def size(point: Point) -> jax.Array:
    """The length over which a gradient is turned into a change in value."""
    return jnp.maximum(1, point.x_norm)


def default_tol(point: Point, start_scale: jax.Array) -> jax.Array:
    """A gradient must be small beside both the first gradient and the current value.

    The first test follows the scale of the problem; the second keeps a huge first gradient from
    buying an early success. Multiplying by the size keeps a slope that flattens for ever, like
    that of -log(x), from passing.
    """
    scale = jnp.minimum(start_scale, jnp.maximum(1, jnp.abs(point.value)))
    return (resolution(point) ** (2 / 3) * scale / size(point)).astype(point.norm.dtype)


def good_enough(
    objective: Objective, point: Point, start_scale: jax.Array, stalled: jax.Array
) -> jax.Array:
    """Whether a run that stalled has half the digits, by its gradient or by Newton's method.

    The default tolerance can lie below the rounding of the gradient: a little if the problem is
    stiff, and far after a warm start.
    """
    relaxed = default_tol(point, start_scale) * resolution(point) ** (1 / 2 - 2 / 3)
    return stalled & ((point.norm <= relaxed) | _newton_agrees(objective, point, stalled))


def _newton_agrees(objective: Objective, point: Point, wanted: jax.Array) -> jax.Array:
    fun, x = curvature.realify(objective.value, point.x)
    try:
        grad, product = curvature.linearize(fun, x)
        step = curvature.newton_step(grad, product, jnp.where(wanted, _NEWTON_PRODUCTS, 0))
    except (ValueError, TypeError, NotImplementedError):
        return jnp.zeros((), bool)  # There is no second derivative, so the stall stands.
    return safe_norm(step) <= resolution(point) ** 0.5 * size(point)


class Watch(NamedTuple):
    """Looks for a stall: a long wait for a record, over steps that rounding has swallowed."""

    least_norm: jax.Array
    last_length: jax.Array
    waited: jax.Array
    idle: jax.Array

    @classmethod
    def start(cls, point: Point) -> "Watch":
        count = jnp.zeros((), jnp.int32)
        return cls(point.norm, jnp.zeros_like(point.norm), count, count)

    def observe(
        self, old: Point, new: Point, lowest: jax.Array, updates: optax.Updates, state: Any
    ) -> "Watch":
        """Takes note of a step. `lowest` is the least value before it."""
        # The value is blurred by its own rounding and by that of x.
        blur = _ROUNDING * resolution(new) * (jnp.abs(new.value) + new.norm * new.x_norm)
        length = self.last_length
        if autos := trees.find(AutoExpGDState, state):
            blur = jnp.maximum(blur, _ROUNDING * autos[0].noise)
            # This optimizer is never slow by choice, so creeping by last places is no progress.
            lower, flatter = new.value < lowest - blur, new.norm < 0.7 * self.least_norm
        else:
            lower, flatter = new.value < lowest, new.norm < self.least_norm
            length = safe_norm(updates).astype(length.dtype)
        # Small steps well above the lowest value are the way back from an overshoot: not idle.
        idle = (new.value - lowest <= blur) | ((new.value == old.value) & (new.norm == old.norm))
        # An update that is still growing from a tiny learning rate has yet to have its say.
        idle &= ~(length > self.last_length)
        return Watch(
            jnp.where(flatter, new.norm, self.least_norm),
            length,
            jnp.where(lower | flatter, 0, self.waited + 1),
            jnp.where(lower | flatter, 0, self.idle + idle),
        )

    def stalled(self, nit: jax.Array) -> jax.Array:
        # A problem that has needed many steps also has long gaps between its records.
        return (self.idle >= _IDLE_STEPS) & (self.waited >= jnp.maximum(_PATIENCE, nit // 2))
