"""Every method as `solve(fun, x0, tol, budget) -> (x, evaluations)`.

All stop on the gradient's 2-norm. The peers run in bare loops of their own, so they pay for none
of the bookkeeping of `minimize`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize

import optax_expgd

Solve = Callable[..., tuple[Any, Any]]
Function = Callable[[jax.Array], jax.Array]


class Method(NamedTuple):
    solve: Solve
    traceable: bool = True
    batch_size: int | None = None  # Starts go through `lax.map` this many at a time; or one `vmap`.
    devices: int = 1  # How many CPU devices share the starts, in `shard_map`.


def ours(fun: Function, x0: jax.Array, tol: float | None, budget: int, **options: Any) -> Any:
    result = optax_expgd.minimize(fun, x0, tol=tol, max_steps=budget - 1, **options)
    return result.x, result.nit + 1


def _lbfgs(fun: Function, x0: jax.Array, tol: float, budget: int) -> Any:
    """Reuses the line search's last evaluation, as `optax.value_and_grad_from_state` does.

    That helper is not called, since under vmap its `cond` would evaluate `fun` again.
    """
    optimizer = optax.lbfgs()

    def running(carry: Any) -> jax.Array:
        _, state, count = carry
        return (jnp.linalg.norm(optax.tree.get(state, "grad")) > tol) & (count < budget)

    def step(carry: Any) -> Any:
        x, state, count = carry
        value = optax.tree.get(state, "value")
        # Under vmap a finished lane still steps. A zero gradient ends its line search at once.
        grad = jnp.where(running(carry), optax.tree.get(state, "grad"), 0)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return x + updates, state, count + optax.tree.get(state, "num_linesearch_steps")

    value, grad = jax.value_and_grad(fun)(x0)
    state = optax.tree.set(optimizer.init(x0), value=value, grad=grad)
    x, _, count = jax.lax.while_loop(running, step, (x0, state, 1))
    return x, count


class _GradientBFGS(optimistix.BFGS):
    """Optimistix's BFGS, made to stop on the gradient like the others."""

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        return ~state.first_step & (jnp.linalg.norm(state.f_info.grad) <= self.atol), state.result


def _bfgs(fun: Function, x0: jax.Array, tol: float, budget: int) -> Any:
    solver = _GradientBFGS(rtol=0.0, atol=tol)
    solution = optimistix.minimise(lambda x, _: fun(x), solver, x0, max_steps=budget, throw=False)
    return solution.value, solution.stats["num_steps"]


def with_scipy(method: str, **extra: Any) -> Solve:
    """Takes a compiled value-and-gradient function in place of `fun`."""

    def solve(value_and_grad: Any, x0: np.ndarray, tol: float, budget: int, **bounds: Any) -> Any:
        latest = {}

        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = value_and_grad(x)
            latest.update(grad=np.array(grad), count=latest.get("count", 0) + 1)
            return float(value), latest["grad"]

        def stop(intermediate_result: Any) -> None:
            if np.linalg.norm(latest["grad"]) <= tol or latest["count"] >= budget:
                raise StopIteration

        options = {"gtol": 0, "maxiter": budget, **extra}
        result = scipy.optimize.minimize(
            evaluate, x0, jac=True, method=method, callback=stop, options=options, **bounds
        )
        return result.x, latest["count"]

    return solve


def in_every_form(name: str, solve: Solve) -> dict[str, Method]:
    """Under `vmap` every lane waits for the slowest, so a peer may do better in `lax.map`."""
    return {
        name: Method(solve),
        f"{name}, lax.map": Method(solve, batch_size=1),
        f"{name}, batches of 100": Method(solve, batch_size=100),
    }


METHODS = {
    "minimize": Method(ours),
    "minimize, no tol": Method(lambda fun, x0, _, budget: ours(fun, x0, None, budget)),
    **in_every_form("optax.lbfgs", _lbfgs),
    **in_every_form("Optimistix BFGS", _bfgs),
    "SciPy L-BFGS-B": Method(with_scipy("L-BFGS-B", ftol=0, maxfun=np.inf), traceable=False),
}
