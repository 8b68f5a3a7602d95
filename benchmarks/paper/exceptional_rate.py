"""A growth rate for which one factor of the product nearly vanishes (Section 5.2)."""

import jax
import numpy as np

from benchmarks.harness import report
from benchmarks.problems import functions
from optax_expgd import expgd, theory, trajectory

TAU, STEPS, EIGENVALUES = 0.1, 1_200, [1.0, 0.2]
PAPER = {0.1: ("0.413294", "2e-3"), 0.1001123878: ("0.43", "1e-7")}


def main() -> None:
    output = report.options(__doc__).output
    jax.config.update("jax_enable_x64", True)
    predicted = theory.convergence_rate(*EIGENVALUES, TAU)
    rows, steps = [], np.arange(1, STEPS + 1)
    figure, axis = report.panels()
    for r, (paper_rate, paper_factor) in PAPER.items():
        run = trajectory(functions.quadratic, [1, 1], expgd(TAU, r), STEPS, args=(EIGENVALUES,))
        factors = np.abs(1 - TAU * np.exp(r * np.arange(40)))
        rows.append(
            {
                "r": str(r),
                "paper's rate": paper_rate,
                "predicted": f"{predicted:.6f}",
                "measured": functions.measured_rate(run.iterates, skip=200),
                "paper's factor": f"{paper_factor} at k = 22",
                "ours": f"{factors.min():.1e} at k = {factors.argmin()}",
            }
        )
        axis.plot(steps, functions.log_distance(run.iterates)[1:] / steps, lw=0.8, label=f"r = {r}")
    report.table(rows)
    axis.axhline(-predicted, color="k", ls="--", lw=1, label="predicted")
    axis.set(xlabel="step n", ylabel="log |xₙ| / n", ylim=(-0.6, -0.35), title="x²/2 + y²/10")
    axis.legend()
    report.save_figure(figure, output / "exceptional_rate.png")


if __name__ == "__main__":
    main()
