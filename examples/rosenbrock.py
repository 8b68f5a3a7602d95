"""Algorithm 1 and plain descent on the paper's Rosenbrock function, from 50 starts (Figure 2)."""

import jax
import numpy as np
import optax

import problems
import report
from optax_expgd import expgd, theory, trajectory

TAU, STEPS = 1e-3, 12_000


def main() -> None:
    output = report.options(__doc__).output
    jax.config.update("jax_enable_x64", True)
    methods = [
        ("Algorithm 1", expgd(TAU), theory.convergence_rate(200, 2, TAU), 0.0277415),
        ("plain descent", optax.sgd(TAU), theory.descent_rate(200, 2, TAU), 0.002),
    ]
    rows, steps = [], np.arange(1, STEPS + 1)
    figure, (paths, rates) = report.panels(2)
    for color, (name, optimizer, predicted, paper) in zip(["C0", "C1"], methods, strict=True):

        def descend(
            x0: jax.Array, optimizer: optax.GradientTransformation = optimizer
        ) -> jax.Array:
            return trajectory(problems.rosenbrock, x0, optimizer, STEPS).iterates

        iterates = jax.jit(jax.vmap(descend))(problems.circle(1))
        measured = problems.measured_rate(iterates, skip=2_000).mean()
        rows.append(
            {
                "method": name,
                "measured rate": f"{measured:.5f}",
                "predicted": f"{predicted:.5f}",
                "paper": f"{paper}",
            }
        )
        logs = problems.log_distance(iterates)[:, 1:].T
        paths.plot(steps, logs / np.log(10), color, lw=0.5)[0].set_label(name)
        rates.plot(steps, logs / steps[:, None], color, lw=0.3)
        rates.axhline(-predicted, color="k", ls="--", lw=1)

    print("The distance to the minimum falls like exp(-rate * steps). Mean over 50 starts:")
    report.table(rows)
    paths.set(xlabel="step n", ylabel="log₁₀ |xₙ|", title="Rosenbrock, τ = 0.001, r = 0.1")
    paths.legend()
    rates.set(xlabel="step n", ylabel="log |xₙ| / n", ylim=(-0.04, 0), title="Dashed: predicted")
    report.save_figure(figure, output / "rosenbrock.png")


if __name__ == "__main__":
    main()
