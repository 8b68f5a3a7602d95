"""Saved files fix the fields of the `Minima`, so the commonest cause of failure has none.

If the last place of the list is empty, its entry of `accuracy` holds that as a negative number.
"""

import jax
import jax.numpy as jnp
import numpy as np


def with_cause(accuracy: jax.Array, counts: jax.Array, causes: jax.Array) -> jax.Array:
    """`causes` says how many runs have failed for each."""
    code = (-1 - causes.argmax()).astype(accuracy.dtype)
    return accuracy.at[-1].set(jnp.where(causes.any() & (counts[-1] == 0), code, accuracy[-1]))


def cause(accuracy: jax.Array) -> np.ndarray:
    """It is -1 if none is known."""
    return (-1 - np.minimum(np.asarray(accuracy)[..., -1], 0)).astype(int)
