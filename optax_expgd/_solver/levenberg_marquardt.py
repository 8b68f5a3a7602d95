"""The method of `least_squares`: Gauss-Newton steps, with a damping that falls exponentially.

With J the Jacobian of the residuals r, a step s solves (JᵀJ + λD)·s = -Jᵀr. The damping λ falls up
to fivefold after a step that gains what the linear model promised. A step that gains nothing is
undone, and λ rises by 2, 4, 8, … for such steps in a row. The diagonal D makes this independent of
units. Variables that a bound holds are left out, and those that a step would carry past one stop
on it while the others are solved for again.

The run has converged when the undamped step would gain nothing and is short, or when the residuals
are rounding. That is sound only where J has full rank and the linear model is good. A run that
comes to rest in any other way ends as stalled, and `least_squares` hands it on to `expbfgs`.
"""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._inputs import residuals
from optax_expgd._jax import xla
from optax_expgd._numerics import blocks, jacobian, trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs import descent
from optax_expgd._optimizers.expbfgs.transform import pack_box
from optax_expgd._solver.driver import Driver, Outcome, Problem, Standing
from optax_expgd._solver.result import Status

_FIRST_DAMPING = 1e-3
_FALL = 0.2  # The damping falls by no more than this factor in one step.
_CAUTION = 300.0  # The weight, over the cost, of a step as long as the variable itself.
_PATIENCE = 20  # Steps that promise less than half the digits of the cost.


class Model(NamedTuple):
    """The linear model at a point, in the variables x/scale."""

    x: jax.Array
    gram: jax.Array  # Of the Jacobian's columns and the residuals.

    @property
    def normal(self) -> jax.Array:
        return self.gram[:-1, :-1]

    @property
    def grad(self) -> jax.Array:
        return self.gram[-1, :-1]

    @property
    def cost(self) -> jax.Array:
        return self.gram[-1, -1] / 2


class State(NamedTuple):
    model: Model  # At the last accepted point.
    scale: jax.Array
    box: Box | None
    trial: jax.Array
    promised: jax.Array  # The decrease that the model predicts there.
    damping: jax.Array
    rise: jax.Array  # The factor for the damping if the trial fails.
    largest: jax.Array  # The largest diagonal of JᵀJ so far.
    idle: jax.Array
    accepted: jax.Array  # How many points, the start included.
    inside: jax.Array  # Whether the residuals have proved not finite on a bound.
    evaluated: jax.Array
    converged: jax.Array
    stalled: jax.Array


def _gram(problem: Problem, x: jax.Array, scale: jax.Array) -> jax.Array:
    stack = problem.objective.linearize(Layout.of(problem.x0).flat().unpack((x,)), scale)
    if len(x) > residuals.UNROLLED:
        return jnp.matmul(stack, stack.T, precision=jax.lax.Precision.HIGHEST)
    # A product of two matrices would keep a small loop from becoming one kernel.
    return jax.lax.map(functools.partial(blocks.times, stack), stack)


def _held(state: State) -> jax.Array:
    x, grad = state.model.x, state.model.grad
    return jnp.zeros_like(x, bool) if state.box is None else state.box.holds(x, grad)


def _grad_norm(state: State) -> jax.Array:
    return blocks.length((jnp.where(_held(state), 0, state.model.grad / state.scale),))


def _rounding(state: State, eps: float) -> jax.Array:
    """The cost of moving every variable by its last place."""
    model = state.model
    return blocks.total(
        lambda d, x, w: d * jnp.square(eps * x / w),
        (jacobian.diagonal(model.normal),),
        (model.x,),
        (state.scale,),
    )


