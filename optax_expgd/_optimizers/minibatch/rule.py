"""The scale of `minibatch_expgd`: how it grows, and what a restart does to it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_expgd._numerics import trees
from optax_expgd._optimizers.minibatch import budget, losses, saved, spikes

# Growth and cuts are of the logarithm of the scale.
_FAST = 0.04  # Growth per step until the loss responds, and back from a dip.
_SLOW = 0.02  # Growth per step from then on...
_HALVED = 500  # ...which has halved after this many steps, or after half of a longer budget.
_WARM_UP = 400  # Growth sets in over this many steps, in case the rate is right already.
_CUT, _BUDGET_CUT = 0.5, 0.2  # What a restart takes off for good; less if a decay is to come.
_DIP, _DEEP_DIP = 1.0, 3.0  # What it takes off for the moment; more after a burst.
_DAMPING, _LEAST_PACE = 0.25, 0.1  # What a restart does to all later growth, and the limit to that.
_WINDOW_SHARE = 50  # A window has a fiftieth of the steps so far, if that is more than the least.
_LIMIT = 50.0  # Keeps the scale finite where the loss never responds.


class MinibatchExpGDState(NamedTuple):
    """State of `minibatch_expgd`: that of the base optimizer, and scalars that are always finite.

    With `total_steps` it also holds one copy of the parameters.

    Attributes:
        scale: What the last update of the base optimizer was multiplied by.
        restarts: How many there have been (int32).
        inner_state: The state of the base optimizer.
    """

    scale: jax.Array
    restarts: jax.Array
    inner_state: optax.OptState
    ceiling: jax.Array  # The logarithm of the scale, but for the dip and the decay.
    dip: jax.Array
    pace: jax.Array
    warmth: budget.Budget | jax.Array  # Read this field and `window` through `saved.py`.
    age: jax.Array  # Steps since the loss responded.
    window: losses.Window
    record: losses.Record


def init(dtype: jnp.dtype) -> MinibatchExpGDState:
    """The scalars of a fresh state."""
    zero, one, no = jnp.zeros((), dtype), jnp.ones((), dtype), jnp.zeros((), bool)
    window, record = losses.Window(*[zero] * 4), losses.Record(zero, zero, zero, zero, zero, no, no)
    count = jnp.zeros((), jnp.int32)
    return MinibatchExpGDState(one, count, None, zero, zero, one, zero, zero, window, record)


@jax.jit  # One call and not a hundred outside `jit`.
def advance(
    state: MinibatchExpGDState, value: jax.Array, step: budget.Step | None
) -> MinibatchExpGDState:
    """Takes in the loss of one step. `step` is None if there is no budget."""
    window, history = saved.window_and_spikes(state)
    too_long = step is not None and budget.is_spike(saved.budget(state), step)
    seen = spikes.screen(window, history, state.record, value, too_long)
    window = trees.where(seen.left_out, seen.window, losses.observe(seen.window, value))
    full = ~seen.left_out & (window.size >= jnp.maximum(losses.WINDOW, state.age / _WINDOW_SHARE))
    count = 1 if step is not None else (saved.warm_up(state) * _WARM_UP + 1) / losses.WINDOW
    record, alarm = losses.review(state.record, window, count)
    advanced: budget.Budget | jax.Array
    if step is None:
        record = trees.where(full, record, state.record)
        slow = state.pace * _SLOW / (1 + state.age / _HALVED)
        growth, cut = saved.warm_up(state) * jnp.where(record.responded, slow, _FAST), _CUT
        growth = jnp.where(seen.left_out, 0, growth)
        advanced = jnp.minimum(saved.warm_up(state) + 1 / _WARM_UP, 1)
    else:
        # The whole search is the first window.
        searching = ~state.record.responded
        promise = jnp.exp(state.ceiling - state.dip) * step.promise
        found, leap = budget.search(saved.budget(state), seen, value, promise)
        full = jnp.where(searching, found, full)
        record = trees.where(full, record._replace(responded=full), state.record)
        advanced, gated, ramp = budget.steer(saved.budget(state), step)
        slow = state.pace * gated / (1 + state.age / jnp.maximum(_HALVED, step.total / 2))
        growth, cut = jnp.where(seen.left_out, 0, slow - ramp), _BUDGET_CUT
        growth = jnp.where(searching, leap, growth)
        advanced = advanced._replace(promise=jnp.nan_to_num(promise * jnp.exp(growth)))

    # An unstable optimizer can wreck the parameters within a window, so a burst does not wait. But
    # two bad batches look the same, so nothing lasts until a third loss has confirmed it.
    burst = losses.bursts(state.record, seen.previous, value)
    confirmed = burst & spikes.ends_in_a_pair(history)
    fresh = state.dip < _DEEP_DIP - _DIP
    restart = full & alarm | burst & ~confirmed & fresh
    alarm = full & alarm | confirmed & fresh
    dip = jnp.maximum(state.dip - _FAST, jnp.where(confirmed, _DEEP_DIP, jnp.where(alarm, _DIP, 0)))
    window = window._replace(size=jnp.where(full, 0, window.size))
    state = saved.with_window(state, window, spikes.with_burst(seen.history, burst))
    state = saved.with_progress(state, trees.where(seen.left_out, saved.progress(state), advanced))
    return state._replace(
        restarts=jnp.where(restart, optax.safe_increment(state.restarts), state.restarts),
        ceiling=jnp.clip(state.ceiling + growth - jnp.where(alarm, cut, 0), -_LIMIT, _LIMIT),
        dip=dip,
        pace=jnp.where(alarm, jnp.maximum(_DAMPING * state.pace, _LEAST_PACE), state.pace),
        age=jnp.where(
            record.responded & ~record.noiseless & ~seen.left_out, state.age + 1, state.age
        ),
        record=record,
    )


def scale(state: MinibatchExpGDState) -> jax.Array:
    """The scale, but for the decay. It dips for as long as a burst awaits its third loss."""
    _, history = saved.window_and_spikes(state)
    waiting = state.record.responded & spikes.ends_in_a_pair(history)
    return jnp.exp(state.ceiling - jnp.where(waiting, _DEEP_DIP, state.dip))


def skip(state: MinibatchExpGDState) -> MinibatchExpGDState:
    """After a step that is not finite. One bad batch says nothing about the ceiling."""
    return state._replace(
        dip=jnp.full_like(state.dip, _DIP), restarts=optax.safe_increment(state.restarts)
    )
