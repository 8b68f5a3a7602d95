"""Models that are flat to rounding where a run ends, with new data for every seed.

Those in `NO_MINIMUM` have their infimum at infinity, by the way that their data are drawn. Those in
`SINGULAR` have a true minimum, whose Hessian is singular. The long probe was tuned on these, and
not on those of `flat_trials.py`.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special
from numpy import ndarray as Array
from numpy.random import Generator

Case = tuple[Array, Array, Array]  # The start, and two arrays of data.


class Family(NamedTuple):
    fun: Callable[[Array, Array, Array, ModuleType], Array]  # A scalar, or residuals.
    draw: Callable[[Generator], Case]
    lower: float | list[float] | None = None  # A bound.


def log_gamma(z: Array, xp: ModuleType) -> Array:
    return (scipy.special if xp is np else jax.scipy.special).gammaln(z)


def _logistic(w: Array, a: Array, y: Array, xp: ModuleType) -> Array:
    return xp.sum(xp.logaddexp(0, a @ w) - y * (a @ w))


def softmax(w: Array, a: Array, y: Array, xp: ModuleType) -> Array:
    z = a @ w.reshape(a.shape[1], -1)
    z -= z.max(1, keepdims=True)
    return xp.sum(xp.log(xp.exp(z).sum(1))) - xp.sum(y * z)


def _student(p: Array, _: Array, y: Array, xp: ModuleType) -> Array:
    z, nu = (y - p[0]) / xp.exp(p[1]), xp.exp(p[2])
    constant = log_gamma((nu + 1) / 2, xp) - log_gamma(nu / 2, xp) - p[2] / 2 - p[1]
    return xp.sum((nu + 1) / 2 * xp.log1p(z**2 / nu) - constant)


def _cluster(x: Array, first: Array, second: Array, xp: ModuleType) -> Array:
    inverse = xp.sum(((first - second) @ x.reshape(-1, 3)) ** 2, 1) ** -3
    return 4 * xp.sum(inverse**2 - inverse)


def design(rng: Generator, rows: int, columns: int) -> Array:
    """An intercept, and features that are neither centred nor scaled."""
    features = (rng.normal(size=(rows, columns - 1)) + 2) * rng.lognormal(size=columns - 1)
    return np.c_[np.ones(rows), features]


def _separated(rows: int, columns: int) -> Callable[[Generator], Case]:
    def draw(rng: Generator) -> Case:
        a = design(rng, rows, columns)
        z = a[:, 1:] @ (rng.normal(size=columns - 1) / a[:, 1:].std(0))
        return np.zeros(columns), a, 1.0 * (z > np.median(z))

    return draw


def _groups(rng: Generator, dummies: int) -> tuple[Array, Array]:
    """A design with the last `dummies` of four groups, and outcomes that it does not separate."""
    groups = np.arange(200) % 4
    a = np.c_[design(rng, 200, 2), np.eye(4)[groups][:, -dummies:]]
    return a, 1.0 * (rng.random(200) < scipy.special.expit(rng.normal(size=4) / 2)[groups])


def _perfect_group(rng: Generator) -> Case:
    a, y = _groups(rng, 3)
    return np.zeros(5), a, np.where(np.arange(200) % 4 == rng.integers(4), 1, y)


def curve(
    start: list[float], shape: Callable[[Array, float], Array], noise: float, end: float = 5
) -> Callable[[Generator], Case]:
    """Forty points on a `shape`, whose second argument is drawn between 1 and 2."""

    def draw(rng: Generator) -> Case:
        t = np.sort(rng.uniform(end / 50, end, 40))
        y = shape(t, rng.uniform(1, 2)) + noise * rng.normal(size=40)
        return np.array(start) * rng.uniform(0.7, 1.4, len(start)), t, y

    return draw


def _bending_up(t: Array, c: float) -> Array:
    return c * t * (1 + 0.05 * t)


def _far_peak(rng: Generator) -> Case:
    t = np.linspace(400, 700, 60)
    y = 1 + 3 * np.exp(-(((t - rng.uniform(500, 600)) / 20) ** 2)) + 0.1 * rng.normal(size=60)
    return np.ones(4), t, y


def _classes(rng: Generator, seen: int) -> Case:
    return np.zeros(12), design(rng, 150, 3), np.eye(4)[rng.integers(seen, size=150)]


def _low_rank(rng: Generator) -> Case:
    matrix = rng.normal(size=(25, 2)) @ rng.normal(size=(2, 25)) + rng.normal(size=(25, 25)) / 3
    return rng.normal(size=100), np.zeros(1), matrix


def _symmetric(rng: Generator) -> Case:
    matrix = rng.normal(size=(20, 20))
    return rng.normal(size=20), matrix + matrix.T, np.zeros(1)


def _atoms(rng: Generator) -> Case:
    corners = np.array([[0, 0, 0], [1, 1, 0], [1, 0, 1], [0, 1, 1], [1.3, 1.3, 1.3]])
    first, second = (np.eye(5)[index] for index in np.triu_indices(5, 1))
    return (corners + 0.1 * rng.normal(size=(5, 3))).ravel(), first, second


def _exact_system(rng: Generator) -> Case:
    a = design(rng, 20, 4)
    return np.zeros(4), a, a @ rng.normal(size=4)


def _negative_binomial(p: Array, _: Array, y: Array, xp: ModuleType) -> Array:
    mean, size = xp.exp(p)
    terms = log_gamma(y + size, xp) - log_gamma(size, xp) - size * xp.log1p(mean / size)
    return -xp.sum(terms + y * xp.log(mean / (size + mean)))


def too_even(rng: Generator) -> Case:
    return np.zeros(2), np.zeros(1), 1.0 * rng.binomial(4, 0.6, 200)


def _probit(w: Array, a: Array, y: Array, xp: ModuleType) -> Array:
    special = scipy.special if xp is np else jax.scipy.special
    return -xp.sum(special.log_ndtr((2 * y - 1) * (a @ w)))


def _doses(rng: Generator) -> Case:
    doses = np.sort(rng.uniform(10, 500, 24))
    return np.zeros(2), np.c_[np.ones(24), doses], 1.0 * (np.arange(24) >= rng.integers(5, 20))


NO_MINIMUM = {
    "probit, a sharp threshold": Family(_probit, _doses),
    "separated classes": Family(_logistic, _separated(40, 3)),
    "the same, 100 variables": Family(
        lambda w, a, y, xp: xp.mean(xp.logaddexp(0, (1 - 2 * y) * (a @ w))), _separated(150, 100)
    ),
    "a group of successes only": Family(_logistic, _perfect_group),
    "Student's t, light tails": Family(
        _student, lambda rng: (np.r_[0.0, 0, 1], np.zeros(1), rng.uniform(2, 9, 200))
    ),
    "Michaelis-Menten, no saturation": Family(
        lambda p, t, y, xp: p[0] * t / (p[1] + t) - y, curve([1, 1], _bending_up, 0.05), 0
    ),
    "a charging curve, no saturation": Family(
        lambda p, t, y, xp: p[0] * (1 - xp.exp(-p[1] * t)) - y, curve([1, 1], _bending_up, 0.05), 0
    ),
    "logistic growth, no ceiling": Family(
        lambda p, t, y, xp: p[0] / (1 + xp.exp(-p[1] * (t - p[2]))) - y,
        curve([10, 1, 3], lambda t, c: c * np.exp(0.3 * t + 0.04 * t**2), 0.05),
    ),
    "a peak far from its data": Family(
        lambda p, t, y, xp: p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3] - y, _far_peak
    ),
    "softmax, an absent class": Family(softmax, lambda rng: _classes(rng, 3)),
    "negative binomial, too even": Family(_negative_binomial, too_even),
    "a peak on a flank": Family(
        lambda p, t, y, xp: xp.exp(p[0] - ((t - p[1]) / p[2]) ** 2) - y,
        curve([2, 5, 3], lambda t, c: c * np.exp(0.2 * t + 0.05 * t**2), 0.05),
    ),
    "a power law, more bent than a logarithm": Family(
        lambda p, t, y, xp: p[0] * t ** xp.exp(p[1]) + p[2] - y,
        curve([1, -1, 1], lambda t, c: 5 - c / t**0.5, 0.02),
    ),
}

SINGULAR = {
    "a dummy for every group": Family(_logistic, lambda rng: (np.zeros(6), *_groups(rng, 4))),
    "the same, as a fit": Family(
        lambda w, a, y, xp: a @ w - y, lambda rng: (np.zeros(6), *_groups(rng, 4))
    ),
    "softmax with every class": Family(softmax, lambda rng: _classes(rng, 4)),
    "two factors, 100 variables": Family(
        lambda x, _, y, xp: xp.sum((x[:50].reshape(25, 2) @ x[50:].reshape(2, 25) - y) ** 2),
        _low_rank,
    ),
    "a decay with two amplitudes": Family(
        lambda p, t, y, xp: p[0] * xp.exp(p[1] - p[2] * t) - y,
        curve([1, 1, 1], lambda t, c: 30 * np.exp(-t / c), 0.3),
    ),
    "Rayleigh quotient": Family(lambda x, a, _, xp: x @ a @ x / (x @ x), _symmetric),
    "five atoms": Family(_cluster, _atoms),
    "fourth powers": Family(lambda w, a, y, xp: xp.sum((a @ w - y) ** 4), _exact_system),
    "squared hinge, separated": Family(
        lambda w, a, y, xp: xp.sum(xp.maximum(1 + (1 - 2 * y) * (a @ w), 0) ** 2), _separated(40, 3)
    ),
    "an exact fit with a spare harmonic": Family(
        lambda p, t, y, xp: p[0] * xp.cos(t + p[1]) + p[2] * xp.cos(3 * t + p[3]) - y,
        curve([1, 0, 1, 0], lambda t, c: 2 * np.sin(t + c), 0, end=7),
    ),
}
