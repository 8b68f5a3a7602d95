"""Drives `expbfgs` on blocks, and decides on each point where its descent terminates.

Outside a trace, for up to 64 variables, the certificate in `probes.py` accepts an ordinary minimum
from gradients alone, so that nothing more need be compiled. Any other point is examined, by
products with the Hessian. The descent then goes on with the curvature that was found: `POLISHING`
at a regular minimum, and else `PERTURBING`, after which the point is examined again.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax

from optax_expgd import _formats
from optax_expgd._jax import arrays, xla
from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, trees
from optax_expgd._numerics.blocks import Blocks, Layout, Precision, each
from optax_expgd._optimizers import introspection
from optax_expgd._optimizers.expbfgs import descent, rule, verification
from optax_expgd._optimizers.expbfgs.dense import Dense
from optax_expgd._optimizers.expbfgs.descent import Descent, Trial
from optax_expgd._solver import verdict
from optax_expgd._solver.run.driver import STEP, Driver, Outcome, Problem, Stage, Standing
from optax_expgd._solver.solution import examine_function, probes, quadratic_model
from optax_expgd._solver.solution.examination import Examination
from optax_expgd._solver.solution.examine_function import History
from optax_expgd._verification.findings import Finding, is_minimum
from optax_expgd._verification.thresholds import ROUNDING_MARGIN, negligible_reduction

# The stages after a step, in their order.
_START, _PERTURBED, _CERTIFY, _EXAMINE, _TERMINATED, _AIM = range(1, 7)
_FAR = 1e17  # Its square is still in range.
_MEMORY = 10
_ALLOWANCE = 2**28  # About the most numbers that the default holds beyond `auto_expgd`.
_OVERHEAD = 12  # Of those, for each variable, not history. Saved states fix both figures.


def default_memory(x: chex.ArrayTree) -> int:
    """How many steps fit into the allowance; perhaps none."""
    return _memory(blocks.real_size(x))


def _memory(size: int) -> int:
    return min(_MEMORY, (_ALLOWANCE // max(size, 1) - _OVERHEAD) // 2)


class _State(NamedTuple):
    x: Blocks  # The point of the last step. After `_AIM`, the next one unless the descent goes on.
    stage: jax.Array
    run: rule.Run
    evaluated: Trial  # What that step has found, without its `x`.
    first: tuple[jax.Array, jax.Array]  # The value and the gradient norm at the start.
    has_begun: jax.Array

    @property
    def trial(self) -> Trial:
        return self.evaluated._replace(x=self.x)

    def then(self, stage: Any, d: Descent, check: verification.Verification) -> "_State":
        return self._replace(stage=xp.int32(stage), run=rule.Run(d, check, self.run.started))


def _gradient(problem: Problem, x: Blocks) -> tuple[jax.Array, Blocks]:
    (value, _), grad = problem.objective.evaluate(problem.point(x))
    return value, problem.layout.pack(grad)


def _is_rough(finding: jax.Array) -> jax.Array:
    """The descent leaves a true saddle, so one where it terminates is no more than a rough spot."""
    return (finding == Finding.NOT_STATIONARY) | (finding == Finding.SADDLE)


def _informed(d: Descent, found: Examination) -> Descent:
    """With the examination's curvature in place of what the descent had learned."""
    height = xp.maximum(xp.abs(d.value), d.decrease)

    def rescale(a: jax.Array, size: jax.Array, s: jax.Array, error: jax.Array) -> jax.Array:
        # A step with something to gain shows the units of a variable better than its start did.
        shown = xp.maximum(xp.maximum(abs(a), abs(s)), xp.minimum(size, error * height**0.5))
        telling = _is_rough(found.finding) & (error > 0) & (shown > 0)
        return xp.where(telling, shown, xp.clip(abs(s), size, xp.maximum(size, 1)))

    scale = each(rescale, d.anchor, verification.sizes(d), found.step, found.error)

    def root(error: jax.Array, g: jax.Array, w: jax.Array) -> jax.Array:
        slope = xp.where(g != 0, xp.abs(g * w), xp.where(height > 0, height, 1))
        return xp.minimum(xp.where(error > 0, error / w, blocks.rsqrt(slope)), _FAR)

    roots = each(root, found.error, d.grad, scale)
    inverse = d.inverse.restart(True, each(xp.square, roots))
    if isinstance(inverse, Dense):
        known = found.error[0] > 0
        matrix = found.metric * roots[0][:, None] * roots[0][None]
        inverse = Dense(xp.where(known[:, None] & known[None], matrix, inverse.matrix))
    return d._replace(scale=scale, inverse=inverse, informed=xp.ones_like(d.informed))


