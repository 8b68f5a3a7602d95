"""Sequential quadratic programming, as stages for the loop."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from optax_expgd._derivatives.optimality import ActiveSet
from optax_expgd._jax.arrays import first_that_applies, xp
from optax_expgd._linearization import interface
from optax_expgd._loop.method import STEP, Evaluation, Method, Outcome, Stage, Standing
from optax_expgd._loop.problem import Problem, Resumption
from optax_expgd._methods.endings import NO_CONSTRAINT, Ending, Rows, Trail
from optax_expgd._methods.sqp import (
    acceptance,
    descent,
    measurements,
    multipliers,
    planning,
    point,
    verification,
)
from optax_expgd._methods.sqp.descent import SQPDescent
from optax_expgd._methods.sqp.measurements import Examined
from optax_expgd._methods.sqp.point import Point
from optax_expgd._methods.sqp.verification import Candidate, Check
from optax_expgd._numerics import box, trees
from optax_expgd._numerics.blocks import Precision
from optax_expgd._numerics.box import Box
from optax_expgd._verification.verdict import Stop

_PLAN, _EXAMINE = 1, 2


class _Sequence(NamedTuple):
    stage: jax.Array
    descent: SQPDescent
    check: Check
    grad_norm: jax.Array  # By the multipliers of the last step.
    broken: jax.Array
    met: jax.Array


def first_descent(problem: Problem, x: jax.Array, precision: Precision, is_fit: bool) -> SQPDescent:
    assert problem.limits is not None and problem.sides is not None
    limits = Box(*map(xp.concatenate, zip(problem.limits, problem.sides, strict=True)))
    return descent.begin(point.unknown(x, len(problem.limits.lower), is_fit), limits, precision)


def _observe(problem: Problem, state: _Sequence, trial: Point) -> _Sequence:
    broken = xp.isnan(state.descent.point.value) & ~trial.is_finite  # At the start.
    d = acceptance.observe(state.descent, trial)
    d = d._replace(point=trees.where(broken, trial, d.point))
    norm = multipliers.grad_norm(d, d.multipliers)
    met = state.met
    if problem.tol is not None:
        met = (norm <= problem.tol) & d.is_feasible & (d.accepted > 0)
    stage = first_that_applies(
        (broken | d.step.corrected, STEP), (d.ended | met, _EXAMINE), otherwise=_PLAN
    )
    return _Sequence(stage, d, state.check, norm, broken, met)


def _plan(problem: Problem, state: _Sequence, _: None) -> _Sequence:
    d, failed = planning.plan(state.descent)
    return state._replace(stage=xp.int32(xp.where(failed, _PLAN, STEP)), descent=d)


def _conclude(problem: Problem, state: _Sequence, found: Examined) -> _Sequence:
    # A point that meets `tol` is the result, whatever came before.
    check = state.check._replace(descents=xp.int32(xp.where(state.met, 0, state.check.descents)))
    check, d = verification.conclude(check, Candidate(state.descent, found))
    return state._replace(stage=xp.int32(STEP), descent=d, check=check)


_STAGES = (
    Stage(_observe, Evaluation(lambda problem, state: state.descent.query, point.evaluate)),
    Stage(_plan),
    Stage(
        _conclude,
        Evaluation(
            lambda problem, state: (state.descent, problem.absolute_sigma),
            measurements.examine,
            calls=True,
        ),
    ),
)


def _violation(d: SQPDescent) -> tuple[jax.Array, jax.Array]:
    """The largest; and the index of the constraint that is broken, or worst beside its span."""
    finite = xp.isfinite(d.point.constraints) & xp.all(xp.isfinite(d.point.jacobian), 1)
    broken = ~box.ordered(*d.limits)[: len(finite)] | ~finite & xp.isfinite(d.point.value)
    shares = xp.where(broken, xp.inf, xp.where(d.violated & finite, d.violations / d.spans, -1))
    worst = xp.where(xp.max(shares) >= 0, xp.argmax(shares), NO_CONSTRAINT)
    return xp.max(xp.where(broken, xp.nan, d.violations)), xp.int32(worst)


def _rows(end: Candidate) -> Rows:
    d, found = end
    at_upper = d.is_at_upper(found.multipliers)
    own = found.multipliers[: len(d.weights)]
    active = ActiveSet(own, found.doubts, found.strong, at_upper, found.redundant, d.step.unit)
    equalities = xp.sum((d.limits.lower == d.limits.upper) & d.active, dtype=xp.int32)
    return Rows(active, xp.zeros_like(d.ended), *_violation(d), equalities)


@dataclasses.dataclass(frozen=True)
class SQP(Method[Outcome[Ending] | None, _Sequence, Ending]):
    """It starts at `x0`, or where another method was interrupted."""

    precision: Precision
    dtype: np.dtype  # Of the value.
    is_fit: bool

    @property
    def stages(self) -> tuple[Stage[_Sequence], ...]:
        return _STAGES

    def begin(self, problem: Problem, start: Outcome[Ending] | None) -> tuple[_Sequence, int]:
        (x,) = problem.x0 if start is None else start.x
        d = first_descent(problem, x, self.precision, self.is_fit)
        if start is not None:
            largest, first_value, *_ = start.end.trail
            scales = d.scales._replace(highest=xp.fmax(d.scales.highest, first_value))
            d = d._replace(largest=largest / interface.first_sizes(*problem.x0), scales=scales)
        if (earlier := problem.resumption) is not None:
            d = d._replace(reach=xp.where(earlier.by_sqp, d.reach / earlier.damping, d.reach))
        broken, no = ~d.limits.is_valid(), xp.zeros((), bool)
        return _Sequence(xp.int32(STEP), d, verification.begin(d), d.point.value, broken, no), -1

    def judge(self, problem: Problem, state: _Sequence, nit: jax.Array) -> Standing:
        return Standing(state.broken, state.met, state.check.finished, state.grad_norm)

    def finish(self, problem: Problem, state: _Sequence, stop: jax.Array) -> Outcome[Ending]:
        check, last = state.check, state.descent
        cut_short = (stop != Stop.TOLERANCE) & ~check.finished
        ahead = (check.descents == 0) | verification.is_better(last, check.best)
        end = trees.where(cut_short & ahead, Candidate.unexamined(last), check.best)
        d, found = end
        # `tol` was tested with the multipliers of the step.
        norm = xp.fmin(*(multipliers.grad_norm(d, m) for m in (found.multipliers, d.multipliers)))
        no = xp.zeros_like(d.ended)
        resumption = Resumption(descent.FIRST_REACH / xp.max(last.reach), no, ~no)
        largest = d.largest * interface.first_sizes(*problem.x0)
        ending = Ending(
            Trail(largest, d.scales.highest, resumption, xp.zeros_like(norm)),
            found.estimate,
            xp.zeros_like(d.point.x, bool),
            _rows(end),
        )
        value = xp.asarray(d.point.value, self.dtype)
        return Outcome((d.point.x,), value, norm, stop, found.signs, ending)
