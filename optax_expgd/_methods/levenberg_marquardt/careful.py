"""The careful method of `least_squares`, which goes on where the ordinary attempt is in doubt.

It runs the stepper on a `Triangle`, examines each point at which that terminates, and goes
through the phases of `_verification/phases.py`:

- `POLISHING` takes undamped steps, since damping can hide a reduction.
- `PERTURBING` follows unless the point is clearly a minimum.
- At the end of `RETURNING`, the point from before the perturbation stands, unless the new one is a
  minimum and no higher.
"""

from typing import NamedTuple

import jax

from optax_expgd._covariance.inverse import Estimate
from optax_expgd._examination import of_residuals
from optax_expgd._examination.of_residuals import ResidualModel
from optax_expgd._jax.arrays import xp
from optax_expgd._linearization import interface, stacks, triangle
from optax_expgd._linearization.triangle import Triangle
from optax_expgd._loop.method import STEP, Evaluation, Method, Outcome, Stage, Standing
from optax_expgd._loop.problem import Function, Problem, Resumption
from optax_expgd._methods.endings import Ending, Trail
from optax_expgd._methods.levenberg_marquardt import damping, stepper
from optax_expgd._methods.levenberg_marquardt.base import (
    PERTURBATION,
    FitMethod,
    has_descended,
    has_stayed,
)
from optax_expgd._methods.levenberg_marquardt.stepper import Stepper
from optax_expgd._numerics import blocks, trees
from optax_expgd._numerics.box import Box
from optax_expgd._verification import findings, perturbation, phases
from optax_expgd._verification.findings import Finding, Sign
from optax_expgd._verification.phases import Phase
from optax_expgd._verification.thresholds import twice_the_digits

_REVIEW = 1  # The stage after a termination of the descent.
_MOST_POLISHING = 3  # Undamped steps in a row that need bring no significant reduction.


class _Reached(NamedTuple):
    x: jax.Array
    norm: jax.Array  # Of the residuals.
    grad_norm: jax.Array

    @classmethod
    def by(cls, s: Stepper[Triangle], box: Box | None) -> "_Reached":
        return cls(s.model.x, s.model.norm, s.grad_norm(box))


class _Reviewed(NamedTuple):
    point: _Reached
    signs: jax.Array
    estimate: Estimate
    diverging: jax.Array
    threshold: jax.Array  # A norm of the residuals below this shows that there is more to gain.


class _Care(NamedTuple):
    stage: jax.Array
    phase: jax.Array
    stepper: Stepper[Triangle]
    first_norm: jax.Array  # Of the residuals at the start.
    best: _Reviewed  # The examined point that stands.
    polished: jax.Array  # Undamped steps since the last significant reduction.


_Query = tuple[jax.Array, jax.Array, Box | None]


def _ask(problem: Problem, state: _Care) -> _Query:
    return state.stepper.trial, state.stepper.scale, problem.sides


def _evaluate(function: Function, query: _Query) -> Triangle:
    return triangle.of(stacks.at(function, *query), *query[:2], function.precision.coarse)


def _shortened(step: jax.Array, size: jax.Array) -> jax.Array:
    """The step, scaled down until it moves no variable by more than half its size."""
    shorter = step / xp.maximum(2 * blocks.largest((xp.abs(step) / size,)), 1)
    return xp.where(xp.isfinite(shorter), shorter, 0)


def _perturbed(
    problem: Problem, s: Stepper[Triangle], m: ResidualModel, stranded: jax.Array
) -> jax.Array:
    """A point to set out from again. Variables that have diverged go back to their start.

    The others take the step of the Jacobian alone, if that predicts a reduction. It leads along a
    curved valley in which the secant rows have stopped the descent, and to nothing at a corner.
    """
    model, box = m.model, s.limits(problem.sides)
    step = xp.where(of_residuals.rests_on_learning(m), m.newton.plain_step * model.jac_scale, 0)
    x = xp.where(stranded, problem.x0[0], model.x + _shortened(step, m.size))
    x = x if box is None else box.clip(x)
    short = PERTURBATION * xp.minimum(m.size, model.jac_scale)
    return perturbation.nearby(x, xp.where(stranded, perturbation.LONG * s.scale, short), box)


def _stranded(m: ResidualModel, diverging: jax.Array) -> jax.Array:
    lost = m.ineffective & ~of_residuals.is_switched_off(m) & ~of_residuals.has_zero_residuals(m)
    return lost | diverging | (m.model.jac_scale == 0)


def _is_settled(problem: Problem, state: _Care, m: ResidualModel, finding: jax.Array) -> jax.Array:
    """Whether no perturbation could change the finding. None can make up for a lack of digits."""
    no_saddle = has_descended(m.model.norm, state.first_norm)
    no_saddle &= ~has_stayed(m.model.x, problem.x0[0], m.inverse())
    no_saddle |= of_residuals.has_zero_residuals(m)
    minimum = (finding == Finding.MINIMUM) & m.is_conclusive() & no_saddle
    return minimum | (finding == Finding.IMPRECISE)


