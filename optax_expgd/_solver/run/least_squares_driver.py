"""Drives the descent of `least_squares`, and examines each point where it comes to rest.

The examination may send the descent on, in two ways. Damping can hide a gain, so the undamped step
is tried first. Then, unless the point is clearly a minimum, the descent sets out again from an
unevenly nudged point. That breaks any symmetry that has held it on a saddle, and leaps along a
valley in which it has stuck. Whenever the cost falls visibly, all this begins anew. Otherwise the
examined point stands, with its finding.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._inputs import residuals
from optax_expgd._jax import xla
from optax_expgd._numerics import blocks, box, orthogonal, trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs.nudge import Finding
from optax_expgd._solver.message import Status
from optax_expgd._solver.run import levenberg_marquardt as lm
from optax_expgd._solver.run.driver import Driver, Outcome, Problem, Standing
from optax_expgd._solver.solution import examination, linear_model
from optax_expgd._solver.solution.examination import Examination
from optax_expgd._solver.solution.linear_model import Memory, Model

_NUDGE = 1e-2  # Of a variable, or of the change that would double the cost if that is less.
_RETRIES = 3  # The most undamped steps that need not gain visibly.


class _Point(NamedTuple):
    x: jax.Array
    norm: jax.Array
    grad_norm: jax.Array


class _State(NamedTuple):
    descent: lm.Descent
    start: jax.Array
    scale: jax.Array
    box: Box | None
    first_norm: jax.Array  # Of the residuals at the start.
    best: _Point  # The examined point that stands.
    found: Examination  # What was found there.
    retries: jax.Array
    nudged: jax.Array
    finished: jax.Array
    paused: jax.Array


def _point(model: Model, state: _State) -> _Point:
    grad = model.grad if state.box is None else state.box.project(model.x, model.grad)
    norm = blocks.length((grad * model.unit * (model.lengths / state.scale),))
    return _Point(model.x, model.norm, norm)


def _reach(state: _State, step: jax.Array) -> jax.Array:
    """The longest part of a step, over the size of its variable."""
    size = jnp.maximum(jnp.abs(state.descent.model.x), state.scale)
    return blocks.largest((jnp.abs(step) / size,))


def _shortened(state: _State, step: jax.Array) -> jax.Array:
    shorter = step / jnp.maximum(2 * _reach(state, step), 1)
    return jnp.where(jnp.isfinite(shorter), shorter, 0)


def _nudged(state: _State, found: Examination) -> jax.Array:
    """A point beside the model's. A variable that shows no effect needs a long way."""
    model, (uneven,) = state.descent.model, blocks.uneven((state.start,))
    x, size = model.x, jnp.maximum(jnp.abs(model.x), state.scale)
    far = jnp.where(x == 0, uneven * size / 2, -uneven * x / 3)
    back = state.start * (uneven + 0.5) / 2 - x  # Not quite the start, which has led here.
    far = jnp.where(jnp.abs(x - state.start) > _NUDGE * size, back, far)
    near = _NUDGE * uneven * jnp.minimum(size, model.span) + _shortened(state, found.leap)
    change = jnp.where(found.blamed[0], far, near)
    if (box := lm.limits(state.descent, state.box)) is None:
        return x + change
    return box.clip(x + jnp.where(box.clip(x + change) == x, -change, change))


