"""Algorithm 1 and plain descent on the paper's Rosenbrock function, from 50 starts (Figure 2)."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax

from optax_expgd import expgd, theory, trajectory

TAU, STEPS = 1e-3, 12_000
SKIP = 2_000  # The rate is measured after the first approach.


def rosenbrock(p: jax.Array) -> jax.Array:
    """Its minimum is at 0, where the Hessian has the eigenvalues 200 and 2."""
    x, y = p
    return x**2 + 100 * (y - x**2) ** 2


def log_distances(optimizer: optax.GradientTransformation) -> np.ndarray:
    """log |xₙ| after each step (rows), for each start on the unit circle (columns)."""
    angles = 2 * np.pi * np.arange(1, 51) / 50
    starts = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    runs = jax.vmap(lambda x0: trajectory(rosenbrock, x0, optimizer, STEPS))(starts)
    x, y = np.asarray(runs.iterates[:, 1:]).T
    return np.log(np.hypot(x, y))  # The squares would underflow.


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    methods = [
        ("Algorithm 1", expgd(TAU), theory.convergence_rate(200, 2, TAU), 0.0277415),
        ("plain descent", optax.sgd(TAU), theory.descent_rate(200, 2, TAU), 0.002),
    ]
    steps = np.arange(1, STEPS + 1)
    figure, (paths, rates) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    print("The distance to the minimum falls like exp(-rate * steps). Mean rates over 50 starts:")
    for color, (name, optimizer, predicted, paper) in zip(["C0", "C1"], methods, strict=True):
        logs = log_distances(optimizer)
        measured = -np.polyfit(steps[SKIP:], logs[SKIP:], 1)[0].mean()
        print(f"{name:14} {measured:.5f} measured, {predicted:.5f} predicted, {paper} in the paper")
        paths.plot(steps, logs / np.log(10), color, lw=0.5)[0].set_label(name)
        rates.plot(steps, logs / steps[:, None], color, lw=0.3)
        rates.axhline(-predicted, color="k", ls="--", lw=1)

    paths.set(xlabel="step n", ylabel="log₁₀ |xₙ|", title="Rosenbrock, τ = 0.001, r = 0.1")
    paths.legend()
    rates.set(xlabel="step n", ylabel="log |xₙ| / n", ylim=(-0.04, 0), title="Dashed: predicted")
    figure.savefig("rosenbrock.png")
    print("Saved rosenbrock.png")


if __name__ == "__main__":
    main()
