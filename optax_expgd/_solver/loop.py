"""The loop of `minimize`: evaluate, update, judge."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._jax import mesh
from optax_expgd._solver.driver import Driver, Outcome, Problem
from optax_expgd._solver.progress import Bar
from optax_expgd._solver.result import Status

RUNNING = -1


class Run(NamedTuple):
    state: Any
    steps: jax.Array  # In this call.
    status: jax.Array


def _earlier_steps(problem: Problem) -> Any:
    return 0 if problem.earlier is None else problem.earlier.nit


def _judge(driver: Driver, problem: Problem, state: Any, steps: jax.Array) -> Run:
    standing = driver.judge(problem, state, _earlier_steps(problem) + steps)
    status = jnp.int32(RUNNING)
    for applies, code in [
        (steps >= jnp.maximum(problem.max_steps, 0), Status.MAX_STEPS),
        (standing.stalled, Status.STALLED),
        (standing.converged, Status.CONVERGED),
        (standing.broken, Status.NONFINITE),
    ]:
        status = jnp.where(applies, jnp.int32(code), status)
    return mesh.vary(Run(state, steps, status), mesh.varying_axes(problem.x0))


def begin(driver: Driver, problem: Problem) -> Run:
    state, steps = driver.begin(problem)
    run = _judge(driver, problem, state, jnp.int32(steps))
    if problem.box is not None:
        status = jnp.where(problem.box.is_valid(), run.status, jnp.int32(Status.NONFINITE))
        run = run._replace(status=status)
    return mesh.on_mesh(run)


def step(driver: Driver, problem: Problem, run: Run) -> Run:
    state, x = driver.propose(problem, run.state)
    (value, _), grad = problem.objective.evaluate(x)
    state = driver.update(problem, state, value, grad)
    return _judge(driver, problem, state, run.steps + 1)


def finish(driver: Driver, problem: Problem, run: Run) -> tuple[Outcome, jax.Array, jax.Array]:
    """The outcome, the status and the number of steps."""
    outcome = driver.finish(problem, run.state, run.status)
    status = jnp.where(outcome.success, jnp.int32(Status.CONVERGED), run.status)
    return outcome, status, _earlier_steps(problem) + jnp.maximum(run.steps, 0)


def solve(
    driver: Driver, problem: Problem, progress: bool = False
) -> tuple[Outcome, jax.Array, jax.Array]:
    bar = Bar(progress, "minimize")

    def body(run: Run) -> Run:
        run = step(driver, problem, run)
        if progress:
            norm = driver.judge(problem, run.state, run.steps).grad_norm
            bar.update(run.steps, problem.max_steps, norm)
        return run

    run = jax.lax.while_loop(lambda run: run.status == RUNNING, body, begin(driver, problem))
    outcome, status, nit = finish(driver, problem, run)
    bar.close(jnp.maximum(run.steps, 0), problem.max_steps, outcome.grad_norm)
    return outcome, status, nit
