"""The careful method of `least_squares`, which goes on where the ordinary attempt is in doubt.

It runs the descent of `levenberg_marquardt.py`, examines each point at which that terminates, and
goes through the phases of `_verification/phases.py`:

- `POLISHING` takes undamped steps, since damping can hide a reduction.
- `PERTURBING` follows unless the point is clearly a minimum.
- At the end of `RETURNING`, the point from before the perturbation stands, unless the new one is a
  minimum and no higher.
"""

import dataclasses
from typing import Any, NamedTuple

import jax

from optax_expgd import _formats
from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._numerics.box import Box
from optax_expgd._solver import verdict
from optax_expgd._solver.run import damping
from optax_expgd._solver.run import levenberg_marquardt as lm
from optax_expgd._solver.run.driver import STEP, Driver, Outcome, Problem, Stage, Standing
from optax_expgd._solver.solution import examination, examine_fit, linear_model
from optax_expgd._solver.solution.examination import Examination
from optax_expgd._solver.solution.examine_fit import Measurements
from optax_expgd._solver.solution.linear_model import Model
from optax_expgd._verification import perturbation, phases
from optax_expgd._verification.findings import Finding
from optax_expgd._verification.phases import Phase

_REVIEW = 1  # The stage after a termination of the descent.
_MOST_POLISHING = 3  # Undamped steps in a row that need bring no significant reduction.
# The length of a perturbation, over a variable or over the change that would double the cost.
PERTURBATION = 1e-2


class Handover(NamedTuple):
    """What the ordinary attempt has reached and learned."""

    x: jax.Array
    largest: jax.Array  # The greatest norm that each column has had.
    damping: jax.Array
    first_norm: jax.Array  # Of the residuals at the start; NaN if that is not known.


class _Point(NamedTuple):
    x: jax.Array
    norm: jax.Array  # Of the residuals.
    grad_norm: jax.Array


class _State(NamedTuple):
    query: tuple[jax.Array, jax.Array, Box | None]
    stage: jax.Array
    phase: jax.Array
    descent: lm.Descent
    start: jax.Array
    scale: jax.Array  # The sizes of the variables there.
    first_norm: jax.Array  # Of the residuals there.
    box: Box | None
    best: _Point  # The examined point that stands.
    found: Examination  # What was found there.
    polished: jax.Array  # Undamped steps since the last significant reduction.

    @property
    def point(self) -> _Point:
        model = self.descent.model
        grad = model.grad if self.box is None else self.box.project(model.x, model.grad)
        norm = blocks.length((grad * model.unit * (model.column_norms / self.scale),))
        return _Point(model.x, model.norm, norm)

    def asking(self, descent: lm.Descent, stage: Any) -> "_State":
        query = descent.trial, self.scale, self.box
        return self._replace(descent=descent, query=query, stage=xp.asarray(stage, xp.int32))


def has_descended(norm: jax.Array, first_norm: jax.Array) -> jax.Array:
    """A run that has not may have started on a saddle, which no Jacobian can show."""
    return norm < (1 - PERTURBATION**2) * first_norm


def _evaluate(problem: Problem, query: Any) -> Model:
    return linear_model.evaluate(problem.objective, problem.layout, *query)


def _meets_tol(problem: Problem, point: _Point) -> Any:
    return problem.tol is not None and point.grad_norm <= problem.tol


def _shortened(step: jax.Array, size: jax.Array) -> jax.Array:
    """The step, scaled down until it moves no variable by more than half its size."""
    shorter = step / xp.maximum(2 * blocks.largest((xp.abs(step) / size,)), 1)
    return xp.where(xp.isfinite(shorter), shorter, 0)


def _perturbed(state: _State, m: Measurements, stranded: jax.Array) -> jax.Array:
    """A point to set out from again. The variables that are `stranded` go back to their start.

    The others take the step of the Jacobian alone, if that predicts a reduction. It leads along a
    curved valley in which the secant rows have stopped the descent, and to nothing at a corner.
    """
    model, box = m.model, lm.limits(state.descent, state.box)
    step = xp.where(examine_fit.rests_on_memory(m), m.newton.plain_step * model.jac_scale, 0)
    x = xp.where(stranded, state.start, model.x + _shortened(step, m.size))
    x = x if box is None else box.clip(x)
    short = PERTURBATION * xp.minimum(m.size, model.jac_scale)
    return perturbation.nearby(x, xp.where(stranded, perturbation.LONG * state.scale, short), box)


def _is_settled(state: _State, m: Measurements, found: Examination) -> jax.Array:
    """Whether no perturbation could change the finding. None can make up for a lack of digits."""
    no_saddle = has_descended(m.model.norm, state.first_norm) | examine_fit.has_zero_residuals(m)
    minimum = (found.finding == Finding.MINIMUM) & found.conclusive & no_saddle
    return minimum | (found.finding == Finding.IMPRECISE)


