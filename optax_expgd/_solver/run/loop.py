"""The loop under a trace: the stages of a method, joined by `lax.while_loop`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_expgd._inputs import checkify
from optax_expgd._jax import mesh, xla
from optax_expgd._numerics import trees
from optax_expgd._solver.run import pieces
from optax_expgd._solver.run.driver import STEP, Driver, Outcome, Problem
from optax_expgd._solver.run.pieces import DONE, Run
from optax_expgd._solver.run.progress import Bar


class Loop:
    """The parts of a loop, each traced once however many forms of the loop are made of them.

    With `fused`, the method's parts of a step are single CPU kernels, which `vmap` must not meet.
    """

    def __init__(self, driver: Driver, bar: Bar | None = None, fused: bool = False) -> None:
        self._driver, self._bar, self._fused = driver, bar, fused
        self._careful = None if driver.rescue is None else Loop(driver.rescue, bar)
        self._stage = jax.jit(self._run_stage, static_argnums=0)
        self._finish = jax.jit(functools.partial(pieces.finish, driver))
        self.begin = jax.jit(functools.partial(pieces.begin, driver))
        self.attempt = jax.jit(lambda problem: self._end(problem, self.begin(problem)))
        self.rescue, self.close = jax.jit(self._rescued), jax.jit(self._closed)

    def _run_stage(self, index: int, problem: Problem, run: Run) -> Run:
        stage, answer = self._driver.stages[index], None
        if index != STEP:
            # XLA would hoist parts of the stage out of its loop, to run even when it is not due.
            run = xla.once(run)

        def call(piece: Callable[..., Any], *args: Any) -> Any:
            piece = functools.partial(piece, self._driver, index)
            if self._fused and index == STEP:
                return xla.one_kernel(piece, problem._replace(objective=None), *args)
            return piece(problem, *args)

        if stage.evaluate is not None:
            query = run.state.query if stage.ask is None else xla.once(call(pieces.ask, run))
            answer = mesh.vary(stage.evaluate(problem, query), mesh.varying_axes(problem.x0))
            answer = (query, answer) if stage.echoes else answer
        run = call(pieces.advance, run, answer)
        if self._bar is not None and index == STEP:
            self._bar.update(run.steps, problem.max_steps, run.grad_norm)
        return mesh.on_mesh(run) if mesh.is_set() else run

    def advance(self, problem: Problem, run: Run, least_share: float = 0) -> Run:
        """Runs to the end; under `vmap`, until no more than this share of the lanes is running.

        Each stage has a loop of its own. So the steps pay nothing for the others, and lanes that
        need another stage wait to go through it together.
        """
        while_loop = checkify.while_loop(problem.objective)

        def enough(going: jax.Array) -> jax.Array:
            if not least_share:
                return going
            return going & (xla.mean_over_lanes(going.astype(jnp.float32)) > least_share)

        def is_due(index: int, run: Run) -> jax.Array:
            return enough(run.stage == STEP) if index == STEP else run.stage == index

        stages = [i for i in range(len(self._driver.stages)) if i not in self._driver.skips()]

        def in_order(run: Run) -> Run:
            for index in stages:
                stage = functools.partial(self._stage, index, problem)
                run = while_loop(functools.partial(is_due, index), stage, run)
            return run

        if stages == [STEP]:
            return in_order(run)
        return while_loop(lambda run: enough(run.stage != DONE), in_order, run)

    def _end(self, problem: Problem, run: Run) -> Outcome:
        outcome = self._finish(problem, self.advance(problem, run))
        return mesh.vary(outcome, mesh.varying_axes(problem.x0))

    def _rescued(self, problem: Problem, outcome: Outcome) -> Outcome:
        if (careful := self._careful) is None:
            return outcome
        attempt, outcome = outcome.attempt, mesh.like(outcome._replace(attempt=None), problem.x0)
        # In lockstep, a lane that is in no doubt must not hold up the others.
        max_steps = jnp.where(attempt.doubtful, problem.max_steps, 0)

        def rescued() -> Any:
            better = careful.attempt(problem._replace(earlier=attempt, max_steps=max_steps))
            return mesh.like(trees.where(attempt.doubtful, better, outcome), problem.x0)

        return xla.if_any_lane(attempt.doubtful, rescued, outcome)

    def _closed(self, problem: Problem, outcome: Outcome) -> Outcome:
        if (stage := self._driver.closing) is None:
            return outcome
        assert stage.ask is not None and stage.evaluate is not None
        answer = stage.evaluate(problem, stage.ask(problem, outcome))
        return mesh.vary(stage.advance(problem, outcome, answer), mesh.varying_axes(problem.x0))

    def complete(self, problem: Problem, run: Run) -> Outcome:
        """Takes up a run wherever it stands."""
        return self._closed(problem, self._rescued(problem, self._end(problem, run)))

    def solve(self, problem: Problem) -> Outcome:
        return self._closed(problem, self._rescued(problem, self.attempt(problem)))
