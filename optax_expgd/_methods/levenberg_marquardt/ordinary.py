"""The ordinary attempt of `least_squares`: the stepper on the normal equations.

When that terminates, the certificate accepts the point or leaves it in doubt. The careful method
goes on from a doubtful point, so nothing here needs to cope with a singular Jacobian, a corner or a
plateau.
"""

import functools
from typing import NamedTuple

import jax

from optax_expgd._covariance.inverse import Estimate
from optax_expgd._inputs import residuals
from optax_expgd._jax import xla
from optax_expgd._jax.arrays import xp
from optax_expgd._linearization import gram, interface
from optax_expgd._linearization.gram import Gram, Products
from optax_expgd._loop.method import STEP, Evaluation, Method, Outcome, Stage, Standing
from optax_expgd._loop.problem import Function, Problem, Resumption
from optax_expgd._methods.endings import Ending, Trail
from optax_expgd._methods.levenberg_marquardt import certificate, damping, stepper
from optax_expgd._methods.levenberg_marquardt.base import (
    PERTURBATION,
    FitMethod,
    has_descended,
    has_stayed,
)
from optax_expgd._methods.levenberg_marquardt.stepper import Stepper
from optax_expgd._numerics import blocks, trees
from optax_expgd._verification import findings, perturbation
from optax_expgd._verification.findings import Sign
from optax_expgd._verification.verdict import Stop

_CERTIFY = 1
_SMALL = 2**14  # Entries of a Jacobian.


class _Attempt(NamedTuple):
    stage: jax.Array
    stepper: Stepper[Gram]
    origin: jax.Array  # The start, or the point that has been perturbed.
    origin_cost: jax.Array
    no_saddle: jax.Array  # Whether it has been perturbed, or resumes a run that has descended.
    certain: jax.Array
    estimate: Estimate
    ended: jax.Array

    @property
    def is_off_saddles(self) -> jax.Array:
        norms = xp.sqrt(self.stepper.model.cost), xp.sqrt(self.origin_cost)
        return self.no_saddle | has_descended(*norms)


def _ask(problem: Problem, state: _Attempt) -> jax.Array:
    """The trial and the scale, as the rows of one array, which is the quickest to pass."""
    # On a mesh, JAX cannot stack a row that differs between lanes with one that does not.
    return xp.where((xp.arange(2) == 0)[:, None], state.stepper.trial, state.stepper.scale)


def _evaluate(function: Function, query: jax.Array) -> Products | jax.Array:
    """A small Jacobian is left for the method to multiply, which in NumPy needs no compiling."""
    stack = function.objective.linearize(function.layout.unpack((query[0],)), query[1])
    return stack if xla.at_most(stack.size, _SMALL) else Products.of(stack)


