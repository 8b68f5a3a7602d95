"""Counts the evaluations that a method needs to come close to a known least value."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import solvers
from benchmarks.problems import cutest_problems

BUDGET = 3_000
PEER = "SciPy L-BFGS-B"
BOUNDED = {name: solvers.METHODS[name] for name in ["minimize", PEER]}


def run(
    case: cutest_problems.Case, method: solvers.Method, gap: float = 1e-6, budget: int = BUDGET
) -> dict[str, Any]:
    target = case.f_best + gap * (case.f_start - case.f_best)

    @jax.jit
    def value_and_grad(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Every solver stops on a zero gradient, so this ends a run at the target.
        value, grad = case.evaluate(x)
        return value, jnp.where(value <= target, 0, grad)

    @jax.custom_jvp
    def fun(x: jax.Array) -> jax.Array:
        return value_and_grad(x)[0]

    @fun.defjvp
    def _(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        value, grad = value_and_grad(*primals)
        return value, grad @ tangents[0]

    def slope(x: np.ndarray) -> float:
        x = np.clip(x, *case.bounds)
        return np.linalg.norm(x - np.clip(x - case.evaluate(x)[1], *case.bounds))

    options = {}
    if case.bounds is not None:
        options["bounds"] = case.bounds if method.traceable else np.transpose(case.bounds)
    with np.errstate(all="ignore"):
        objective = fun if method.traceable else value_and_grad
        x, count = method.solve(objective, jnp.asarray(case.x0), 0.0, budget, **options)
    value = float(value_and_grad(x)[0])
    needed = int(count) if value <= target and count <= budget else None
    local = bool(options) and value < case.f_start and slope(x) <= 1e-6 * slope(case.x0)
    above = not value <= case.f_start + 1e-12 * abs(case.f_start)
    return {"evaluations": needed, "solved": int(bool(needed) or local), "above": int(above)}
