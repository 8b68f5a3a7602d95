"""Drives any Optax optimizer: keeps its best iterate, undoes bad steps, and judges from outside."""

import dataclasses
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from optax_expgd._inputs import checks
from optax_expgd._jax import mesh, xla
from optax_expgd._jax.jaxprs import Static
from optax_expgd._numerics import blocks, box, trees
from optax_expgd._numerics.blocks import Layout, each
from optax_expgd._numerics.norm import safe_norm
from optax_expgd._optimizers import introspection
from optax_expgd._solver import verdict
from optax_expgd._solver.run import step
from optax_expgd._solver.run.driver import STEP, Driver, Outcome, Problem, Stage, Standing
from optax_expgd._solver.run.stopping import Point, Watch, default_tol
from optax_expgd._solver.solution import examine_function, quadratic_model
from optax_expgd._solver.verdict import Stop
from optax_expgd._verification.findings import Finding, is_minimum

_BLOW_UP = 1e4  # A rise of this many times the scale of the problem counts as a failed step.
_PRODUCTS = 200  # The most that an examination may take with the Hessian.


class _State(NamedTuple):
    point: Point
    best: Point  # Without its gradient.
    opt_state: optax.OptState
    watch: Watch
    scale: jax.Array  # Of the problem at its very first start.
    finite: jax.Array  # Whether the last point evaluated was.
    near: jax.Array  # Whether the last step's curvature puts a minimum close by.
    passed: jax.Array  # Whether the point meets the default tolerance, or that of `expbfgs`.

    @property
    def stage(self) -> int:
        return STEP


def _point(problem: Problem, x: chex.ArrayTree, value: jax.Array, grad: chex.ArrayTree) -> Point:
    grad = grad if problem.box is None else problem.box.project(x, grad)
    return Point(x, value, grad, safe_norm(grad), safe_norm(x))


def _clip(problem: Problem, x: chex.ArrayTree) -> chex.ArrayTree:
    return x if problem.box is None else box.fill(problem.box, x).clip(x)


def _evaluate(problem: Problem, x: chex.ArrayTree) -> Point:
    (value, _), grad = problem.objective.evaluate(x)
    return _point(problem, x, value, grad)


def _better(new: Point, old: Point) -> jax.Array:
    lower = (new.value < old.value) | ((new.value == old.value) & (new.norm < old.norm))
    return (lower | ~_is_finite(old)) & _is_finite(new)


def _is_finite(point: Point) -> jax.Array:
    return jnp.isfinite(point.value) & jnp.isfinite(point.norm) & jnp.isfinite(point.x_norm)


def _went_astray(old: Point, new: Point, scale: jax.Array) -> jax.Array:
    """Whether a step ended far up a wall or on a higher plateau. Either is slow to leave."""
    rise, level = new.value - old.value, jnp.abs(old.value)
    beyond_noise = rise > old.eps**0.5 * jnp.maximum(level, scale.clip(max=1))
    return (rise > _BLOW_UP * jnp.maximum(level, scale)) | (beyond_noise & (new.norm < old.norm))


def _secant_agrees(old: Point, new: Point) -> jax.Array:
    """Whether the gradient is small beside its own change, which holds in any units of f."""
    change = safe_norm(optax.tree.sub(new.grad, old.grad))
    distance = new.norm / change * safe_norm(optax.tree.sub(new.x, old.x))
    return (new.norm == 0) | (distance <= new.eps ** (1 / 3) * new.size)


def _tested(problem: Problem, state: _State) -> _State:
    if problem.tol is not None:
        return state._replace(passed=jnp.zeros_like(state.passed))
    passed = state.near & (state.point.norm <= default_tol(state.point, state.scale))
    if introspection.undoes_its_steps(state.opt_state):
        passed = introspection.verdict(state.opt_state)[0] & _is_finite(state.point)
    return state._replace(passed=passed)


def _examine(problem: Problem, state: _State, last: jax.Array, wanted: jax.Array) -> Any:
    """The finding at the last point or else at the best, and the length of Newton's step."""
    layout = Layout.of(state.point.x)

    def examine() -> Any:
        # Outside the branch, this choice would take another copy of the variables.
        point = trees.where(last, state.point._replace(grad=None), state.best)
        x, limits = layout.pack(point.x), box.pack(problem.box, point.x, layout)
        size = (point.size.astype(layout.dtype),) * len(x)
        spacing = each(lambda w: point.eps**0.5 * w, size)
        model = quadratic_model.of(problem.objective, layout, x, limits, size, spacing)
        history = examine_function.History(
            point.value.astype(layout.dtype), state.scale, size, _PRODUCTS
        )
        found = examine_function.examine(model, history)
        # Only where the gradient is next to 0 does a curved valley show no negative curvature.
        level = state.passed & (not introspection.undoes_its_steps(state.opt_state))
        finding = jnp.where(level & found.indefinite, jnp.int32(Finding.SADDLE), found.finding)
        return mesh.like((finding, blocks.length(found.step)), x)

    unknown = jnp.int32(Finding.UNTESTED), jnp.full((), jnp.nan, layout.dtype)
    return jax.lax.cond(xla.any_lane(wanted), examine, lambda: mesh.like(unknown, state.best.x))


