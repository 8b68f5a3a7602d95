"""The first restart on the three-dimensional quadratic of Section 3."""

import jax
import numpy as np

from benchmarks.harness import report
from benchmarks.problems import functions
from optax_expgd import expgd, theory, trajectory

TAU, R, EIGENVALUES = 0.1, 0.01, [1.0, 2.0, 3.0]


def main() -> None:
    output = report.options(__doc__).output
    jax.config.update("jax_enable_x64", True)
    run = trajectory(functions.quadratic, [1, 20, 3], expgd(TAU, R), 400, args=(EIGENVALUES,))
    last = int(run.restarts.argmax())  # The restart step leaves from this iterate.
    cycle = theory.cycle_exponent(3, 1, TAU) / R

    def point(index: int) -> str:
        return " ".join(f"{entry:.2e}" for entry in run.iterates[index])

    report.table(
        [
            {"quantity": "x/r", "paper": "241.822", "ours": f"{cycle:.3f}"},
            {"quantity": "first iterate after a restart", "paper": 245, "ours": last + 1},
            {"quantity": "two before it", "paper": "-5e-83 -2e-97 -7e-83", "ours": point(last - 1)},
            {"quantity": "one before it", "paper": "6e-84 2e-97 1.7e-82", "ours": point(last)},
        ]
    )
    print("The paper numbers the start 1; here it is 0.")

    figure, axis = report.panels()
    axis.plot(np.log10(np.abs(run.iterates)), label=[f"λ = {value:g}" for value in EIGENVALUES])
    axis.axvline(cycle, color="k", ls="--", lw=1, label="predicted restart")
    axis.set(xlabel="step", ylabel="log₁₀ |coordinate|", title=f"τ = {TAU}, r = {R}")
    axis.legend()
    report.save_figure(figure, output / "first_restart.png")


if __name__ == "__main__":
    main()
