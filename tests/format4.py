"""The problems whose runs are saved in `fixtures/runs_v4.*`. Never change them.

The others are in `format3`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_expgd import minibatch_expgd
from tests import format3

KNOWN = np.arange(25) % 6 != 2
OUTLIERS = np.where(np.arange(25) % 10 == 4, 3.0, 0.0)
ROBUST = {"loss": "cauchy", "f_scale": 0.1}
STEPS = 400
OPTIMIZERS = {
    "budget": minibatch_expgd(optax.adam(1e-8), total_steps=STEPS),
    "open": minibatch_expgd(optax.adam(1e-3)),
}
# The optimizer of each saved state, and the steps that it has taken.
TRAINING = {
    "listening": ("budget", 3),
    "searching": ("budget", 15),
    "growing": ("budget", 100),
    "decaying": ("budget", 300),
    "no_budget": ("open", 200),
}
BATCHES = np.array([2.0, -1.0, 0.5]) + np.sin(np.arange(1000 * 8 * 3.0) ** 2).reshape(1000, 8, 3)


def with_gaps(p):
    return jnp.where(KNOWN, format3.decay(p), 0)


def with_outliers(p):
    return format3.decay(p) - OUTLIERS


def untrained(optimizer):
    return {"params": jnp.zeros(3), "state": optimizer.init(jnp.zeros(3))}


def train(optimizer, run, batches):
    """Estimates the mean of the batches."""

    def step(run, batch):
        value, grad = jax.value_and_grad(lambda x: jnp.mean((x - batch) ** 2))(run["params"])
        updates, state = optimizer.update(grad, run["state"], value=value)
        return {"params": optax.apply_updates(run["params"], updates), "state": state}, None

    return jax.lax.scan(step, run, batches)[0]
