"""The rate on x²/2, where a well-chosen plain step wins (Section 5.3)."""

import jax
import numpy as np

from benchmarks.harness import report
from benchmarks.paper.experiments import R, cycle_rate
from optax_expgd import theory


def main() -> None:
    output = report.options(__doc__).output
    jax.config.update("jax_enable_x64", True)
    taus = np.array([1e-3, 1e-2, 0.1, 0.5, 0.9])
    measured, predicted = jax.vmap(cycle_rate)(taus), theory.convergence_rate(1, 1, taus)
    report.table(
        [
            {
                "tau": tau,
                "paper": "about 1",
                "predicted": c,
                "measured": ours,
                "plain descent": plain,
            }
            for tau, c, ours, plain in zip(
                taus, predicted, measured, theory.descent_rate(1, 1, taus), strict=True
            )
        ]
    )

    grid = np.geomspace(1e-3, 0.95, 200)
    figure, axis = report.panels()
    axis.semilogx(grid, theory.convergence_rate(1, 1, grid), label="Algorithm 1, predicted")
    axis.semilogx(taus, measured, "ko", label=f"Algorithm 1, measured at r = {R}")
    axis.semilogx(grid, theory.descent_rate(1, 1, grid), label="plain descent")
    axis.axhline(1, color="k", ls=":", lw=1, label="the paper's estimate")
    axis.set(xlabel="τ", ylabel="rate c", title="x²/2")
    axis.legend()
    report.save_figure(figure, output / "one_dimension.png")


if __name__ == "__main__":
    main()
