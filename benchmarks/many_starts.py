"""Time for five realistic models from 50 starts, beside the fastest form of any JAX peer.

A form counts only if it solves every start, within ten times the gradient norm asked for.
"""

import functools
import statistics
from typing import Any

import jax
import numpy as np

from benchmarks.harness import race, report, timing
from benchmarks.harness.solvers import METHODS
from benchmarks.problems import models
from benchmarks.problems.model_problems import MODELS
from optax_expgd import minimize

# A vmapped `optax.lbfgs` hangs on the Gaussian process on jax 0.10.
PEERS = ["Optimistix BFGS", "Optimistix BFGS, lax.map", "optax.lbfgs, lax.map"]
OTHERS = ["minimize, no tol", "SciPy L-BFGS-B"]


def compare(rows: list[dict[str, Any]]) -> dict[str, Any]:
    by_name = {row["method"]: row for row in rows}
    ours = by_name["minimize"]
    peers = [row for row in rows if row["method"] in PEERS and row["solved"] == 1]
    best = min(peers, key=lambda row: row["ratio"])
    return {
        "model": ours["problem"],
        "fastest peer": best["method"],
        "its time over ours": best["ratio"],
        "evaluations": ours["evaluations"],
        "over L-BFGS-B's": ours["evaluations"] / by_name["SciPy L-BFGS-B"]["evaluations"],
        "with no tol": by_name["minimize, no tol"]["ratio"],
        "compile over Optimistix's": ours["compile_s"] / by_name["Optimistix BFGS"]["compile_s"],
    }


def slow_lane(name: str) -> dict[str, Any]:
    """One lane in 1,000 takes 1,000 steps and the others 5, on a slope with no end."""
    fit = getattr(models, name)()

    def solve(x0: jax.Array, steps: jax.Array) -> Any:
        def fun(w: jax.Array) -> jax.Array:
            return fit.loss(w, *fit.args) + 100 * (w[1] - w[0] ** 2) ** 2 - w[0]

        result = minimize(lambda w: fun(w) - models.RIDGE / 2 * w[:2] @ w[:2], x0, max_steps=steps)
        return result.x, result.nit

    lanes, starts = jax.jit(jax.vmap(solve)), fit.starts(1_000)
    short = np.full(1_000, 5)
    budgets = {"short": short, "slow": np.r_[1_000, short[1:]]}
    calls = {key: functools.partial(lanes, starts, steps) for key, steps in budgets.items()}
    counts = {key: int((call()[1] + 1).sum()) for key, call in calls.items()}
    times = timing.interleaved(calls, 3)
    return {
        "one slow lane in": name,
        "evaluations, over none": counts["slow"] / counts["short"],
        "time, over none": times["slow"] / times["short"],
    }


def main() -> None:
    options = report.options(__doc__, quick=True)
    jax.config.update("jax_enable_x64", True)
    timing.describe_machine()
    names = ["minimize", *PEERS[: 1 if options.quick else None], *OTHERS]
    methods, rows, summary = {name: METHODS[name] for name in names}, [], []
    for model in MODELS[-1:] if options.quick else MODELS:
        problem = model(4 if options.quick else 50)
        found = race.race(problem, methods, rounds=1 if options.quick else 7, slack=10)
        rows += found
        summary.append(compare(found))
    numbers = list(summary[0])[2:]
    means = {key: statistics.geometric_mean(row[key] for row in summary) for key in numbers}
    report.table(rows)
    report.table([*summary, {"model": "geometric mean", "fastest peer": None, **means}])
    if not options.quick:
        report.table([slow_lane(name) for name in ["logistic", "softmax"]])
    report.save_csv(rows, options.output / "many_starts.csv")


if __name__ == "__main__":
    main()
