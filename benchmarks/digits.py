"""Final loss against τ for a small Equinox network, trained full batch on the 8x8 digits."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

from benchmarks.harness import report
from optax_expgd import auto_expgd, expgd, trajectory

OPTIMIZERS = {"expgd": expgd, "optax.sgd": optax.sgd, "optax.adam": optax.adam}


def main() -> None:
    options = report.options(__doc__, quick=True)
    steps, taus = (150, np.logspace(-8, 0, 3)) if options.quick else (1_000, np.logspace(-8, 0, 9))
    images, labels = load_digits(return_X_y=True)
    model = eqx.nn.MLP(64, 10, 32, depth=1, activation=jnp.tanh, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_array)

    def loss(params: eqx.nn.MLP) -> jax.Array:
        logits = jax.vmap(eqx.combine(params, static))(images / 16)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    def train(optimizer: optax.GradientTransformation) -> jax.Array:
        return trajectory(loss, params, optimizer, steps, keep_iterates=False).values[-1]

    def sweep(make: Callable[..., optax.GradientTransformation]) -> jax.Array:
        return jax.lax.map(lambda tau: train(make(tau)), jnp.asarray(taus))

    losses = {name: sweep(make) for name, make in OPTIMIZERS.items()}
    losses["auto_expgd (no tau)"] = np.full(len(taus), train(auto_expgd()))
    print(f"Training loss after {steps} steps:")
    rows = [{"tau": t} | {k: v[i] for k, v in losses.items()} for i, t in enumerate(taus)]
    report.table(rows)
    report.save_csv(rows, options.output / "digits.csv")

    figure, axis = report.panels()
    for name, values in losses.items():
        # A loss that has rounded to 0 is drawn at the resolution of float32.
        axis.loglog(taus, np.maximum(values, np.finfo(np.float32).eps), "o-", label=name)
    axis.set(xlabel="learning rate τ", ylabel=f"loss after {steps} steps", title="Digits")
    axis.legend()
    report.save_figure(figure, options.output / "digits.png")


if __name__ == "__main__":
    main()
