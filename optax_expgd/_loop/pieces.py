"""What both forms of the loop are made of. None of it calls the function."""

from typing import Generic, NamedTuple

import jax

from optax_expgd._jax import mesh
from optax_expgd._jax.arrays import first_that_applies, xp
from optax_expgd._jax.types import Count, Flag
from optax_expgd._loop.method import STEP, Method, Outcome, State
from optax_expgd._loop.problem import Problem
from optax_expgd._verification.verdict import Stop

DONE = -1


class LoopState(NamedTuple, Generic[State]):
    state: State
    steps: jax.Array  # In this call.
    stop: jax.Array
    stage: jax.Array  # The next one, or `DONE`.
    grad_norm: jax.Array


def _judged(
    method: Method, problem: Problem, state: State, steps: Count, valid: Flag = True
) -> LoopState[State]:
    standing = method.judge(problem, state, xp.asarray(problem.taken + steps))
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
    run = LoopState(state, xp.int32(steps), stop, stage, standing.grad_norm)
    return mesh.vary(run, mesh.varying_axes(problem.x0))


def begin(method: Method, problem: Problem, start: object) -> LoopState:
    state, steps = method.begin(problem, start)
    before = start.steps if isinstance(start, Outcome) else 0
    return mesh.on_mesh(_judged(method, problem, state, before + steps, problem.valid))


def ask(method: Method, stage: int, problem: Problem, run: LoopState) -> object:
    evaluation = method.stages[stage].evaluation
    assert evaluation is not None
    return evaluation.ask(problem, run.state)


def advance(
    method: Method, stage: int, problem: Problem, run: LoopState, answer: object
) -> LoopState:
    state = method.stages[stage].advance(problem, run.state, answer)
    return _judged(method, problem, state, run.steps + 1 if stage == STEP else run.steps)


def finish(method: Method, problem: Problem, run: LoopState) -> Outcome:
    return method.finish(problem, run.state, run.stop)._replace(steps=xp.maximum(run.steps, 0))
