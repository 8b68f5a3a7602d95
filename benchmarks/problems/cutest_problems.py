"""The CUTEst problems used for tuning, from the sif2jax package.

There are 75 objectives without bounds, 40 with, and 59 sets of residuals.
The CSV files beside this one give each problem's size, first value and lowest known value.
"""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import functions, sif


class Case(NamedTuple):
    name: str
    evaluate: Callable[[jax.Array], Any]  # A value and gradient, or residuals and their Jacobian.
    x0: np.ndarray
    f_start: float
    f_best: float
    bounds: tuple[np.ndarray, np.ndarray] | None = None


def _with_jacobian(fun: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], Any]:
    return lambda x: (fun(x), jax.jacfwd(fun)(x))


def _case(kind: str, row: dict[str, str]) -> Case:
    name = row["problem"]
    if kind == "residual":
        problem = sif.problem(name, "nonlinear_equations")
        evaluate = _with_jacobian(lambda y: jnp.ravel(problem.constraint(y)[0]))
    else:
        folders = "unconstrained_minimisation", "bounded_minimisation", "quadratic_problems"
        problem = sif.problem(name, *folders)
        evaluate = jax.value_and_grad(lambda y: problem.objective(y, problem.args))
    x0, bounds = np.asarray(problem.y0, float), None
    if kind != "cutest" and getattr(problem, "bounds", None) is not None:  # Some are infinite.
        bounds = tuple(np.full(x0.shape, side, float) for side in problem.bounds)
    return Case(name, jax.jit(evaluate), x0, float(row["f_start"]), float(row["f_best"]), bounds)


def load(kind: str) -> list[Case]:
    """The problems of the set `cutest`, `bounded` or `residual`."""
    with Path(__file__).with_name(f"{kind}_problems.csv").open(encoding="utf-8") as file:
        return [_case(kind, row) for row in csv.DictReader(file)]


def stand_ins(kind: str) -> list[Case]:
    """One of the paper's functions, for a quick run without sif2jax."""
    fun, x0 = functions.himmelblau, np.array([1.0, 1.0])
    if kind == "residual":
        terms = _with_jacobian(lambda p: jnp.array([p[0] ** 2 + p[1] - 11, p[0] + p[1] ** 2 - 7]))
        return [Case("Himmelblau", terms, x0, float(fun(x0)) / 2, 0.0)]
    bounds = (np.zeros(2), np.full(2, 3.0)) if kind == "bounded" else None
    return [Case("Himmelblau", jax.value_and_grad(fun), x0, float(fun(x0)), 0.0, bounds)]
