"""Tunes a ridge weight on the breast cancer data, by the gradient of the validation loss."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from sklearn.datasets import load_breast_cancer

from optax_expgd import minimize


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    features, labels = load_breast_cancer(return_X_y=True)
    features = jnp.c_[jax.nn.standardize(features, axis=0, epsilon=0), jnp.ones(len(labels))]

    def error(w: jax.Array, rows: slice) -> jax.Array:
        return optax.sigmoid_binary_cross_entropy(features[rows] @ w, labels[rows]).mean()

    def validation_loss(log_weight: jax.Array) -> jax.Array:
        def training_loss(w: jax.Array) -> jax.Array:
            return error(w, slice(0, None, 2)) + jnp.exp(log_weight) / 2 * w @ w

        return error(minimize(training_loss, jnp.zeros(features.shape[1])).x, slice(1, None, 2))

    # The outer solve differentiates the inner one.
    tuned = minimize(validation_loss, 0.0, tol=1e-8)

    grid = jnp.linspace(-10, 0, 21)
    losses, slopes = jax.lax.map(jax.value_and_grad(validation_loss), grid)
    print(f"In {tuned.nit} steps: weight {jnp.exp(tuned.x):.4g}, loss {tuned.fun:.4g}")
    print(f"On a grid: weight {jnp.exp(grid[losses.argmin()]):.4g}, loss {losses.min():.4g}")

    figure, axis = plt.subplots(layout="constrained")
    ends = jnp.array([[-0.2], [0.2]])
    axis.semilogx(jnp.exp(grid), losses, "k.", label="validation loss")
    axis.plot(jnp.exp(grid + ends), losses + ends * slopes, "C0")[0].set_label("its derivative")
    axis.plot(jnp.exp(tuned.x), tuned.fun, "C3*", markersize=14, label="tuned")
    axis.set(xlabel="ridge weight", ylabel="loss on the rows held back", title="Breast cancer")
    axis.legend()
    figure.savefig("tune_ridge.png")
    print("Saved tune_ridge.png")


if __name__ == "__main__":
    main()
