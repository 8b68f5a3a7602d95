"""Well-posed models of any size, with new data for every seed, and minima from NumPy in float64."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special


class Model(NamedTuple):
    fun: Callable[..., Any]  # Of the variables, two arrays of data and an array module.
    draw: Callable[[np.random.Generator, int], Any]  # The start, the data and the minimum.


def _regression(mean: Any, weight: Any, sample: Any) -> Callable[..., Any]:
    """A linear model with a ridge, on columns of lognormal scales."""

    def draw(rng: np.random.Generator, size: int) -> Any:
        features, scales = rng.normal(size=(4 * size, size)), rng.lognormal(size=size)
        y = sample(rng, mean(features @ rng.normal(size=size) / np.sqrt(size))).astype(float)
        a, w = features * scales, np.zeros(size)
        for _ in range(30):
            m = mean(a @ w)
            step = np.linalg.solve(a.T * weight(m) @ a + np.eye(size), a.T @ (m - y) + w)
            w -= step / max(1, abs(a @ step).max())
        return np.zeros(size), a, y, w

    return draw


def _symmetric(rng: np.random.Generator, size: int) -> Any:
    matrix = rng.normal(size=(size, size))
    matrix += matrix.T
    return rng.normal(size=size), matrix, np.zeros(1), np.linalg.eigh(matrix)[1][:, 0]


def _low_rank(rng: np.random.Generator, size: int) -> Any:
    matrix = np.outer(*rng.normal(size=(2, size // 2))) + 0.3 * rng.normal(size=(size // 2,) * 2)
    left, values, right = np.linalg.svd(matrix)
    return rng.normal(size=size), matrix, np.zeros(1), np.r_[values[0] * left[:, 0], right[0]]


MODELS = {
    "logistic": Model(
        lambda w, a, y, xp: xp.sum(xp.logaddexp(0, a @ w) - y * (a @ w)) + w @ w / 2,
        _regression(
            scipy.special.expit, lambda m: m * (1 - m), lambda rng, m: rng.random(len(m)) < m
        ),
    ),
    "Poisson": Model(
        lambda w, a, y, xp: xp.sum(xp.exp(a @ w) - y * (a @ w)) + w @ w / 2,
        _regression(np.exp, np.positive, lambda rng, m: rng.poisson(m)),
    ),
    "Rayleigh quotient": Model(lambda x, a, _, xp: x @ a @ x / (x @ x), _symmetric),
    "factorization": Model(
        lambda x, a, _, xp: xp.sum((xp.outer(x[: len(a)], x[len(a) :]) - a) ** 2), _low_rank
    ),
}
