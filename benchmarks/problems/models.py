"""Model fits on the data bundled with scikit-learn, each as a loss of one flat vector."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import sklearn.datasets

RIDGE = 1e-3


class Fit(NamedTuple):
    loss: Callable[..., jax.Array]
    args: tuple[jax.Array, jax.Array]
    size: int

    def starts(self, count: int) -> np.ndarray:
        return 0.3 * np.random.default_rng(0).normal(size=(count, self.size))


def standardized(name: str) -> tuple[jax.Array, jax.Array]:
    """Features with mean 0 and variance 1, then a column of ones; and the labels."""
    features, labels = getattr(sklearn.datasets, f"load_{name}")(return_X_y=True)
    spread = features.std(axis=0)
    features = (features - features.mean(axis=0)) / np.where(spread > 0, spread, 1)
    return jnp.asarray(np.c_[features, np.ones(len(features))]), jnp.asarray(labels)


def _ridge_entropy(logits: jax.Array, labels: jax.Array, w: jax.Array) -> jax.Array:
    entropy = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
    return entropy.mean() + RIDGE / 2 * w @ w


def logistic() -> Fit:
    """Logistic regression on the Wisconsin breast cancer data."""

    def loss(w: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
        return optax.sigmoid_binary_cross_entropy(features @ w, labels).mean() + RIDGE / 2 * w @ w

    return Fit(loss, standardized("breast_cancer"), 31)


def softmax() -> Fit:
    """Softmax regression on the 8x8 digits."""

    def loss(w: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
        return _ridge_entropy(features @ w.reshape(65, 10), labels, w)

    return Fit(loss, standardized("digits"), 650)
