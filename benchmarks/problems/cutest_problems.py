"""The CUTEst problems used for tuning, from the sif2jax package.

There are 75 objectives without bounds, 40 with, and 59 sets of residuals.
The CSV files beside this one give each problem's size, first value and lowest known value.
"""

import csv
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import functions


class Case(NamedTuple):
    name: str
    evaluate: Callable[[jax.Array], Any]  # A value and gradient, or residuals and their Jacobian.
    x0: np.ndarray
    f_start: float
    f_best: float
    bounds: tuple[np.ndarray, np.ndarray] | None = None


def _with_jacobian(fun: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], Any]:
    return lambda x: (fun(x), jax.jacfwd(fun)(x))


def _export(kind: str, names: list[str], cache: Path) -> None:
    print("Importing sif2jax, which takes minutes. Later runs read the cache instead.")
    import sif2jax

    def export(problem: Any, name: str) -> None:
        x0 = jnp.asarray(problem.y0, float)
        if kind == "residual":
            fun = jax.jit(_with_jacobian(lambda y: jnp.ravel(problem.constraint(y)[0])))
        else:
            fun = jax.jit(jax.value_and_grad(lambda y: problem.objective(y, problem.args)))
        np.save(cache / f"{name}.npy", x0)
        if kind != "cutest" and getattr(problem, "bounds", None) is not None:  # Some are infinite.
            sides = [np.broadcast_to(side, x0.shape) for side in problem.bounds]
            np.save(cache / f"{name}.bounds.npy", np.array(sides, float))
        (cache / f"{name}.bin").write_bytes(jax.export.export(fun)(x0).serialize())

    cache.mkdir(parents=True, exist_ok=True)
    objectives = sif2jax.unconstrained_minimisation_problems, sif2jax.bounded_minimisation_problems
    groups = [sif2jax.nonlinear_equations_problems] if kind == "residual" else objectives
    for problem in itertools.chain(*groups):
        if type(problem).__name__ in names:
            export(problem, type(problem).__name__)


def load(kind: str, cache: Path) -> list[Case]:
    """The problems of the set `cutest`, `bounded` or `residual`."""
    with Path(__file__).with_name(f"{kind}_problems.csv").open(encoding="utf-8") as file:
        rows = {row["problem"]: row for row in csv.DictReader(file)}
    if missing := [name for name in rows if not (cache / f"{name}.bin").exists()]:
        _export(kind, missing, cache)
    return [
        Case(
            name,
            jax.export.deserialize(bytearray((cache / f"{name}.bin").read_bytes())).call,
            np.load(cache / f"{name}.npy"),
            float(row["f_start"]),
            float(row["f_best"]),
            tuple(np.load(path)) if (path := cache / f"{name}.bounds.npy").exists() else None,
        )
        for name, row in rows.items()
    ]


def stand_ins(kind: str) -> list[Case]:
    """One of the paper's functions, for a quick run without sif2jax."""
    fun, x0 = functions.himmelblau, np.array([1.0, 1.0])
    if kind == "residual":
        terms = _with_jacobian(lambda p: jnp.array([p[0] ** 2 + p[1] - 11, p[0] + p[1] ** 2 - 7]))
        return [Case("Himmelblau", terms, x0, float(fun(x0)) / 2, 0.0)]
    bounds = (np.zeros(2), np.full(2, 3.0)) if kind == "bounded" else None
    return [Case("Himmelblau", jax.value_and_grad(fun), x0, float(fun(x0)), 0.0, bounds)]
