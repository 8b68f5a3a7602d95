"""The loop under a trace: the stages of a method, joined by `lax.while_loop`."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from optax_expgd._inputs import checkify
from optax_expgd._jax import mesh, xla
from optax_expgd._loop import pieces
from optax_expgd._loop.method import STEP, Evaluation, Method, Outcome, Relay
from optax_expgd._loop.pieces import DONE, LoopState
from optax_expgd._loop.problem import Problem
from optax_expgd._loop.progress import Bar
from optax_expgd._numerics import trees

_T = TypeVar("_T")


def _answer(evaluation: Evaluation, problem: Problem, query: object) -> object:
    evaluate = functools.partial(evaluation.evaluate, problem.function)
    answer = jax.lax.map(evaluate, query) if evaluation.each else evaluate(query)
    answer = mesh.vary(answer, mesh.varying_axes(problem.x0))
    return (query, answer) if evaluation.echoes else answer


class Loop:
    """The parts of a method's loop, each traced once however many loops are made of them.

    With `fused`, the method's parts of a step are single CPU kernels, which `vmap` must not meet.
    """

    def __init__(self, method: Method, bar: Bar | None = None, fused: bool = False) -> None:
        self._method, self._bar, self._fused = method, bar, fused
        self._stage = jax.jit(self._run_stage, static_argnums=0)
        self._finish = jax.jit(functools.partial(pieces.finish, method))
        self.begin = jax.jit(functools.partial(pieces.begin, method))
        self.solve = jax.jit(lambda problem, start: self.end(problem, self.begin(problem, start)))

    def _run_stage(self, index: int, problem: Problem, run: LoopState) -> LoopState:
        if index != STEP:
            # XLA would hoist parts of the stage out of its loop, to run even when it is not due.
            run = xla.once(run)

        def call(piece: Callable[..., _T], *args: object) -> _T:
            piece = functools.partial(piece, self._method, index)
            if self._fused and index == STEP:
                return xla.one_kernel(piece, problem.without_function(), *args)
            return piece(problem, *args)

        answer = None
        if (evaluation := self._method.stages[index].evaluation) is not None:
            answer = _answer(evaluation, problem, xla.once(call(pieces.ask, run)))
        run = call(pieces.advance, run, answer)
        if self._bar is not None and index == STEP:
            self._bar.update(run.steps, problem.max_steps, run.grad_norm)
        return mesh.on_mesh(run) if mesh.is_set() else run

    def advance(self, problem: Problem, run: LoopState, least_share: float = 0) -> LoopState:
        """Runs to the end; under `vmap`, until no more than this share of the lanes is running.

        Each stage has a loop of its own. So the steps pay nothing for the others, and lanes that
        need another stage wait to go through it together.
        """
        while_loop = checkify.while_loop(problem.objective)

        def enough(going: jax.Array) -> jax.Array:
            if not least_share:
                return going
            return going & (xla.mean_over_lanes(going.astype(jnp.float32)) > least_share)

        def is_due(index: int, run: LoopState) -> jax.Array:
            return enough(run.stage == STEP) if index == STEP else run.stage == index

        stages = range(len(self._method.stages))

        def in_order(run: LoopState) -> LoopState:
            for index in stages:
                stage = functools.partial(self._stage, index, problem)
                run = while_loop(functools.partial(is_due, index), stage, run)
            return run

        if len(stages) == 1:
            return in_order(run)
        return while_loop(lambda run: enough(run.stage != DONE), in_order, run)

    def end(self, problem: Problem, run: LoopState) -> Outcome:
        """Takes up a run wherever it stands."""
        outcome = self._finish(problem, self.advance(problem, run))
        return mesh.vary(outcome, mesh.varying_axes(problem.x0))


class Loops:
    """Those of a relay."""

    def __init__(self, relay: Relay, bar: Bar | None = None) -> None:
        self.relay, self.first = relay, Loop(relay.first, bar)
        self._successors = [(after, Loop(method, bar)) for after, method in relay.successors]
        self.hand_on, self.close = jax.jit(self._hand_on), jax.jit(self._close)

    def _hand_on(self, problem: Problem, outcome: Outcome) -> Outcome:
        for after, loop in self._successors:
            outcome = _take_over(loop, problem, outcome, outcome.stop == after)
        review = self.relay.review
        return outcome if review is None else review.run(problem, outcome)

    def _close(self, problem: Problem, outcome: Outcome) -> Outcome:
        if (stage := self.relay.closing) is None:
            return outcome
        assert stage.evaluation is not None
        answer = _answer(stage.evaluation, problem, stage.evaluation.ask(problem, outcome))
        return mesh.vary(stage.advance(problem, outcome, answer), mesh.varying_axes(problem.x0))

    def complete(self, problem: Problem, run: LoopState) -> Outcome:
        """Takes up a run of the first method wherever it stands."""
        return self.close(problem, self.hand_on(problem, self.first.end(problem, run)))

    def solve(self, problem: Problem, start: object) -> Outcome:
        return self.close(problem, self.hand_on(problem, self.first.solve(problem, start)))


def _take_over(loop: Loop, problem: Problem, outcome: Outcome, needed: jax.Array) -> Outcome:
    outcome = mesh.like(outcome, problem.x0)
    # In lockstep, a lane that has no need of this method must not hold up the others.
    problem = problem._replace(max_steps=jnp.where(needed, problem.max_steps, 0))

    def solve() -> Outcome:
        return mesh.like(trees.where(needed, loop.solve(problem, outcome), outcome), problem.x0)

    return xla.if_any_lane(needed, solve, outcome)
