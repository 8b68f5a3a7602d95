"""The functions and starts of the paper, and the rate of a run."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

SOFTPLUS_MINIMUM = -4.6651204124055425  # In each coordinate: the root of sigmoid(x) + x/500.


def rosenbrock(p: jax.Array) -> jax.Array:
    """The paper's form, with its minimum at 0 and Hessian eigenvalues 200 and 2 there."""
    x, y = p
    return x**2 + 100 * (y - x**2) ** 2


def softplus(p: jax.Array) -> jax.Array:
    x, y = p
    return jax.nn.softplus(x) + jax.nn.softplus(y) + (x**2 + y**2) / 1000


def himmelblau(p: jax.Array) -> jax.Array:
    x, y = p
    return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2


def quadratic(x: jax.Array, eigenvalues: Sequence[float] | jax.Array) -> jax.Array:
    return jnp.sum(jnp.asarray(eigenvalues) * x**2) / 2


def circle(radius: float, count: int = 50) -> np.ndarray:
    """Evenly spaced starts."""
    angles = 2 * np.pi * np.arange(1, count + 1) / count
    return radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)


def log_distance(iterates: jax.Array) -> np.ndarray:
    """log|x| along the last axis, without the underflow of squaring."""
    with np.errstate(divide="ignore"):
        return np.log(np.hypot.reduce(np.asarray(iterates), axis=-1, initial=0))


def measured_rate(iterates: jax.Array, skip: int) -> np.ndarray:
    """The slope of -log|xₙ| from step `skip` on, by least squares, for each run."""
    logs = log_distance(iterates)[..., skip:]
    return -np.polyfit(np.arange(logs.shape[-1]), logs.T, 1)[0]
