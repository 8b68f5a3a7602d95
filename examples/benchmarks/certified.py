"""NIST's certified regressions, from both starts, beside SciPy and Optimistix.

A fit is solved if its sum of squares is within 1e-6 of the certified one, relatively. `minimize`
has no settings; the peers run with their defaults and with their tolerances at the tightest.
"""

from typing import Any

import jax
import numpy as np
import optimistix
import scipy.optimize

from optax_expgd import minimize
from shared import nist, report


def _ours(fit: Any, start: np.ndarray) -> Any:
    result = minimize(fit.loss, start)
    return result.x, result.success


def _scipy(method: str, **options: Any) -> Any:
    def solve(fit: Any, start: np.ndarray) -> Any:
        fun = jax.jit(jax.value_and_grad(fit.loss))
        result = scipy.optimize.minimize(fun, start, jac=True, method=method, options=options)
        return result.x, result.success

    return solve


def _least_squares(fit: Any, start: np.ndarray) -> Any:
    functions = jax.jit(fit.residuals), start, jax.jit(jax.jacfwd(fit.residuals))
    result = scipy.optimize.least_squares(
        *functions, ftol=1e-15, xtol=1e-15, gtol=1e-15, max_nfev=10_000
    )
    return result.x, result.success


def _optimistix(fit: Any, start: np.ndarray) -> Any:
    solver = optimistix.BFGS(rtol=1e-12, atol=1e-15)
    found = optimistix.minimise(
        lambda b, _: fit.loss(b), solver, start, max_steps=10_000, throw=False
    )
    return found.value, found.result == optimistix.RESULTS.successful


METHODS = {
    "minimize": _ours,
    "SciPy BFGS": _scipy("BFGS"),
    "SciPy BFGS, tight": _scipy("BFGS", gtol=0, maxiter=10_000),
    "SciPy L-BFGS-B": _scipy("L-BFGS-B"),
    "SciPy L-BFGS-B, tight": _scipy("L-BFGS-B", ftol=0, gtol=0),
    "SciPy least_squares, tight": _least_squares,
    "Optimistix BFGS, tight": _optimistix,
}


def main() -> None:
    options = report.options(__doc__, quick=True)
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name in ["Misra1a"] if options.quick else nist.REGRESSIONS:
        fit = nist.REGRESSIONS[name]
        for number, start in enumerate(fit.starts[: 1 if options.quick else 2], 1):
            for method, solve in METHODS.items():
                with np.errstate(all="ignore"):
                    x, success = solve(fit, start)
                solved = abs(fit.loss(x) / fit.rss - 1) <= 1e-6
                case = {"problem": name, "start": number, "method": method}
                rows.append({**case, "solved": int(solved), "success": int(success)})
    report.save_csv(rows, options.output / "certified.csv")
    summary = []
    for method in METHODS:
        runs = [(row["solved"], row["success"]) for row in rows if row["method"] == method]
        summary.append(
            {
                "method": method,
                f"solved of {len(runs)}": sum(solved for solved, _ in runs),
                "solved, but says not": runs.count((1, 0)),
                "says so, but is not": runs.count((0, 1)),
            }
        )
    report.table(summary)


if __name__ == "__main__":
    main()
