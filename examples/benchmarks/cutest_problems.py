"""The 75 CUTEst problems on which `auto_expgd` was tuned, from the sif2jax package.

`cutest_problems.csv` gives each one's size, first value and lowest known value.
"""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from shared import problems


class Case(NamedTuple):
    name: str
    value_and_grad: Callable[[jax.Array], tuple[jax.Array, jax.Array]]
    x0: np.ndarray
    f_start: float
    f_best: float


def _export(names: list[str], cache: Path) -> None:
    print("Importing sif2jax, which takes minutes. Later runs read the cache instead.")
    import sif2jax

    def export(problem: Any, name: str) -> None:
        x0 = jnp.asarray(problem.y0, float)
        fun = jax.jit(jax.value_and_grad(lambda y: problem.objective(y, problem.args)))
        np.save(cache / f"{name}.npy", x0)
        (cache / f"{name}.bin").write_bytes(jax.export.export(fun)(x0).serialize())

    cache.mkdir(parents=True, exist_ok=True)
    for problem in sif2jax.unconstrained_minimisation_problems:
        if type(problem).__name__ in names:
            export(problem, type(problem).__name__)


def load(cache: Path) -> list[Case]:
    with Path(__file__).with_suffix(".csv").open(encoding="utf-8") as file:
        rows = {row["problem"]: row for row in csv.DictReader(file)}
    if missing := [name for name in rows if not (cache / f"{name}.bin").exists()]:
        _export(missing, cache)
    return [
        Case(
            name,
            jax.export.deserialize(bytearray((cache / f"{name}.bin").read_bytes())).call,
            np.load(cache / f"{name}.npy"),
            float(row["f_start"]),
            float(row["f_best"]),
        )
        for name, row in rows.items()
    ]


def stand_ins() -> list[Case]:
    """One of the paper's functions, for a quick run without sif2jax."""
    fun, x0 = problems.himmelblau, np.array([1.0, 1.0])
    return [Case("Himmelblau", jax.value_and_grad(fun), x0, float(fun(x0)), 0.0)]
