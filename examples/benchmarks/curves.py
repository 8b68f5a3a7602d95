"""Time for 10,000 curve fits, each with its own data, to a gradient norm of 1e-6."""

from typing import Any

import jax
import numpy as np
import optimistix

import race
import timing
from curve_problems import CURVES, Curve
from shared import report
from solvers import METHODS, Solve, in_every_form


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
    timing.describe_machine()
    count, rows = 4 if options.quick else 10_000, []
    for name, curve in list(CURVES.items())[: 1 if options.quick else None]:
        starts = np.tile(np.array(curve.start, float), (count, 1))
        problem = race.Problem(name, curve.loss, starts, 1e-6, 200, own=(curve.data(count),))
        methods = METHODS | in_every_form("Optimistix LM", levenberg_marquardt(curve))
        if options.quick:
            methods = {name: methods[name] for name in ["minimize", "Optimistix LM"]}
        rows += race.race(problem, methods, rounds=1 if options.quick else 3)
    report.table(rows)
    report.save_csv(rows, options.output / "curves.csv")
    print("Geometric means over the curves:")
    report.table(race.summarize(rows))


if __name__ == "__main__":
    main()
