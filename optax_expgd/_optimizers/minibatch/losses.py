"""Tells a rise of the loss from its noise. Changes are measured in standard errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

WINDOW = 10  # The fewest steps that tell the noise well.
_RESPONSE = 5.0  # A change from the first windows that is no accident.
_SLACK, _ALARM = 0.5, 2.0  # Rises add up, less the slack for each window, until the alarm.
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
    rises: jax.Array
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


def bursts(record: Record, window: Window, value: jax.Array) -> jax.Array:
    """Whether `value` and the loss before it are both far too high."""
    excess = jnp.minimum(value, window.last) - record.level
    rounding = jnp.finfo(value.dtype).eps * jnp.abs(value)
    return record.responded & (excess > _BURST * jnp.maximum(record.noise, rounding))


def review(record: Record, window: Window) -> tuple[Record, jax.Array]:
    """Takes in a full window, and says whether the loss has risen."""
    info = jnp.finfo(window.mean.dtype)
    known, opening = record.weight > 0, (record.weight == 0) & ~record.responded
    own = deviation(window)
    # Steps that are too long add noise, which must not excuse them. But a false alarm before the
    # loss has responded would end the fast growth, so until then the larger estimate counts.
    noise = jnp.where(
        record.responded, (3 * record.noise + own) / 4, jnp.maximum(record.noise, own)
    )

    def excess(mean: jax.Array, steps: Any) -> jax.Array:
        error = noise * jnp.sqrt(1 / window.size + 1 / jnp.maximum(steps, 1))
        return (window.mean - mean) / jnp.maximum(error, info.eps * jnp.abs(mean) + info.tiny)

    first = jnp.where(opening, window.mean, record.first)
    rise, drift = jnp.where(known, excess(record.level, record.weight), 0), excess(first, WINDOW)

    rises = jnp.where(record.responded, jnp.maximum(record.rises + rise - _SLACK, 0), 0)
    alarm = jnp.where(record.responded, rises > _ALARM, drift > _RESPONSE)
    weight = jnp.where(rise < -1, 0, record.weight) + window.size
    level = record.level + (window.mean - record.level) * (window.size / weight)
    record = Record(
        first=first + (window.mean - first) / 8,  # One unlucky window must not mislead for long.
        level=jnp.where(weight == window.size, window.mean, level),
        weight=jnp.where(alarm, 0, weight),
        noise=jnp.where(known, (record.noise + own) / 2, own),
        rises=jnp.where(alarm, 0, rises),
        responded=record.responded | (jnp.abs(drift) > _RESPONSE),
        noiseless=rise < -_NOISELESS,
    )
    return record, alarm
