"""Seeded fits in raw units and far from their origin, with their answers from NumPy in float64.

Each is drawn on a range of 1 around 0, where its answer is easy to find. It is then moved by up to
1e9 of that range and rescaled by up to 1e±30, and the answer is carried along.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

POINTS = 80
Model = Callable[..., Any]  # Of the variables, the times and an array module.


class Case(NamedTuple):
    start: np.ndarray
    t: np.ndarray
    y: np.ndarray
    x: np.ndarray
    stderr: np.ndarray
    narrowed: Callable[[], "Case"]  # The same fit with its data rounded to float32.

    def is_right(self, x: Any, stderr: Any) -> bool:
        """Whether each value is within half its error, and each error within 15%.

        An error that is finer than the spacing of the floats at its value counts as that spacing.
        """
        spacing = np.spacing(abs(np.asarray(x))).astype(float)
        x, stderr = np.asarray(x, float), np.maximum(np.asarray(stderr, float), spacing)
        near = abs(x - self.x) <= self.stderr / 2
        return bool(np.all(near & (abs(stderr / np.maximum(self.stderr, spacing) - 1) <= 0.15)))


def polynomial(p: Any, t: Any, xp: Any) -> Any:
    return sum(p[k] * t**k for k in range(len(p)))


def peak(p: Any, t: Any, xp: Any) -> Any:
    return p[0] + p[1] * xp.exp(-(((t - p[2]) / p[3]) ** 2) / 2)


def resonance(p: Any, t: Any, xp: Any) -> Any:
    return p[0] + p[1] / (1 + ((t - p[2]) / p[3]) ** 2)


def wave(p: Any, t: Any, xp: Any) -> Any:
    return p[0] + p[1] * xp.sin((t - p[2]) / p[3])


def decay(p: Any, t: Any, xp: Any) -> Any:
    return p[0] + p[1] * xp.exp(-(t - t[0]) / p[2])


FAMILIES: dict[str, Model] = {
    **{f"degree {degree}": polynomial for degree in (1, 2, 3, 5)},
    **{model.__name__: model for model in (peak, resonance, wave, decay)},
}


def _answer(model: Model, truth: np.ndarray, u: np.ndarray, v: np.ndarray) -> Any:
    """The minimum, and a square root of its covariance."""
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    fit = scipy.optimize.least_squares(lambda p: model(p, u, np) - v, truth, "cs", **tight)
    noise = np.sqrt(2 * fit.cost / (len(u) - len(truth)))
    return fit.x, noise * np.linalg.pinv(fit.jac)


def offset(rng: np.random.Generator, chance: float) -> float:
    return 10 ** rng.uniform(0, 9) if rng.random() < chance else 0.0


def in_range(*numbers: Any) -> bool:
    """Whether float32 holds them, with room for their last places."""
    sizes = abs(np.hstack(numbers))
    return bool(np.all((sizes > 1e-33) & (sizes < 1e33)))


def _draw(family: str, rng: np.random.Generator) -> Case:
    model, u = FAMILIES[family], np.linspace(-0.5, 0.5, POINTS)
    origin, level = offset(rng, 0.7), offset(rng, 0.2)
    second, volt = 10 ** (rng.uniform(-30, 30, 2) * (rng.random(2) < 0.6))
    if model is polynomial:
        size = int(family[-1]) + 1
        truth, second = rng.normal(size=size), second ** (1 / size)
        shift = [
            [math.comb(k, j) * (-origin) ** max(k - j, 0) for k in range(size)] for j in range(size)
        ]
        matrix, moved = np.array(shift) / second ** np.arange(size)[:, None] * volt, np.zeros(size)
    elif model is decay:
        truth = np.array([rng.normal(), 1, rng.uniform(0.1, 0.4)])
        matrix, moved = np.diag([volt, volt, second]), np.zeros(3)
    else:
        truth = np.array([rng.normal(), 1, rng.uniform(-0.2, 0.2), rng.uniform(0.06, 0.15)])
        matrix, moved = np.diag([volt, volt, second, second]), np.array([0, 0, origin * second, 0])
    moved[0] = level * volt
    v = model(truth, u, np) + 10 ** rng.uniform(-3, -1) * rng.normal(size=POINTS)
    guess = matrix @ (truth * rng.uniform(0.85, 1.15, len(truth))) + moved
    start = np.ones_like(truth) if model is polynomial else guess

    def case(t: np.ndarray, y: np.ndarray) -> Case:
        x, root = _answer(model, truth, t / second - origin, y / volt - level)
        return Case(
            *(start, t, y, matrix @ x + moved, np.linalg.norm(matrix @ root, axis=1)),
            narrowed=lambda: case(*np.float32([t, y]).astype(float)),
        )

    return case((u + origin) * second, (v + level) * volt)


def cases(family: str, count: int, seed: int = 0) -> list[Case]:
    """Fits whose numbers, and the powers of whose times, all lie within the range of float32."""
    rng, found = np.random.default_rng([seed, list(FAMILIES).index(family)]), []
    while len(found) < count:
        case = _draw(family, rng)
        powers = np.arange(len(case.x) if FAMILIES[family] is polynomial else 2)
        times = abs(case.t).max() ** powers
        terms = case.x * times if FAMILIES[family] is polynomial else case.y
        found += [case] * in_range(case.x, case.stderr, times, abs(terms).max())
    return found
