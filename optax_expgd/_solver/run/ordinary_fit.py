"""The ordinary attempt of `least_squares`: Levenberg-Marquardt on the normal equations.

It steps, by the rules in `damping.py`, until a step would no longer change the residuals by more
than their rounding. The certificate in `gram_model.py` then accepts the point, or leaves it in
doubt. The careful method goes on from a doubtful point, so nothing here needs to cope with a
singular Jacobian, a corner or a plateau.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd import _formats
from optax_expgd._inputs import residuals
from optax_expgd._jax import xla
from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, cholesky, trees
from optax_expgd._numerics.blocks import Layout, inner
from optax_expgd._solver import verdict
from optax_expgd._solver.run import damping
from optax_expgd._solver.run.careful_fit import PERTURBATION, CarefulFit, Handover, has_descended
from optax_expgd._solver.run.damping import Damping
from optax_expgd._solver.run.driver import STEP, Attempt, Driver, Outcome, Problem, Stage, Standing
from optax_expgd._solver.solution import examination, gram_model, sandwich
from optax_expgd._solver.solution.examination import Examination
from optax_expgd._solver.solution.gram_model import Gram, Model
from optax_expgd._solver.verdict import Stop
from optax_expgd._verification import perturbation
from optax_expgd._verification.findings import Finding
from optax_expgd._verification.thresholds import ROUNDING_MARGIN, TYPICAL_ROUNDING, least_reduction

_CERTIFY = 1
_SMALL = 2**14  # Entries of a Jacobian.
_NOISE_MARGIN = 16  # On the rounding that a step follows: for its scatter, and that of the sums.
_LEAST_ACCURACY = 100  # A step must be at least this many times as long as its rounding error.


class _State(NamedTuple):
    query: jax.Array  # The trial point, and in a second row the sizes of the starting values.
    stage: jax.Array
    model: Model  # At the last accepted point.
    largest: jax.Array  # The greatest norm that each column has had.
    damping: Damping
    predicted: jax.Array  # The reduction of the cost at the trial.
    fresh: jax.Array  # Whether the trial is a start, which need not be any better.
    origin: jax.Array  # The start, or the point that has been perturbed.
    origin_cost: jax.Array
    no_saddle: jax.Array  # Whether it has been perturbed, or resumes a run that has descended.
    found: Examination
    ended: jax.Array

    @property
    def scale(self) -> jax.Array:
        return self.query[1]

    @property
    def size(self) -> jax.Array:
        return xp.maximum(xp.abs(self.model.x), self.scale)

    @property
    def is_off_saddles(self) -> jax.Array:
        return self.no_saddle | has_descended(xp.sqrt(self.model.cost), xp.sqrt(self.origin_cost))

    def query_at(self, trial: jax.Array) -> jax.Array:
        # On a mesh, JAX cannot stack a row that differs between lanes with one that does not.
        return xp.where((xp.arange(2) == 0)[:, None], trial[None], self.query)


def _evaluate(problem: Problem, query: jax.Array) -> Gram | jax.Array:
    """A small Jacobian is left for the method to multiply, which in NumPy needs no compiling."""
    stack = problem.objective.linearize(problem.point((query[0],)), query[1])
    return stack if xla.at_most(stack.size, _SMALL) else Gram.of(stack)


def _grad_norm(problem: Problem, state: _State) -> jax.Array:
    model, box = state.model, problem.sides
    grad = model.grad if box is None else box.project(model.x, model.grad)
    return blocks.length((grad * (model.column_norms / state.scale),))


def _meets_tol(problem: Problem, state: _State) -> Any:
    return problem.tol is not None and _grad_norm(problem, state) <= problem.tol


@dataclasses.dataclass(frozen=True)
class OrdinaryFit(Driver):
    layout: Layout  # Anonymous.
    dtype: Any  # Of the cost.
    loss: str = "linear"

    @functools.cached_property
    def eps(self) -> float:
        return self.layout.precision(self.dtype).coarse

    @functools.cached_property
    def stages(self) -> tuple[Stage, ...]:
        return Stage(self._step, _evaluate), Stage(self._certify)

    @property
    def rescue(self) -> CarefulFit:
        return CarefulFit(self.layout, self.dtype)

    @property
    def closing(self) -> Stage | None:
        return None if self.loss == "linear" else sandwich.stage(self.loss)

    def suits_numpy(self, problem: Problem) -> bool:
        return True

    def is_plain(self, problem: Problem) -> bool:
        assert problem.objective.jacobian is not None
        few = blocks.real_size(problem.x0) <= residuals.UNROLLED
        return few and xla.fits_one_kernel(problem.objective.jacobian.program.jaxpr)

    def begin(self, problem: Problem) -> tuple[_State, int]:
        (x,), no = problem.x0, xp.zeros((), bool)
        zeros, none, nan = xp.zeros_like(x), xp.zeros_like(x, bool), xp.full((), xp.nan, x.dtype)
        matrix, count = xp.zeros_like(x, shape=(len(x), len(x))), xp.zeros((), xp.int32)
        first_damping, descended = _formats.resumption(problem.resumption, damping.FIRST, x.dtype)
        state = _State(
            query=xp.stack([x, damping.first_sizes(x)]),
            stage=count + STEP,
            model=Model(x, matrix, zeros, nan, zeros, zeros, nan, count),
            largest=zeros,
            damping=damping.start(first_damping, x.dtype),
            predicted=nan,
            fresh=~no,
            origin=x,
            origin_cost=nan,
            no_saddle=descended,
            found=examination.untested(x)._replace(idle=none, exact=no, on_bound=none),
            ended=no,
        )
        return state, -1

    def _step(self, problem: Problem, state: _State, answer: Gram | jax.Array) -> _State:
        gram = answer if isinstance(answer, Gram) else Gram.of(answer)
        new = xla.once(gram_model.of(gram, state.query[0], state.scale, self.eps))
        first, state = state.fresh, xla.once(self._observe(state, new))
        trial, accurate = self._propose(problem, state, first)

        model = state.model
        step = damping.equilibrated(model, trial - model.x)
        change = inner(step, blocks.times(model.normal, step))  # |Js|²
        predicted = -inner(step, model.grad) - change / 2
        matters = change > least_reduction(self.eps) * model.cost + _noise(model)
        descending = accurate & matters & ~state.damping.has_stagnated
        # A trial that is not finite is simply rejected. But the careful method is needed at such a
        # start, on such a bound, and where the cost is lower though the Jacobian is not finite.
        on_bound = (box := problem.sides) is not None and xp.any(box.on(new.x) & (new.x != model.x))
        descending &= new.finite | ~(first | on_bound | (new.cost < model.cost))
        descending &= xp.logical_not(_meets_tol(problem, state))
        return state._replace(
            query=state.query_at(trial),
            stage=xp.where(descending, xp.int32(STEP), _CERTIFY),
            predicted=predicted,
        )

    def _observe(self, state: _State, new: Model) -> _State:
        """Accepts or rejects the trial, and changes the damping."""
        old = state.model
        step = damping.equilibrated(old, new.x - old.x)
        after = xp.where(old.jac_scale > 0, new.grad * (new.column_norms / old.column_norms), 0)
        slopes = inner(old.grad + after, step)
        actual = damping.reduction(old, old.cost - new.cost, slopes, self.eps)
        accepted = new.finite & (state.fresh | damping.is_acceptable(actual, state.predicted))
        updated = damping.update(state.damping, old, accepted, actual, state.predicted, self.eps)
        return state._replace(
            model=trees.where(accepted, new, old),
            largest=xp.where(accepted, xp.maximum(state.largest, new.column_norms), state.largest),
            damping=trees.where(state.fresh, state.damping, updated),
            fresh=xp.zeros_like(state.fresh),
            origin_cost=xp.where(old.finite, state.origin_cost, new.cost),
        )

    def _propose(self, problem: Problem, state: _State, first: jax.Array) -> tuple[Any, Any]:
        """The next trial, and whether the normal equations had the digits for it."""
        model, box = state.model, problem.sides
        weights, free = damping.weights(state.damping, model, state.largest, state.scale, box)
        damped = model.normal + xp.where(xp.eye(len(free), dtype=bool), weights[None], 0)

        def solve_again(stopped: jax.Array, fixed: jax.Array) -> jax.Array:
            grad, others = model.grad + blocks.times(model.normal, fixed), free & ~stopped
            return cholesky.factor(damped, others).solve(xp.where(others, -grad, 0))

        factor = cholesky.factor(damped, free)
        step = factor.solve(xp.where(free, -model.grad, 0))
        step += xp.where(free & first, damping.unevenness(model, step, weights, state.scale), 0)
        if box is not None:
            step = damping.within(box, model, step, solve_again)
        trial = model.x + xla.once(step) * model.jac_scale
        (trial,) = self.layout.round((trial if box is None else box.clip(trial),))
        accurate = factor.variances * jnp.finfo(step.dtype).eps < 1 / _LEAST_ACCURACY
        return trial, xp.all(accurate & xp.isfinite(trial))

    def _certify(self, problem: Problem, state: _State, _: None) -> _State:
        """Ends the attempt. But a run that has hardly descended may have started on a saddle, which
        the Jacobian cannot show, so it first sets out again from a perturbed point.
        """
        model, box = state.model, problem.sides
        found = gram_model.certify(
            model, state.largest, state.scale, box, problem.absolute_sigma, self.eps
        )
        settled = state.is_off_saddles | found.exact | _meets_tol(problem, state)
        again = (found.finding == Finding.MINIMUM) & ~settled
        short = PERTURBATION * xp.minimum(state.size, model.jac_scale * xp.sqrt(2 * model.cost))
        short = xp.where(found.independent, short, 0)
        (trial,) = self.layout.round((perturbation.nearby(model.x, short, box),))
        return state._replace(
            query=state.query_at(trial),
            stage=xp.full_like(state.stage, STEP),
            damping=trees.where(again, damping.start(damping.FIRST, trial.dtype), state.damping),
            fresh=again,
            origin=xp.where(again, model.x, state.origin),
            origin_cost=xp.where(again, model.cost, state.origin_cost),
            no_saddle=state.no_saddle | again,
            found=found,
            ended=~again,
        )

    def judge(self, problem: Problem, state: _State, nit: jax.Array) -> Standing:
        met = state.ended & _meets_tol(problem, state)
        return Standing(False, met, state.ended, _grad_norm(problem, state))

    def finish(self, problem: Problem, state: _State, stop: jax.Array, steps: jax.Array) -> Outcome:
        model = state.model
        finding = xp.where(state.ended, state.found.finding, Finding.UNTESTED)
        worse = model.cost > state.origin_cost + damping.cost_error(model, self.eps)
        reached = verdict.reach(stop, finding)
        cut_short = (stop == Stop.MAX_STEPS) & gram_model.is_in_range(model.cost)
        handover = Handover(
            x=xp.where(worse, state.origin, model.x),
            largest=state.largest,
            damping=state.damping.value,
            first_norm=xp.sqrt(2 * state.origin_cost),
        )
        return Outcome(
            x=(model.x,),
            value=model.cost.astype(self.dtype),
            grad_norm=_grad_norm(problem, state),
            verdict=reached,
            opt_state=state.found._replace(finding=finding),
            attempt=Attempt(worse | ~(reached.has_errors | cut_short), steps, handover),
            resumption=_formats.Resumption(state.damping.value, state.is_off_saddles),
        )


def _noise(model: Model) -> jax.Array:
    """The most |Js|² of a step that only follows the rounding of the residuals.

    A step takes up the share of that rounding which the variables have among the points.
    """
    share = xp.sum(model.jac_scale > 0, dtype=model.cost.dtype) / model.points.astype(
        model.cost.dtype
    )
    return (
        ROUNDING_MARGIN
        * TYPICAL_ROUNDING**2
        * model.rounding
        * xp.minimum(_NOISE_MARGIN * share, 1)
    )
