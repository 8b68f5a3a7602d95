"""Needless failures and wrong successes of `minimize`, on well-posed models in float32.

Each model has 20 to 200 variables, and new data for every seed. Its least value comes from NumPy in
float64. A success is wrong if it leaves more than 1e-4 of the fall from the start to that value.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from tqdm import tqdm

from optax_expgd import minimize
from shared import report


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


def verdicts(name: str, size: int, seeds: int) -> list[str]:
    fun, draw = MODELS[name]
    drawn = [draw(np.random.default_rng([size, seed]), size) for seed in range(seeds)]
    solve = jax.vmap(lambda start, a, y: minimize(lambda x: fun(x, a, y, jnp), start))
    results = jax.device_get(jax.jit(solve)(*map(np.array, list(zip(*drawn, strict=True))[:3])))
    found = []
    for (start, a, y, best), x, success in zip(drawn, results.x, results.success, strict=True):
        first, last, least = (fun(p.astype(float), a, y, np) for p in (start, x, best))
        right = last - least <= 1e-4 * (first - least)
        found.append(("right" if right else "wrong") if success else "needless")
    return found


def main() -> None:
    options = report.options(__doc__, quick=True)
    rows = []
    for name in tqdm(["logistic"] if options.quick else MODELS):
        for size in [20] if options.quick else [20, 60, 80, 100, 200]:
            found = verdicts(name, size, 3 if options.quick else 50)
            counts = {kind: found.count(kind) for kind in ("right", "needless", "wrong")}
            rows.append({"model": name, "variables": size, **counts})
    report.table(rows)
    report.save_csv(rows, options.output / "plain_models.csv")


if __name__ == "__main__":
    main()
