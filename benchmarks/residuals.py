"""`least_squares` on 59 sets of equations from CUTEst. The full run needs the `cutest` extra.

A run solves one if its cost falls to f_best·(1 + 1e-4) + 1e-14·f_start within 1,000 evaluations.
"""

import statistics
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
from tqdm import tqdm

from benchmarks.harness import report
from benchmarks.problems import cutest_problems
from benchmarks.problems.cutest_problems import Case
from optax_expgd import least_squares

BUDGET = 1_000


def ours(case: Case, record: Callable[..., None]) -> None:
    @jax.custom_jvp
    def fun(x: jax.Array) -> jax.Array:
        return case.evaluate(x)[0]

    @fun.defjvp
    def _(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        values, jacobian = case.evaluate(*primals)
        jax.debug.callback(record, values)
        return values, jacobian @ tangents[0]

    # Under `jit` the errors are not computed, so every evaluation belongs to the run.
    jax.jit(lambda x0: least_squares(fun, x0, bounds=case.bounds, max_steps=BUDGET - 1).x)(case.x0)
    jax.effects_barrier()


def trf(case: Case, record: Callable[..., None]) -> None:
    evaluate, bounds = jax.jit(case.evaluate), case.bounds or (-np.inf, np.inf)

    def fun(x: np.ndarray) -> np.ndarray:
        record(values := np.array(evaluate(x)[0]))
        return values

    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": BUDGET}
    start = np.clip(case.x0, *bounds)
    scipy.optimize.least_squares(fun, start, lambda x: np.array(evaluate(x)[1]), bounds, **tight)


def needed(case: Case, solve: Callable[..., None]) -> int | None:
    costs = []
    with np.errstate(all="ignore"):
        solve(case, lambda values: costs.append(np.sum(np.square(np.asarray(values))) / 2))
    reached = np.flatnonzero(np.array(costs) <= case.f_best * (1 + 1e-4) + 1e-14 * case.f_start)
    return int(reached[0]) + 1 if reached.size else None


def main() -> None:
    options = report.options(__doc__, quick=True)
    jax.config.update("jax_enable_x64", True)
    if options.quick:
        print("A quick run uses a stand-in, not CUTEst.")
        cases = cutest_problems.stand_ins("residual")
    else:
        cases = cutest_problems.load("residual")
    methods, rows = {"least_squares": ours, "SciPy trf": trf}, []
    for case in tqdm(cases):
        rows.append({"problem": case.name, **{n: needed(case, m) for n, m in methods.items()}})
        jax.clear_caches()
    both = [row for row in rows if all(row.values())]
    report.table(
        [
            {
                "method": name,
                f"solved of {len(rows)}": sum(bool(row[name]) for row in rows),
                "over trf": statistics.geometric_mean(row[name] / row["SciPy trf"] for row in both),
            }
            for name in methods
        ]
    )
    report.save_csv(rows, options.output / "residuals.csv")


if __name__ == "__main__":
    main()
