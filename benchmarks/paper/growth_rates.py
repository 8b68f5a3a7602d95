"""The rate on Rosenbrock barely depends on r (Figure 3), and restarts come at density r/x."""

import jax
import numpy as np

from benchmarks.harness import report
from benchmarks.paper.experiments import STEPS, TAU, descend
from benchmarks.problems import functions
from optax_expgd import theory

SKIP = 2_000
GROWTH_RATES = [0.2, 0.1, 0.05, 0.025]


def main() -> None:
    output = report.options(__doc__).output
    jax.config.update("jax_enable_x64", True)
    predicted = theory.convergence_rate(200, 2, TAU)
    rows, steps = [], np.arange(1, STEPS + 1)
    figure, axes = report.panels(2, 2, sharex=True, sharey=True)
    for axis, r in zip(axes.flat, GROWTH_RATES, strict=True):
        runs = descend(r, functions.circle(1))
        rows.append(
            {
                "r": r,
                "paper's rate": 0.0277415,
                "measured": functions.measured_rate(runs.iterates, SKIP).mean(),
                "restart density r/x": theory.restart_density(200, 2, TAU, r),
                "measured density": runs.restarts[:, SKIP:].mean(),
            }
        )
        axis.plot(steps, (functions.log_distance(runs.iterates)[:, 1:] / steps).T, "C0", lw=0.3)
        axis.axhline(-predicted, color="k", ls="--", lw=1)
        axis.set(title=f"r = {r}", xlabel="step n", ylabel="log |xₙ| / n", ylim=(-0.04, -0.01))
        axis.label_outer()
    report.table(rows)
    report.save_figure(figure, output / "growth_rates.png")


if __name__ == "__main__":
    main()
