"""Runs a method without constraints, for as long as its trials lie strictly inside them.

So a constraint that the run never meets changes nothing at all. At the first other trial the method
is interrupted, and SQP goes on from its last point.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax

from optax_expgd._derivatives.optimality import ActiveSet
from optax_expgd._inputs import cache
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Count
from optax_expgd._loop.method import Evaluation, HasStage, Method, Outcome, Stage, Standing
from optax_expgd._loop.problem import Function, Problem
from optax_expgd._methods.endings import NO_CONSTRAINT, Ending, Rows
from optax_expgd._methods.levenberg_marquardt.careful import CarefulFit
from optax_expgd._methods.levenberg_marquardt.ordinary import OrdinaryFit
from optax_expgd._methods.quasi_newton.method import QuasiNewton
from optax_expgd._numerics import trees
from optax_expgd._verification.verdict import Stop


class _Guarded(NamedTuple):
    own: HasStage
    interrupted: jax.Array

    @property
    def stage(self) -> Count:
        return self.own.stage


def _with_constraints(
    function: Function, query: Sequence[jax.Array], evaluate: Callable[..., object]
) -> tuple[object, jax.Array]:
    return evaluate(function, query), function.constraints.residuals(query[0])


def _guarded_step(stage: Stage) -> Stage[_Guarded]:
    evaluation = stage.evaluation
    assert evaluation is not None

    def advance(problem: Problem, state: _Guarded, answer: tuple) -> _Guarded:
        query, (own, values) = answer if evaluation.echoes else (None, answer)
        assert problem.limits is not None
        inside = xp.all((problem.limits.lower < values) & (values < problem.limits.upper))
        inside &= ~state.interrupted
        advanced = stage.advance(problem, state.own, (query, own) if evaluation.echoes else own)
        return _Guarded(trees.where(inside, advanced, state.own), ~inside)

    evaluate = cache.partial(_with_constraints, evaluate=evaluation.evaluate)
    return Stage(advance, _asking(evaluation)._replace(evaluate=evaluate))


def _asking(evaluation: Evaluation) -> Evaluation:
    return evaluation._replace(ask=lambda problem, state: evaluation.ask(problem, state.own))


def _passed_on(stage: Stage) -> Stage[_Guarded]:
    def advance(problem: Problem, state: _Guarded, answer: object) -> _Guarded:
        return state._replace(own=stage.advance(problem, state.own, answer))

    return Stage(advance, stage.evaluation and _asking(stage.evaluation))


def _idle_rows(problem: Problem, x: jax.Array) -> Rows:
    assert problem.limits is not None and problem.sides is not None
    zeros = xp.zeros_like(problem.limits.lower)
    bounds = xp.arange(len(zeros) + len(x)) >= len(zeros)
    none = xp.zeros_like(bounds)
    active = ActiveSet(zeros, zeros, bounds, none, none, xp.ones_like(x))
    fixed = xp.sum(problem.sides.lower == problem.sides.upper, dtype=xp.int32)
    return Rows(active, ~none[0], zeros[0], xp.int32(NO_CONSTRAINT), fixed)


@dataclasses.dataclass(frozen=True)
class Inside(Method[object, _Guarded, Ending]):
    """The query of the method's `STEP` must begin with the trial point."""

    method: OrdinaryFit | CarefulFit | QuasiNewton

    @property
    def _own(self) -> Method:
        return self.method

    @functools.cached_property
    def stages(self) -> tuple[Stage[_Guarded], ...]:
        step, *others = self._own.stages
        return _guarded_step(step), *map(_passed_on, others)

    def suits_numpy(self, problem: Problem) -> bool:
        return self._own.suits_numpy(problem)

    def fuses(self, problem: Problem) -> bool:
        return self._own.fuses(problem)

    def begin(self, problem: Problem, start: object) -> tuple[_Guarded, int]:
        state, steps = self._own.begin(problem, start)
        resumes_sqp = problem.resumption is not None and problem.resumption.by_sqp
        return _Guarded(state, xp.asarray(resumes_sqp)), steps

    def judge(self, problem: Problem, state: _Guarded, nit: jax.Array) -> Standing:
        standing = self._own.judge(problem, state.own, nit)
        return standing._replace(ended=standing.ended | state.interrupted)

    def finish(self, problem: Problem, state: _Guarded, stop: jax.Array) -> Outcome[Ending]:
        outcome = self._own.finish(problem, state.own, stop)
        end = self.method.ending(outcome)._replace(rows=_idle_rows(problem, *outcome.x))
        stop = xp.where(state.interrupted, xp.int32(Stop.INTERRUPTED), outcome.stop)
        return outcome._replace(stop=stop, end=end)
