"""Two fields of the state hold more than their names say.

Flax would not restore a saved state into a class with more fields.
"""

from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp

from optax_expgd._optimizers.minibatch.budget import Budget
from optax_expgd._optimizers.minibatch.losses import Window

if TYPE_CHECKING:
    from optax_expgd._optimizers.minibatch.rule import MinibatchExpGDState


def progress(state: "MinibatchExpGDState") -> Budget | jax.Array:
    """With `total_steps`, the `Budget`. Without, the share of the warm-up that has passed."""
    return state.warmth


def budget(state: "MinibatchExpGDState") -> Budget:
    return cast(Budget, state.warmth)


def warm_up(state: "MinibatchExpGDState") -> jax.Array:
    return cast(jax.Array, state.warmth)


def with_progress(
    state: "MinibatchExpGDState", progress: Budget | jax.Array
) -> "MinibatchExpGDState":
    return state._replace(warmth=progress)


def window_and_spikes(state: "MinibatchExpGDState") -> tuple[Window, jax.Array]:
    """The history of the spikes is a number below 1, and is saved as a fraction of the size."""
    size = jnp.floor(state.window.size)
    return state.window._replace(size=size), state.window.size - size


def with_window(
    state: "MinibatchExpGDState", window: Window, spikes: jax.Array
) -> "MinibatchExpGDState":
    return state._replace(window=window._replace(size=window.size + spikes))
