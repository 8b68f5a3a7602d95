"""Tells a rise of the loss from its noise. Changes are measured in standard errors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._jax.types import Number

WINDOW = 10  # The fewest steps that tell the noise well.
_RESPONSE = 5.0  # A change from the first windows that is no accident.
_LAG = 8  # Their mean follows the later ones, with a memory of this many windows.
_SLACK, _ALARM = 0.5, 2.0  # Rises add up, less the slack for each window, until the alarm.
_GRADUAL = 8.0  # Falls from the first windows add up likewise, and this total is a response too.
_BURST = 6.0  # Two losses in a row this many deviations too high.
_NOISELESS = 20.0  # While the loss falls this clearly, there is no need to slow down.


class Window(NamedTuple):
    """The latest losses."""

    size: jax.Array
    mean: jax.Array
    last: jax.Array
    jitter: jax.Array  # The 2-norm of successive differences, which a trend hardly inflates.


class Record(NamedTuple):
    """What the earlier windows have shown."""

    first: jax.Array  # The mean of the earliest, until the loss responds.
    level: jax.Array  # The mean since the loss last fell, or since a restart.
    weight: jax.Array  # The steps in `level`.
    noise: jax.Array  # The standard deviation of one loss.
    rises: jax.Array  # Their total. Until the loss responds, that of the falls.
    responded: jax.Array
    noiseless: jax.Array


def observe(window: Window, value: jax.Array) -> Window:
    """Adds a loss to the window."""
    size, first = window.size + 1, window.size == 0
    mean = jnp.where(first, value, window.mean + (value - window.mean) / size)
    jitter = jnp.where(first, 0, jnp.hypot(window.jitter, value - window.last))
    return Window(size, mean, value, jitter)


def deviation(window: Window) -> jax.Array:
    """The standard deviation of one loss."""
    return window.jitter / jnp.sqrt(2 * jnp.maximum(window.size - 1, 1))


def at_least_rounding(noise: jax.Array, value: jax.Array) -> jax.Array:
    """The noise of a loss, or the rounding of its `value` if that is larger."""
    return jnp.maximum(noise, jnp.finfo(value.dtype).eps * jnp.abs(value))


def is_opening(record: Record) -> jax.Array:
    """Whether the first window is still being filled."""
    return (record.weight == 0) & ~record.responded


def bursts(record: Record, previous: jax.Array, value: jax.Array) -> jax.Array:
    """Whether `value` and the loss before it are both far too high."""
    excess = jnp.minimum(value, previous) - record.level
    return record.responded & (excess > _BURST * at_least_rounding(record.noise, value))


def review(record: Record, window: Window, count: Number) -> tuple[Record, jax.Array]:
    """Takes in a full window, and says whether the loss has risen.

    Until it has responded, `count` is the number of windows, including this one.
    """
    info = jnp.finfo(window.mean.dtype)
    known, opening = record.weight > 0, is_opening(record)
    own = deviation(window)
    # Steps that are too long add noise, which must not excuse them. But a false alarm before the
    # loss has responded would end the fast growth, so until then the larger estimate counts.
    noise = jnp.where(
        record.responded, (3 * record.noise + own) / 4, jnp.maximum(record.noise, own)
    )

    def excess(mean: jax.Array, steps: Number) -> jax.Array:
        error = noise * jnp.sqrt(1 / window.size + 1 / jnp.maximum(steps, 1))
        return (window.mean - mean) / jnp.maximum(error, info.eps * jnp.abs(mean) + info.tiny)

    first = jnp.where(opening, window.mean, record.first)
    rise, drift = jnp.where(known, excess(record.level, record.weight), 0), excess(first, WINDOW)

    rises = jnp.maximum(record.rises + jnp.where(record.responded, rise, -drift) - _SLACK, 0)
    responds = ~record.responded & ((jnp.abs(drift) > _RESPONSE) | (rises > _GRADUAL))
    alarm = jnp.where(record.responded, rises > _ALARM, drift > _RESPONSE)
    weight = jnp.where(rise < -1, 0, record.weight) + window.size
    level = record.level + (window.mean - record.level) * (window.size / weight)
    record = Record(
        first=first + (window.mean - first) / jnp.clip(count, 1, _LAG),
        level=jnp.where(weight == window.size, window.mean, level),
        weight=jnp.where(alarm, 0, weight),
        noise=jnp.where(known, (record.noise + own) / 2, own),
        rises=jnp.where(alarm | responds, 0, rises),
        responded=record.responded | responds,
        noiseless=rise < -_NOISELESS,
    )
    return record, alarm
