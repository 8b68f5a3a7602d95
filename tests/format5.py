"""The problems whose runs are saved in `fixtures/runs_v5.*`. Never change them.

The others are in `format3` and `format4`.
"""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from optax_expgd import least_squares, minimize, multistart
from tests import format3

CIRCLE = NonlinearConstraint(lambda x: x @ x, 1, 1)
APART = [CIRCLE, LinearConstraint([1, 0], 2, np.inf)]  # No point satisfies both.
AT_TIME_0 = NonlinearConstraint(lambda p: p["height"] + p["floor"], 3.4, 3.4)
RANGE = (1.0, 20.0)


def slope(x):
    """On the unit circle, its minimum is -5 at (-0.6, -0.8)."""
    return 3 * x[0] + 4 * x[1]


def wave(rate):
    """The best of its minima is near 7."""
    return jnp.sin(rate * format3.T) - np.sin(7 * format3.T) - 0.05 * np.sin(37 * format3.T)


def fit_wave(start):
    return least_squares(wave, start, bounds=RANGE)


def minimize_wave(start):
    return minimize(lambda rate: jnp.sum(wave(rate) ** 2) / 2, start, bounds=RANGE)


def search(solve):
    return multistart(solve, 1.0, RANGE)
