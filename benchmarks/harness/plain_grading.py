"""Solves well-posed models with `minimize`, and grades each answer.

A success is wrong if it leaves more than 1e-4 of the fall from the start to the least value.
"""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.plain_problems import MODELS
from optax_expgd import minimize


def verdicts(name: str, size: int, seeds: int) -> list[str]:
    fun, draw = MODELS[name]
    drawn = [draw(np.random.default_rng([size, seed]), size) for seed in range(seeds)]
    solve = jax.vmap(lambda start, a, y: minimize(lambda x: fun(x, a, y, jnp), start))
    results = jax.device_get(jax.jit(solve)(*map(np.array, list(zip(*drawn, strict=True))[:3])))
    found = []
    for (start, a, y, best), x, success in zip(drawn, results.x, results.success, strict=True):
        first, last, least = (fun(p.astype(float), a, y, np) for p in (start, x, best))
        right = last - least <= 1e-4 * (first - least)
        found.append(("right" if right else "wrong") if success else "needless")
    return found