@dataclasses.dataclass(frozen=True)
class OptaxDriver(Driver):
    optimizer: Static
    self_contained: bool = True

    @property
    def stages(self) -> tuple[Stage, ...]:
        # A line search calls the function itself, so this method runs only under a trace.
        return (Stage(self._step),)

    def begin(self, problem: Problem) -> tuple[_State, int]:
        point = best = _evaluate(problem, problem.x0)
        state, scale = self.optimizer.value.init(point.x), point.norm * point.size
        near = point.norm == 0
        if (earlier := problem.earlier) is not None:
            if len({jax.tree.structure(state), jax.tree.structure(earlier.opt_state)}) > 1:
                raise checks.other_optimizer()
            state, scale = earlier.opt_state, earlier.start_scale
            # Evaluated afresh, in case the objective has changed.
            lowest = _evaluate(problem, _clip(problem, earlier.x))
            best = trees.where(_better(lowest, point), lowest, point)
            near |= earlier.success & (point.value == earlier.fun)
        best = best._replace(grad=None)
        watch, finite = Watch.start(point), _is_finite(point)
        return _tested(problem, _State(point, best, state, watch, scale, finite, near, near)), 0

    def _step(self, problem: Problem, state: _State, _: None) -> _State:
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
        state = _State(point, best, opt_state, watch, before.scale, finite, near, before.passed)
        return _tested(problem, state)

    def judge(self, problem: Problem, state: _State, nit: jax.Array) -> Standing:
        point, stalled = state.point, state.watch.stalled(nit)
        # With no step to undo, it is the start that is not finite.
        hopeless = ~_is_finite(state.best)
        if introspection.undoes_its_steps(state.opt_state):
            stalled = introspection.verdict(state.opt_state)[1]
        elif introspection.retreat(state.opt_state) is None:
            hopeless = jnp.ones((), bool)
        met = problem.tol is not None and (point.norm <= problem.tol) & _is_finite(point)
        broken = ~state.finite & (hopeless | stalled)
        return Standing(broken, met, stalled | state.passed, point.norm)

    def finish(self, problem: Problem, state: _State, stop: jax.Array, steps: jax.Array) -> Outcome:
        point, opt_state = state.point._replace(grad=None), state.opt_state
        ended = (stop == Stop.ENDED) | (stop == Stop.ABOVE_TOLERANCE)
        last = state.passed | (stop == Stop.TOLERANCE) | (point.norm < state.best.norm)
        point = trees.where(last, point, state.best)
        # The default tolerance can lie below the rounding of the gradient: a little if the problem
        # is stiff, and far after a warm start. A run that stalls there has half the digits.
        level = ended & (state.passed | (point.norm <= default_tol(point, state.scale, 1 / 2)))
        finding = jnp.where(level, jnp.int32(Finding.MINIMUM), jnp.int32(Finding.UNTESTED))
        if problem.tol is None:
            examined, distance = _examine(problem, state, last, ended)
            # The default tolerance keeps clear of plateaus, but the test of `expbfgs` does not.
            wrapped = introspection.undoes_its_steps(opt_state)
            refuted = (examined == Finding.SADDLE) | wrapped & (examined == Finding.DIVERGED)
            close = (examined == Finding.MINIMUM) & (distance <= point.eps**0.5 * point.size)
            finding = jnp.where(ended & (refuted | close), examined, finding)
            opt_state = introspection.with_finding(opt_state, ended & refuted, finding)
        reached = verdict.reach(stop, finding)
        stands = reached.success | (finding == Finding.SADDLE)
        point = trees.where(stands, point, state.best)
        tol = default_tol(point, state.scale) if problem.tol is None else problem.tol
        return Outcome(
            x=point.x,
            value=point.value,
            grad_norm=point.norm,
            verdict=reached,
            opt_state=opt_state,
            idle=introspection.has_idle(opt_state) & is_minimum(introspection.finding(opt_state)),
            tol=jnp.maximum(tol, jnp.where(stands, point.norm, 0)),
            last_x=state.point.x,
            start_scale=state.scale,
        )
