"""The comparison of `training.py` on a small transformer that learns text from scratch.

It predicts each next character of the language reference that comes with Python. No rule was
tuned on it.
"""

import re
from pydoc_data.topics import topics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.harness import report, trainers
from benchmarks.problems.training_tasks import Task

LENGTH, WIDTH, HEADS, LAYERS, SYMBOLS = 32, 48, 3, 2, 128


def _init(rng: np.random.Generator) -> Any:
    def normal(*shape: int) -> np.ndarray:
        return 0.02 * rng.normal(size=shape)

    shapes = [(WIDTH, 3 * WIDTH), (WIDTH, WIDTH), (WIDTH, 4 * WIDTH), (4 * WIDTH, WIDTH)]
    blocks = [[normal(*shape) for shape in shapes] for _ in range(LAYERS)]
    return normal(SYMBOLS, WIDTH), normal(LENGTH, WIDTH), blocks, normal(WIDTH, SYMBOLS)


def _predict(params: Any, characters: jax.Array) -> jax.Array:
    embedding, position, blocks, head = params
    x = embedding[characters] + position
    for split, merge, widen, narrow in blocks:
        heads = (jax.nn.standardize(x) @ split).reshape(*characters.shape, 3 * HEADS, -1)
        mixed = jax.nn.dot_product_attention(*jnp.split(heads, 3, axis=2), is_causal=True)
        x += mixed.reshape(x.shape) @ merge
        x += jax.nn.gelu(jax.nn.standardize(x) @ widen) @ narrow
    return jax.nn.standardize(x) @ head


def language_model() -> Task:
    # Some paragraphs stand under several topics, and would leak into the validation rows.
    paragraphs = dict.fromkeys("\n\n".join(topics.values()).split("\n\n"))
    text = re.sub(r"\s+", " ", " ".join(paragraphs)).encode("ascii", "ignore")
    rows = np.array(list(text[: 6_000 * (LENGTH + 1)])).reshape(-1, LENGTH + 1)
    entropy = optax.softmax_cross_entropy_with_integer_labels
    return Task(_init, _predict, entropy, rows[:, :-1], rows[:, 1:])


def main() -> None:
    options = report.options(__doc__, quick=True)
    names = list(trainers.METHODS)
    steps, seeds, names = (40, 1, names[:1]) if options.quick else (1_000, 3, names)
    rows = trainers.compare(language_model, 16, steps, seeds, names)
    report.table(rows)
    report.save_csv(rows, options.output / "language_model.csv")


if __name__ == "__main__":
    main()
