"""Fits and functions with many local minima. Each is written for both NumPy and JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from benchmarks.problems import sunspots


class Problem(NamedTuple):
    name: str
    fun: Callable[[Any, Any], Any]  # Of the variables and an array module.
    lower: np.ndarray
    upper: np.ndarray
    best: float
    is_fit: bool = False  # Then `fun` gives residuals.

    def value(self, x: Any, xp: Any = np) -> Any:
        return xp.sum(self.fun(x, xp) ** 2) / 2 if self.is_fit else self.fun(x, xp)

    def is_best(self, x: Any) -> bool:
        """Within 0.1% of the least cost, or 0.001 of the least value. No other minimum is."""
        gap = self.value(np.asarray(x, float)) - self.best
        return bool(gap <= 1e-3 * (self.best if self.is_fit else 1))


def _fit(name: str, residuals: Any, near: Any, box: list[tuple[float, float]]) -> Problem:
    """The best fit is SciPy's, from a point `near` it."""
    found = scipy.optimize.least_squares(residuals, near, args=(np,), x_scale="jac")
    return Problem(name, residuals, *np.array(box, float).T, found.cost, is_fit=True)


def _simulated(name: str, model: Any, truth: Any, noise: float, box: Any) -> Problem:
    clean = model(np.array(truth, float), np)
    data = clean + noise * np.random.default_rng(0).normal(size=clean.shape)
    return _fit(name, lambda p, xp: model(p, xp) - data, truth, box)


def _cycle(p: Any, xp: Any) -> Any:
    phase = 2 * np.pi * (sunspots.YEARS - 1854) / p[0]
    return p[1] + p[2] * xp.cos(phase) + p[3] * xp.sin(phase) - sunspots.NUMBERS


_GRID = np.linspace(0, 10, 200)
_NIGHTS = np.sort(np.random.default_rng(1).uniform(-50, 50, 60))


def _peaks(p: Any, xp: Any) -> Any:
    height, centre, width = p.reshape(-1, 3).T
    return xp.sum(height * xp.exp(-(((_GRID[:, None] - centre) / width) ** 2) / 2), 1)


def _two_periods(p: Any, xp: Any) -> Any:
    period, cos, sin = p.reshape(-1, 3).T
    phase = 2 * np.pi * _NIGHTS[:, None] / period
    return xp.sum(cos * xp.cos(phase) + sin * xp.sin(phase), 1)


def _chirp(p: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-p[1] * _GRID) * xp.sin(p[2] * _GRID + p[3] * _GRID**2 + p[4])


_ANCHORS = np.array([[0.0, 0], [10, 0], [5, 10]])
_SENSORS = np.random.default_rng(2).uniform(0, 10, (12, 2))
_SITES = np.concatenate([_ANCHORS, _SENSORS])
_LINKS = np.nonzero(np.triu(np.linalg.norm(_SITES[:, None] - _SITES, axis=2) < 5.5, 1))


def _distances(p: Any, xp: Any) -> Any:
    sites = xp.concatenate([_ANCHORS, p.reshape(-1, 2)])
    return xp.sqrt(xp.sum((sites[_LINKS[0]] - sites[_LINKS[1]]) ** 2, 1) + 1e-12)


_SHIFT = np.random.default_rng(3).uniform(-0.4, 0.4, 10)  # So that no minimum lies in the centre.
_PAIRS = np.triu_indices(13, 1)


def _rastrigin(x: Any, xp: Any) -> Any:
    z = x - 5.12 * _SHIFT
    return xp.sum(z**2 + 10 - 10 * xp.cos(2 * np.pi * z))


def _griewank(x: Any, xp: Any) -> Any:
    z = x - 600 * _SHIFT
    return 1 + xp.sum(z**2) / 4000 - xp.prod(xp.cos(z / np.sqrt(np.arange(1, 11))))


def _schwefel(x: Any, xp: Any) -> Any:
    return xp.sum(418.9828873 - x * xp.sin((x**2 + 1e-12) ** 0.25))


def _michalewicz(x: Any, xp: Any) -> Any:
    return -xp.sum(xp.sin(x) * xp.sin(np.arange(1, 6) * x**2 / np.pi) ** 20)


def _lennard_jones(x: Any, xp: Any) -> Any:
    atoms = x.reshape(-1, 3)
    sixth = 1 / (xp.sum((atoms[_PAIRS[0]] - atoms[_PAIRS[1]]) ** 2, 1) + 1e-12) ** 3
    return 4 * xp.sum(sixth**2 - sixth)


def _function(name: str, fun: Any, size: int, low: float, high: float, best: float) -> Problem:
    return Problem(name, fun, np.full(size, float(low)), np.full(size, float(high)), best)


def problems() -> list[Problem]:
    amplitude = -100, 100
    return [
        _fit("sunspots", _cycle, [11, 50, -30, 0], [(2, 50), (0, 100), amplitude, amplitude]),
        _simulated(
            "four peaks",
            _peaks,
            [3, 3, 0.5, 1.5, 4.2, 0.4, 2, 5.5, 0.8, 0.7, 7.4, 0.3],
            0.03,
            [(0, 5), (0, 10), (0.1, 2)] * 4,
        ),
        _simulated(
            "two periods",
            _two_periods,
            [12.3, 5, 2, 4.1, -1, 2],
            0.5,
            [(2, 50), (-10, 10), (-10, 10)] * 2,
        ),
        _simulated(
            "chirp",
            _chirp,
            [2, 0.1, 5, 0.6, 1],
            0.2,
            [(0, 5), (0, 1), (0, 15), (0, 2), (-2 * np.pi, 2 * np.pi)],
        ),
        _simulated("sensors", _distances, _SENSORS.ravel(), 0.02, [(-1, 11)] * _SENSORS.size),
        _function("Rastrigin", _rastrigin, 10, -5.12, 5.12, 0),
        _function("Griewank", _griewank, 10, -600, 600, 0),
        _function("Schwefel", _schwefel, 10, -500, 500, 0),
        _function("Michalewicz", _michalewicz, 5, 0, np.pi, -4.687658),
        _function("Lennard-Jones", _lennard_jones, 39, -2, 2, -44.326801),
    ]
