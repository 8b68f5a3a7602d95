"""Seeded likelihoods in raw units and far from their origin, drawn as in `raw_problems.py`."""

from typing import Any

import numpy as np
import scipy.optimize

from benchmarks.problems.raw_problems import POINTS, Case, Model, in_range, offset


def poisson(p: Any, t: Any, y: Any, xp: Any) -> Any:
    return xp.sum(xp.exp(p[0] + p[1] * t) - y * (p[0] + p[1] * t))


def logistic(p: Any, t: Any, y: Any, xp: Any) -> Any:
    return xp.sum(xp.log1p(xp.exp(p[0] + p[1] * t)) - y * (p[0] + p[1] * t))


def normal(p: Any, t: Any, y: Any, xp: Any) -> Any:
    return xp.sum(xp.log(p[1]) + ((y - p[0]) / p[1]) ** 2 / 2)


def cauchy(p: Any, t: Any, y: Any, xp: Any) -> Any:
    return xp.sum(xp.log(p[1]) + xp.log1p(((y - p[0]) / p[1]) ** 2))


FAMILIES: dict[str, Model] = {fun.__name__: fun for fun in (poisson, logistic, normal, cauchy)}


def _answer(fun: Model, truth: np.ndarray, u: np.ndarray, v: np.ndarray) -> Any:
    """The minimum, and a square root of its covariance."""

    def grad(p: np.ndarray) -> np.ndarray:
        return np.array([fun(p + 1e-20j * e, u, v, np).imag / 1e-20 for e in np.eye(len(p))])

    x = scipy.optimize.minimize(fun, truth, (u, v, np), "Nelder-Mead", tol=1e-7).x
    hessian = [(grad(x + 1e-6 * e) - grad(x - 1e-6 * e)) / 2e-6 for e in np.eye(len(x))]
    try:
        return x, np.linalg.cholesky(np.linalg.inv(hessian))
    except np.linalg.LinAlgError:  # Rounding has left the data a single value.
        return x, np.full((2, 2), np.nan)


def _draw(family: str, rng: np.random.Generator) -> Case:
    fun, u = FAMILIES[family], np.linspace(-0.5, 0.5, POINTS)
    origin, unit = offset(rng, 0.7), 10 ** (rng.uniform(-30, 30) * (rng.random() < 0.6))
    if regression := fun in (poisson, logistic):
        truth = np.array([rng.uniform(0, 5) if fun is poisson else rng.normal() / 2, 2])
        mean = np.exp(truth[0] + truth[1] * u)
        v = 1.0 * (rng.poisson(mean) if fun is poisson else rng.random(POINTS) < mean / (1 + mean))
        matrix, moved = np.array([[1, -origin], [0, 1 / unit]]), np.zeros(2)
        start, t, y = np.zeros(2), (u + origin) * unit, v
    else:
        truth = np.array([0, 0.2])
        v = truth[1] * (rng.normal if fun is normal else rng.standard_cauchy)(size=POINTS)
        matrix, moved = unit * np.eye(2), np.array([origin * unit, 0])
        start, t, y = matrix @ (truth + rng.uniform(-0.1, 0.1, 2)) + moved, u, (v + origin) * unit

    def case(t: np.ndarray, y: np.ndarray) -> Case:
        centred = (t / unit - origin, y) if regression else (t, y / unit - origin)
        with np.errstate(all="ignore"):
            x, root = _answer(fun, truth, *centred)
        return Case(
            *(start, t, y, matrix @ x + moved, np.linalg.norm(matrix @ root, axis=1)),
            narrowed=lambda: case(*np.float32([t, y]).astype(float)),
        )

    return case(t, y)


def cases(family: str, count: int, seed: int = 0) -> list[Case]:
    """Likelihoods whose numbers all lie within the range of float32."""
    rng, found = np.random.default_rng([seed, 1, list(FAMILIES).index(family)]), []
    while len(found) < count:
        case = _draw(family, rng)
        found += [case] * in_range(case.x, case.stderr, abs(case.t).max(), abs(case.y).max())
    return found
