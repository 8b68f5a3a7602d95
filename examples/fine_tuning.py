"""Fine-tunes a pretrained MiniLM for 600 steps with no learning rate to choose.

The task is to file the name of a diagnosis under its chapter of ICD-10-CM, the public
classification of the US National Center for Health Statistics. The weights, 90 MB, are those of
sentence-transformers/all-MiniLM-L6-v2, and are downloaded from Hugging Face. A run takes some
minutes on a CPU. Install `.[fine-tuning]` first.
"""

import argparse
import functools
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import simple_icd_10_cm as icd
from tqdm import tqdm

import minilm
from optax_expgd import minibatch_expgd

STEPS, BATCH, TOKENS, CHAPTERS = 600, 16, 32, 22


def diagnoses() -> tuple[list[str], np.ndarray, np.ndarray]:
    """The name and chapter of each code such as A00.0, and whether it is kept for validation."""
    codes = [code for code in icd.get_all_codes() if len(code) == 5]
    chapters = np.array([int(icd.get_ancestors(code)[-1]) - 1 for code in codes])
    # The codes of one category, such as A00, have similar names, so they stay together.
    _, categories = np.unique([code[:3] for code in codes], return_inverse=True)
    held_back = np.random.default_rng(0).random(categories.max() + 1) < 0.2
    return list(map(icd.get_description, codes)), chapters, held_back[categories]


def loss(params: Any, tokens: jax.Array, labels: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The cross-entropy, and the accuracy."""
    logits = minilm.dense(params, "head", minilm.encode(params, tokens))
    entropy = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
    return entropy.mean(), jnp.mean(logits.argmax(-1) == labels)


def train(name: str, optimizer: Any, params: Any, data: Any, seed: int) -> tuple[Any, np.ndarray]:
    """The trained weights, and the loss and scale of each step."""

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(params: Any, state: Any, *batch: jax.Array) -> Any:
        (value, _), grads = jax.value_and_grad(loss, has_aux=True)(params, *batch)
        updates, state = optimizer.update(grads, state, params, value=value)
        return optax.apply_updates(params, updates), state, value

    (tokens, labels), rng = data, np.random.default_rng(seed)
    order = np.concatenate([rng.permutation(len(labels)) for _ in range(2)])
    params = jax.tree.map(jnp.array, params)
    state, history = optimizer.init(params), []
    for rows in (bar := tqdm(order[: STEPS * BATCH].reshape(STEPS, BATCH), desc=name)):
        params, state, value = step(params, state, tokens[rows], labels[rows])
        history.append((float(value), float(getattr(state, "scale", np.nan))))
        bar.set_postfix(loss=f"{value:.2f}", refresh=False)
    return params, np.array(history)


def prepare() -> tuple[Any, Any, Any]:
    """The pretrained weights under a new head, the training rows, and the validation rows."""
    texts, labels, held_back = diagnoses()
    params, tokens = minilm.load(texts, TOKENS)
    head = 0.02 * np.random.default_rng(0).normal(size=(CHAPTERS, minilm.WIDTH))
    params |= {"head.weight": head, "head.bias": np.zeros(CHAPTERS)}
    return params, *((tokens[rows], labels[rows]) for rows in (~held_back, held_back))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=float, default=1e-7, help="the base rate")
    parser.add_argument("--peaks", type=float, nargs="*", default=[], help="schedules to compare")
    parser.add_argument("--seed", type=int, default=0, help="the order of the batches")
    options = parser.parse_args()
    optimizers = {"minibatch_expgd": minibatch_expgd(optax.adam(options.rate), total_steps=STEPS)}
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    rates = {}
    for peak in options.peaks:
        name = f"Adam, peak {peak:g}"
        schedule = optax.warmup_cosine_decay_schedule(0.0, peak, STEPS // 20, STEPS)
        optimizers[name], rates[name] = optax.adam(schedule), schedule(np.arange(STEPS))

    start, training, validation = prepare()
    for name, optimizer in optimizers.items():
        params, history = train(name, optimizer, start, training, options.seed)
        entropy, accuracy = jax.jit(loss)(params, *validation)
        print(f"{name}: validation loss {entropy:.3f}, accuracy {accuracy:.1%}")
        left.plot(np.convolve(history[:, 0], np.ones(20) / 20, "valid"), label=name)
        right.semilogy(rates.get(name, options.rate * history[:, 1]))

    left.set(xlabel="step", ylabel="mean loss of 20 batches", title="Fine-tuning MiniLM")
    left.legend()
    right.set(xlabel="step", ylabel="learning rate", title="The rate found")
    right.set_ylim(bottom=options.rate / 2)
    figure.savefig("fine_tuning.png")
    print("Saved fine_tuning.png")


if __name__ == "__main__":
    main()