class CarefulFit(FitMethod, Method[Outcome[Ending], _Care, Ending]):
    @property
    def stages(self) -> tuple[Stage[_Care], ...]:
        return Stage(self._step, Evaluation(_ask, _evaluate)), Stage(self._review)

    def begin(self, problem: Problem, start: Outcome[Ending]) -> tuple[_Care, int]:
        (x,), (largest, first_cost, resumption, _) = start.x, start.end.trail
        scale, nan = interface.first_sizes(*problem.x0), xp.full((), xp.nan, x.dtype)
        first_damping = xp.minimum(resumption.damping, damping.FIRST)
        unexamined = findings.gather((True, Sign.UNEXAMINED))
        state = _Care(
            stage=xp.int32(STEP),
            phase=xp.int32(Phase.DESCENDING),
            stepper=stepper.start(triangle.unknown(x, learns=True), scale, largest, first_damping),
            first_norm=xp.sqrt(2 * first_cost),
            best=_Reviewed(_Reached(x, nan, nan), unexamined, Estimate.unknown(x), x < x, nan),
            polished=xp.int32(0),
        )
        return state, -1

    def _step(self, problem: Problem, state: _Care, new: Triangle) -> _Care:
        (x0,), box = problem.x0, problem.sides
        known = state.stepper.model.finite | (state.first_norm > 0)
        s = stepper.observe(state.stepper, new, box, self.eps)
        s = stepper.propose(s, box, self.layout, self.eps)
        # A perturbation is taken again without the variables on which it has shown no effect.
        idle = (state.phase == Phase.PERTURBING) & (s.largest == 0)
        again = new.finite & xp.any(idle & (new.x != x0))
        trial = xp.where(again, xp.where(idle, x0, new.x), s.trial)
        terminated = ~again & (~s.descending | problem.meets_tol(s.grad_norm(box)))
        return state._replace(
            stage=xp.where(terminated, xp.int32(_REVIEW), STEP),
            phase=phases.after_trial(state.phase, again),
            stepper=s._replace(trial=trial, fresh=again),
            first_norm=xp.where(known, state.first_norm, new.norm),
        )

    def _review(self, problem: Problem, state: _Care, _: None) -> _Care:
        s, box, eps = state.stepper, problem.sides, self.eps
        m = of_residuals.measure(s.model, s.largest, s.scale, box, problem.absolute_sigma, eps)
        signs = m.signs() | findings.gather((s.not_finite, Sign.EDGE))
        diverging = of_residuals.is_diverging(m)
        stranded = _stranded(m, diverging)
        estimate = m.estimate().with_idle(stranded & (s.model.x == problem.x0[0]))
        threshold = of_residuals.significantly_lower(m)
        new = _Reviewed(_Reached.by(s, box), signs, estimate, diverging, threshold)
        finding, met = findings.decide(signs), problem.meets_tol(new.point.grad_norm)

        ended = phases.at_termination(state.phase, ~(new.point.norm >= state.best.threshold))
        no_higher = (finding == Finding.MINIMUM) & (threshold < state.best.point.norm)
        best = trees.where((ended != Phase.RETURNING) | no_higher | met, new, state.best)

        # A linear model needs all of a long step, and a variable on a plateau a part of it.
        polished = xp.where(ended == Phase.DESCENDING, 0, state.polished)
        step = xp.where(polished == 0, m.step, _shortened(m.step, m.size))
        undamped, matters = stepper.aim(s, step, box, self.layout, eps)
        worth_polishing = matters & (polished < _MOST_POLISHING)
        phase = phases.following(ended, worth_polishing, _is_settled(problem, state, m, finding))
        phase = xp.where(met | ~s.model.finite, Phase.FINISHED, phase)

        perturbing = phase == Phase.PERTURBING
        (perturbed,) = self.layout.round((_perturbed(problem, s, m, stranded),))
        first_damping = xp.where(perturbing, damping.FIRST, twice_the_digits(eps))
        s = undamped._replace(
            trial=xp.where(perturbing, perturbed, undamped.trial),
            damping=damping.start(first_damping, step.dtype),
            fresh=perturbing,
        )
        return _Care(xp.int32(STEP), xp.int32(phase), s, state.first_norm, best, polished + 1)

    def judge(self, problem: Problem, state: _Care, nit: jax.Array) -> Standing:
        s, ended = state.stepper, state.phase == Phase.FINISHED
        met = ended & problem.meets_tol(state.best.point.grad_norm)
        return Standing(ended & ~s.model.finite, met, ended, s.grad_norm(problem.sides))

    def finish(self, problem: Problem, state: _Care, stop: jax.Array) -> Outcome[Ending]:
        s, best, ended = state.stepper, state.best, state.phase == Phase.FINISHED
        last = _Reached.by(s, problem.sides)
        point = trees.where(ended | (best.point.norm < last.norm), best.point, last)
        norm = xp.where(s.model.finite, point.norm, state.first_norm)
        descended = has_descended(norm, state.first_norm)
        resumption = Resumption(s.damping.value, descended, xp.zeros_like(descended))
        return Outcome(
            x=(point.x,),
            value=(norm / 2 * norm).astype(self.dtype),
            grad_norm=point.grad_norm,
            stop=stop,
            signs=best.signs | findings.gather((~(ended & s.model.finite), Sign.UNEXAMINED)),
            end=Ending(
                Trail(s.largest, state.first_norm**2 / 2, resumption, xp.zeros_like(norm)),
                best.estimate,
                best.diverging,
            ),
        )
