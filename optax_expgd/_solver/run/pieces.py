"""What both forms of the loop are made of. None of it sees the function of a default method."""

from typing import Any, NamedTuple

import jax

from optax_expgd._jax import mesh
from optax_expgd._jax.arrays import first_that_applies, xp
from optax_expgd._solver.run.driver import STEP, Driver, Outcome, Problem
from optax_expgd._solver.verdict import Stop

DONE = -1


class Run(NamedTuple):
    state: Any
    steps: jax.Array  # In this call.
    stop: jax.Array
    stage: jax.Array  # The next one, or `DONE`.
    grad_norm: jax.Array


def _judged(driver: Driver, problem: Problem, state: Any, steps: Any, valid: Any = True) -> Run:
    standing = driver.judge(problem, state, problem.taken + steps)
    stop = first_that_applies(
        (standing.broken | xp.logical_not(valid), Stop.NONFINITE),
        (standing.met, Stop.TOLERANCE),
        (standing.ended, Stop.ENDED if problem.tol is None else Stop.ABOVE_TOLERANCE),
        (steps >= xp.maximum(problem.max_steps, 0), Stop.MAX_STEPS),
        otherwise=Stop.RUNNING,
    )
    # The stages that follow a step belong to it, so a run ends only where another would begin.
    done = (state.stage == STEP) & (stop != Stop.RUNNING.value)
    stage = xp.int32(xp.where(done, DONE, state.stage))
    run = Run(state, xp.int32(steps), stop, stage, standing.grad_norm)
    return mesh.vary(run, mesh.varying_axes(problem.x0))


def begin(driver: Driver, problem: Problem) -> Run:
    return mesh.on_mesh(_judged(driver, problem, *driver.begin(problem), problem.valid))


def ask(driver: Driver, stage: int, problem: Problem, run: Run) -> Any:
    make = driver.stages[stage].ask
    assert make is not None
    return make(problem, run.state)


def advance(driver: Driver, stage: int, problem: Problem, run: Run, answer: Any) -> Run:
    state = driver.stages[stage].advance(problem, run.state, answer)
    return _judged(driver, problem, state, run.steps + 1 if stage == STEP else run.steps)


def finish(driver: Driver, problem: Problem, run: Run) -> Outcome:
    steps = xp.maximum(run.steps, 0)
    outcome = driver.finish(problem, run.state, run.stop, steps)
    return outcome._replace(nit=xp.int32(problem.taken + steps))
