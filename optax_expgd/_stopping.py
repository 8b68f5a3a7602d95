"""When a run has converged, and when it has stalled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd import _curvature, _tree
from optax_expgd._objective import Objective
from optax_expgd._step import Point

_PATIENCE = 100  # Fewest steps without a record before a run can count as stalled.
_IDLE_STEPS = 20  # How many of them must have been idle.
_ROUNDING = 8.0  # A change in value of this many units in the last place is no change.
_NEWTON_PRODUCTS = 200


def resolution(point: Point) -> float:
    """The machine epsilon that limits this problem."""
    return _tree.resolution((point.x, point.value))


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


def at_minimum(objective: Objective, point: Point, wanted: jax.Array) -> jax.Array:
    """Whether Newton's method finds `point` right to half the digits. False unless `wanted`.

    The default tolerance can lie below the rounding of the gradient, as after a warm start.
    """
    fun, x = _curvature.flatten(objective.value, point.x)
    try:
        grad, product = _curvature.linearize(fun, x)
    except (ValueError, TypeError, NotImplementedError):
        return jnp.zeros((), bool)  # There is no second derivative, so the stall stands.
    # A zero gradient ends the solve at once.
    step = _curvature.newton_step(jnp.where(wanted, grad, 0), product, _NEWTON_PRODUCTS)
    downhill = jnp.sum(grad / point.norm * step) < 0
    return downhill & (_tree.norm(step) <= resolution(point) ** 0.5 * size(point))


class Watch(NamedTuple):
    """Looks for a stall: a long wait for a record, over steps that no longer change the value."""

    least_norm: jax.Array
    waited: jax.Array
    idle: jax.Array

    @classmethod
    def start(cls, point: Point) -> "Watch":
        return cls(point.norm, jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))

    def observe(self, old: Point, new: Point, lowest: jax.Array, growing: jax.Array) -> "Watch":
        """Takes note of a step. `lowest` says that it set a record for the value."""
        record = lowest | (new.norm < self.least_norm)
        # The value is blurred by its own rounding and by that of x.
        blur = _ROUNDING * resolution(new) * (jnp.abs(new.value) + new.norm * new.x_norm)
        # An update that is still growing from a tiny learning rate has yet to have its say.
        idle = (jnp.abs(new.value - old.value) <= blur) & ~growing
        return Watch(
            jnp.minimum(self.least_norm, new.norm),
            jnp.where(record, 0, self.waited + 1),
            jnp.where(record, 0, self.idle + idle),
        )

    def stalled(self, nit: jax.Array) -> jax.Array:
        # A problem that has needed many steps also has long gaps between its records.
        return (self.idle >= _IDLE_STEPS) & (self.waited >= jnp.maximum(_PATIENCE, nit // 4))