class OrdinaryFit(FitMethod, Method[None, _Attempt, Ending]):
    @functools.cached_property
    def stages(self) -> tuple[Stage[_Attempt], ...]:
        return Stage(self._step, Evaluation(_ask, _evaluate)), Stage(self._certify)

    def is_plain(self, problem: Problem) -> bool:
        assert problem.objective.jacobian is not None
        few = blocks.real_size(problem.x0) <= residuals.UNROLLED
        return few and xla.fits_one_kernel(problem.objective.jacobian.program.jaxpr)

    def begin(self, problem: Problem, start: None) -> tuple[_Attempt, int]:
        (x,), no = problem.x0, xp.zeros((), bool)
        first, descended = xp.full((), damping.FIRST, x.dtype), no
        if (earlier := problem.resumption) is not None:
            first = xp.where(earlier.by_sqp | xp.isnan(earlier.damping), first, earlier.damping)
            descended = no | earlier.descended
        s = stepper.start(gram.unknown(x), interface.first_sizes(x), xp.zeros_like(x), first)
        stage = xp.full((), STEP, xp.int32)
        return _Attempt(stage, s, x, s.model.cost, descended, no, Estimate.unknown(x), no), -1

    def _step(self, problem: Problem, state: _Attempt, answer: Products | jax.Array) -> _Attempt:
        old, box = state.stepper, problem.sides
        sums = answer if isinstance(answer, Products) else Products.of(answer)
        new = xla.once(gram.of(sums, old.trial, old.scale, self.eps))
        s = xla.once(stepper.observe(old, new, box, self.eps))
        s = stepper.propose(s, box, self.layout, self.eps)
        # A trial that is not finite is simply rejected. But the careful method is needed on such a
        # bound, and where the cost is lower though the Jacobian is not finite.
        descending = s.descending & ~s.inside & (new.finite | ~(new.cost < s.model.cost))
        if problem.tol is not None:
            descending &= ~(s.grad_norm(box) <= problem.tol)
        return state._replace(
            stage=xp.where(descending, xp.int32(STEP), _CERTIFY),
            stepper=s,
            origin_cost=xp.where(old.model.finite, state.origin_cost, new.cost),
        )

    def _certify(self, problem: Problem, state: _Attempt, _: None) -> _Attempt:
        """Ends the attempt. But if the cost or some variable has hardly changed, this may be a
        saddle, which the Jacobian cannot show. The run then first sets out from a perturbed point.
        """
        s, model, box = state.stepper, state.stepper.model, problem.sides
        certain, estimate = certificate.certify(
            model, s.largest, s.scale, box, problem.absolute_sigma, self.eps
        )
        stayed = ~state.no_saddle & has_stayed(model.x, state.origin, estimate.inverse)
        settled = (
            state.is_off_saddles & ~stayed | estimate.exact | problem.meets_tol(s.grad_norm(box))
        )
        again = certain & ~settled
        short = PERTURBATION * xp.minimum(s.size, model.jac_scale * xp.sqrt(2 * model.cost))
        short = short if box is None else xp.where(box.holds(model.x, model.grad), 0, short)
        (trial,) = self.layout.round((perturbation.nearby(model.x, short, box),))
        first = trees.where(again, damping.start(damping.FIRST, trial.dtype), s.damping)
        return _Attempt(
            stage=xp.full_like(state.stage, STEP),
            stepper=s._replace(trial=trial, damping=first, fresh=again),
            origin=xp.where(again, model.x, state.origin),
            origin_cost=xp.where(again, model.cost, state.origin_cost),
            no_saddle=state.no_saddle | again,
            certain=certain,
            estimate=estimate,
            ended=~again,
        )

    def judge(self, problem: Problem, state: _Attempt, nit: jax.Array) -> Standing:
        norm = state.stepper.grad_norm(problem.sides)
        return Standing(False, state.ended & problem.meets_tol(norm), state.ended, norm)

    def finish(self, problem: Problem, state: _Attempt, stop: jax.Array) -> Outcome[Ending]:
        s, model = state.stepper, state.stepper.model
        worse = model.cost > state.origin_cost + damping.cost_error(model, self.eps)
        certain = state.ended & state.certain
        accepted = certain & ((stop == Stop.ENDED) | (stop == Stop.TOLERANCE))
        cut_short = (stop == Stop.MAX_STEPS) & gram.is_in_range(model.cost)
        resumption = Resumption(s.damping.value, state.is_off_saddles, xp.zeros_like(worse))
        return Outcome(
            x=(xp.where(worse, state.origin, model.x),),
            value=model.cost.astype(self.dtype),
            grad_norm=s.grad_norm(problem.sides),
            stop=xp.where(worse | ~(accepted | cut_short), xp.int32(Stop.IN_DOUBT), stop),
            signs=findings.gather((~certain, Sign.UNEXAMINED)),
            end=Ending(
                Trail(s.largest, state.origin_cost, resumption, xp.zeros_like(model.cost)),
                state.estimate,
                xp.zeros_like(model.x, bool),
            ),
        )
