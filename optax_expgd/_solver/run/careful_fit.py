"""The careful method of `least_squares`, which goes on where the ordinary attempt is in doubt.

It examines each point where its descent comes to rest. The examination may send the descent on, in
two ways. Damping can hide a gain, so the undamped step is tried first. Then, unless the point is
clearly a minimum, the descent sets out again from an unevenly nudged point. That breaks any
symmetry that has held it on a saddle, and leaps along a valley in which it has stuck. Whenever the
cost falls visibly, all this begins anew. Otherwise the examined point stands, with its finding.
"""

import dataclasses
from typing import Any, NamedTuple

import jax

from optax_expgd._jax import xla
from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, orthogonal, trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._numerics.box import Box
from optax_expgd._solver import verdict
from optax_expgd._solver.run import damping
from optax_expgd._solver.run import levenberg_marquardt as lm
from optax_expgd._solver.run.driver import STEP, Driver, Outcome, Problem, Stage, Standing
from optax_expgd._solver.solution import examination, linear_model
from optax_expgd._solver.solution.examination import Examination
from optax_expgd._solver.solution.linear_model import Memory, Model
from optax_expgd._verification.findings import Finding

_REVIEW = 1
_PERTURBATION = damping.PERTURBATION
_RETRIES = 3  # The most undamped steps that need not gain visibly.


class Handover(NamedTuple):
    """What the ordinary attempt has reached and learned."""

    x: jax.Array
    largest: jax.Array  # The greatest length that each column has had.
    damping: jax.Array
    first_norm: jax.Array  # Of the residuals at the start; NaN if that is not known.


class _Point(NamedTuple):
    x: jax.Array
    norm: jax.Array
    grad_norm: jax.Array


class _State(NamedTuple):
    query: tuple[jax.Array, jax.Array, Box | None]
    stage: jax.Array
    descent: lm.Descent
    start: jax.Array
    scale: jax.Array
    box: Box | None
    first_norm: jax.Array  # Of the residuals at the start.
    best: _Point  # The examined point that stands.
    found: Examination  # What was found there.
    retries: jax.Array
    perturbed: jax.Array
    finished: jax.Array


def _point(model: Model, state: _State) -> _Point:
    grad = model.grad if state.box is None else state.box.project(model.x, model.grad)
    norm = blocks.length((grad * model.unit * (model.column_norms / state.scale),))
    return _Point(model.x, model.norm, norm)


def _reach(state: _State, step: jax.Array) -> jax.Array:
    """The longest part of a step, over the size of its variable."""
    size = xp.maximum(xp.abs(state.descent.model.x), state.scale)
    return blocks.largest((xp.abs(step) / size,))


def _shortened(state: _State, step: jax.Array) -> jax.Array:
    shorter = step / xp.maximum(2 * _reach(state, step), 1)
    return xp.where(xp.isfinite(shorter), shorter, 0)


def _perturbed(state: _State, found: Examination) -> jax.Array:
    """A point beside the model's. A variable that shows no effect needs a long way."""
    model, (uneven,) = state.descent.model, blocks.uneven((state.start,))
    x, size = model.x, xp.maximum(xp.abs(model.x), state.scale)
    far = xp.where(x == 0, uneven * size / 2, -uneven * x / 3)
    back = state.start * (uneven + 0.5) / 2 - x  # Not quite the start, which has led here.
    far = xp.where(xp.abs(x - state.start) > _PERTURBATION * size, back, far)
    near = _PERTURBATION * uneven * xp.minimum(size, model.jac_scale) + _shortened(
        state, found.gauss_newton_step
    )
    change = xp.where(found.blamed[0], far, near)
    if (box := lm.limits(state.descent, state.box)) is None:
        return x + change
    return box.clip(x + xp.where(box.clip(x + change) == x, -change, change))


def _evaluate(problem: Problem, query: Any) -> Model:
    return linear_model.evaluate(problem.objective, problem.layout, *query)


def _asking(state: _State, descent: lm.Descent, stage: Any) -> _State:
    query = descent.trial, state.scale, state.box
    return state._replace(descent=descent, query=query, stage=xp.asarray(stage, xp.int32))


