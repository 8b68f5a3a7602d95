"""Time for 1,000 portfolios of 20 assets, each with its own cap on risk, beside loops over SciPy.

SciPy's methods get exact derivatives in NumPy. A portfolio is solved if it meets the constraints to
1e-6, and its return is within 1e-5 of that from SLSQP at a tight tolerance.
"""

import functools
import importlib.util
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

from benchmarks.harness import report, timing
from benchmarks.problems.portfolios import ASSETS, COVARIANCE, RETURNS, START, caps
from optax_expgd import minimize

BUDGET = LinearConstraint(np.ones(ASSETS), 1, 1)


def ours(cap: jax.Array) -> jax.Array:
    risk = NonlinearConstraint(lambda w: w @ COVARIANCE @ w, -np.inf, cap**2)
    return minimize(lambda w: -RETURNS @ w, START, bounds=(0, 1), constraints=[BUDGET, risk]).x


def by_slsqp_jax(cap: jax.Array) -> jax.Array:
    import optimistix
    import slsqp_jax

    solver = slsqp_jax.SLSQP(
        eq_constraint_fn=lambda w, cap: (w.sum() - 1)[None],
        n_eq_constraints=1,
        ineq_constraint_fn=lambda w, cap: (cap**2 - w @ COVARIANCE @ w)[None],
        n_ineq_constraints=1,
        bounds=np.tile([0.0, 1.0], (ASSETS, 1)),
    )
    fun, start = lambda w, cap: (-RETURNS @ w, None), jnp.asarray(START)
    return optimistix.minimise(fun, solver, start, cap, has_aux=True, throw=False).value


def by_slsqp(cap: float, **options: Any) -> np.ndarray:
    ones = np.ones(ASSETS)
    budget = {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": lambda w: ones}
    risk = {"type": "ineq", "fun": lambda w: cap**2 - w @ COVARIANCE @ w}
    constraints = [budget, risk | {"jac": lambda w: -2 * COVARIANCE @ w}]
    return _by_scipy("SLSQP", constraints=constraints, options=options)


def by_trust_constr(cap: float) -> np.ndarray:
    derivatives = lambda w: 2 * COVARIANCE @ w, lambda w, weights: 2 * weights[0] * COVARIANCE
    risk = NonlinearConstraint(lambda w: w @ COVARIANCE @ w, -np.inf, cap**2, *derivatives)
    return _by_scipy("trust-constr", constraints=[BUDGET, risk], hess=lambda w: 0 * COVARIANCE)


def _by_scipy(method: str, **options: Any) -> np.ndarray:
    options |= {"jac": lambda w: -RETURNS, "bounds": scipy.optimize.Bounds(0, 1)}
    return scipy.optimize.minimize(lambda w: -RETURNS @ w, START, method=method, **options).x


def share_solved(weights: Any, limits: np.ndarray, best: np.ndarray) -> float:
    w = np.asarray(weights)
    risks = np.sqrt(np.sum(w @ COVARIANCE * w, 1))
    violation = np.max([abs(w.sum(1) - 1), -w.min(1), risks / limits - 1], 0)
    return np.mean((violation <= 1e-6) & (w @ RETURNS >= (1 - 1e-5) * best))


def main() -> None:
    options = report.options(__doc__, quick=True)
    jax.config.update("jax_enable_x64", True)
    timing.describe_machine()
    limits = caps(4 if options.quick else 1000)
    best = np.array([by_slsqp(cap, ftol=1e-14) for cap in limits]) @ RETURNS

    def loop(solve: Any, every: int = 1) -> tuple[Any, int, float]:
        return lambda: [solve(cap) for cap in limits[::every]], every, 0

    def compiled(solve: Any, every: int = 1) -> tuple[Any, int, float]:
        program, seconds = timing.compile_timed(solve, limits[::every])
        return functools.partial(program, limits[::every]), every, seconds

    # The slow peers solve a sample.
    methods = {
        "minimize": compiled(jax.vmap(ours)),
        "SLSQP": loop(by_slsqp),
        "SLSQP, ftol=1e-10": loop(functools.partial(by_slsqp, ftol=1e-10)),
        "trust-constr": loop(by_trust_constr, 20),
    }
    if not options.quick and importlib.util.find_spec("slsqp_jax"):
        methods["slsqp-jax, vmap"] = compiled(jax.vmap(by_slsqp_jax), 20)
        methods["slsqp-jax, lax.map"] = compiled(functools.partial(jax.lax.map, by_slsqp_jax), 20)
    calls = {name: method[0] for name, method in methods.items()}
    seconds = timing.interleaved(calls, 1 if options.quick else 5)
    rows = [
        {
            "method": name,
            "solved": share_solved(call(), limits[::every], best[::every]),
            "ms a portfolio": 1e3 * seconds[name] / len(limits[::every]),
            "compile, s": compiling,
        }
        for name, (call, every, compiling) in methods.items()
    ]
    rows = [row | {"over ours": row["ms a portfolio"] / rows[0]["ms a portfolio"]} for row in rows]
    report.table(rows)
    report.save_csv(rows, options.output / "portfolios.csv")


if __name__ == "__main__":
    main()
