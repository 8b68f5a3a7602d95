"""More families as in `flat_problems.py`. The long probe was not tuned on these."""

from collections.abc import Callable
from types import ModuleType

import numpy as np
import scipy.special
from numpy import ndarray as Array
from numpy.random import Generator

from benchmarks.problems.flat_problems import (
    Case,
    Family,
    curve,
    design,
    log_gamma,
    softmax,
    too_even,
)


def _poisson(w: Array, a: Array, y: Array, xp: ModuleType) -> Array:
    return xp.sum(xp.exp(a @ w) - y * (a @ w))


def _pairs(w: Array, a: Array, y: Array, xp: ModuleType) -> Array:
    return xp.sum(xp.logaddexp(0, (1 - 2 * y) * (a @ w)))


def _random_effects(p: Array, variances: Array, y: Array, xp: ModuleType) -> Array:
    total = variances + xp.exp(p[1])
    return xp.sum(xp.log(total) + (y - p[0]) ** 2 / total) / 2


def _zero_inflated(p: Array, _: Array, y: Array, xp: ModuleType) -> Array:
    counts = y * p[0] - xp.exp(p[0])
    return xp.sum(xp.logaddexp(0, p[1]) - xp.where(y == 0, xp.logaddexp(p[1], counts), counts))


def _cox(w: Array, a: Array, _: Array, xp: ModuleType) -> Array:
    """The rows are in the order of their events, from the last."""
    return xp.sum(xp.log(xp.cumsum(xp.exp(a @ w))) - a @ w)


def _mixture(p: Array, _: Array, y: Array, xp: ModuleType) -> Array:
    weights, means, widths = xp.exp(p[:2]), p[2:4], xp.exp(p[4:])
    densities = xp.exp(-(((y[:, None] - means) / widths) ** 2) / 2) / widths
    return -xp.sum(xp.log(densities @ weights / weights.sum()))


def _distances(x: Array, differences: Array, y: Array, xp: ModuleType) -> Array:
    return xp.sqrt(xp.sum((differences @ x.reshape(-1, 2)) ** 2, 1)) - y


def _empty_group(rng: Generator) -> Case:
    groups = np.arange(120) % 6
    a = np.c_[design(rng, 120, 2), np.eye(6)[groups][:, 1:]]
    return np.zeros(7), a, 1.0 * rng.poisson(4 * (groups != rng.integers(6)))


def _league(players: int, undefeated: bool) -> Callable[[Generator], Case]:
    """Neighbours in a ring win a game each, so only the first player can be unbeaten."""

    def draw(rng: Generator) -> Case:
        ring, skills = np.arange(players), rng.normal(size=players)
        first = np.r_[ring, ring, rng.integers(players, size=6 * players)]
        second = (first + np.r_[[1] * 2 * players, rng.integers(1, players, 6 * players)]) % players
        a = np.eye(players)[first] - np.eye(players)[second]
        y = 1.0 * (rng.random(len(a)) < scipy.special.expit(a @ skills))
        y[: 2 * players] = np.arange(2 * players) < players
        return np.zeros(players), a, np.where(undefeated & (a[:, 0] != 0), a[:, 0] > 0, y)

    return draw


def _studies(rng: Generator) -> Case:
    variances = rng.lognormal(size=25)
    return np.zeros(2), variances, 3 + np.sqrt(variances) * rng.uniform(-0.8, 0.8, 25)


def _early_deaths(rng: Generator) -> Case:
    return (
        np.zeros(2),
        np.c_[np.arange(50) >= 50 - rng.integers(3, 15), rng.normal(size=50)],
        np.zeros(1),
    )


def _table(rng: Generator) -> Case:
    rows, columns = np.divmod(np.arange(30), 6)
    a = np.c_[np.ones(30), np.eye(5)[rows], np.eye(6)[columns]]
    return np.zeros(12), a, 1.0 * rng.poisson(np.exp(3 + a @ rng.normal(size=12) / 2))


def _sensors(rng: Generator) -> Case:
    places = rng.uniform(100, 200, size=(8, 2))
    differences = np.subtract(*(np.eye(8)[index] for index in np.triu_indices(8, 1)))
    y = _distances(places, differences, rng.normal(size=28), np)
    return (places + 5 * rng.normal(size=(8, 2))).ravel(), differences, y


def _two_clusters(rng: Generator) -> Case:
    y = np.r_[rng.normal(10, 1, 60), rng.normal(16, 2, 90)]
    return np.r_[rng.normal(size=2), 9, 18, 1, 1], np.zeros(1), y


def _within_tolerance(rng: Generator) -> Case:
    a = design(rng, 50, 3)
    return np.zeros(3), a, a @ rng.normal(size=3) + rng.uniform(-0.7, 0.7, 50)


def _falling(t: Array, c: float) -> Array:
    return 10 - c * t - 1.5 * np.exp(-((t - 2.5) ** 2))


def _beta_binomial(p: Array, _: Array, y: Array, xp: ModuleType) -> Array:
    def log_beta(a: Array, b: Array) -> Array:
        return log_gamma(a, xp) + log_gamma(b, xp) - log_gamma(a + b, xp)

    a, b = xp.exp(p)
    return -xp.sum(log_beta(a + y, b + 10 - y) - log_beta(a, b))