@dataclasses.dataclass(frozen=True)
class LeastSquaresDriver(Driver):
    self_contained: bool = True
    reviews: ClassVar[bool] = True

    def is_plain(self, problem: Problem) -> bool:
        assert problem.objective.jacobian is not None
        few = blocks.real_size(problem.x0) <= residuals.UNROLLED
        return few and xla.fits_one_kernel(problem.objective.jacobian.program.jaxpr)

    def begin(self, problem: Problem) -> tuple[_State, int]:
        layout = Layout.of(problem.x0).flat()
        (x,), limits = layout.pack(problem.x0), box.flat(problem.box, problem.x0)
        one, count, no = jnp.ones((), x.dtype), jnp.zeros((), jnp.int32), jnp.zeros((), bool)
        size, zeros, none, nan = len(x), jnp.zeros_like(x), jnp.zeros_like(x, bool), one * jnp.nan
        rows = jnp.full((size + 1, size + 1), nan)
        bends = jnp.zeros((size, max(min(size, orthogonal.SMALL), 1)), x.dtype)
        descent = lm.Descent(
            model=Model(x, rows, zeros, zeros, nan, one, zeros, one, none, count, no),
            memory=Memory(zeros, bends, none),
            trial=x,
            promised=one,
            damping=lm.FIRST_DAMPING * one,
            rise=2 * one,
            idle=count,
            fresh=~no,
            first=no,
            inside=no,
            walled=no,
            moving=~no,
        )
        untested, matrix = count + Finding.UNTESTED, rows[1:, 1:]
        found = Examination(
            untested, (zeros,), (zeros,), (none,), no, matrix, none, count, none, nan, zeros
        )
        scale, best = jnp.where(x == 0, 1, jnp.abs(x)), _Point(x, nan, nan)
        return _State(descent, x, scale, limits, nan, best, found, count, no, no, no), -1

    def step(self, problem: Problem, state: _State) -> _State:
        layout, d = Layout.of(problem.x0).flat(), state.descent
        eps = layout.precision(problem.objective.dtype).coarse
        new = linear_model.evaluate(problem.objective, layout, d.trial, state.scale, state.box)
        first_norm = jnp.where(d.model.finite, state.first_norm, new.norm)
        d = xla.once(lm.observe(d, xla.once(new), state.scale, state.box, eps))
        d = lm.propose(d, state.scale, state.box, layout, eps)
        met = problem.tol is not None and _point(d.model, state).grad_norm <= problem.tol
        return state._replace(descent=d, first_norm=first_norm, paused=~d.moving | met)

    def paused(self, state: _State) -> jax.Array:
        return state.paused

    def review(self, problem: Problem, state: _State) -> _State:
        layout, d = Layout.of(problem.x0).flat(), state.descent
        eps, point = layout.precision(problem.objective.dtype).coarse, _point(d.model, state)
        found = examination.of_jacobian(
            d.model, d.memory, state.scale, state.box, problem.absolute_sigma, eps
        )
        walled = d.walled & (found.finding == Finding.ROUGH)
        found = found._replace(finding=jnp.where(walled, Finding.UNDEFINED, found.finding))
        minimum, imprecise = (
            found.finding == code for code in [Finding.MINIMUM, Finding.IMPRECISE]
        )
        met = problem.tol is not None and point.grad_norm <= problem.tol

        gained = ~(point.norm >= state.found.threshold)
        nudged, retries = state.nudged & ~gained, jnp.where(gained, 0, state.retries)
        surer = (state.found.finding != Finding.MINIMUM) | found.conclusive
        better = minimum & surer & (found.threshold < state.best.norm)
        kept = trees.where(~nudged | better | met, (point, found), (state.best, state.found))

        (step,), limits = found.step, lm.limits(d, state.box)
        undamped, long = lm.aim(d, step, limits, layout), _reach(state, step) > 1
        again = ~minimum & (jnp.abs(undamped.promised) <= 2 * d.model.rounding)
        retry = (
            ~nudged & lm.matters(undamped, eps) & (retries < jnp.where(again | long, _RETRIES, 1))
        )
        retry &= ~(minimum & (d.idle >= lm.PATIENCE))  # Those steps have left no damping.
        retry &= ~(long & jnp.any(found.undetermined))  # That step may go anywhere.
        # A linear model needs all of a long step, and a variable on a plateau a part of it.
        undamped = lm.aim(d, jnp.where(retries > 0, _shortened(state, step), step), limits, layout)
        # A start where the gradient is 0 may be a saddle, whatever the Jacobian.
        descended = (point.norm < (1 - _NUDGE**2) * state.first_norm) | (found.threshold == 0)
        nudge = ~nudged & ~retry & ~imprecise & ~(minimum & found.conclusive & descended)
        # A nudge has also moved the variables that proved to have no effect.
        unused = (d.memory.largest == 0) & (point.x != state.start) & gained
        trial = jnp.where(
            jnp.any(unused),
            jnp.where(unused, state.start, point.x),
            _nudged(state, found),
        )
        fresh = nudge | jnp.any(unused)
        descent = undamped._replace(
            trial=jnp.where(fresh, layout.round((trial,))[0], undamped.trial),
            damping=jnp.where(fresh, lm.FIRST_DAMPING, eps**2).astype(d.damping.dtype),
            rise=jnp.full_like(d.rise, 2),
            idle=jnp.zeros_like(d.idle),
            fresh=fresh,
        )
        reviewed = state._replace(
            descent=descent,
            best=kept[0],
            found=kept[1],
            retries=retries + 1,
            nudged=nudge & ~jnp.any(unused),
            finished=~(retry | fresh) | met | ~d.model.finite,
            paused=jnp.zeros_like(state.paused),
        )
        return trees.where(state.paused, reviewed, state)

    def judge(self, problem: Problem, state: _State, nit: jax.Array) -> Standing:
        finding, model = state.found.finding, state.descent.model
        solved = (
            finding == Finding.MINIMUM
            if problem.tol is None
            else state.best.grad_norm <= problem.tol
        )
        broken = ~model.finite | (finding == Finding.UNDEFINED) & ~solved
        ended = state.finished
        return Standing(ended & broken, ended & solved, ended, _point(model, state).grad_norm)

    def finish(self, problem: Problem, state: _State, status: jax.Array) -> Outcome:
        point = _point(state.descent.model, state)
        point = trees.where(state.finished | (state.best.norm < point.norm), state.best, point)
        norm = jnp.where(state.descent.model.finite, point.norm, state.first_norm)
        examined = state.finished & state.descent.model.finite
        finding = jnp.where(examined, state.found.finding, Finding.UNTESTED)
        # A nudge may have shown an effect far away, and then been undone.
        unmoved = (state.descent.memory.largest == 0) | (point.x == state.start)
        idle = unmoved & state.found.blamed[0] & state.found.undetermined
        return Outcome(
            x=Layout.of(problem.x0).flat().unpack((point.x,)),
            value=(norm / 2 * norm).astype(problem.objective.dtype),
            grad_norm=point.grad_norm,
            success=status == Status.CONVERGED,
            stationary=(finding == Finding.MINIMUM) & (status != Status.NONFINITE),
            opt_state=state.found._replace(finding=finding, idle=idle),
        )
