"""Drives `expbfgs` on blocks, and examines each point where its descent comes to rest.

The descent then goes on with the curvature that was found. At a regular minimum that only polishes
the answer. Any other point is nudged first, and examined again once nothing more is gained.
"""

import dataclasses
import functools
import operator
from typing import Any, ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp

from optax_expgd._jax import mesh, xla
from optax_expgd._numerics import blocks, box, trees
from optax_expgd._numerics.blocks import Blocks, Layout, each
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs import descent, nudge, rule
from optax_expgd._optimizers.expbfgs.dense import Dense
from optax_expgd._optimizers.expbfgs.descent import Descent, Trial
from optax_expgd._optimizers.expbfgs.nudge import Finding
from optax_expgd._optimizers.expbfgs.state import from_run, rewind, start, to_run
from optax_expgd._solver import released
from optax_expgd._solver.message import Status
from optax_expgd._solver.run.driver import Driver, Outcome, Problem, Standing
from optax_expgd._solver.solution import examination, quadratic_model
from optax_expgd._solver.solution.examination import Examination, History

_FAR = 1e17  # Its square is still in range.
_MEMORY = 10
_ALLOWANCE = 2**28  # About the most numbers that the default holds beyond `auto_expgd`.
_OVERHEAD = 12  # Of those, for each variable, not history. Saved states fix both figures.


