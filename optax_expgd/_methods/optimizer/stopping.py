"""When the run of an optimizer that cannot judge itself has converged, and when it has stalled."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from optax_expgd._numerics import trees
from optax_expgd._verification.thresholds import cancellation

_PATIENCE = 200  # Fewest steps without a record before a run can count as stalled.
_IDLE_STEPS = 20  # How many of them must have been idle.
_ROUNDING = 8.0  # A change in value of this many units in the last place is no change.
_FLATTER = 0.7  # For `auto_expgd`, the factor by which the gradient norm must fall for a record.


class Iterate(NamedTuple):
    x: chex.ArrayTree
    value: jax.Array
    grad: chex.ArrayTree  # Projected.
    norm: jax.Array  # Of the gradient.
    x_norm: jax.Array

    @property
    def eps(self) -> float:
        """The machine epsilon that limits this problem."""
        return trees.resolution((self.x, self.value))

    @property
    def size(self) -> jax.Array:
        """The length over which a gradient is turned into a change in value."""
        return jnp.maximum(1, self.x_norm)


def default_tol(
    point: Iterate, start_scale: jax.Array, accuracy: Callable[[float], float] = cancellation
) -> jax.Array:
    """A gradient must be small beside both the first gradient and the current value.

    The first test follows the scale of the problem; the second keeps a huge first gradient from
    buying an early success. Multiplying by the size keeps a slope that flattens for ever, like
    that of -log(x), from passing.
    """
    scale = jnp.minimum(start_scale, jnp.maximum(1, jnp.abs(point.value)))
    return (accuracy(point.eps) * scale / point.size).astype(point.norm.dtype)


class Watch(NamedTuple):
    """Looks for a stall: a long wait for a record, over steps that rounding has swallowed."""

    least_norm: jax.Array
    last_length: jax.Array
    waited: jax.Array
    idle: jax.Array

    @classmethod
    def start(cls, point: Iterate) -> "Watch":
        count = jnp.zeros((), jnp.int32)
        return cls(point.norm, jnp.zeros_like(point.norm), count, count)

    def observe(
        self,
        old: Iterate,
        new: Iterate,
        lowest: jax.Array,
        length: jax.Array,
        noise: jax.Array | None,
    ) -> "Watch":
        """Takes note of an update of this length. `lowest` is the least value before it."""
        # The value is blurred by its own rounding and by that of x.
        blur = _ROUNDING * new.eps * (jnp.abs(new.value) + new.norm * new.x_norm)
        if noise is None:
            lower, flatter = new.value < lowest, new.norm < self.least_norm
        else:
            blur, length = jnp.maximum(blur, _ROUNDING * noise), self.last_length
            # This optimizer is never slow by choice, so creeping by last places is no progress.
            lower, flatter = new.value < lowest - blur, new.norm < _FLATTER * self.least_norm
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
