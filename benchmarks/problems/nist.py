"""Thirteen nonlinear regressions of NIST's Statistical Reference Datasets, with two starts each.

The data, the starts and the certified values in `nist_data.json` are NIST's.
"""

import itertools
import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp

Model = Callable[[jax.Array, jax.Array], jax.Array]


def _rational(degree: int) -> Model:
    def model(b: jax.Array, x: jax.Array) -> jax.Array:
        above = sum(b[k] * x**k for k in range(degree + 1))
        return above / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))

    return model


def _gauss(b: jax.Array, x: jax.Array) -> jax.Array:
    peaks = (b[k] * exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


_MODELS: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1": _gauss,
    "Kirby2": _rational(2),
    "Lanczos3": lambda b, x: sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Thurber": _rational(3),
}


# The orders and signs of the parameters that leave a model unchanged.
_TWINS = {
    "Eckerle4": [([0, 1, 2], [-1, -1, 1])],
    "Gauss1": [
        ([0, 1, *peaks], [1, 1, 1, 1, first, 1, 1, second])
        for peaks in ([2, 3, 4, 5, 6, 7], [5, 6, 7, 2, 3, 4])
        for first, second in itertools.product([1, -1], repeat=2)
    ],
    "Lanczos3": [
        ([k + i for k in terms for i in (0, 1)], [1] * 6)
        for terms in itertools.permutations([0, 2, 4])
    ],
    "MGH17": [([0, 2, 1, 4, 3], [1] * 5)],
}


class Regression(NamedTuple):
    model: Model
    twins: list[tuple[list[int], list[int]]]
    starts: np.ndarray
    certified: np.ndarray
    std: np.ndarray  # The certified standard deviations.
    rss: float  # The certified sum of squares.
    x: np.ndarray
    y: np.ndarray

    def residuals(self, b: jax.Array) -> jax.Array:
        # Copies, since JAX keeps a NumPy array in the precision of any trace of it still alive.
        return self.model(b, jnp.asarray(self.x.copy())) - self.y.copy()

    def random_starts(self, count: int) -> np.ndarray:
        """NIST's two starts in turn, with each entry off by a factor of about e^0.3."""
        shape = count, len(self.certified)
        return np.resize(self.starts, shape) * np.random.default_rng(0).lognormal(0, 0.3, shape)

    def matched(self, b: jax.Array) -> tuple[np.ndarray, np.ndarray]:
        """`b` as the twin that NIST certifies, if the model has twins; and where each entry was."""
        twins = [(np.array(order), np.array(signs)) for order, signs in self.twins]
        twins.append((np.arange(len(b)), 1))
        return min(
            ((np.asarray(b)[order] * signs, order) for order, signs in twins),
            key=lambda twin: np.abs(twin[0] / self.certified - 1).max(),
        )

    def loss(self, b: jax.Array) -> jax.Array:
        return jnp.sum(self.residuals(b) ** 2)


_DATA = json.loads(Path(__file__).with_name("nist_data.json").read_text("utf-8"))
REGRESSIONS = {
    name: Regression(
        model,
        _TWINS.get(name, []),
        **{key: np.array(value)[()] for key, value in _DATA[name].items()},
    )
    for name, model in _MODELS.items()
}
