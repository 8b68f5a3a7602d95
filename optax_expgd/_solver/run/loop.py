"""The loop of `minimize` and `least_squares`: step, review now and then, and judge."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._inputs import checkify
from optax_expgd._jax import mesh, xla
from optax_expgd._solver.message import Status
from optax_expgd._solver.run.driver import Driver, Outcome, Problem
from optax_expgd._solver.run.progress import Bar

RUNNING = -1


class Run(NamedTuple):
    state: Any
    steps: jax.Array  # In this call.


class Solved(NamedTuple):
    outcome: Outcome
    status: jax.Array
    nit: jax.Array


class Loop:
    """The parts of a loop, each traced once however many forms of the loop are made of them."""

    def __init__(self, driver: Driver, bar: Bar | None = None) -> None:
        self.driver, self._bar = driver, bar
        self._step = jax.jit(self._update)
        self._review = jax.jit(driver.review)
        self._status = jax.jit(self._judge)
        self.begin, self.finish = jax.jit(self._begin), jax.jit(self._finish)
        self.solve = jax.jit(lambda problem: self.complete(problem, self.begin(problem)))

    def _begin(self, problem: Problem) -> Run:
        state, steps = self.driver.begin(problem)
        return _typed(problem, mesh.on_mesh(Run(state, jnp.int32(steps))))

    def _update(self, problem: Problem, run: Run) -> Run:
        run = Run(self.driver.step(problem, run.state), run.steps + 1)
        if self._bar is not None:
            norm = self.driver.judge(problem, run.state, run.steps).grad_norm
            self._bar.update(run.steps, problem.max_steps, norm)
        return _typed(problem, run)

    def _judge(self, problem: Problem, run: Run) -> jax.Array:
        standing = self.driver.judge(problem, run.state, _earlier_steps(problem) + run.steps)
        status = jnp.int32(RUNNING)
        for applies, code in [
            (run.steps >= jnp.maximum(problem.max_steps, 0), Status.MAX_STEPS),
            (standing.stalled, Status.STALLED),
            (standing.converged, Status.CONVERGED),
            (standing.broken | ~problem.valid, Status.NONFINITE),
        ]:
            status = jnp.where(applies, jnp.int32(code), status)
        return status

    def _finish(self, problem: Problem, run: Run) -> Solved:
        status = self._status(problem, run)
        outcome = self.driver.finish(problem, run.state, status)
        status = jnp.where(status == Status.CONVERGED, jnp.int32(Status.STALLED), status)
        status = jnp.where(outcome.success, jnp.int32(Status.CONVERGED), status)
        return Solved(outcome, status, _earlier_steps(problem) + jnp.maximum(run.steps, 0))

    def advance(self, problem: Problem, run: Run, least_share: float = 0) -> Run:
        """Runs to the end; under `vmap`, until no more than this share of the lanes is running.

        The steps have a loop of their own, so they pay nothing for reviews, and lanes that have
        paused wait to be reviewed together.
        """
        step = functools.partial(self._step, problem)
        while_loop = checkify.while_loop(problem.objective)

        def wanted(pausing: bool, run: Run) -> jax.Array:
            going = self._status(problem, run) == RUNNING
            going &= ~self.driver.paused(run.state) if pausing else True
            if not least_share:
                return going
            return going & (xla.mean_over_lanes(going.astype(jnp.float32)) > least_share)

        def stretch(run: Run) -> Run:
            run = while_loop(functools.partial(wanted, True), step, run)
            return _typed(problem, run._replace(state=self._review(problem, run.state)))

        body = stretch if self.driver.reviews else step
        return while_loop(functools.partial(wanted, False), body, run)

    def complete(self, problem: Problem, run: Run) -> Solved:
        return self.finish(problem, self.advance(problem, run))


def _typed(problem: Problem, run: Run) -> Run:
    return mesh.vary(run, mesh.varying_axes(problem.x0))


def _earlier_steps(problem: Problem) -> Any:
    return 0 if problem.earlier is None else problem.earlier.nit
