"""Time for 10,000 curve fits, each with its own data, to a gradient norm of 1e-6."""

from typing import Any

import jax
import numpy as np
import optimistix

from benchmarks.harness import race, report, timing
from benchmarks.harness.solvers import METHODS, Method, Solve, in_every_form
from benchmarks.problems.curve_problems import CURVES, Curve
from optax_expgd import least_squares


def ours(curve: Curve, *, use_tol: bool = True, errors: bool = False) -> Solve:
    def solve(fun: Any, x0: jax.Array, tol: float, budget: int) -> Any:
        _, data = fun.args
        fit = least_squares(
            curve.residuals, x0, data, tol=tol if use_tol else None, max_steps=budget
        )
        return fit.x, fit.nit + 1, fit.stderr if errors else None

    return solve


def levenberg_marquardt(curve: Curve) -> Solve:
    """It sees the residuals, and stops by its own test on the step and the value."""

    def solve(fun: Any, x0: jax.Array, tol: float, budget: int) -> Any:
        _, (data,) = fun.args
        solver = optimistix.LevenbergMarquardt(rtol=tol, atol=tol)
        found = optimistix.least_squares(
            curve.residuals, solver, x0, data, max_steps=budget, throw=False
        )
        return found.value, found.stats["num_steps"]

    return solve


def main() -> None:
    options = report.options(__doc__, quick=True)
    jax.config.update("jax_enable_x64", True)
    if not options.quick:
        jax.config.update("jax_num_cpu_devices", 2)
    timing.describe_machine()
    count, rows = 4 if options.quick else 10_000, []
    for name, curve in list(CURVES.items())[: 1 if options.quick else None]:
        starts = np.tile(np.array(curve.start, float), (count, 1))
        problem = race.Problem(name, curve.loss, starts, 1e-6, 200, own=(curve.data(count),))
        methods = {
            "least_squares": Method(ours(curve)),
            "least_squares, no tol": Method(ours(curve, use_tol=False)),
            "least_squares, with errors": Method(ours(curve, errors=True)),
            "least_squares, two cores": Method(ours(curve), devices=2),
            "minimize": METHODS["minimize"],
            **in_every_form("Optimistix LM", levenberg_marquardt(curve)),
        }
        if options.quick:
            methods = {name: methods[name] for name in ["least_squares", "Optimistix LM"]}
        rows += race.race(problem, methods, rounds=1 if options.quick else 5)
    report.table(rows)
    report.save_csv(rows, options.output / "curves.csv")
    print("Geometric means over the curves:")
    report.table(race.summarize(rows))


if __name__ == "__main__":
    main()