def _observe(state: State, new: Model, eps: float) -> State:
    """Accepts or undoes the trial, and changes the damping."""
    old, first = state.model, ~state.evaluated
    finite = jnp.isfinite(jnp.sum(jacobian.diagonal(new.gram)))
    gain, error = (
        old.cost - new.cost,
        4 * (eps * old.cost + jnp.sqrt(old.cost) * jnp.sqrt(_rounding(state, eps))),
    )
    # Where the values cannot tell, the slopes decide.
    slopes = -blocks.dot((old.grad + new.grad,), ((new.x - old.x) / state.scale,)) / 2
    ratio = jnp.where(jnp.abs(gain) <= error, slopes, gain) / state.promised
    good = xla.once(finite & (first | (state.promised > 0) & (ratio > 1e-4)))
    factor = jnp.where(good, jnp.maximum(_FALL, 1 - (2 * ratio - 1) ** 3), state.rise)
    inside = state.inside
    if state.box is not None:
        inside |= ~finite & jnp.any(state.box.on(new.x) & (new.x != old.x))
    return state._replace(
        model=trees.where(good | first, new, old),
        damping=jnp.where(
            first, state.damping, jnp.clip(state.damping * factor, eps**2, 1 / eps**2)
        ),
        rise=jnp.where(good, 2, 2 * state.rise),
        largest=jnp.where(
            good,
            jnp.maximum(state.largest, jacobian.diagonal(new.normal)),
            state.largest,
        ),
        accepted=state.accepted + good.astype(jnp.int32),
        inside=inside,
        evaluated=jnp.ones_like(first),
    )


