"""Everyday models, with true values and rough starts that differ for every seed."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array
from numpy.random import Generator

POINTS = 60


class Curve(NamedTuple):
    model: Callable[[Array, Array, ModuleType], Array]
    truth: list[float]
    # How each variable is guessed: within a factor of about 2, from within this distance, as this
    # number whatever the truth, or as a phase of 0.
    guesses: list[str | float]
    span: tuple[float, float] = (0, 1)


def _peak(p: Array, t: Array, xp: ModuleType) -> Array:
    return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)


def _wave(p: Array, t: Array, xp: ModuleType) -> Array:
    return p[0] * xp.sin(p[1] * t + p[2])


CURVES = {
    "decay": Curve(
        lambda p, t, xp: p[0] * xp.exp(-p[1] * t) + p[2], [50, 0.3, 10], ["1", "1", "0"], (0, 20)
    ),
    "two decays": Curve(
        lambda p, t, xp: p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t),
        [5, 3, 2, 0.3],
        ["factor"] * 4,
        (0, 8),
    ),
    "peak": Curve(
        lambda p, t, xp: _peak(p, t, xp) + p[3],
        [30, 550, 15, 5],
        ["factor", 35, "factor", "0"],
        (400, 700),
    ),
    "two peaks": Curve(
        lambda p, t, xp: _peak(p[:3], t, xp) + _peak(p[3:], t, xp),
        [3, 4, 0.6, 2, 6, 0.8],
        ["factor", 1, "factor"] * 2,
        (0, 10),
    ),
    "resonance": Curve(
        lambda p, t, xp: p[3] - p[0] / (1 + ((t - p[1]) / p[2]) ** 2),
        [0.6, 50, 0.2, 1],
        ["factor", 0.6, "factor", "1"],
        (48, 52),
    ),
    "dose and response": Curve(
        lambda p, t, xp: p[0] + p[1] / (1 + xp.exp(-p[2] * (t - p[3]))),
        [10, 80, 2, -6],
        ["0", "factor", "1", 2.5],
        (-10, -2),
    ),
    "power law": Curve(
        lambda p, t, xp: p[0] * t ** p[1] + p[2], [4, 1.7, 30], ["1", "1", "0"], (1, 20)
    ),
    "wave of a known frequency": Curve(
        lambda p, t, xp: _wave(p, t, xp) + p[3], [1, 20, 0, 0], ["1", 0, "phase", "0"]
    ),
    "wave": Curve(
        lambda p, t, xp: _wave(p, t, xp) + p[3],
        [3, 2, 0, 10],
        ["factor", 0.25, "phase", "0"],
        (0, 15),
    ),
    "damped wave": Curve(
        lambda p, t, xp: _wave(p, t, xp) * xp.exp(-p[3] * t),
        [2, 6, 0, 0.5],
        ["1", 1, "phase", "factor"],
        (0, 5),
    ),
    "two waves": Curve(
        lambda p, t, xp: _wave(p[:3], t, xp) + _wave(p[3:], t, xp),
        [2, 9, 0, 1, 31, 0],
        ["1", 1.5, "phase"] * 2,
    ),
}


def draw(curve: Curve, rng: Generator) -> tuple[Array, Array, Array, Array]:
    """The true values, the start and the data. The noise is 2% of the curve's range."""

    def pair(value: float, guess: str | float) -> tuple[float, float]:
        if guess == "phase":
            return rng.uniform(0, 2 * np.pi), 0
        if guess == "factor":
            return value, value * rng.lognormal(sigma=0.7)
        if isinstance(guess, str):
            return value * rng.lognormal(sigma=0.4), float(guess)
        return value, value + rng.uniform(-guess, guess)

    truth, start = np.array(list(map(pair, curve.truth, curve.guesses))).T
    t = np.linspace(*curve.span, POINTS)
    y = curve.model(truth, t, np)
    return truth, start, t, y + 0.02 * np.ptp(y) * rng.normal(size=POINTS)