def _to_examine(problem: Problem, state: _State) -> Any:
    d, check, _ = state.run
    # A curvature of 0 may have underflowed, unless the fit is exact or a bound has ended a term.
    suspect = d.value != 0
    if problem.box is not None:
        suspect &= blocks.every(xp.logical_not, problem.box.on(d.anchor))
    had_effect = each(lambda had: had & suspect, check.had_effect)
    spacing = verification.spacing(d, state.evaluated.precision)
    point = d.anchor, problem.box, verification.sizes(d), spacing
    return point, History(d.value, d.decrease, d.scale, d.steps, had_effect)


def _examine(problem: Problem, query: Any) -> Examination:
    point, history = query
    model = quadratic_model.of(problem.objective, problem.layout, *point)
    return examine_function.examine(model, history)


def _noted(
    check: verification.Verification, found: Examination, last: jax.Array
) -> verification.Verification:
    """Before the last termination, a finding counts only if it saves a perturbation."""
    finding = xp.where(_is_rough(found.finding), Finding.NOT_STATIONARY, found.finding)
    untested = finding == Finding.UNTESTED
    # The perturbation may have met the edge of the domain.
    not_finite = (check.finding == Finding.UNDEFINED) | (check.finding == Finding.DIVERGED)
    final = xp.where(
        not_finite & (untested | (finding == Finding.NOT_STATIONARY)), check.finding, finding
    )
    final = xp.where((finding == Finding.MINIMUM) & found.singular, Finding.SINGULAR, final)
    certain = (finding == Finding.MINIMUM) & found.conclusive | untested
    blamed = last & (finding == Finding.IMPRECISE)
    return check._replace(
        workspace=each(
            lambda p, b: xp.where(blamed, b.astype(p.dtype), p), check.workspace, found.blamed
        ),
        finding=xp.where(last, final, xp.where(certain, finding, Finding.NOT_STATIONARY)),
        had_effect=each(lambda had, error: had | (error > 0), check.had_effect, found.error),
    )


def _examined(problem: Problem, state: _State, found: Examination) -> _State:
    d, check, _ = state.run
    last = verification.is_last_termination(d, check)
    inform = ~last & (found.finding != Finding.UNTESTED)
    d = _lightly(d, lambda d: trees.where(inform, _informed(d, found), d))
    return state.then(_TERMINATED, d, _noted(check, found, last))


def _lightly(d: Descent, change: Callable[[Descent], Descent]) -> Descent:
    """Keeps the history out of a change, whose choices would copy it."""
    light, restore = d.inverse.without_history()
    d = change(d._replace(inverse=light))
    return d._replace(inverse=restore(d.inverse))


def _start(problem: Problem, state: _State, _: None) -> _State:
    (d, check, _started), trial = state.run, state.trial
    light, restore = d.inverse.without_history()
    before = d._replace(inverse=light, descending=rule.sets_out(check, trial)), check
    d, check = trees.where(trial.finite, rule.start_or_resume(*before, trial, problem.box), before)
    run = rule.Run(d._replace(inverse=restore(d.inverse)), check, trial.finite)
    first, yes = (trial.value, trial.grad_norm), xp.ones_like(state.has_begun)
    return state._replace(stage=xp.int32(_AIM), run=run, first=first, has_begun=yes)


def _perturbed(problem: Problem, state: _State, _: None) -> _State:
    return state.then(_AIM, *verification.perturbed(*state.run[:2], state.trial, problem.box))


def _terminated(problem: Problem, state: _State, _: None) -> _State:
    d, check = verification.after_termination(*state.run[:2], state.trial, examined=True)
    return state.then(_AIM, d, check)