def _solve(gram: jax.Array, weights: jax.Array, free: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The damped step of the free variables, and the pivots of the elimination."""
    count = len(free)
    identity = jnp.eye(count, count + 1, dtype=bool)
    system = gram[:-1] + jnp.where(identity, weights[:, None], 0)
    system = jnp.where(free[:, None] & ~jnp.pad(~free, (0, 1))[None], system, identity)
    if count > residuals.UNROLLED:
        factor = jnp.linalg.cholesky(system[:, :-1])
        return -jax.scipy.linalg.cho_solve((factor, True), system[:, -1]), jnp.diagonal(factor) ** 2

    # Gauss-Jordan, since LAPACK too would keep a small loop from becoming one kernel.
    def eliminate(k: jax.Array, system: jax.Array) -> jax.Array:
        pick = functools.partial(
            jax.lax.dynamic_index_in_dim, index=k, allow_negative_indices=False
        )
        factors = pick(system, axis=1) / pick(pick(system, axis=0), axis=1)
        others = jnp.arange(count, dtype=k.dtype)[:, None] != k
        return system - jnp.where(others, factors, 0) * pick(system, axis=0)

    if count:
        system = jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), eliminate, system)
    pivots = jacobian.diagonal(system[:, :-1])
    return jnp.where(pivots > 0, -system[:, -1] / pivots, jnp.nan), pivots


def _propose(state: State, layout: Layout, eps: float) -> State:
    """Finds the next trial, and sees whether there is need of one."""
    (x, _), scale = state.model, state.scale
    normal, grad, cost = state.model.normal, state.model.grad, state.model.cost
    size = jnp.maximum(jnp.abs(x) / scale, 1)
    # A variable with little effect is damped by its size, or one step would throw it far away.
    weights = state.damping * jnp.maximum(state.largest, _CAUTION * cost / size**2)
    diagonal, free = jacobian.diagonal(normal), ~_held(state)
    weights += (4 + len(x)) * eps * diagonal  # The rounding of JᵀJ.
    step, pivots = _solve(state.model.gram, weights, free)
    decrement = -blocks.dot((grad,), (step,))

    rounding, digits = _rounding(state, eps), max(eps, 1e-12)
    share = jnp.max(jnp.where(free, weights / diagonal, 0), initial=0)
    undamped = blocks.every(
        lambda p, d, free: ~free | (p >= 30 * share * d), (pivots,), (diagonal,), (free,)
    )
    undamped &= jnp.isfinite(share)
    short = blocks.every(lambda s, size: jnp.abs(s) <= eps ** (1 / 3) * size, (step,), (size,))
    negligible = decrement <= max(1e-17, 100 * eps**2) * cost + 4 * rounding
    # A start where the gradient is 0 may be a saddle.
    converged = negligible & undamped & short & (state.accepted > 1) | (cost <= rounding)

    # An uneven first step breaks any symmetry that would hold the run on a saddle.
    nudge = 1e-3 * blocks.uneven((x,))[0] * jnp.sqrt(decrement / (diagonal + weights) / len(x))
    step += jnp.where(
        free & (state.accepted == 1) & (state.largest > 0), jnp.minimum(nudge, 1e-3 * size), 0
    )
    trial = x + step * scale
    if state.box is not None:
        box = trees.where(state.inside, state.box.interior(x), state.box)
        clipped = box.clip(trial)
        stopped = clipped != trial
        fixed = jnp.where(stopped, (clipped - x) / scale, 0)
        shifted = grad + blocks.times(normal, fixed)
        gram = jnp.pad(jnp.concatenate([normal, shifted[:, None]], 1), ((0, 1), (0, 0)))
        again, _ = _solve(gram, weights, free & ~stopped)
        trial = box.clip(jnp.where(stopped | ~jnp.any(stopped), clipped, x + again * scale))
    (trial,) = layout.round((jnp.where(jnp.isfinite(trial), trial, x),))
    step = (trial - x) / scale
    idle = jnp.where(decrement <= eps**0.5 * cost, state.idle + 1, 0)
    lost = blocks.every(
        lambda t, x, w: jnp.abs(t - x) <= digits * descent.size(x, w), (trial,), (x,), (scale,)
    )
    hopeless = (state.rise > 2) | (idle > 0) | ~undamped
    # A system that rounding has made singular gives no step, and so more damping.
    hopeless = jnp.where(jnp.isfinite(decrement), hopeless, state.damping > 1)
    return state._replace(
        trial=trial,
        promised=-blocks.dot((step,), (grad + blocks.times(normal, step) / 2,)),
        idle=idle,
        converged=converged,
        stalled=(idle >= _PATIENCE) | lost & hopeless,
    )


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt(Driver):
    self_contained: bool = True
    reviews: ClassVar[bool] = False

    def is_plain(self, problem: Problem) -> bool:
        assert problem.objective.jacobian is not None
        few = blocks.real_size(problem.x0) <= residuals.UNROLLED
        return few and xla.fits_one_kernel(problem.objective.jacobian.program.jaxpr)

    def begin(self, problem: Problem) -> tuple[State, int]:
        layout = Layout.of(problem.x0).flat()
        (x,), box = layout.pack(problem.x0), pack_box(problem.box, problem.x0, layout)
        one, count, no = jnp.ones((), x.dtype), jnp.zeros((), jnp.int32), jnp.zeros((), bool)
        state = State(
            model=Model(x, jnp.full((len(x) + 1,) * 2, jnp.nan, x.dtype)),
            scale=jnp.where(x == 0, 1, jnp.abs(x)),
            box=None if box is None else Box(box.lower[0], box.upper[0]),
            trial=x,
            promised=one,
            damping=_FIRST_DAMPING * one,
            rise=2 * one,
            largest=jnp.zeros_like(x),
            idle=count,
            accepted=count,
            inside=no,
            evaluated=no,
            converged=no,
            stalled=no,
        )
        return state, -1

    def step(self, problem: Problem, state: State) -> State:
        layout = Layout.of(problem.x0).flat()
        eps = layout.precision(problem.objective.dtype).coarse
        new = Model(state.trial, _gram(problem, state.trial, state.scale))
        return _propose(xla.once(_observe(state, new, eps)), layout, eps)

    def judge(self, problem: Problem, state: State, nit: jax.Array) -> Standing:
        norm = _grad_norm(state)
        converged = state.converged if problem.tol is None else norm <= problem.tol
        unstarted = state.evaluated & (state.accepted == 0)
        return Standing(unstarted, converged, state.stalled | state.converged, norm)

    def finish(self, problem: Problem, state: State, status: jax.Array) -> Outcome:
        layout = Layout.of(problem.x0).flat()
        x, norm = layout.unpack((state.model.x,)), _grad_norm(state)
        return Outcome(
            x=x,
            value=state.model.cost.astype(problem.objective.dtype),
            grad_norm=norm,
            success=status == Status.CONVERGED,
            stationary=state.converged,
            opt_state=(state.model.normal, state.scale),
        )
