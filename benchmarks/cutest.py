"""Problems solved on the CUTEst tuning sets. The full run needs the `cutest` extra.

A run solves a problem if f <= f_best + 1e-6·(f_start - f_best) within 3,000 evaluations. With
bounds, it also does by ending below its start with a projected gradient a million times smaller.
"""

import functools
import statistics
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from benchmarks.harness import report, solvers
from benchmarks.harness.evaluations import BOUNDED, BUDGET, PEER, run
from benchmarks.problems import cutest_problems
from optax_expgd import auto_expgd

UNBOUNDED = BOUNDED | {
    "optax.lbfgs": solvers.METHODS["optax.lbfgs"],
    "SciPy CG": solvers.Method(solvers.with_scipy("CG"), traceable=False),
    "auto_expgd": solvers.Method(functools.partial(solvers.ours, optimizer=auto_expgd())),
}


def draw_profile(counts: dict[str, np.ndarray], axis: Any) -> None:
    """Dolan and Moré's performance profile."""
    fewest = np.min(list(counts.values()), axis=0)
    for name, needed in counts.items():
        ratios = np.sort(needed[needed < np.inf] / fewest[needed < np.inf])
        solved = [*range(1, len(ratios) + 1), len(ratios)]
        axis.step([*ratios, BUDGET], solved, where="post", label=name, lw=1 + (name == "minimize"))
    axis.set(xscale="log", xlim=(1, 100), ylim=(0, len(fewest)), ylabel="problems solved")
    axis.set(xlabel="evaluations, over the fewest of any method", title="CUTEst without bounds")
    axis.legend(loc="lower right")


def main() -> None:
    options = report.options(__doc__, quick=True)
    jax.config.update("jax_enable_x64", True)
    if options.quick:
        print("A quick run uses a stand-in, not CUTEst.")
    load = cutest_problems.stand_ins if options.quick else cutest_problems.load
    rows, summary, (figure, axis) = [], [], report.panels()
    for kind, methods in [
        ("cutest", BOUNDED if options.quick else UNBOUNDED),
        ("bounded", BOUNDED),
    ]:
        runs = {name: [] for name in methods}
        for case in tqdm(load(kind), desc=kind):
            for name, method in methods.items():
                runs[name].append(run(case, method))
                rows.append({"problem": case.name, "method": name, **runs[name][-1]})
            jax.clear_caches()
        counts = {n: np.array([r["evaluations"] or np.inf for r in runs[n]]) for n in methods}
        for name in methods:
            both = np.maximum(counts[name], counts[PEER]) < np.inf
            ratio = statistics.geometric_mean(counts[name][both] / counts[PEER][both])
            totals = {key: sum(r[key] for r in runs[name]) for key in ["solved", "above"]}
            summary.append({"set": kind, "method": name, **totals, "over L-BFGS-B": ratio})
        if kind == "cutest":
            draw_profile(counts, axis)
    report.table(summary)
    report.save_csv(rows, options.output / "cutest.csv")
    report.save_figure(figure, options.output / "cutest.png")


if __name__ == "__main__":
    main()
