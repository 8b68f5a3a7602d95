"""How often `multistart` finds the best minimum, beside random starts and SciPy's global methods.

All methods keep to the same box, and have their defaults. SciPy's evaluate the function with NumPy.
`basinhopping` learns the box from its local method, L-BFGS-B, which also gets JAX's gradient.
"""

import functools
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from tqdm import tqdm

from benchmarks.harness import report, timing
from benchmarks.problems.global_problems import Problem, problems
from optax_expgd import least_squares, minimize, multistart

Search = Callable[[int], Any]  # From a seed to a point.


def _start(problem: Problem, seed: int, *count: int) -> np.ndarray:
    size = (*count, len(problem.lower))
    return np.random.default_rng(seed).uniform(problem.lower, problem.upper, size)


def _solve(problem: Problem, start: jax.Array) -> Any:
    solver = least_squares if problem.is_fit else minimize
    return solver(lambda x: problem.fun(x, jnp), start, bounds=(problem.lower, problem.upper))


def by_multistart(problem: Problem) -> Search:
    def search(seed: int) -> jax.Array:
        solve, ranges = functools.partial(_solve, problem), (problem.lower, problem.upper)
        return multistart(solve, _start(problem, seed), ranges, key=jax.random.key(seed)).best.x

    return search


def in_float32(problem: Problem) -> Search:
    def search(seed: int) -> jax.Array:
        jax.config.update("jax_enable_x64", False)
        try:
            return by_multistart(problem)(seed)
        finally:
            jax.config.update("jax_enable_x64", True)

    return search


def by_random_starts(problem: Problem) -> Search:
    @jax.jit
    def best(starts: jax.Array) -> jax.Array:
        runs = jax.vmap(functools.partial(_solve, problem))(starts)
        return runs.x[jnp.nanargmin(runs.cost if problem.is_fit else runs.fun)]

    return lambda seed: best(_start(problem, seed, 50))


def _in_box(method: Callable[..., Any], problem: Problem) -> Search:
    box = scipy.optimize.Bounds(problem.lower, problem.upper)
    return lambda seed: method(problem.value, box, rng=seed).x


def by_basinhopping(problem: Problem) -> Search:
    both = jax.jit(jax.value_and_grad(lambda x: problem.value(x, jnp)))
    box = scipy.optimize.Bounds(problem.lower, problem.upper)
    local = {"method": "L-BFGS-B", "jac": True, "bounds": box}

    def search(seed: int) -> np.ndarray:
        fun, start = lambda x: tuple(map(np.asarray, both(x))), _start(problem, seed)
        return scipy.optimize.basinhopping(fun, start, minimizer_kwargs=local, rng=seed).x

    return search


METHODS = {
    "multistart": by_multistart,
    "multistart, float32": in_float32,
    "50 starts": by_random_starts,
    "differential_evolution": functools.partial(_in_box, scipy.optimize.differential_evolution),
    "dual_annealing": functools.partial(_in_box, scipy.optimize.dual_annealing),
    "basinhopping": by_basinhopping,
}


def measure(problem: Problem, method: str, seeds: int) -> dict[str, Any]:
    search, seconds, found = METHODS[method](problem), [], []
    for seed in range(seeds):
        began = time.process_time()
        x = np.asarray(search(seed))
        seconds.append(time.process_time() - began)
        found.append(problem.is_best(x))
    return {
        "problem": problem.name,
        "method": method,
        "found": statistics.mean(found),
        "first, s": seconds[0],
        "later, s": statistics.median(seconds[1:]),
    }


def main() -> None:
    options = report.options(__doc__, quick=True)
    jax.config.update("jax_enable_x64", True)
    timing.describe_machine()
    cases = [(p, method) for p in problems()[: 1 if options.quick else None] for method in METHODS]
    rows = [measure(*case, seeds=2 if options.quick else 20) for case in tqdm(cases)]
    report.table(rows)
    report.save_csv(rows, options.output / "multistart.csv")

    def overall(method: str) -> dict[str, Any]:
        own = [row for row in rows if row["method"] == method]
        times = {k: statistics.geometric_mean(r[k] for r in own) for k in ["first, s", "later, s"]}
        return {"method": method, "found": statistics.mean(row["found"] for row in own), **times}

    print("Over all problems, with geometric means of the times:")
    report.table(list(map(overall, METHODS)))


if __name__ == "__main__":
    main()
