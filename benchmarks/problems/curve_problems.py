"""Batches of noisy curves, each with its own parameters, and one rough start for all of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

NOISE = 0.05


class Curve(NamedTuple):
    model: Callable[..., Any]
    start: list[float]
    points: int

    def residuals(self, p: jax.Array, data: jax.Array) -> jax.Array:
        return self.model(p, np.linspace(0, 10, self.points)) - data

    def loss(self, p: jax.Array, data: jax.Array) -> jax.Array:
        return jnp.sum(self.residuals(p, data) ** 2) / 2

    def data(self, count: int) -> np.ndarray:
        """Curves whose parameters lie within 15% of the start."""
        rng = np.random.default_rng(0)
        truths = self.start * rng.uniform(0.85, 1.15, (count, len(self.start)))
        clean = jax.vmap(self.residuals, (0, None))(truths, 0.0)
        return np.asarray(clean) + NOISE * rng.normal(size=clean.shape)


def _peak(height: Any, centre: Any, width: Any, t: Any) -> jax.Array:
    return height * jnp.exp(-(((t - centre) / width) ** 2) / 2)


CURVES = {
    "decay": Curve(lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2], [5, 0.5, 1], 32),
    "peak": Curve(lambda p, t: _peak(*p[:3], t) + p[3] + p[4] * t, [5, 5, 1, 1, 0.2], 64),
    "two peaks": Curve(
        lambda p, t: _peak(*p[:3], t) + _peak(*p[3:6], t) + p[6] + p[7] * t,
        [5, 2.5, 0.8, 3, 6.5, 1.2, 1, 0.2],
        100,
    ),
}
