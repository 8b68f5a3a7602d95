"""Twelve small training tasks. The rule of `minibatch_expgd` was fixed on the six in `TUNING`.

The real data sets are those bundled with scikit-learn. A fifth of the rows is kept for validation.
One more task, `corrupt`, has wrong labels and is reported apart.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

Layers = list[tuple[np.ndarray, np.ndarray]]


def _order(rows: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(rows)


class Task(NamedTuple):
    init: Callable[[np.random.Generator], Any]
    predict: Callable[[Any, jax.Array], jax.Array]
    error: Callable[[jax.Array, jax.Array], jax.Array]
    inputs: np.ndarray
    targets: np.ndarray
    decay: float = 0.0

    def loss(self, params: Any, inputs: jax.Array, targets: jax.Array) -> jax.Array:
        penalty = self.decay / 2 * optax.tree.vdot(params, params)
        return self.error(self.predict(params, inputs), targets).mean() + penalty

    def split(self) -> list[tuple[jax.Array, jax.Array]]:
        """The training rows and the validation rows."""
        order = _order(len(self.inputs))
        parts = np.split(order, [len(order) * 4 // 5])
        return [(jnp.asarray(self.inputs[i]), jnp.asarray(self.targets[i])) for i in parts]


_entropy = optax.softmax_cross_entropy_with_integer_labels


def _layers(rng: np.random.Generator, *sizes: int) -> Layers:
    return [
        (rng.normal(size=(a, b)) / np.sqrt(a), np.zeros(b)) for a, b in itertools.pairwise(sizes)
    ]


def _forward(layers: Layers, x: jax.Array, activation: Callable[..., Any] = jnp.tanh) -> jax.Array:
    for w, b in layers[:-1]:
        x = activation(x @ w + b)
    return x @ layers[-1][0] + layers[-1][1]


def _network(sizes: Sequence[int], activation: Callable[..., Any] = jnp.tanh) -> tuple[Any, Any]:
    return lambda rng: _layers(rng, *sizes), lambda layers, x: _forward(layers, x, activation)


def _standardized(features: np.ndarray) -> np.ndarray:
    return (features - features.mean(axis=0)) / features.std(axis=0)


def _digits() -> tuple[np.ndarray, np.ndarray]:
    images, labels = datasets.load_digits(return_X_y=True)
    return images / 16, labels


def digits() -> Task:
    return Task(*_network([64, 32, 10]), _entropy, *_digits(), 1e-4)


def autoencoder() -> Task:
    images, _ = _digits()
    return Task(*_network([64, 32, 8, 32, 64]), optax.squared_error, images, images)


def logistic() -> Task:
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    error = optax.sigmoid_binary_cross_entropy
    return Task(*_network([30, 1]), error, _standardized(features), labels[:, None] * 1.0, 1e-3)


def friedman() -> Task:
    """Regression on raw targets: Friedman's first function with noise of variance 1."""
    inputs, targets = datasets.make_friedman1(4_000, noise=1, random_state=0)
    return Task(*_network([10, 32, 32, 1]), optax.squared_error, inputs, targets[:, None])


def attention() -> Task:
    """One head of self-attention over the four quarters of a digit's rows."""

    def init(rng: np.random.Generator) -> Any:
        position = rng.normal(size=(4, 12)) / 4
        return _layers(rng, 16, 12), position, _layers(rng, 12, 36), _layers(rng, 48, 10)

    def predict(params: Any, images: jax.Array) -> jax.Array:
        embed, position, mix, head = params
        tokens = _forward(embed, images.reshape(-1, 4, 16)) + position
        query, key, value = jnp.split(_forward(mix, tokens), 3, axis=-1)
        weights = jax.nn.softmax(jnp.sum(query[:, :, None] * key[:, None], -1) / 12**0.5)
        tokens += jnp.sum(weights[..., None] * value[:, None], 2)
        return _forward(head, jnp.tanh(tokens).reshape(-1, 48))

    return Task(init, predict, _entropy, *_digits(), 1e-3)


