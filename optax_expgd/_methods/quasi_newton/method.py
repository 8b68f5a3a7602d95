"""Runs `expbfgs` on blocks, and decides on each point where its descent terminates.

For up to 64 variables, the certificate in `probes.py` accepts an ordinary minimum from gradients
alone, so that a plain call need compile nothing more. Any other point is examined, by products with
the Hessian. The descent then goes on with the curvature that was found: `POLISHING` at a regular
minimum, and else `PERTURBING`, after which the point is examined again.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import chex
import jax
import numpy as np

from optax_expgd._examination import of_function
from optax_expgd._examination.of_function import History
from optax_expgd._examination.products import Hessians
from optax_expgd._examination.quadratic import Quadratic
from optax_expgd._jax import arrays, xla
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Count
from optax_expgd._loop.method import STEP, Evaluation, Method, Outcome, Stage, Standing
from optax_expgd._loop.problem import Function, Problem, Resumption
from optax_expgd._methods.endings import Ending, OptimizerEnding, Trail
from optax_expgd._methods.quasi_newton import probes
from optax_expgd._numerics import blocks, trees
from optax_expgd._numerics.blocks import Blocks, Layout, Precision, each
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers import introspection
from optax_expgd._optimizers.expbfgs import descent, rule, saved, verification
from optax_expgd._optimizers.expbfgs.dense import Dense
from optax_expgd._optimizers.expbfgs.descent import Descent, Trial
from optax_expgd._optimizers.expbfgs.state import ExpBFGSState
from optax_expgd._verification import findings, verdict
from optax_expgd._verification.findings import Finding, Sign, is_minimum
from optax_expgd._verification.thresholds import ROUNDING_MARGIN, negligible_reduction

_START, _PERTURBED, _EXAMINE, _TERMINATED, _AIM, _CERTIFY = range(1, 7)
_FAR = 1e17  # Its square is still in range.
_MEMORY = 10
_ONE_KERNEL = 32  # The most variables with which the whole run may be one CPU kernel.
_ALLOWANCE = 2**28  # About the most numbers that the default holds beyond `auto_expgd`.
_OVERHEAD = 12  # Of those, for each variable, not history. Saved states fix both figures.


def default_memory(x: chex.ArrayTree) -> int:
    """How many steps fit into the allowance; perhaps none."""
    return _memory(blocks.real_size(x))


def _memory(size: int) -> int:
    return min(_MEMORY, (_ALLOWANCE // max(size, 1) - _OVERHEAD) // 2)


class _Course(NamedTuple):
    x: Blocks  # The point of the last step. After `_AIM`, the next one unless the descent goes on.
    stage: jax.Array
    run: rule.Run
    evaluated: Trial  # What that step has found, without its `x`.
    first: tuple[jax.Array, jax.Array]  # The value and the gradient norm at the start.
    has_begun: jax.Array
    signs: jax.Array  # From the examination of the anchor. There are none if it needed none.

    @property
    def trial(self) -> Trial:
        return self.evaluated._replace(x=self.x)

    def then(self, stage: Count, d: Descent, check: verification.Verification) -> "_Course":
        return self._replace(stage=xp.int32(stage), run=rule.Run(d, check, self.run.started))


_Evaluated = tuple[Blocks, tuple[jax.Array, Blocks]]  # Points, with their values and gradients.


class _Examination(NamedTuple):
    signs: jax.Array
    conclusive: jax.Array
    step: Blocks
    unit: Blocks
    blamed: Blocks  # Marks the variables that diverge, or else the one that costs the most digits.
    metric: jax.Array | None  # For a few variables, an equilibrated inverse to go on with.


class _Anchor(NamedTuple):
    x: Blocks
    box: Box | None
    size: Blocks
    spacing: Blocks
    history: History


def _is_rough(finding: jax.Array) -> jax.Array:
    """The descent leaves a true saddle, so one where it terminates is no more than a rough spot."""
    return (finding == Finding.NOT_STATIONARY) | (finding == Finding.SADDLE)


def _informed(d: Descent, found: _Examination) -> Descent:
    """With the examination's curvature in place of what the descent had learned."""
    height = xp.maximum(xp.abs(d.value), d.decrease)
    rough = _is_rough(findings.decide(found.signs))

    def rescale(a: jax.Array, size: jax.Array, s: jax.Array, error: jax.Array) -> jax.Array:
        # A step with something to gain shows the units of a variable better than its start did.
        shown = xp.maximum(xp.maximum(abs(a), abs(s)), xp.minimum(size, error * height**0.5))
        telling = rough & (error > 0) & (shown > 0)
        return xp.where(telling, shown, xp.clip(abs(s), size, xp.maximum(size, 1)))

    scale = each(rescale, d.anchor, verification.sizes(d), found.step, found.unit)

    def root(error: jax.Array, g: jax.Array, w: jax.Array) -> jax.Array:
        slope = xp.where(g != 0, xp.abs(g * w), xp.where(height > 0, height, 1))
        return xp.minimum(xp.where(error > 0, error / w, blocks.rsqrt(slope)), _FAR)

    roots = each(root, found.unit, d.grad, scale)
    inverse = d.inverse.restart(True, each(xp.square, roots))
    if found.metric is not None:
        assert isinstance(inverse, Dense)
        known = found.unit[0] > 0
        matrix = found.metric * roots[0][:, None] * roots[0][None]
        inverse = Dense(xp.where(known[:, None] & known[None], matrix, inverse.matrix))
    return d._replace(scale=scale, inverse=inverse, informed=xp.ones_like(d.informed))


