"""Trains a Flax network on minibatches of the digits, from a rate a million times too small."""

from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import nnx
from sklearn.datasets import load_digits

from optax_expgd import minibatch_expgd

STEPS, BATCH, RATE = 3_000, 32, 1e-8


def train(optimizer: optax.GradientTransformation) -> tuple[jax.Array, Any]:
    """The loss on all rows after each step, and the scale if there is one."""
    images, labels = map(jax.numpy.asarray, load_digits(return_X_y=True))
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(64, 32, rngs=rngs), nnx.tanh, nnx.Linear(32, 10, rngs=rngs))
    graph, params = nnx.split(model)

    def loss(params: Any, rows: Any) -> jax.Array:
        logits = nnx.merge(graph, params)(images[rows] / 16)
        entropy = optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows])
        return entropy.mean() + 5e-5 * optax.tree.vdot(params, params)

    def step(carry: Any, rows: jax.Array) -> Any:
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params, rows)
        updates, state = optimizer.update(grads, state, params, value=value)
        params = optax.apply_updates(params, updates)
        return (params, state), (loss(params, slice(None)), getattr(state, "scale", None))

    batches = jax.random.randint(jax.random.key(0), (STEPS, BATCH), 0, len(labels))
    return jax.lax.scan(step, (params, optimizer.init(params)), batches)[1]


def main() -> None:
    ours, scales = train(minibatch_expgd(optax.adam(RATE), total_steps=STEPS))
    schedule = optax.warmup_cosine_decay_schedule(0.0, 3e-2, STEPS // 20, STEPS)
    losses = {"minibatch_expgd": ours, "Adam with a schedule": train(optax.adam(schedule))[0]}
    for name, loss in losses.items():
        print(f"{name}: final loss {loss[-1]:.4g}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    for name, loss in losses.items():
        left.semilogy(loss, lw=0.8, label=name)
    left.set(xlabel="step", ylabel="loss on all rows", title="Digits")
    left.legend()
    right.semilogy(RATE * np.asarray(scales))
    right.semilogy(schedule(np.arange(STEPS)), lw=0.8)
    right.set(xlabel="step", ylabel="learning rate", title="The rate found")
    right.set_ylim(bottom=RATE / 2)
    figure.savefig("flax_training.png")
    print("Saved flax_training.png")


if __name__ == "__main__":
    main()
