"""Keeps rare outliers, such as a batch with a corrupt label, out of what the rule learns.

A spike is a loss far above its window, or an update far longer than any before it. The rule leaves
such a step out, unless spikes have become frequent: then they are the noise, or a new level.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._jax.types import Flag
from optax_expgd._optimizers.minibatch import losses
from optax_expgd._optimizers.minibatch.losses import Record, Window

HEIGHT = 8.0  # Of a spike: in standard deviations of a loss, or over the longest update.
_MEMORY, _FREQUENT = 8, 4  # With so many spikes in so many steps, the next is not left out.
_PAIR = 0.75  # The history 0.11 in binary.


class Screened(NamedTuple):
    window: Window  # The losses before this one.
    previous: jax.Array  # The last loss; infinite if it was a spike.
    left_out: jax.Array
    recent: jax.Array  # How many of the last steps were spikes.
    history: jax.Array  # A binary fraction, whose kth digit is 1 if the kth last step was a spike.


def _is_above(value: jax.Array, centre: jax.Array, noise: jax.Array) -> jax.Array:
    return value - centre > HEIGHT * losses.at_least_rounding(noise, value)


def screen(
    window: Window, history: jax.Array, record: Record, value: jax.Array, too_long: Flag
) -> Screened:
    """Judges the loss of a step."""
    size = window.size
    digits = (history * 2**_MEMORY).astype(jnp.int32)
    recent = jax.lax.population_count(digits)
    rare = recent < _FREQUENT

    # The first two losses had no noise to be measured against, so the third judges them.
    opening = losses.is_opening(record)
    low, high = (window.mean + sign * window.jitter / 2 for sign in (-1, 1))
    late = opening & (size == 2) & _is_above(high, jnp.maximum(low, value), jnp.abs(value - low))
    window = window._replace(size=jnp.where(late & rare, 0, size))

    noise = jnp.maximum(record.noise, jnp.where(size > 1, losses.deviation(window), 0))
    spike = too_long | (~opening | (size > 1)) & _is_above(value, window.mean, noise)
    previous = jnp.where(history >= 0.5, jnp.inf, window.last)
    digits = (digits + jnp.where(spike | late, 2**_MEMORY, 0)) // 2
    return Screened(window, previous, spike & rare, recent, digits.astype(size.dtype) / 2**_MEMORY)


def with_burst(history: jax.Array, burst: jax.Array) -> jax.Array:
    """Both losses of a burst go into the history as spikes."""
    return jnp.where(burst, _PAIR + history % (1 - _PAIR), history)


def ends_in_a_pair(history: jax.Array) -> jax.Array:
    """Whether the last two steps were spikes."""
    return history >= _PAIR