def _to_examine(problem: Problem, state: _Course) -> _Anchor:
    d = state.run.descent
    spacing = verification.spacing(d, state.evaluated.precision)
    history = History(d.value, d.decrease, d.scale, d.steps, seen=d.noise)
    return _Anchor(d.anchor, problem.box, verification.sizes(d), spacing, history)


def _examine(function: Function, at: _Anchor) -> _Examination:
    hessians = Hessians(function, at.x, at.box, at.spacing)
    m = of_function.measure(Quadratic(hessians, at.x, at.size), at.history)
    metric = None if m.newton.spectrum is None else m.spectrum.metric
    signs = m.signs()
    blamed = trees.where(findings.decide(signs) == Finding.DIVERGED, m.drifting, m.coarsest)
    return _Examination(signs, m.is_conclusive(), m.change, m.unit, blamed, metric)


def _noted(
    check: verification.Verification, found: _Examination, last: jax.Array
) -> verification.Verification:
    """Before the last termination, a finding counts only if it saves a perturbation."""
    finding = findings.decide(found.signs)
    certain = (finding == Finding.MINIMUM) & found.conclusive | (finding == Finding.UNTESTED)
    blamed = last & ((finding == Finding.IMPRECISE) | (finding == Finding.DIVERGED))
    return check._replace(
        workspace=each(
            lambda p, b: xp.where(blamed, b.astype(p.dtype), p), check.workspace, found.blamed
        ),
        finding=xp.where(last, check.finding, xp.where(certain, finding, Finding.NOT_STATIONARY)),
        had_effect=each(lambda had, unit: had | (unit > 0), check.had_effect, found.unit),
    )


def _examined(problem: Problem, state: _Course, found: _Examination) -> _Course:
    d, check, _ = state.run
    last = verification.is_last_termination(d, check)
    inform = ~last & ~findings.has(found.signs, Sign.UNEXAMINED)
    d = _lightly(d, lambda d: trees.where(inform, _informed(d, found), d))
    signs = found.signs | findings.gather((_is_rough(findings.decide(found.signs)), Sign.SLOPE))
    return state.then(_TERMINATED, d, _noted(check, found, last))._replace(signs=signs)


def _lightly(d: Descent, change: Callable[[Descent], Descent]) -> Descent:
    """Keeps the history out of a change, whose choices would copy it."""
    light, restore = d.inverse.without_history()
    d = change(d._replace(inverse=light))
    return d._replace(inverse=restore(d.inverse))


