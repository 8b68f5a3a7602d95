"""Runs any Optax optimizer: keeps its best iterate, undoes bad steps, and judges from outside."""

import dataclasses
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from optax_expgd._examination import of_function
from optax_expgd._examination.of_function import History
from optax_expgd._examination.products import Hessians
from optax_expgd._examination.quadratic import Quadratic
from optax_expgd._inputs import checks
from optax_expgd._jax import mesh, xla
from optax_expgd._jax.jaxprs import Static
from optax_expgd._jax.types import Tree
from optax_expgd._loop.method import STEP, Method, Outcome, Stage, Standing
from optax_expgd._loop.problem import Function, Problem
from optax_expgd._methods.endings import OptimizerEnding
from optax_expgd._methods.optimizer import step
from optax_expgd._methods.optimizer.stopping import Iterate, Watch, default_tol
from optax_expgd._numerics import blocks, box, trees
from optax_expgd._numerics.blocks import Layout, each
from optax_expgd._numerics.norm import safe_norm
from optax_expgd._optimizers import introspection
from optax_expgd._verification import findings, verdict
from optax_expgd._verification.findings import Finding, Sign, is_minimum
from optax_expgd._verification.thresholds import half_digits, third_of_digits
from optax_expgd._verification.verdict import Stop

_BLOW_UP = 1e4  # A rise of this many times the scale of the problem counts as a failed step.
_PRODUCTS = 200  # The most that an examination may take with the Hessian.


class Earlier(NamedTuple):
    """The fields of the `Result` that a run resumes."""

    x: Tree
    fun: jax.Array
    success: jax.Array
    opt_state: optax.OptState
    start_scale: jax.Array


class _Watched(NamedTuple):
    point: Iterate
    best: Iterate  # Without its gradient.
    opt_state: optax.OptState
    watch: Watch
    scale: jax.Array  # Of the problem at its very first start.
    finite: jax.Array  # Whether the last point evaluated was.
    near: jax.Array  # Whether the last step's curvature puts a minimum close by.
    passed: jax.Array  # Whether the point meets the default tolerance, or that of `expbfgs`.

    @property
    def stage(self) -> int:
        return STEP


def _point(problem: Problem, x: chex.ArrayTree, value: jax.Array, grad: chex.ArrayTree) -> Iterate:
    grad = grad if problem.box is None else problem.box.project(x, grad)
    return Iterate(x, value, grad, safe_norm(grad), safe_norm(x))


def _clip(problem: Problem, x: chex.ArrayTree) -> chex.ArrayTree:
    return x if problem.box is None else box.fill(problem.box, x).clip(x)


def _evaluate(problem: Problem, x: chex.ArrayTree) -> Iterate:
    (value, _), grad = problem.objective.evaluate(x)
    return _point(problem, x, value, grad)


def _better(new: Iterate, old: Iterate) -> jax.Array:
    lower = (new.value < old.value) | ((new.value == old.value) & (new.norm < old.norm))
    return (lower | ~_is_finite(old)) & _is_finite(new)


def _is_finite(point: Iterate) -> jax.Array:
    return jnp.isfinite(point.value) & jnp.isfinite(point.norm) & jnp.isfinite(point.x_norm)


def _went_astray(old: Iterate, new: Iterate, scale: jax.Array) -> jax.Array:
    """Whether a step ended far up a wall or on a higher plateau. Either is slow to leave."""
    rise, level = new.value - old.value, jnp.abs(old.value)
    beyond_noise = rise > half_digits(old.eps) * jnp.maximum(level, scale.clip(max=1))
    return (rise > _BLOW_UP * jnp.maximum(level, scale)) | (beyond_noise & (new.norm < old.norm))


def _secant_agrees(old: Iterate, new: Iterate) -> jax.Array:
    """Whether the gradient is small beside its own change, which holds in any units of f."""
    change = safe_norm(optax.tree.sub(new.grad, old.grad))
    distance = new.norm / change * safe_norm(optax.tree.sub(new.x, old.x))
    return (new.norm == 0) | (distance <= third_of_digits(new.eps) * new.size)