def convolution() -> Task:
    """Eight 4x4 filters at stride 2. The patches are cut once, which is far faster on a CPU."""
    images, labels = _digits()
    windows = np.lib.stride_tricks.sliding_window_view(images.reshape(-1, 8, 8), (4, 4), (1, 2))

    def predict(params: Any, patches: jax.Array) -> jax.Array:
        filters, head = params
        return _forward(head, jax.nn.relu(_forward(filters, patches)).reshape(-1, 72))

    def init(rng: np.random.Generator) -> Any:
        return _layers(rng, 16, 8), _layers(rng, 72, 10)

    return Task(init, predict, _entropy, windows[:, ::2, ::2].reshape(-1, 9, 16), labels, 1e-3)


def diabetes() -> Task:
    """Regression on raw targets, which run from 25 to 346."""
    features, targets = datasets.load_diabetes(return_X_y=True)
    network = _network([10, 16, 1], jax.nn.relu)
    return Task(*network, optax.squared_error, _standardized(features), targets[:, None], 1.0)


def photograph() -> Task:
    """From a pixel's position to its raw colour, from 0 to 255."""
    image = datasets.load_sample_image("flower.jpg")[::6, ::6]
    positions = _standardized(np.argwhere(np.ones(image.shape[:2])))
    network = _network([2, 32, 32, 3], jax.nn.relu)
    return Task(*network, optax.squared_error, positions, image.reshape(-1, 3) * 1.0)


def wine() -> Task:
    features, labels = datasets.load_wine(return_X_y=True)
    network = _network([13, 16, 16, 16, 3], jax.nn.gelu)
    return Task(*network, _entropy, _standardized(features), labels, 1e-3)


def factorization() -> Task:
    """Noisy entries of a 100 by 100 matrix of rank 4, fitted by two tables of embeddings."""
    rng = np.random.default_rng(1)
    left, right = rng.normal(size=(2, 100, 4))
    cells = rng.integers(100, size=(6_000, 2))
    entries = (left @ right.T)[*cells.T] + 0.3 * rng.normal(size=len(cells))

    def predict(tables: Any, cells: jax.Array) -> jax.Array:
        return jnp.sum(tables[0][cells[:, 0]] * tables[1][cells[:, 1]], -1)

    def init(rng: np.random.Generator) -> Any:
        return list(0.1 * rng.normal(size=(2, 100, 6)))

    return Task(init, predict, optax.squared_error, cells, entries, 1e-5)


def iris() -> Task:
    """A deep network on raw features, with fewer rows than a large batch."""
    return Task(
        *_network([4, 16, 16, 16, 16, 3], jax.nn.relu),
        _entropy,
        *datasets.load_iris(return_X_y=True),
        1e-3,
    )


def recurrent() -> Task:
    """A recurrent network that reads a digit two rows at a time."""

    def predict(params: Any, images: jax.Array) -> jax.Array:
        cell, head = params
        hidden = jnp.zeros((len(images), 16))
        for rows in jnp.split(images, 4, axis=1):
            hidden = jnp.tanh(_forward(cell, jnp.hstack([hidden, rows])))
        return _forward(head, hidden)

    def init(rng: np.random.Generator) -> Any:
        return _layers(rng, 32, 16), _layers(rng, 16, 10)

    return Task(init, predict, _entropy, *_digits(), 1e-3)


def corrupt(wrong: int = 4) -> Task:
    """Regression in which some of the 4,096 training labels are 999. The rest are clean."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(5_120, 8))
    targets = np.sin(inputs[:, 0]) + inputs[:, 1] * inputs[:, 2] / 2 + 0.1 * rng.normal(size=5_120)
    targets[_order(5_120)[:wrong]] = 999
    return Task(*_network([8, 32, 32, 1]), optax.squared_error, inputs, targets[:, None])


TUNING = [digits, autoencoder, logistic, friedman, attention, wine]
HELD_OUT = [convolution, diabetes, photograph, factorization, iris, recurrent]