def _start(problem: Problem, state: _Course, _: None) -> _Course:
    (d, check, _started), trial = state.run, state.trial
    light, restore = d.inverse.without_history()
    before = d._replace(inverse=light, descending=rule.sets_out(check, trial)), check
    d, check = trees.where(trial.finite, rule.start_or_resume(*before, trial, problem.box), before)
    run = rule.Run(d._replace(inverse=restore(d.inverse)), check, trial.finite)
    first, yes = (trial.value, trial.grad_norm), xp.ones_like(state.has_begun)
    return state._replace(stage=xp.int32(_AIM), run=run, first=first, has_begun=yes)


def _perturbed(problem: Problem, state: _Course, _: None) -> _Course:
    return state.then(_AIM, *verification.perturbed(*state.run[:2], state.trial, problem.box))


def _terminated(problem: Problem, state: _Course, _: None) -> _Course:
    d, check = verification.after_termination(*state.run[:2], state.trial, state.signs)
    return state.then(_AIM, d, check)


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Method[ExpBFGSState | None, _Course, OptimizerEnding]):
    """It starts from a saved state, if there is one, whose anchor is in blocks."""

    layout: Layout  # Anonymous.
    dtype: np.dtype  # Of the value.
    dense: bool  # Whether the variables are so few that the inverse Hessian is a matrix.
    memory: int
    default: bool  # Whether the state is to be that of `minimize` with no `optimizer`.

    @classmethod
    def of(cls, function: Function, memory: int | None = None, default: bool = False) -> Self:
        layout, size = function.layout.anonymous(), function.layout.size
        memory = max(1, _memory(size)) if memory is None else memory
        return cls(layout, function.objective.dtype, size <= blocks.FLAT, memory, default)

    @property
    def _precision(self) -> Precision:
        return self.layout.precision(self.dtype)

    @functools.cached_property
    def stages(self) -> tuple[Stage[_Course], ...]:
        evaluate = Function.value_and_gradient
        certify = Stage(self._certify, Evaluation(self._probes, evaluate, echoes=True, each=True))
        return (
            Stage(self._step, Evaluation(self._propose, evaluate, echoes=True)),
            Stage(_start),
            Stage(_perturbed),
            Stage(_examined, Evaluation(_to_examine, _examine, calls=True)),
            Stage(_terminated),
            Stage(self._aim),
            *[certify] * self.dense,
        )

    def suits_numpy(self, problem: Problem) -> bool:
        return self.dense

    def is_plain(self, problem: Problem) -> bool:
        if not xla.NEEDS_HINTS or problem.function.layout.size > _ONE_KERNEL:
            return False
        second = problem.objective.second_derivative(problem.first_point)
        return isinstance(second, Exception) or xla.fits_one_kernel(second.program.jaxpr)

    def fuses(self, problem: Problem) -> bool:
        return self.dense

    def begin(self, problem: Problem, start: ExpBFGSState | None) -> tuple[_Course, int]:
        x = xla.once(problem.x0)
        run = rule.first_run(x, self.memory) if start is None else rule.rewind(saved.to_run(start))
        unknown, no = xp.full((), xp.nan, self.layout.dtype), xp.zeros((), bool)
        trial = Trial((), unknown, run.descent.grad, unknown, self._precision)
        return _Course(x, xp.int32(STEP), run, trial, (unknown, unknown), no, xp.int32(0)), -1

    def _propose(self, problem: Problem, state: _Course) -> Blocks:
        """Every trial comes from here, so a resumed run rounds just as an unbroken one."""
        return rule.propose(state.run.descent, state.x, problem.box, self.layout)

    def _step(self, problem: Problem, state: _Course, answer: _Evaluated) -> _Course:
        (before, check, started), box = state.run, problem.box
        x, (value, grad) = answer[0], xla.once(answer[1])
        trial = Trial.of(x, value, grad, box, self.layout)
        d = descent.observe(before, trial, box)
        last = verification.is_last_termination(d, check)
        # Polishing accepts any step that noise can excuse. So a minimum stands without a second
        # examination only if the noise is too small to matter as a gain.
        negligible = negligible_reduction(d.value, d.decrease, self._precision.coarse)
        quiet = ROUNDING_MARGIN * d.noise <= negligible
        stands = last & (check.finding == Finding.MINIMUM) & quiet
        stage = arrays.first_that_applies(
            (d.descending, STEP),
            (~started, _START),
            (check.perturbing, _PERTURBED),
            (stands, _TERMINATED),
            (~last & self.dense, _CERTIFY),
            otherwise=_EXAMINE,
        )
        lasting = findings.only(state.signs, Sign.SOFT)
        state = state._replace(x=x, evaluated=trial._replace(x=()), signs=lasting)
        return state.then(stage, d, check)

    def _probes(self, problem: Problem, state: _Course) -> Blocks:
        d, eps = state.run.descent, self._precision.coarse
        return (probes.points(d, problem.sides, self.layout, eps),)

    def _certify(self, problem: Problem, state: _Course, answer: _Evaluated) -> _Course:
        (d, check, _), ((points,), (values, (grads,))) = state.run, answer
        values, eps = values.astype(grads.dtype), self._precision.coarse
        found = probes.certify(d, problem.sides, points, values, grads, eps)
        assert isinstance(d.inverse, Dense)
        inverse = xp.where(found.free[:, None] | found.free[None], found.inverse, d.inverse.matrix)
        informed = d._replace(inverse=Dense(inverse), informed=xp.ones_like(d.informed))
        noted = check._replace(
            finding=xp.full_like(check.finding, Finding.MINIMUM),
            had_effect=(check.had_effect[0] | found.free,),
        )
        stage = xp.where(found.minimum, _TERMINATED, _EXAMINE)
        return state.then(stage, *trees.where(found.minimum, (informed, noted), (d, check)))

    def _aim(self, problem: Problem, state: _Course, _: None) -> _Course:
        x = rule.propose_terminated(state.run, problem.box, self.layout)
        return state._replace(stage=xp.int32(STEP), x=x)

    def judge(self, problem: Problem, state: _Course, nit: jax.Array) -> Standing:
        d, check, started = state.run
        met = started & problem.meets_tol(d.grad_norm)
        return Standing(state.has_begun & ~started, met, started & check.finished, d.grad_norm)

    def finish(self, problem: Problem, state: _Course, stop: jax.Array) -> Outcome[OptimizerEnding]:
        (d, check, started), (first_value, first_norm) = state.run, state.first
        finding = xp.where(check.finished, check.finding, Finding.UNTESTED)
        norm, success = xp.where(started, d.grad_norm, xp.nan), verdict.reach(stop, finding).success
        own = saved.from_run(rule.rewind(state.run))._replace(anchor=None)
        end = OptimizerEnding(
            opt_state=saved.default_state(own) if self.default else own,
            last_x=None,
            tol=problem.tol_at(success, norm),
            start_scale=first_norm * xp.maximum(1, blocks.length(problem.x0)),
            idle=introspection.has_idle(own) & is_minimum(finding),
            decrease=d.decrease,
            noise=d.noise,
        )
        value = xp.where(started, d.value, first_value).astype(self.dtype)
        signs = findings.signs_for(finding) | findings.only(state.signs, findings.TO_PROBE)
        return Outcome(d.anchor, value, norm, stop, signs, end)

    def ending(self, outcome: Outcome[OptimizerEnding]) -> Ending:
        """Without its state it could not resume, so it leaves that to SQP."""
        (had_effect,) = introspection.effective(outcome.end.opt_state)
        one = xp.ones_like(outcome.grad_norm)
        first_value = outcome.value.astype(one.dtype) + outcome.end.decrease
        resumption = Resumption(one, one < 0, one > 0)
        return Ending(
            Trail(had_effect.astype(one.dtype), first_value, resumption, outcome.end.noise),
            None,
            xp.zeros_like(had_effect),
        )
