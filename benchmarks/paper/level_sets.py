"""Softplus and Himmelblau from 50 starts, with the paths over the level sets (Section 4)."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks.harness import report
from benchmarks.paper.experiments import GROWTH_RATES, softplus_errors, sweep
from benchmarks.problems import functions
from optax_expgd import Trajectory


def compare(title: str, paper: list[str], **ours: Any) -> None:
    print(title)
    report.table(
        [
            {"r": r, "paper": paper[i]} | {name: column[i] for name, column in ours.items()}
            for i, r in enumerate(GROWTH_RATES)
        ]
    )


def draw(axes: Any, fun: Callable[[jax.Array], jax.Array], runs: Trajectory, title: str) -> None:
    grid = np.stack(np.meshgrid(*2 * [np.linspace(-11, 11, 200)]))
    for axis, index, name in zip(axes, [0, 3], ["plain descent", "r = 0.1"], strict=True):
        axis.contour(*grid, np.log(fun(grid)), 15, colors="0.75", linewidths=0.6)
        axis.plot(*runs.iterates[index].T, "C0", lw=0.6)
        axis.plot(*runs.x[index].T, "C3o", markersize=3)
        axis.set(title=f"{title}, {name}", aspect="equal", xlim=(-11, 11), ylim=(-11, 11))


def main() -> None:
    output = report.options(__doc__).output
    jax.config.update("jax_enable_x64", True)

    softplus = sweep(functions.softplus, 1.0)
    paper = ["struggles", *4 * ["1e-10"]]
    compare("Softplus, tau = 1: worst final error", paper, ours=softplus_errors(softplus)[:, -1])
    errors = softplus_errors(sweep(functions.softplus, 20.0))
    steps = [int(np.argmax(e <= 1e-8)) if e.min() <= 1e-8 else f"{e[-1]:.1e} left" for e in errors]
    paper = ["100", "70", "30", "38", "35"]
    compare("Softplus, tau = 20: steps to an error of 1e-8", paper, ours=steps)

    himmelblau = sweep(functions.himmelblau, 1e-3)
    finals = np.asarray(himmelblau.values[..., -1])
    paper = ["1e-5 to 1e-2, two above 1", "below plain descent", *3 * ["machine precision"]]
    ours = {"median": np.median(finals, axis=1), "worst": finals.max(axis=1)}
    compare("Himmelblau, tau = 0.001: final value", paper, **ours)
    diverged = np.sum(~np.isfinite(sweep(functions.himmelblau, 0.01).values[0, :, -1]))
    print(f"Plain descent at tau = 0.01 diverges from {diverged} of 50 starts (paper: some).")

    figure, axes = report.panels(2, 2)
    draw(axes[0], functions.softplus, softplus, "Softplus, τ = 1")
    draw(axes[1], functions.himmelblau, himmelblau, "Himmelblau, τ = 0.001")
    report.save_figure(figure, output / "level_sets.png")


if __name__ == "__main__":
    main()