@dataclasses.dataclass(frozen=True)
class ExpBFGSDriver(Driver):
    layout: Layout  # Anonymous.
    dtype: Any  # Of the value.
    memory: int
    default: bool = False  # Whether the state is to be that of `minimize` with no `optimizer`.

    @classmethod
    def of(cls, layout: Layout, dtype: Any) -> "ExpBFGSDriver":
        return cls(layout.anonymous(), dtype, max(1, _memory(layout.size)))

    @property
    def _precision(self) -> Precision:
        return self.layout.precision(self.dtype)

    @functools.cached_property
    def stages(self) -> tuple[Stage, ...]:
        return (
            Stage(self._step, _gradient, self._propose, echoes=True),
            Stage(_start),
            Stage(_perturbed),
            Stage(self._certify, _gradient, self._probes, echoes=True, each=True),
            Stage(_examined, _examine, _to_examine, calls=True),
            Stage(_terminated),
            Stage(self._aim),
        )

    def skips(self) -> tuple[int, ...]:
        return (_CERTIFY,)

    def suits_numpy(self, problem: Problem) -> bool:
        return problem.layout.size <= blocks.FLAT

    def is_plain(self, problem: Problem) -> bool:
        if not xla.NEEDS_HINTS or problem.layout.size > 32:
            return False
        second = problem.objective.second_derivative(problem.point(problem.x0))
        return isinstance(second, Exception) or xla.fits_one_kernel(second.program.jaxpr)

    def fuses(self, problem: Problem) -> bool:
        return problem.layout.size <= blocks.FLAT

    def begin(self, problem: Problem) -> tuple[_State, int]:
        x = xla.once(problem.x0)
        if problem.earlier is None:
            run = rule.first_run(x, self.memory)
        else:
            run = rule.rewind(_formats.to_run(problem.earlier))
        unknown, no = xp.full((), xp.nan, self.layout.dtype), xp.zeros((), bool)
        trial = Trial((), unknown, run.descent.grad, unknown, self._precision)
        return _State(x, xp.int32(STEP), run, trial, (unknown, unknown), no), -1

    def _propose(self, problem: Problem, state: _State) -> Blocks:
        """Every trial comes from here, so a resumed run rounds just as an unbroken one."""
        return rule.propose(state.run.descent, state.x, problem.box, self.layout)

    def _step(self, problem: Problem, state: _State, answer: Any) -> _State:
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
            (~last & arrays.is_numpy(), _CERTIFY),
            otherwise=_EXAMINE,
        )
        return state.then(stage, d, check)._replace(x=x, evaluated=trial._replace(x=()))

    def _probes(self, problem: Problem, state: _State) -> Blocks:
        d, eps = state.run.descent, self._precision.coarse
        return (probes.points(d, problem.sides, self.layout, eps),)

    def _certify(self, problem: Problem, state: _State, answer: Any) -> _State:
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

    def _aim(self, problem: Problem, state: _State, _: None) -> _State:
        x = rule.propose_terminated(state.run, problem.box, self.layout)
        return state._replace(stage=xp.int32(STEP), x=x)

    def judge(self, problem: Problem, state: _State, nit: jax.Array) -> Standing:
        d, check, started = state.run
        met = problem.tol is not None and started & (d.grad_norm <= problem.tol)
        return Standing(state.has_begun & ~started, met, started & check.finished, d.grad_norm)

    def finish(self, problem: Problem, state: _State, stop: jax.Array, steps: jax.Array) -> Outcome:
        (d, check, started), (first_value, first_norm) = state.run, state.first
        reached = verdict.reach(stop, xp.where(check.finished, check.finding, Finding.UNTESTED))
        norm = xp.where(started, d.grad_norm, xp.nan)
        saved = _formats.from_run(rule.rewind(state.run))
        if self.default:
            saved = _formats.default_state(saved)
        return Outcome(
            x=d.anchor,
            value=xp.where(started, d.value, first_value).astype(self.dtype),
            grad_norm=norm,
            verdict=reached,
            opt_state=saved._replace(anchor=None),
            idle=introspection.has_idle(saved) & is_minimum(reached.finding),
            tol=xp.where(reached.success, norm, 0) if problem.tol is None else problem.tol,
            start_scale=first_norm * xp.maximum(1, blocks.length(problem.x0)),
        )
