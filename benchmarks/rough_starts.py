"""How often a fit from a rough start reaches the best minimum, beside SciPy's two methods."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from tqdm import tqdm

from benchmarks.harness import report
from benchmarks.problems.rough_problems import CURVES, Curve, draw
from optax_expgd import least_squares

_REACHED = 1e-3  # The most by which a cost may exceed the one that is found from the true values.


@np.errstate(all="ignore")
def _scipy(curve: Curve, method: str, start: np.ndarray, t: np.ndarray, y: np.ndarray) -> float:
    return scipy.optimize.least_squares(
        lambda p: curve.model(p, t, np) - y, start, method=method
    ).cost


def percentages(curve: Curve, seeds: int) -> dict[str, float]:
    cases = [draw(curve, np.random.default_rng(seed)) for seed in range(seeds)]
    truths, *problems = map(np.array, zip(*cases, strict=True))
    best = list(map(functools.partial(_scipy, curve, "lm"), truths, *problems[1:]))
    costs = {}

    def fit(start: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
        found = least_squares(lambda p: curve.model(p, t, jnp) - y, start)
        return jnp.where(found.success, found.cost, jnp.inf)

    for bits in 32, 64:
        with jax.enable_x64(bits == 64):
            costs[f"float{bits}"] = np.array(jax.jit(jax.vmap(fit))(*map(np.copy, problems)))
    for method in "lm", "trf":
        costs[f"SciPy {method}"] = list(map(functools.partial(_scipy, curve, method), *problems))
    return {name: 100 * np.mean(np.divide(c, best) <= 1 + _REACHED) for name, c in costs.items()}


def main() -> None:
    options = report.options(__doc__, quick=True)
    names = ["wave of a known frequency"] if options.quick else CURVES
    rows = [
        {"model": n} | percentages(CURVES[n], 20 if options.quick else 400) for n in tqdm(names)
    ]
    means = {key: np.mean([row[key] for row in rows]) for key in list(rows[0])[1:]}
    report.table([*rows, {"model": "all"} | means])
    report.save_csv(rows, options.output / "rough_starts.csv")


if __name__ == "__main__":
    main()
