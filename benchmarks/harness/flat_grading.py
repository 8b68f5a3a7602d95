"""Solves the families that are flat to rounding, and grades each verdict.

Where there is no minimum, any success is wrong. At a singular minimum, a failure is needless; and a
success is wrong if SciPy, in float64, can lower it by over 1e-4 of the fall from the start.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks.problems import flat_problems, flat_trials
from benchmarks.problems.flat_problems import Case, Family
from optax_expgd import least_squares, minimize

NO_MINIMUM = flat_problems.NO_MINIMUM | flat_trials.NO_MINIMUM
FAMILIES = NO_MINIMUM | flat_problems.SINGULAR | flat_trials.SINGULAR


def _solver(family: Family, case: Case) -> Callable[..., tuple[jax.Array, jax.Array]]:
    solver = least_squares if np.ndim(family.fun(*case, np)) else minimize

    def solve(start: jax.Array, a: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        bounds = None if family.lower is None else (family.lower, None)
        found = solver(lambda x, a, y: family.fun(x, a, y, jnp), start, (a, y), bounds=bounds)
        return found.x, found.success

    return solve


@np.errstate(all="ignore")
def _is_minimum(family: Family, case: Case, x: np.ndarray) -> bool:
    def value(x: np.ndarray) -> float:
        out = family.fun(x, *case[1:], np)
        return float(out @ out if np.ndim(out) else out)

    bounds = [(family.lower, None)] * len(x)
    least = scipy.optimize.minimize(value, x, method="L-BFGS-B", bounds=bounds).fun
    return bool(value(x) - least <= 1e-4 * (value(case[0]) - least))


def verdicts(name: str, seeds: int, plain: bool) -> list[str]:
    """Under `jit`, or in `plain` calls."""
    family = FAMILIES[name]
    cases = [family.draw(np.random.default_rng(seed)) for seed in range(seeds)]
    solve = _solver(family, cases[0]) if plain else jax.jit(_solver(family, cases[0]))

    def verdict(case: Case) -> str:
        x, success = solve(*case)
        if name in NO_MINIMUM:
            return "wrong" if success else "right"
        if not success:
            return "needless"
        return "right" if _is_minimum(family, case, np.asarray(x, float)) else "wrong"

    return list(map(verdict, cases))
