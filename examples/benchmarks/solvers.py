"""Every method as `solve(fun, x0, tol, budget, setting) -> (x, evaluations)`.

All stop on the gradient's 2-norm. The peers run in bare loops of their own, so they pay for none
of the bookkeeping of `minimize`.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize

import optax_expgd
import step_rules

Solve = Callable[..., tuple[Any, Any]]
Function = Callable[[jax.Array], jax.Array]

# Six rates a decade, from 300 down to 1e-5.
RATES = [m * 10.0**e for e in range(2, -6, -1) for m in (7, 5, 3, 2, 1.5, 1)][2:]


class Method(NamedTuple):
    solve: Solve
    settings: Sequence[Any] = (None,)  # Swept, and the best one is used.
    traceable: bool = True
    sequential: bool = False  # Whether the starts run in `lax.map` and not in `vmap`.
    batch_size: int | None = None  # How many `lax.map` then takes at a time.


def _minimize(fun: Function, x0: jax.Array, tol: float, budget: int, _: None) -> Any:
    result = optax_expgd.minimize(fun, x0, tol=tol, max_steps=budget - 1)
    return result.x, result.nit + 1


def first_order(make: Callable[[Any], optax.GradientTransformation], values: bool = True) -> Solve:
    """A loop with one gradient a step, for the optimizer `make(setting)`."""

    def solve(fun: Function, x0: jax.Array, tol: float, budget: int, setting: Any) -> Any:
        optimizer = optax.with_extra_args_support(make(setting))

        def step(carry: Any) -> Any:
            x, state, (value, grad), count = carry
            updates, state = optimizer.update(grad, state, x, value=value if values else None)
            return x + updates, state, jax.value_and_grad(fun)(x + updates), count + 1

        def running(carry: Any) -> jax.Array:
            _, _, (_, grad), count = carry
            return (jnp.linalg.norm(grad) > tol) & (count < budget)

        start = x0, optimizer.init(x0), jax.value_and_grad(fun)(x0), 1
        x, _, _, count = jax.lax.while_loop(running, step, start)
        return x, count

    return solve


def _lbfgs(fun: Function, x0: jax.Array, tol: float, budget: int, _: None) -> Any:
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


def _bfgs(fun: Function, x0: jax.Array, tol: float, budget: int, _: None) -> Any:
    solver = _GradientBFGS(rtol=0.0, atol=tol)
    solution = optimistix.minimise(lambda x, _: fun(x), solver, x0, max_steps=budget, throw=False)
    return solution.value, solution.stats["num_steps"]


def _scipy(method: str, **extra: Any) -> Solve:
    """Takes a compiled value-and-gradient function in place of `fun`."""

    def solve(value_and_grad: Any, x0: np.ndarray, tol: float, budget: int, _: None) -> Any:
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
            evaluate, x0, jac=True, method=method, callback=stop, options=options
        )
        return result.x, latest["count"]

    return solve


def _nesterov(setting: tuple[float, float]) -> optax.GradientTransformation:
    return optax.sgd(*setting, nesterov=True)


METHODS = {
    "minimize": Method(_minimize),
    "auto_expgd": Method(first_order(lambda _: optax_expgd.auto_expgd())),
    "expgd": Method(first_order(optax_expgd.expgd), RATES),
    "optax.lbfgs": Method(_lbfgs),
    "optax.lbfgs, lax.map": Method(_lbfgs, sequential=True),
    "Optimistix BFGS": Method(_bfgs),
    "Optimistix BFGS, lax.map": Method(_bfgs, sequential=True),
    "SciPy L-BFGS-B": Method(_scipy("L-BFGS-B", ftol=0, maxfun=np.inf), traceable=False),
    "optax.sgd": Method(first_order(optax.sgd), RATES),
    "Nesterov": Method(first_order(_nesterov), list(itertools.product(RATES, (0.9, 0.99)))),
    "optax.adam": Method(first_order(optax.adam), RATES),
    "DoG": Method(first_order(lambda _: optax.contrib.dog())),
    "bold driver": Method(first_order(step_rules.bold_driver), RATES[2::6]),
    "Barzilai-Borwein": Method(first_order(lambda _: step_rules.barzilai_borwein())),
}
SCIPY_CG = Method(_scipy("CG"), traceable=False)