@dataclasses.dataclass(frozen=True)
class CarefulFit(Driver):
    layout: Layout  # Anonymous.
    dtype: Any  # Of the cost.

    @property
    def stages(self) -> tuple[Stage, ...]:
        return Stage(self._step, _evaluate), Stage(self._review)

    def suits_numpy(self, problem: Problem) -> bool:
        return True

    def begin(self, problem: Problem) -> tuple[_State, jax.Array]:
        (start,), (x, largest, first_damping, first_norm) = problem.x0, problem.earlier.state
        one, count, no = xp.ones((), x.dtype), xp.zeros((), xp.int32), xp.zeros((), bool)
        size, zeros, none, nan = len(x), xp.zeros_like(x), xp.zeros_like(x, bool), one * xp.nan
        rows = xp.full((size + 1, size + 1), nan, x.dtype)
        secant_rows = xp.zeros((size, max(min(size, orthogonal.SMALL), 1)), x.dtype)
        descent = lm.Descent(
            model=Model(x, rows, zeros, zeros, nan, one, zeros, one, none, count, no),
            memory=Memory(largest, secant_rows, none),
            trial=x,
            predicted=one,
            damping=damping.start(xp.minimum(first_damping, damping.FIRST), x.dtype),
            fresh=~no,
            first=no,
            inside=no,
            not_finite=no,
            too_far=no,
            descending=~no,
        )
        untested, matrix = xp.int32(Finding.UNTESTED), rows[1:, 1:]
        found = Examination(
            untested, (zeros,), (zeros,), (none,), no, matrix, none, count, none, nan, zeros
        )
        scale, best = xp.where(start == 0, 1, xp.abs(start)), _Point(x, nan, nan)
        first = start, scale, problem.sides, first_norm, best, found, count, no, no
        state = _State((x, scale, problem.sides), count + STEP, descent, *first)
        return state, problem.earlier.steps - 1

    def _step(self, problem: Problem, state: _State, new: Model) -> _State:
        d, eps = state.descent, self.layout.precision(self.dtype).coarse
        known = d.model.finite | (state.first_norm > 0)
        state = state._replace(first_norm=xp.where(known, state.first_norm, new.norm))
        d = xla.once(lm.observe(d, xla.once(new), state.scale, state.box, eps))
        d = lm.propose(d, state.scale, state.box, self.layout, eps)
        met = problem.tol is not None and _point(d.model, state).grad_norm <= problem.tol
        return _asking(state, d, xp.where(~d.descending | met, _REVIEW, STEP))

    def _review(self, problem: Problem, state: _State, _: None) -> _State:
        layout, d = self.layout, state.descent
        eps, point = layout.precision(self.dtype).coarse, _point(d.model, state)
        found = examination.of_jacobian(
            d.model, d.memory, state.scale, state.box, problem.absolute_sigma, eps
        )
        not_finite = d.not_finite & (found.finding == Finding.NOT_STATIONARY)
        found = found._replace(finding=xp.where(not_finite, Finding.UNDEFINED, found.finding))
        minimum, imprecise = (
            found.finding == code for code in [Finding.MINIMUM, Finding.IMPRECISE]
        )
        met = problem.tol is not None and point.grad_norm <= problem.tol

        gained = ~(point.norm >= state.found.threshold)
        perturbed, retries = state.perturbed & ~gained, xp.where(gained, 0, state.retries)
        surer = (state.found.finding != Finding.MINIMUM) | found.conclusive
        better = minimum & surer & (found.threshold < state.best.norm)
        kept = trees.where(~perturbed | better | met, (point, found), (state.best, state.found))

        (step,), limits = found.step, lm.limits(d, state.box)
        undamped, long = lm.aim(d, step, limits, layout), _reach(state, step) > 1
        rounded = xp.abs(undamped.predicted) <= 2 * d.model.rounding
        # Far below the start, a step that would halve the cost is tiny, and one may not be enough.
        again = xp.where(minimum, ~rounded & (undamped.predicted > d.model.cost / 2), rounded)
        retry = ~perturbed & lm.matters(undamped, eps)
        retry &= retries < xp.where(again | long, _RETRIES, 1)
        idled = d.damping.idle >= damping.PATIENCE  # Those steps have left no damping.
        retry &= ~(minimum & idled)
        retry &= ~(long & xp.any(found.undetermined))  # That step may go anywhere.
        # A linear model needs all of a long step, and a variable on a plateau a part of it.
        undamped = lm.aim(d, xp.where(retries > 0, _shortened(state, step), step), limits, layout)
        # A start where the gradient is 0 may be a saddle, whatever the Jacobian.
        descended = (point.norm < (1 - _PERTURBATION**2) * state.first_norm) | (
            found.threshold == 0
        )
        perturbation = ~perturbed & ~retry & ~imprecise & ~(minimum & found.conclusive & descended)
        # A nudge has also moved the variables that proved to have no effect.
        unused = (d.memory.largest == 0) & (point.x != state.start) & gained
        trial = xp.where(
            xp.any(unused),
            xp.where(unused, state.start, point.x),
            _perturbed(state, found),
        )
        fresh = perturbation | xp.any(unused)
        descent = undamped._replace(
            trial=xp.where(fresh, layout.round((trial,))[0], undamped.trial),
            damping=damping.start(xp.where(fresh, damping.FIRST, eps**2), trial.dtype),
            fresh=fresh,
        )
        return _asking(state, descent, STEP)._replace(
            best=kept[0],
            found=kept[1],
            retries=retries + 1,
            perturbed=perturbation & ~xp.any(unused),
            finished=~(retry | fresh) | met | ~d.model.finite,
        )

    def judge(self, problem: Problem, state: _State, nit: jax.Array) -> Standing:
        model, ended = state.descent.model, state.finished
        met = problem.tol is not None and ended & (state.best.grad_norm <= problem.tol)
        return Standing(ended & ~model.finite, met, ended, _point(model, state).grad_norm)

    def finish(self, problem: Problem, state: _State, stop: jax.Array, steps: jax.Array) -> Outcome:
        point = _point(state.descent.model, state)
        point = trees.where(state.finished | (state.best.norm < point.norm), state.best, point)
        norm = xp.where(state.descent.model.finite, point.norm, state.first_norm)
        examined = state.finished & state.descent.model.finite
        finding = xp.where(examined, state.found.finding, Finding.UNTESTED)
        # A nudge may have shown an effect far away, and then been undone.
        unmoved = (state.descent.memory.largest == 0) | (point.x == state.start)
        idle = unmoved & state.found.blamed[0] & state.found.undetermined
        found = state.found._replace(
            finding=finding,
            idle=idle,
            exact=state.found.threshold == 0,
            on_bound=xp.zeros_like(idle) if state.box is None else state.box.on(point.x),
        )
        found = found._replace(step=None, conclusive=None, threshold=None, gauss_newton_step=None)
        value = (norm / 2 * norm).astype(self.dtype)
        return Outcome((point.x,), value, point.grad_norm, verdict.reach(stop, finding), found)
