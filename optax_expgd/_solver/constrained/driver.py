"""The constrained method, as stages for the loop."""

import dataclasses
from typing import Any, NamedTuple

import jax

from optax_expgd import _formats
from optax_expgd._jax.arrays import first_that_applies, xp
from optax_expgd._numerics import blocks, trees
from optax_expgd._numerics.blocks import Precision
from optax_expgd._numerics.box import Box
from optax_expgd._solver import verdict
from optax_expgd._solver.constrained import acceptance, descent, planning, point, verification
from optax_expgd._solver.constrained.descent import Descent
from optax_expgd._solver.constrained.point import Point
from optax_expgd._solver.constrained.verification import Check
from optax_expgd._solver.run.driver import STEP, Driver, Outcome, Problem, Stage, Standing
from optax_expgd._solver.verdict import Stop

_PLAN, _EXAMINE = 1, 2


class State(NamedTuple):
    stage: jax.Array
    descent: Descent
    check: Check
    broken: jax.Array
    met: jax.Array


def row_limits(problem: Problem) -> Box:
    """Those of the constraints, which a problem has for its `earlier`; and then the bounds."""
    sides: Any = problem.sides
    return Box(*map(xp.concatenate, zip(problem.earlier, sides, strict=True)))


def _grad_norm(d: Descent, multipliers: jax.Array) -> jax.Array:
    """The norm of the Lagrangian's gradient. A row that is off its limit has no part in it."""
    on_limit = xp.abs(d.point.gaps(multipliers, multipliers != 0, d.limits)) <= d.tolerance
    return blocks.length((d.point.residual(xp.where(on_limit, multipliers, 0)),))


@dataclasses.dataclass(frozen=True)
class SQP(Driver):
    """The `opt_state` of its outcome is a `verification.Ending`."""

    precision: Precision
    is_fit: bool
    self_contained: bool = True  # Whether the constraints let the lanes of `vmap` run apart.

    @property
    def stages(self) -> tuple[Stage, ...]:
        return Stage(_observe, point.evaluate, _ask), Stage(_plan), Stage(_examine)

    def suits_numpy(self, problem: Problem) -> bool:
        return True

    def begin(self, problem: Problem) -> tuple[State, Any]:
        (x,), limits = problem.x0, row_limits(problem)
        unknown = point.unknown(x, len(problem.earlier.lower), self.is_fit)
        d, broken = descent.begin(unknown, limits, self.precision), ~limits.is_valid()
        d = d._replace(reach=d.reach / _formats.resumption(problem.resumption, 1, x.dtype).damping)
        return State(xp.int32(STEP), d, verification.begin(d), broken, xp.zeros((), bool)), -1

    def judge(self, problem: Problem, state: State, nit: jax.Array) -> Standing:
        norm = _grad_norm(state.descent, state.descent.multipliers)
        return Standing(state.broken, state.met, state.check.finished, norm)

    def finish(self, problem: Problem, state: State, stop: jax.Array, steps: jax.Array) -> Outcome:
        check, d = state.check, state.descent
        cut_short = (stop != Stop.TOLERANCE) & ~check.finished
        ahead = (check.descents == 0) | verification.is_better(d, check.best)
        end = trees.where(cut_short & ahead, verification.untested(d), check.best)
        at, norm = end.descent.point, _grad_norm(end.descent, end.multipliers)
        reached = verdict.reach(stop, end.finding)
        resumption = _formats.Resumption(descent.FIRST_REACH / xp.max(d.reach), False)
        return Outcome((at.x,), at.value, norm, reached, end, resumption=resumption)


def _ask(problem: Problem, state: State) -> point.Query:
    return state.descent.query


def _observe(problem: Problem, state: State, trial: Point) -> State:
    broken = xp.isnan(state.descent.point.value) & ~trial.is_finite  # At the start.
    d = acceptance.observe(state.descent, trial)
    d, met = d._replace(point=trees.where(broken, trial, d.point)), state.met
    if problem.tol is not None:
        met = (_grad_norm(d, d.multipliers) <= problem.tol) & d.is_feasible & (d.accepted > 0)
    stage = first_that_applies(
        (broken | d.step.corrected, STEP), (d.ended | met, _EXAMINE), otherwise=_PLAN
    )
    return State(stage, d, state.check, broken, met)


def _plan(problem: Problem, state: State, _: None) -> State:
    d, failed = planning.plan(state.descent)
    return state._replace(stage=xp.int32(xp.where(failed, _PLAN, STEP)), descent=d)


def _examine(problem: Problem, state: State, _: None) -> State:
    # A point that meets `tol` is the result, whatever came before.
    check = state.check._replace(descents=xp.int32(xp.where(state.met, 0, state.check.descents)))
    check, d = verification.conclude(check, state.descent)
    return state._replace(stage=xp.int32(STEP), descent=d, check=check)