def _tested(problem: Problem, state: _Watched) -> _Watched:
    if problem.tol is not None:
        return state._replace(passed=jnp.zeros_like(state.passed))
    passed = state.near & (state.point.norm <= default_tol(state.point, state.scale))
    if introspection.undoes_its_steps(state.opt_state):
        passed = introspection.verdict(state.opt_state)[0] & _is_finite(state.point)
    return state._replace(passed=passed)


def _examine(
    problem: Problem, state: _Watched, last: jax.Array, wanted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The signs at the last point or else at the best, and the length of Newton's step."""
    layout = Layout.of(state.point.x)

    def examine() -> tuple[jax.Array, jax.Array]:
        # Outside the branch, this choice would take another copy of the variables.
        point = trees.where(last, state.point._replace(grad=None), state.best)
        x, limits = layout.pack(point.x), box.pack(problem.box, point.x, layout)
        size = (point.size.astype(layout.dtype),) * len(x)
        spacing = each(lambda w: half_digits(point.eps) * w, size)
        model = Quadratic(
            Hessians(Function(problem.objective, layout), x, limits, spacing), x, size
        )
        history = History(point.value.astype(layout.dtype), state.scale, size, _PRODUCTS)
        m = of_function.measure(model, history)
        # Only where the gradient is next to 0 does a curved valley show no negative curvature.
        level = state.passed & (not introspection.undoes_its_steps(state.opt_state))
        saddle = findings.gather((True, Sign.NEGATIVE_CURVATURE))
        signs = jnp.where(
            level & m.newton.indefinite, saddle, findings.only(m.signs(), ~Sign.SINGULAR)
        )
        return mesh.like((signs, blocks.length(m.change)), x)

    unknown = findings.gather((True, Sign.UNEXAMINED)), jnp.full((), jnp.nan, layout.dtype)
    return jax.lax.cond(xla.any_lane(wanted), examine, lambda: mesh.like(unknown, state.best.x))


@dataclasses.dataclass(frozen=True)
class AnyOptimizer(Method[Earlier | None, _Watched, OptimizerEnding]):
    optimizer: Static
    self_contained: bool = True

    @property
    def stages(self) -> tuple[Stage[_Watched], ...]:
        # A line search calls the function itself, so this method runs only under a trace.
        return (Stage(self._step),)

    def begin(self, problem: Problem, start: Earlier | None) -> tuple[_Watched, int]:
        point = best = _evaluate(problem, problem.x0)
        state, scale = self.optimizer.value.init(point.x), point.norm * point.size
        near = point.norm == 0
        if start is not None:
            if len({jax.tree.structure(state), jax.tree.structure(start.opt_state)}) > 1:
                raise checks.other_optimizer()
            state, scale = start.opt_state, start.start_scale
            # Evaluated afresh, in case the objective has changed.
            lowest = _evaluate(problem, _clip(problem, start.x))
            best = trees.where(_better(lowest, point), lowest, point)
            near |= start.success & (point.value == start.fun)
        best = best._replace(grad=None)
        watch, finite = Watch.start(point), _is_finite(point)
        return _tested(problem, _Watched(point, best, state, watch, scale, finite, near, near)), 0

    def _step(self, problem: Problem, state: _Watched, _: None) -> _Watched:
        def value_fn(x: chex.ArrayTree) -> jax.Array:
            return problem.objective.value_fn(_clip(problem, x))

        before, old = state, state.point
        updates, opt_state = step.update(self.optimizer.value, state.opt_state, *old[:3], value_fn)
        x = inside = _clip(problem, optax.apply_updates(old.x, updates))
        if problem.box is not None:  # NaN lies in no box.
            inside = jax.tree.map(lambda new, old: jnp.where(jnp.isnan(new), old, new), x, old.x)
        (value, _), grad = problem.objective.evaluate(inside)
        length = safe_norm(updates).astype(old.norm.dtype)
        trial, opt_state = xla.once((_point(problem, x, value, grad), opt_state))
        finite = good = _is_finite(trial)
        fallback = introspection.retreat(opt_state)
        if introspection.undoes_its_steps(opt_state):
            good = jnp.isfinite(trial.x_norm)
        elif fallback is not None:
            good &= ~_went_astray(old, trial, before.scale)
        fallback = before.opt_state if fallback is None else fallback
        point, opt_state = trees.where(xla.once(good), (trial, opt_state), (old, fallback))
        best = trees.where(_better(point, before.best), point._replace(grad=None), before.best)
        noise = introspection.noise(opt_state)
        watch = xla.once(before.watch.observe(old, point, before.best.value, length, noise))
        near = before.near if problem.tol is not None else _secant_agrees(old, point)
        state = _Watched(point, best, opt_state, watch, before.scale, finite, near, before.passed)
        return _tested(problem, state)

    def judge(self, problem: Problem, state: _Watched, nit: jax.Array) -> Standing:
        point, stalled = state.point, state.watch.stalled(nit)
        # With no step to undo, it is the start that is not finite.
        hopeless = ~_is_finite(state.best)
        if introspection.undoes_its_steps(state.opt_state):
            stalled = introspection.verdict(state.opt_state)[1]
        elif introspection.retreat(state.opt_state) is None:
            hopeless = jnp.ones((), bool)
        met = problem.meets_tol(point.norm) & _is_finite(point)
        broken = ~state.finite & (hopeless | stalled)
        return Standing(broken, met, stalled | state.passed, point.norm)

    def finish(
        self, problem: Problem, state: _Watched, stop: jax.Array
    ) -> Outcome[OptimizerEnding]:
        point, opt_state = state.point._replace(grad=None), state.opt_state
        ended = (stop == Stop.ENDED) | (stop == Stop.ABOVE_TOLERANCE)
        last = state.passed | (stop == Stop.TOLERANCE) | (point.norm < state.best.norm)
        point = trees.where(last, point, state.best)
        # The default tolerance can lie below the rounding of the gradient: a little if the problem
        # is stiff, and far after a warm start. A run that stalls there has half the digits.
        level = ended & (
            state.passed | (point.norm <= default_tol(point, state.scale, half_digits))
        )
        signs = findings.gather((~level, Sign.UNEXAMINED))
        if problem.tol is None:
            examined, distance = _examine(problem, state, last, ended)
            found = findings.decide(examined)
            # The default tolerance keeps clear of plateaus, but the test of `expbfgs` does not.
            wrapped = introspection.undoes_its_steps(opt_state)
            refuted = (found == Finding.SADDLE) | wrapped & (found == Finding.DIVERGED)
            close = (found == Finding.MINIMUM) & (distance <= half_digits(point.eps) * point.size)
            signs = jnp.where(ended & (refuted | close), examined, signs)
            signs |= findings.only(examined, findings.TO_PROBE)
            opt_state = introspection.with_finding(opt_state, ended & refuted, found)
        reached = verdict.reach(stop, findings.decide(signs))
        stands = reached.success | (reached.finding == Finding.SADDLE)
        point = trees.where(stands, point, state.best)
        tol = default_tol(point, state.scale) if problem.tol is None else problem.tol
        end = OptimizerEnding(
            opt_state=opt_state,
            last_x=state.point.x,
            tol=jnp.maximum(tol, jnp.where(stands, point.norm, 0)),
            start_scale=state.scale,
            idle=introspection.has_idle(opt_state) & is_minimum(introspection.finding(opt_state)),
            decrease=state.scale,
            noise=jnp.zeros_like(state.scale),
        )
        return Outcome(point.x, point.value, point.norm, stop, signs, end)
