"""Time for 1,000 portfolios of 20 assets, each with its own cap on risk, beside loops over SciPy.

SciPy's methods get exact derivatives written in NumPy, unless a row says otherwise. The error of a
portfolio is the most by which it violates a constraint, or by which its return falls short of that
from SLSQP at a tight tolerance, both relatively. It is solved if that is at most 1e-6.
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


def variance(w: Any) -> Any:
    return w @ COVARIANCE @ w


# The objective, and the two constraints without the cap; and their gradients.
FUNCTIONS = [lambda w: -RETURNS @ w, lambda w: w.sum() - 1, lambda w: -variance(w)]
BY_HAND = [lambda w: -RETURNS, np.ones_like, lambda w: -2 * COVARIANCE @ w]


def ours(cap: jax.Array) -> jax.Array:
    risk = NonlinearConstraint(variance, -np.inf, cap**2)
    return minimize(FUNCTIONS[0], START, bounds=(0, 1), constraints=[BUDGET, risk]).x


def by_slsqp_jax(cap: jax.Array) -> jax.Array:
    import optimistix
    import slsqp_jax

    solver = slsqp_jax.SLSQP(
        eq_constraint_fn=lambda w, cap: (w.sum() - 1)[None],
        n_eq_constraints=1,
        ineq_constraint_fn=lambda w, cap: (cap**2 - variance(w))[None],
        n_ineq_constraints=1,
        bounds=np.tile([0.0, 1.0], (ASSETS, 1)),
    )
    fun, start = lambda w, cap: (-RETURNS @ w, None), jnp.asarray(START)
    return optimistix.minimise(fun, solver, start, cap, has_aux=True, throw=False).value


def by_slsqp(cap: float, slopes: Any = BY_HAND, **options: Any) -> np.ndarray:
    budget = {"type": "eq", "fun": FUNCTIONS[1], "jac": slopes[1]}
    risk = {"type": "ineq", "fun": lambda w: cap**2 + FUNCTIONS[2](w), "jac": slopes[2]}
    return _by_scipy("SLSQP", jac=slopes[0], constraints=[budget, risk], options=options)


def by_trust_constr(cap: float) -> np.ndarray:
    derivatives = lambda w: 2 * COVARIANCE @ w, lambda w, weights: 2 * weights[0] * COVARIANCE
    risk = NonlinearConstraint(variance, -np.inf, cap**2, *derivatives)
    options = {"jac": BY_HAND[0], "hess": lambda w: 0 * COVARIANCE}
    return _by_scipy("trust-constr", constraints=[BUDGET, risk], **options)


def _by_scipy(method: str, **options: Any) -> np.ndarray:
    bounds = scipy.optimize.Bounds(0, 1)
    return scipy.optimize.minimize(FUNCTIONS[0], START, method=method, bounds=bounds, **options).x


def accuracy(weights: Any, limits: np.ndarray, best: np.ndarray) -> dict[str, float]:
    w = np.asarray(weights)
    risks = np.sqrt(np.sum(w @ COVARIANCE * w, 1))
    errors = np.max([abs(w.sum(1) - 1), -w.min(1), risks / limits - 1, 1 - w @ RETURNS / best], 0)
    return {"solved": np.mean(errors <= 1e-6), "worst error": errors.max()}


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

    by_jax = [jax.jit(jax.grad(fun)) for fun in FUNCTIONS]
    by_jax = [lambda w, slope=slope: np.array(slope(w)) for slope in by_jax]
    # The slow peers solve a sample.
    methods = {
        "minimize": compiled(jax.vmap(ours)),
        "SLSQP": loop(by_slsqp),
        "SLSQP, ftol=1e-10": loop(functools.partial(by_slsqp, ftol=1e-10)),
        "SLSQP, derivatives from JAX": loop(functools.partial(by_slsqp, slopes=by_jax), 4),
        "SLSQP, with none": loop(functools.partial(by_slsqp, slopes=[None] * 3), 4),
        "trust-constr": loop(by_trust_constr, 20),
    }
    if not options.quick and importlib.util.find_spec("slsqp_jax"):
        # Under `vmap`, where all wait for the slowest, it takes far longer.
        methods["slsqp-jax"] = compiled(functools.partial(jax.lax.map, by_slsqp_jax), 20)
    calls = {name: method[0] for name, method in methods.items()}
    seconds = timing.interleaved(calls, 1 if options.quick else 5)
    rows = [
        {
            "method": name,
            **accuracy(call(), limits[::every], best[::every]),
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
