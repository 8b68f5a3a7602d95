"""Fits the four rates of a predator-prey model to noisy counts, through diffrax's integrator."""

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

from optax_expgd import minimize, uncertainty

TRUTH = np.array([1.5, 1.0, 3.0, 1.0])
START = np.array([1.3, 1.2, 2.7, 0.8])
NOISE = 0.2


def growth(t: jax.Array, y: jax.Array, rates: jax.Array) -> jax.Array:
    (prey, predators), (births, kills, deaths, gains) = y, rates
    return jnp.array([(births - kills * predators) * prey, (gains * prey - deaths) * predators])


def populations(rates: jax.Array, times: np.ndarray) -> jax.Array:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(growth),
        diffrax.Tsit5(),
        t0=0,
        t1=10,
        dt0=None,
        y0=jnp.ones(2),
        args=rates,
        saveat=diffrax.SaveAt(ts=times),
        # The value jumps by about the tolerance wherever the integrator changes its steps.
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-10),
        # For few variables this is the cheapest, and it has the second derivative that errors need.
        adjoint=diffrax.ForwardMode(),
        # A trial that cannot be integrated then gives infinities, and is undone.
        throw=False,
    ).ys


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    times = np.linspace(0.25, 10, 40)
    counts = populations(TRUTH, times) + NOISE * np.random.default_rng(0).normal(size=(40, 2))

    def loss(rates: jax.Array) -> jax.Array:
        return jnp.sum(((populations(rates, times) - counts) / NOISE) ** 2) / 2

    result = minimize(loss, START, bounds=(0, None))

    print(f"{result.message} It took {result.nit} steps. The true rates are {TRUTH}.\n")
    print(uncertainty(loss, result, bounds=(0, None)).summary())
    grid = np.linspace(0, 10, 400)
    first, last = populations(START, grid), populations(result.x, grid)
    figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    for k, (axis, name) in enumerate(zip(axes, ["prey", "predators"], strict=True)):
        axis.plot(times, counts[:, k], "k.", label="data")
        axis.plot(grid, first[:, k], "C7--", lw=1, label="start")
        axis.plot(grid, last[:, k], "C3", label="fit")
        axis.set(xlabel="time", title=name)
    axes[1].legend()
    figure.savefig("ode_fit.png")
    print("Saved ode_fit.png")


if __name__ == "__main__":
    main()
