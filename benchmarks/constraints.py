"""Problems with constraints that are solved, beside SciPy. The full run needs the `cutest` extra.

A run solves one if it violates nothing by over 1e-6, and f <= f_best + 1e-5·max(1, |f_best|). In
float32 both allowances are ten times that, and a violation counts beside the constraint's terms.

Every success is checked from outside. It is false if it is not feasible, or if SLSQP finds a point
within 5% of it that is lower by that allowance. All methods get exact derivatives from JAX.
"""

import functools
import importlib.util
import statistics
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, NonlinearConstraint
from tqdm import tqdm

from benchmarks.harness import report
from benchmarks.problems import constrained_problems
from benchmarks.problems.constrained_problems import Case
from optax_expgd import minimize

PEER = "SLSQP"


class Run(NamedTuple):
    x: Any
    success: Any
    evaluations: Any = None  # Of the functions, with their gradients where those are needed.
    hessians: Any = 0


def ours(case: Case, x64: bool = True) -> Run:
    jax.config.update("jax_enable_x64", x64)
    try:
        rows = NonlinearConstraint(case.constraint, case.lower, case.upper)
        found = minimize(case.fun, case.x0, bounds=case.bounds, constraints=rows)
        return Run(np.asarray(found.x, float), found.success, *[int(found.nit) + 1] * 2)
    finally:
        jax.config.update("jax_enable_x64", True)


@functools.cache
def _compiled(transform: Any, fun: Any) -> Any:
    jitted = jax.jit(transform(fun) if transform else fun)
    return lambda *args: np.array(jitted(*args))


def by_scipy(case: Case, method: str, **options: Any) -> Run:
    values, slopes = (_compiled(t, case.constraint) for t in (None, jax.jacfwd))
    bends = _compiled(jax.hessian, case.constraint)
    second = method == "trust-constr"

    def some(rows: np.ndarray) -> NonlinearConstraint:
        hess = {"hess": lambda x, v: np.tensordot(v, bends(x)[rows], 1)} if second else {}
        limits = case.lower[rows], case.upper[rows]
        return NonlinearConstraint(
            lambda x: values(x)[rows], *limits, lambda x: slopes(x)[rows], **hess
        )

    equal = case.lower == case.upper
    found = scipy.optimize.minimize(
        _compiled(None, case.fun),
        np.clip(case.x0, *case.bounds),
        method=method,
        jac=_compiled(jax.grad, case.fun),
        hess=_compiled(jax.hessian, case.fun) if second else None,
        bounds=Bounds(*case.bounds),
        constraints=[some(rows) for rows in (equal, ~equal) if rows.any()],
        options={"maxiter": 1000, **options},
    )
    return Run(found.x, found.success, found.nfev, found.get("nhev", 0))


def by_slsqp_jax(case: Case) -> Run:
    import slsqp_jax

    rows = NonlinearConstraint(case.constraint, case.lower, case.upper)
    options = {"bounds": Bounds(*case.bounds), "constraints": rows, "options": {"max_steps": 1000}}
    found = slsqp_jax.minimize_like_scipy(case.fun, jnp.asarray(case.x0), **options)
    return Run(np.asarray(found.value), slsqp_jax.is_successful(found.result))


METHODS = {
    "minimize": ours,
    "minimize, float32": functools.partial(ours, x64=False),
    PEER: functools.partial(by_scipy, method="SLSQP"),
    "SLSQP, ftol=1e-12": functools.partial(by_scipy, method="SLSQP", ftol=1e-12),
    "trust-constr": functools.partial(by_scipy, method="trust-constr"),
}


def violation(case: Case, x: np.ndarray, relative: bool = False) -> float:
    values = _compiled(None, case.constraint)(x)
    terms = (
        np.maximum(abs(_compiled(jax.jacfwd, case.constraint)(x)) @ abs(x), 1) if relative else 1
    )
    rows = np.maximum(case.lower - values, values - case.upper) / terms
    return np.max([*rows, *(case.bounds[0] - x), *(x - case.bounds[1])])


def lowest_nearby(case: Case, x: np.ndarray) -> float:
    radius, rng = 0.05 * np.maximum(abs(x), 1), np.random.default_rng(0)
    box = np.maximum(case.bounds[0], x - radius), np.minimum(case.bounds[1], x + radius)
    starts = [x, *rng.uniform(*box, (4, len(x)))]
    ends = [by_scipy(case._replace(x0=s, bounds=box), "SLSQP", ftol=1e-12).x for s in starts]
    values = [_compiled(None, case.fun)(end) for end in ends if violation(case, end) <= 1e-9]
    return min(values, default=np.inf)


def grade(case: Case, method: str, run: Run) -> dict[str, Any]:
    narrow = "float32" in method
    value, allowance = float(_compiled(None, case.fun)(run.x)), 1e-4 if narrow else 1e-5
    feasible = violation(case, run.x, narrow) <= allowance / 10

    def is_near(least: float) -> bool:
        return value <= least + allowance * max(1, abs(least))

    return {
        "problem": case.name,
        "method": method,
        "solved": int(feasible and is_near(case.f_best)),
        "success": int(run.success),
        "false": int(bool(run.success) and not (feasible and is_near(lowest_nearby(case, run.x)))),
        "evaluations": run.evaluations,
        "with Hessians": run.evaluations and run.evaluations + len(case.x0) * run.hessians,
    }


def summary(rows: list[dict[str, Any]], method: str) -> dict[str, Any]:
    own, peer = ([row for row in rows if row["method"] == name] for name in (method, PEER))
    both = [(a, b) for a, b in zip(own, peer, strict=True) if a["solved"] and b["solved"]]
    counts = {key: sum(row[key] for row in own) for key in ["solved", "success", "false"]}
    counted = both and own[0]["evaluations"]
    ratios = {
        key: statistics.geometric_mean(a[key] / b[key] for a, b in both) if counted else None
        for key in ["evaluations", "with Hessians"]
    }
    return {"method": method, **counts, **ratios}


def main() -> None:
    options = report.options(__doc__, quick=True)
    jax.config.update("jax_enable_x64", True)
    methods, rows = dict(METHODS), []
    if not options.quick and importlib.util.find_spec("slsqp_jax"):
        methods["slsqp-jax"] = by_slsqp_jax
    cases = [constrained_problems.STAND_IN] if options.quick else constrained_problems.load()
    for case in tqdm(cases):
        with warnings.catch_warnings(action="ignore"):
            rows += [grade(case, name, method(case)) for name, method in methods.items()]
        jax.clear_caches()
    print(f"Evaluations are over those of {PEER}. A Hessian counts as one for each variable.")
    report.table([summary(rows, name) for name in methods])
    report.save_csv(rows, options.output / "constraints.csv")


if __name__ == "__main__":
    main()
