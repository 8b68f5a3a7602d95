"""The paper's experiments, for the scripts that draw them and the tests that hold them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.problems import functions
from optax_expgd import Trajectory, expgd, trajectory

TAU, STEPS = 1e-3, 12_000  # On Rosenbrock.
GROWTH_RATES = np.array([0, 0.01, 0.05, 0.1, 0.2])  # 0 is plain descent.
R = 0.02  # In one dimension.


@jax.jit
def descend(growth_rate: float, starts: jax.Array) -> Trajectory:
    optimizer = expgd(TAU, growth_rate)
    return jax.vmap(lambda x0: trajectory(functions.rosenbrock, x0, optimizer, STEPS))(starts)


def iterates(optimizer: optax.GradientTransformation, steps: int) -> jax.Array:
    runs = jax.vmap(lambda x0: trajectory(functions.rosenbrock, x0, optimizer, steps))
    return runs(functions.circle(1)).iterates


def sweep(fun: Callable[[jax.Array], jax.Array], tau: float) -> Trajectory:
    """100 steps for each growth rate (first axis) and start (second axis)."""

    def starts(r: jax.Array) -> Trajectory:
        return jax.vmap(lambda x0: trajectory(fun, x0, expgd(tau, r), 100))(functions.circle(10))

    return jax.vmap(starts)(GROWTH_RATES)


def softplus_errors(runs: Trajectory) -> np.ndarray:
    """The distance of the worst start from the minimum, by growth rate and step."""
    return np.linalg.norm(runs.iterates - functions.SOFTPLUS_MINIMUM, axis=-1).max(axis=1)


def cycle_rate(tau: jax.Array) -> jax.Array:
    """The rate over the first cycle, which every later cycle repeats."""
    run = trajectory(lambda x: x**2 / 2, 1.0, expgd(tau, R), 500)
    length = run.restarts.argmax()
    return -jnp.log(abs(run.iterates[length])) / length