def default_memory(x: chex.ArrayTree) -> int:
    """How many steps fit into the allowance; perhaps none."""
    return min(_MEMORY, (_ALLOWANCE // max(blocks.real_size(x), 1) - _OVERHEAD) // 2)


class _State(NamedTuple):
    run: rule.Run
    trial: Trial  # The last one. After a review, its `x` is the next point of the test.
    box: Box | None
    first: tuple[jax.Array, jax.Array]  # The value and the gradient norm at the start.
    evaluated: jax.Array
    paused: jax.Array


def _informed(d: Descent, found: Examination) -> Descent:
    """With the examination's curvature in place of what the descent had learned."""
    height = jnp.maximum(jnp.abs(d.value), d.decrease)

    def rescale(a: jax.Array, size: jax.Array, s: jax.Array, error: jax.Array) -> jax.Array:
        # A step with something to gain shows the units of a variable better than its start did.
        shown = jnp.maximum(jnp.maximum(abs(a), abs(s)), jnp.minimum(size, error * height**0.5))
        telling = (found.finding == Finding.ROUGH) & (error > 0) & (shown > 0)
        return jnp.where(telling, shown, jnp.clip(abs(s), size, jnp.maximum(size, 1)))

    scale = each(rescale, d.anchor, nudge.sizes(d), found.step, found.error)

    def root(error: jax.Array, g: jax.Array, w: jax.Array) -> jax.Array:
        slope = jnp.where(g != 0, jnp.abs(g * w), jnp.where(height > 0, height, 1))
        return jnp.minimum(jnp.where(error > 0, error / w, jax.lax.rsqrt(slope)), _FAR)

    roots = each(root, found.error, d.grad, scale)
    inverse = d.inverse.restart(True, each(jnp.square, roots))
    if isinstance(inverse, Dense):
        known = found.error[0] > 0
        matrix = found.metric * roots[0][:, None] * roots[0][None]
        inverse = Dense(jnp.where(known[:, None] & known[None], matrix, inverse.matrix))
    return d._replace(scale=scale, inverse=inverse, informed=jnp.ones_like(d.informed))


def _examine(problem: Problem, state: _State, d: Descent, test: nudge.Test) -> Examination:
    layout, limits = Layout.of(problem.x0, state.trial.x), state.box
    sizes, spacing = nudge.sizes(d), nudge.spacing(d, state.trial.precision)
    model = quadratic_model.of(problem.objective, layout, d.anchor, limits, sizes, spacing)
    # A gradient of 0 may have underflowed, unless the fit is exact or a bound ends a term.
    on = model.held if limits is None else limits.on(d.anchor)
    suspect = (d.value != 0) & blocks.every(jnp.logical_not, on)
    had_effect = each(lambda had: had & suspect, test.had_effect)
    return examination.of_hessian(model, History(d.value, d.decrease, d.scale, d.steps, had_effect))


def _noted(test: nudge.Test, found: Examination, last: jax.Array) -> nudge.Test:
    """Before the last rest, a finding counts only if it spares the point a nudge."""
    finding, untested = found.finding, found.finding == Finding.UNTESTED
    # The nudge may have met the edge of the domain.
    walled = (test.finding == Finding.UNDEFINED) | (test.finding == Finding.RAN_OFF)
    final = jnp.where(walled & (untested | (finding == Finding.ROUGH)), test.finding, finding)
    certain = (finding == Finding.MINIMUM) & found.conclusive | untested
    blamed = last & (finding == Finding.IMPRECISE)
    return test._replace(
        nudge=each(lambda p, b: jnp.where(blamed, b.astype(p.dtype), p), test.nudge, found.blamed),
        finding=jnp.where(last, final, jnp.where(certain, finding, Finding.ROUGH)),
        had_effect=each(lambda had, error: had | (error > 0), test.had_effect, found.error),
    )


def _examined(problem: Problem, state: _State) -> rule.Run:
    """The run with the finding at its anchor, if it has just come to rest there."""
    d, test, started = state.run
    last = nudge.is_last_rest(d, test)
    # A minimum stands after polishing, unless noise may have led that astray.
    stands = last & (test.finding == Finding.MINIMUM) & (8 * d.noise <= d.value - test.threshold)
    wanted = state.paused & rule.is_resting(state.run) & ~stands
    light, restore = d.inverse.without_history()  # A branch would copy it.

    def examine(d: Descent, test: nudge.Test) -> Any:
        found = _examine(problem, state, d, test)
        inform = wanted & ~last & (found.finding != Finding.UNTESTED)
        inform &= (found.finding != Finding.MINIMUM) | (found.metric is not None)
        d = trees.where(inform, _informed(d, found), d)
        test = trees.where(wanted, _noted(test, found, last), test)
        return mesh.like((d, test, inform, found.step), d.anchor)

    d, test, inform, step = jax.lax.cond(
        xla.any_lane(wanted),
        examine,
        lambda d, test: (d, test, wanted, d.grad),
        *(d._replace(inverse=light), test),
    )
    inverse = restore(d.inverse)
    if not isinstance(inverse, Dense):  # This pair makes the next step Newton's.
        s, y = each(jnp.divide, step, d.scale), each(lambda g, w: -g * w, d.grad, d.scale)
        sy = blocks.dot(s, y)
        inverse = inverse.learn(inform & (sy > 0), s, y, sy, inform)
    return rule.Run(d._replace(inverse=inverse), test, started)


@dataclasses.dataclass(frozen=True)
class ExpBFGSDriver(Driver):
    memory: int
    kernels: bool = False  # Whether to make each half of a step one CPU kernel.
    reviews: ClassVar[bool] = True
    self_contained: bool = True

    def begin(self, problem: Problem) -> tuple[_State, int]:
        saved = None if problem.earlier is None else released.as_expbfgs(problem.earlier.opt_state)
        layout = Layout.of(problem.x0, None if saved is None else saved.scale)
        x = xla.once(layout.pack(problem.x0))
        if saved is None:
            saved = start(x, self.memory)
        else:
            saved = rewind(saved._replace(anchor=layout.pack(saved.anchor)))
        unknown, no = jnp.full((), jnp.nan, layout.dtype), jnp.zeros((), bool)
        trial = Trial(
            x, unknown, saved.anchor_grad, unknown, layout.precision(problem.objective.dtype)
        )
        limits = box.pack(problem.box, problem.x0, layout)
        return _State(to_run(saved), trial, limits, (trial.value, trial.value), no, no), -1

    def is_plain(self, problem: Problem) -> bool:
        if not xla.NEEDS_HINTS or blocks.real_size(problem.x0) > 32:
            return False
        second = problem.objective.second_derivative(problem.x0)
        return isinstance(second, Exception) or xla.fits_one_kernel(second.program.jaxpr)

    def fused(self, problem: Problem) -> Driver:
        return dataclasses.replace(self, kernels=blocks.real_size(problem.x0) <= blocks.FLAT)

    def step(self, problem: Problem, state: _State) -> _State:
        layout = Layout.of(problem.x0, state.trial.x)
        call = xla.one_kernel if self.kernels else operator.call

        def observe(
            before: Descent, x: Blocks, value: jax.Array, grad: Blocks, box: Box | None
        ) -> Any:
            trial = Trial.of(x, value, grad, box, layout)
            return descent.observe(before, trial, box), trial

        before = state.run.descent
        x = xla.once(
            call(functools.partial(rule.propose, layout=layout), before, state.trial.x, state.box)
        )
        (value, _), grad = problem.objective.evaluate(layout.unpack(x))
        value, grad = xla.once((mesh.vary(value, mesh.varying_axes(x)), layout.pack(grad)))
        after, trial = call(observe, before, x, value, grad, state.box)
        return state._replace(
            run=state.run._replace(descent=after), trial=trial, paused=~after.moving
        )

    def paused(self, state: _State) -> jax.Array:
        return state.paused

    def review(self, problem: Problem, state: _State) -> _State:
        layout = Layout.of(problem.x0, state.trial.x)
        run = rule.review(_examined(problem, state), state.trial, state.box, examined=True)
        x = rule.propose_at_rest(run, state.box, layout)
        first = trees.where(
            state.evaluated, state.first, (state.trial.value, state.trial.grad_norm)
        )
        yes = jnp.ones_like(state.evaluated)
        reviewed = _State(run, state.trial._replace(x=x), state.box, first, yes, ~yes)
        return trees.where(state.paused, reviewed, state)

    def judge(self, problem: Problem, state: _State, nit: jax.Array) -> Standing:
        d, test, started = state.run
        converged = started & (test.solved if problem.tol is None else d.grad_norm <= problem.tol)
        ended = started & test.finished
        walled = ended & (test.finding == Finding.UNDEFINED) & ~converged
        return Standing(state.evaluated & ~started | walled, converged, ended, d.grad_norm)

    def finish(self, problem: Problem, state: _State, status: jax.Array) -> Outcome:
        d, layout = state.run.descent, Layout.of(problem.x0, state.trial.x)
        x, success = layout.unpack(d.anchor), status == Status.CONVERGED
        first_value, first_norm = state.first
        norm = jnp.where(state.run.started, d.grad_norm, jnp.nan)
        size = jnp.maximum(1, blocks.length(layout.pack(problem.x0)))
        return Outcome(
            x=x,
            x_norm=blocks.length(d.anchor),
            value=jnp.where(state.run.started, d.value, first_value).astype(
                problem.objective.dtype
            ),
            grad_norm=norm,
            success=success,
            stationary=state.run.test.solved,
            tol=jnp.where(success, norm, 0) if problem.tol is None else problem.tol,
            opt_state=rewind(from_run(state.run))._replace(anchor=x),
            last_x=x,
            start_scale=first_norm * size,
        )
