"""Problems of Hock and Schittkowski, and of Boggs and Tolle, from the sif2jax package.

The CSV file beside this one gives the least feasible value that is known from each start.
"""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import sif


class Case(NamedTuple):
    """It asks for lower ≤ constraint(x) ≤ upper."""

    name: str
    fun: Callable[[jax.Array], jax.Array]
    constraint: Callable[[jax.Array], jax.Array]
    lower: np.ndarray
    upper: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    x0: np.ndarray
    f_best: float


def _case(name: str, f_best: float) -> Case:
    problem = sif.problem(name, "constrained_minimisation")
    x0 = np.asarray(problem.y0, float)

    def parts(x: jax.Array) -> list[jax.Array]:
        return [
            jnp.zeros(0) if p is None else jnp.ravel(jnp.asarray(p)) for p in problem.constraint(x)
        ]

    equalities, inequalities = (part.size for part in jax.eval_shape(parts, x0))
    lower, upper = problem.bounds or (-np.inf, np.inf)
    return Case(
        name,
        lambda x: problem.objective(x, problem.args),
        lambda x: jnp.concatenate(parts(x)),
        np.zeros(equalities + inequalities),
        np.repeat([0, np.inf], [equalities, inequalities]),
        (np.full(x0.shape, lower, float), np.full(x0.shape, upper, float)),
        x0,
        f_best,
    )


def load() -> list[Case]:
    with Path(__file__).with_suffix(".csv").open(encoding="utf-8") as file:
        return [_case(row["problem"], float(row["f_best"])) for row in csv.DictReader(file)]


# For a quick run without sif2jax: the point of a disc that is nearest to (3, 4).
STAND_IN = Case(
    "disc",
    lambda x: (x[0] - 3) ** 2 + (x[1] - 4) ** 2,
    lambda x: (1 - x @ x)[None],
    np.zeros(1),
    np.full(1, np.inf),
    (np.zeros(2), np.full(2, 5.0)),
    np.ones(2),
    16,
)