@dataclasses.dataclass(frozen=True)
class CarefulFit(Driver):
    layout: Layout  # Anonymous.
    dtype: Any  # Of the cost.

    @property
    def eps(self) -> float:
        return self.layout.precision(self.dtype).coarse

    @property
    def stages(self) -> tuple[Stage, ...]:
        return Stage(self._step, _evaluate), Stage(self._review)

    def suits_numpy(self, problem: Problem) -> bool:
        return True

    def begin(self, problem: Problem) -> tuple[_State, jax.Array]:
        (start,), (x, largest, last_damping, first_norm) = problem.x0, problem.earlier.state
        scale, nan = damping.first_sizes(start), xp.full((), xp.nan, x.dtype)
        first_damping = xp.minimum(last_damping, damping.FIRST)
        state = _State(
            query=(x, scale, problem.sides),
            stage=xp.int32(STEP),
            phase=xp.int32(Phase.DESCENDING),
            descent=lm.start(linear_model.unknown(x), largest, first_damping),
            start=start,
            scale=scale,
            first_norm=first_norm,
            box=problem.sides,
            best=_Point(x, nan, nan),
            found=examination.untested(x)._replace(
                step=(xp.zeros_like(x),), conclusive=xp.zeros((), bool), threshold=nan
            ),
            polished=xp.int32(0),
        )
        return state, problem.earlier.steps - 1

    def _step(self, problem: Problem, state: _State, new: Model) -> _State:
        known = state.descent.model.finite | (state.first_norm > 0)
        d = lm.observe(state.descent, new, state.scale, state.box, self.eps)
        d = lm.propose(d, state.scale, state.box, self.layout, self.eps)
        # A perturbation is taken again without the variables on which it has shown no effect.
        idle = (state.phase == Phase.PERTURBING) & (d.memory.largest == 0)
        again = new.finite & xp.any(idle & (new.x != state.start))
        trial = xp.where(again, xp.where(idle, state.start, new.x), d.trial)
        state = state._replace(
            descent=d._replace(trial=trial, fresh=again),
            phase=phases.after_trial(state.phase, again),
            first_norm=xp.where(known, state.first_norm, new.norm),
        )
        terminated = ~again & (~d.descending | _meets_tol(problem, state.point))
        return state.asking(state.descent, xp.where(terminated, _REVIEW, STEP))

    def _review(self, problem: Problem, state: _State, _: None) -> _State:
        d, point, eps = state.descent, state.point, self.eps
        sigma = problem.absolute_sigma
        m = examine_fit.measure(d.model, d.memory, state.scale, state.box, sigma, eps)
        found = examine_fit.examine(m)
        undefined = d.not_finite & (found.finding == Finding.NOT_STATIONARY)
        found = found._replace(finding=xp.where(undefined, Finding.UNDEFINED, found.finding))

        ended = phases.at_termination(state.phase, ~(point.norm >= state.found.threshold))
        no_higher = (found.finding == Finding.MINIMUM) & (found.threshold < state.best.norm)
        stands = (ended != Phase.RETURNING) | no_higher | _meets_tol(problem, point)
        best, kept = trees.where(stands, (point, found), (state.best, state.found))

        # A linear model needs all of a long step, and a variable on a plateau a part of it.
        polished = xp.where(ended == Phase.DESCENDING, 0, state.polished)
        step = xp.where(polished == 0, m.step, _shortened(m.step, m.size))
        undamped = lm.aim(d, step, lm.limits(d, state.box), self.layout)
        worth_polishing = lm.matters(undamped, eps) & (polished < _MOST_POLISHING)
        phase = phases.following(ended, worth_polishing, _is_settled(state, m, found))
        phase = xp.where(_meets_tol(problem, point) | ~d.model.finite, Phase.FINISHED, phase)

        perturbing = phase == Phase.PERTURBING
        (perturbed,) = self.layout.round((_perturbed(state, m, found.blamed[0]),))
        d = undamped._replace(
            trial=xp.where(perturbing, perturbed, undamped.trial),
            damping=damping.start(xp.where(perturbing, damping.FIRST, eps**2), step.dtype),
            fresh=perturbing,
        )
        state = state._replace(phase=xp.int32(phase), best=best, found=kept, polished=polished + 1)
        return state.asking(d, STEP)

    def judge(self, problem: Problem, state: _State, nit: jax.Array) -> Standing:
        ended = state.phase == Phase.FINISHED
        broken, met = ended & ~state.descent.model.finite, ended & _meets_tol(problem, state.best)
        return Standing(broken, met, ended, state.point.grad_norm)

    def finish(self, problem: Problem, state: _State, stop: jax.Array, steps: jax.Array) -> Outcome:
        found, finite = state.found, state.descent.model.finite
        ended = state.phase == Phase.FINISHED
        point = trees.where(ended | (state.best.norm < state.point.norm), state.best, state.point)
        idle = (point.x == state.start) & found.blamed[0] & found.undetermined
        found = found._replace(
            finding=xp.where(ended & finite, found.finding, Finding.UNTESTED),
            idle=idle,
            exact=found.threshold == 0,
            on_bound=xp.zeros_like(idle) if state.box is None else state.box.on(point.x),
            step=None,
            conclusive=None,
            threshold=None,
        )
        norm = xp.where(finite, point.norm, state.first_norm)
        value, reached = (norm / 2 * norm).astype(self.dtype), verdict.reach(stop, found.finding)
        descended = has_descended(norm, state.first_norm)
        resumption = _formats.Resumption(state.descent.damping.value, descended)
        return Outcome((point.x,), value, point.grad_norm, reached, found, resumption=resumption)
