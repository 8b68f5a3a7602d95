"""Five models that people fit from many starts, on synthetic data."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.harness.race import Problem

_BUDGET = 2_000


def mixture(count: int) -> Problem:
    """Three normal components: their means, log-widths and logits."""
    rng, means = np.random.default_rng(0), np.array([-3.0, 0.0, 4.0])
    component = rng.choice(3, 2_000, p=[0.3, 0.5, 0.2])
    draws = rng.normal(means[component], np.array([0.7, 1.0, 1.3])[component])

    def loss(p: jax.Array, draws: jax.Array) -> jax.Array:
        densities = jax.scipy.stats.norm.logpdf(draws[:, None], p[:3], jnp.exp(p[3:6]))
        likelihood = jax.nn.logsumexp(densities + jax.nn.log_softmax(p[6:]), axis=1)
        return 1e-3 * jnp.sum(p[3:] ** 2) - likelihood.mean()

    starts = np.r_[means, np.zeros(6)] + 0.7 * rng.normal(size=(count, 9))
    return Problem("mixture", loss, starts, 1e-6, _BUDGET, (draws,))


def gaussian_process(count: int) -> Problem:
    """The marginal likelihood of a squared-exponential kernel: log amplitude, length and noise."""
    rng = np.random.default_rng(1)
    t = np.sort(rng.uniform(0, 10, 60))

    def loss(p: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
        amplitude, length, noise = jnp.exp(p)
        kernel = amplitude**2 * jnp.exp(-(((t[:, None] - t) / length) ** 2) / 2)
        factor = jnp.linalg.cholesky(kernel + noise**2 * jnp.eye(len(t)))
        white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        return white @ white / 2 + jnp.log(jnp.diagonal(factor)).sum() + 0.01 * p @ p

    data = t, np.sin(t) + 0.2 * rng.normal(size=60)
    return Problem("Gaussian process", loss, rng.normal(size=(count, 3)), 1e-5, _BUDGET, data)


def cluster(count: int) -> Problem:
    """The Lennard-Jones energy of 13 atoms."""
    first, second = np.triu_indices(13, 1)

    def loss(p: jax.Array) -> jax.Array:
        atoms = p.reshape(13, 3)
        sixth = jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(sixth**2 - sixth)

    lattice = 1.15 * np.array(list(itertools.product(range(3), repeat=3))[:13]).ravel()
    starts = lattice + 0.15 * np.random.default_rng(2).normal(size=(count, 39))
    return Problem("cluster", loss, starts, 1e-5, _BUDGET)


def local_level(p: jax.Array, series: jax.Array) -> jax.Array:
    """The negative log-likelihood of a noisy random walk, in log-variances, by Kalman's filter."""
    drift, noise = jnp.exp(p)

    def step(belief: tuple[jax.Array, jax.Array], y: jax.Array) -> tuple[tuple, jax.Array]:
        level, variance = belief[0], belief[1] + drift
        total, surprise = variance + noise, y - level
        gain = variance / total
        loss = (jnp.log(total) + surprise**2 / total) / 2
        return (level + gain * surprise, (1 - gain) * variance), loss

    return jax.lax.scan(step, (0 * drift, 10 + 0 * drift), series)[1].sum()


def kalman(count: int) -> Problem:
    rng = np.random.default_rng(3)
    series = np.cumsum(0.5 * rng.normal(size=200)) + rng.normal(size=200)
    return Problem("Kalman", local_level, rng.normal(size=(count, 2)), 1e-6, _BUDGET, (series,))


def logistic(count: int) -> Problem:
    """Twenty features, of which neighbours have a correlation of 0.8."""
    rng, index = np.random.default_rng(4), np.arange(20)
    features = rng.multivariate_normal(0 * index, 0.8 ** abs(index[:, None] - index), 600)
    labels = 1.0 * (features @ rng.normal(0, 0.5, 20) + rng.logistic(size=600) > 0)

    def loss(w: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
        return optax.sigmoid_binary_cross_entropy(features @ w, labels).mean() + 1e-4 * w @ w

    starts = rng.normal(size=(count, 20))
    return Problem("logistic", loss, starts, 1e-6, _BUDGET, (features, labels))


MODELS = [mixture, gaussian_process, cluster, kalman, logistic]
