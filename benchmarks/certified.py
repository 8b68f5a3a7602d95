"""NIST's certified regressions, from both starts, beside SciPy and Optimistix.

A fit is solved if its sum of squares is within 1e-6 of the certified one, relatively. Our solvers
have no settings; the peers run with their defaults and with their tolerances at the tightest. Ours
also run from 50 random starts on each fit, where the Newton decrement checks every success.
"""

import functools
import operator
from typing import Any

import jax
import numpy as np
import optimistix
import scipy.optimize

from benchmarks.harness import report
from benchmarks.harness.decrement import decrements
from benchmarks.problems import nist
from optax_expgd import least_squares, minimize

OURS = {
    "minimize": lambda fit, start: minimize(fit.loss, start),
    "least_squares": lambda fit, start: least_squares(fit.residuals, start),
}


def _ours(name: str) -> Any:
    return lambda fit, start: operator.attrgetter("x", "success")(OURS[name](fit, start))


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
    **{name: _ours(name) for name in OURS},
    "SciPy BFGS": _scipy("BFGS"),
    "SciPy BFGS, tight": _scipy("BFGS", gtol=0, maxiter=10_000),
    "SciPy L-BFGS-B": _scipy("L-BFGS-B"),
    "SciPy L-BFGS-B, tight": _scipy("L-BFGS-B", ftol=0, gtol=0),
    "SciPy least_squares, tight": _least_squares,
    "Optimistix BFGS, tight": _optimistix,
}


def random_starts(name: str, fits: list[Any]) -> dict[str, Any]:
    counts = np.zeros(4, int)
    for fit in fits:
        starts = fit.random_starts(50)
        x, success = jax.jit(jax.vmap(functools.partial(_ours(name), fit)))(starts)
        certified = abs(jax.vmap(fit.loss)(x) / fit.rss - 1) <= 1e-6
        minimum = decrements(fit.loss, x, starts) <= 1e-8
        cases = success & certified, success & ~certified & minimum, success & ~minimum, ~success
        counts += np.sum(cases, axis=1)
    keys = "certified", "another minimum", "false success", "says that it failed"
    return {"from random starts": name, **dict(zip(keys, counts.tolist(), strict=True))}


def digits(fits: list[Any], wide: bool) -> dict[str, Any]:
    """How many digits of the certified values and errors `least_squares` finds."""
    jax.config.update("jax_enable_x64", wide)
    found = []
    for fit, start in [(each, start) for each in fits for start in each.starts]:
        result = least_squares(fit.residuals, start)
        x, order = fit.matched(result.x)
        gaps = x / fit.certified - 1, np.asarray(result.stderr, float)[order] / fit.std - 1
        found += [[-np.log10(abs(gap).max()) for gap in gaps]] * bool(result.success)
    values, errors = np.transpose(found)
    return {
        "precision": "float64" if wide else "float32",
        "successes": len(found),
        "digits of values, least": values.min(),
        "median": np.median(values),
        "errors that are NaN": int(np.isnan(errors).sum()),
        "digits of errors, least": np.nanmin(errors),
        "their median": np.nanmedian(errors),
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
    fits = [nist.REGRESSIONS[name] for name in dict.fromkeys(row["problem"] for row in rows)]
    report.table([random_starts(name, fits) for name in list(OURS)[: 1 if options.quick else None]])
    report.table([digits(fits, wide) for wide in [True, False][: 1 if options.quick else None]])


if __name__ == "__main__":
    main()
