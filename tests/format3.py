"""The problems whose runs are saved in `fixtures/runs_v3.*`. Never change them."""

import jax.numpy as jnp
import numpy as np

T = np.linspace(0, 4, 25)
Y = 3 * np.exp(-0.7 * T) + 0.5 + 0.05 * np.sin(37 * T)
START = {"height": 1.0, "rate": 1.0, "floor": 0.0}
FIXED_FLOOR = (
    {"height": None, "rate": None, "floor": 0.5},
    {"height": None, "rate": None, "floor": 0.5},
)
SIZES = {"dense": 3, "limited": 70}
STAGES = ["descending", "probing", "nudging", "polishing", "finished"]


def trough(x):
    """Its minimum is at 1 in every variable. The first two are so correlated as to be perturbed."""
    weights = jnp.linspace(1.0, 10.0, x.size)
    return 1 + jnp.sum(weights * (jnp.exp(x - 1) - x)) + 300 * (x[0] - x[1]) ** 2


def decay(p):
    return p["height"] * jnp.exp(-p["rate"] * T) + p["floor"] - Y


def decay_for_scipy(t, floor, height, rate):
    return height * np.exp(-rate * t) + floor


def likelihood(p):
    return jnp.sum((decay(p) / 0.05) ** 2) / 2


def kink(x):
    return jnp.sum(jnp.abs(x - 0.3) + 0.1 * x)


def plateau(x):
    return 1 + jnp.sum(jnp.exp(x))