def _ordered_classes(rng: Generator) -> Case:
    a = design(rng, 90, 3)
    return np.zeros(9), a, np.eye(3)[np.argsort(np.argsort(a[:, 1])) // 30]


def _all_censored(rng: Generator) -> Case:
    groups = np.arange(90) % 3
    events = (groups != rng.integers(3)) & (rng.random(90) < 0.7)
    return (
        np.zeros(3),
        np.c_[np.ones(90), np.eye(3)[groups][:, 1:]],
        np.c_[events, rng.exponential(200, 90)],
    )


def _answers(rng: Generator) -> Case:
    """Fifteen people answer ten questions, and the first gets all of them right."""
    people, items = np.divmod(np.arange(150), 10)
    a = np.c_[np.eye(15)[people], -np.eye(10)[items]]
    return np.zeros(25), a, 1.0 * ((rng.random(150) < 0.5) | (people == 0))


def _gone_at_once(rng: Generator) -> Case:
    t = np.linspace(0, 10, 30)
    y = 2 + 20 * (t == 0) - 0.5 * np.exp(-t) + 0.03 * rng.normal(size=30)
    return np.array([10, 1, 1]) * rng.uniform(0.7, 1.4, 3), t, y


def _cohorts(rng: Generator) -> Case:
    ages, periods = np.divmod(np.arange(48), 8)
    a = np.c_[np.ones(48), 3 + ages / 2, periods / 2, (periods - ages) / 2 - 3]
    return np.zeros(4), a, 1.0 * rng.poisson(np.exp(1 + 0.4 * ages - 0.1 * periods))


def _cube(rng: Generator) -> Case:
    cube = np.einsum("i,j,k", *rng.uniform(1, 3, (3, 4))) + 0.2 * rng.normal(size=(4, 4, 4))
    return rng.uniform(0.5, 1.5, 12), np.zeros(1), cube


def _log_log(w: Array, a: Array, y: Array, xp: ModuleType) -> Array:
    hazard = xp.exp(a @ w)
    return xp.sum(xp.where(y == 1, -xp.log(-xp.expm1(-hazard)), hazard))


def _never_infected(rng: Generator) -> Case:
    groups = np.arange(160) % 4
    y = (groups != rng.integers(4)) & (rng.random(160) < 0.5)
    return np.zeros(5), np.c_[design(rng, 160, 2), np.eye(4)[groups][:, 1:]], 1.0 * y


NO_MINIMUM = {
    "log-log link, a group without events": Family(_log_log, _never_infected),
    "Hill's equation, no ceiling": Family(
        lambda p, t, y, xp: p[0] / (1 + xp.exp(p[1] * (p[2] - xp.log(t)))) - y,
        curve([20, 1, 1], lambda t, c: c * t * (1 + 0.2 * t), 0.05),
    ),
    "Poisson, an empty group": Family(_poisson, _empty_group),
    "Bradley-Terry, unbeaten, 80 variables": Family(_pairs, _league(80, undefeated=True)),
    "zero inflation, too few zeros": Family(_zero_inflated, too_even),
    "random effects, no variance": Family(_random_effects, _studies),
    "Cox, one group dies first": Family(_cox, _early_deaths),
    "three separated classes": Family(softmax, _ordered_classes),
    "survival, a group all censored": Family(
        lambda w, a, y, xp: xp.sum(y[:, 1] * xp.exp(a @ w) - y[:, 0] * (a @ w)), _all_censored
    ),
    "Rasch, a perfect score": Family(_pairs, _answers),
    "beta-binomial, too even": Family(
        _beta_binomial, lambda rng: (np.zeros(2), np.zeros(1), 1.0 * rng.integers(3, 6, 100))
    ),
    "binding, saturated at every dose": Family(
        lambda p, t, y, xp: p[0] * t / (t + xp.exp(p[1])) - y,
        curve([1, -1], lambda t, c: 40 * c - t, 0.3),
    ),
    "a decay that is over at once": Family(
        lambda p, t, y, xp: p[0] * xp.exp(-p[1] * t) + p[2] - y, _gone_at_once
    ),
}

SINGULAR = {
    "a table with every margin": Family(_poisson, _table),
    "Bradley-Terry, 80 variables": Family(_pairs, _league(80, undefeated=False)),
    "a mixture with free weights": Family(_mixture, _two_clusters),
    "sensors located by distances": Family(_distances, _sensors),
    "a ratio with a free scale": Family(
        lambda p, t, y, xp: (p[0] + p[1] * t) / (p[2] + p[3] * t) - y,
        curve([1, 1, 1, 1], lambda t, c: 20 * t / (c + t), 0.2),
    ),
    "a peak that is not there": Family(
        lambda p, t, y, xp: p[0] * xp.exp(-(((t - 2.5) / p[1]) ** 2)) + p[2] - p[3] * t - y,
        curve([1, 1, 1, 1], _falling, 0.05),
        0,
    ),
    "fewer rows than columns, 100 variables": Family(
        lambda w, a, y, xp: xp.sum((a @ w - y) ** 2),
        lambda rng: (np.zeros(100), design(rng, 30, 100), rng.normal(size=30)),
    ),
    "a line within a tolerance": Family(
        lambda w, a, y, xp: xp.maximum(xp.abs(a @ w - y) - 1, 0), _within_tolerance
    ),
    "age, period and cohort": Family(_poisson, _cohorts),
    "three factors": Family(
        lambda x, _, y, xp: (xp.einsum("i,j,k", *x.reshape(3, 4)) - y).ravel(), _cube
    ),
}
