"""Fits three Gaussians to the iris petal lengths within bounds, from 50 starts at once."""

import collections

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_iris

from optax_expgd import Status, minimize

Mixture = dict[str, jax.Array]


def log_density(mixture: Mixture, lengths: jax.Array) -> jax.Array:
    logs = jax.scipy.stats.norm.logpdf(lengths[:, None], mixture["mean"], mixture["width"])
    return jax.nn.logsumexp(logs + jax.nn.log_softmax(mixture["logit"]), axis=1)


def loss(mixture: Mixture, lengths: jax.Array) -> jax.Array:
    return -log_density(mixture, lengths).mean()


def main() -> None:
    lengths = load_iris().data[:, 2]
    means = np.random.default_rng(0).uniform(1, 7, (50, 3))
    starts = {"mean": means, "width": np.ones((50, 3)), "logit": np.zeros((50, 3))}
    # The lengths are rounded to 0.1 cm; a narrower component could collapse onto one of them.
    bounds = {"mean": 1, "width": 0.1, "logit": -5}, {"mean": 7, "width": None, "logit": 5}

    results = jax.vmap(lambda start: minimize(loss, start, (lengths,), bounds=bounds))(starts)

    outcomes = collections.Counter(
        (f"{value:.3f}", Status(int(status)).name)
        for value, status in zip(results.fun, results.status, strict=True)
    )
    for (value, status), count in sorted(outcomes.items()):
        print(f"Loss {value}, {status}: {count} of the starts")
    best = jax.tree.map(lambda leaf: leaf[results.fun.argmin()], results)
    print(f"Best fit, in {best.nit} steps: means", *(f"{m:.2f}" for m in np.sort(best.x["mean"])))

    grid = jnp.linspace(0.5, 7.5, 400)
    densities = jnp.exp(jax.vmap(log_density, (0, None))(results.x, grid))
    figure, axis = plt.subplots(layout="constrained")
    axis.hist(lengths, np.arange(0.85, 7.2, 0.2), density=True, color="0.85")
    axis.plot(grid, densities.T, "C0", lw=0.4)[0].set_label("all 50 fits")
    axis.plot(grid, densities[results.fun.argmin()], "C3", label="the best")
    axis.set(xlabel="petal length (cm)", ylabel="density", title="Iris")
    axis.legend()
    figure.savefig("mixture_fit.png")
    print("Saved mixture_fit.png")


if __name__ == "__main__":
    main()
