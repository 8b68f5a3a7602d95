"""The rate on Rosenbrock as τ shrinks (Table 1), and where plain descent starts to diverge."""

import jax
import numpy as np
import optax

from benchmarks.harness import report
from benchmarks.paper.experiments import iterates
from benchmarks.problems import functions
from optax_expgd import expgd, theory

PAPER = {1e-3: "0.027", 1e-4: "0.0191", 1e-5: "0.01418", 1e-6: "0.011249", 1e-26: "above 0.002"}


def main() -> None:
    output = report.options(__doc__).output
    jax.config.update("jax_enable_x64", True)
    taus = np.array(list(PAPER))
    runs = jax.vmap(lambda tau: iterates(expgd(tau, 0.05), 20_000))(taus)
    measured = [np.median(functions.measured_rate(run, skip=4_000)) for run in runs]
    predicted = theory.convergence_rate(200, 2, taus)
    report.table(
        [
            {"tau": tau, "paper": PAPER[tau], "predicted": f"{c:.6f}", "measured, r = 0.05": ours}
            for tau, c, ours in zip(taus, predicted, measured, strict=True)
        ]
    )

    large = np.array([0.003, 0.004, 0.005, 0.006])
    ends = jax.vmap(lambda tau: iterates(optax.sgd(tau), 2_000)[:, -1])(large)
    print("The paper sees plain descent diverge at tau = 0.003.")
    report.table(
        [
            {"tau": tau, "starts that diverge, of 50": int((~np.isfinite(end).all(axis=1)).sum())}
            for tau, end in zip(large, ends, strict=True)
        ]
    )

    grid = np.geomspace(1e-26, 4.9e-3, 200)
    figure, axis = report.panels()
    axis.loglog(grid, theory.convergence_rate(200, 2, grid), label="Algorithm 1, predicted")
    axis.loglog(taus, measured, "ko", label="Algorithm 1, measured")
    axis.loglog(grid, theory.descent_rate(200, 2, grid), label="plain descent")
    axis.set(xlabel="τ", ylabel="rate c", ylim=(1e-5, 0.1), title="Rosenbrock")
    axis.legend()
    report.save_figure(figure, output / "learning_rates.png")


if __name__ == "__main__":
    main()
