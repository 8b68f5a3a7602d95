"""Which methods a problem gets."""

import jax

from optax_expgd._covariance import sandwich
from optax_expgd._covariance.sandwich import Weighed
from optax_expgd._inputs import cache
from optax_expgd._loop.method import Evaluation, Outcome, Relay, Stage, Successor
from optax_expgd._loop.problem import Function, Problem
from optax_expgd._methods.endings import Ending
from optax_expgd._methods.inside import Inside
from optax_expgd._methods.levenberg_marquardt.careful import CarefulFit
from optax_expgd._methods.levenberg_marquardt.ordinary import OrdinaryFit
from optax_expgd._methods.probing import LongProbe
from optax_expgd._methods.quasi_newton.method import QuasiNewton
from optax_expgd._methods.sqp.method import SQP
from optax_expgd._numerics.box import Box
from optax_expgd._verification.verdict import Stop


def _to_weigh(
    problem: Problem, outcome: Outcome[Ending]
) -> tuple[jax.Array, jax.Array, Box | None]:
    assert outcome.end.estimate is not None
    return outcome.x[0], outcome.end.estimate.inverse.unit, problem.sides


def _with_sandwich(problem: Problem, outcome: Outcome[Ending], points: Weighed) -> Outcome[Ending]:
    assert outcome.end.estimate is not None
    estimate, signs = sandwich.estimate(outcome.end.estimate, points)
    return outcome._replace(
        signs=outcome.signs | signs, end=outcome.end._replace(estimate=estimate)
    )


def _sqp(function: Function) -> SQP:
    return SQP(
        function.precision, function.objective.dtype, function.objective.jacobian is not None
    )


def for_residuals(
    function: Function, loss: str = "linear", only_sqp: bool = False
) -> Relay[Ending]:
    """`only_sqp` says that no run could stay strictly inside the constraints."""
    settings = function.layout.anonymous(), function.objective.dtype
    ordinary, careful, closing = OrdinaryFit(*settings), CarefulFit(*settings), None
    if loss != "linear":
        closing = Stage(
            _with_sandwich, Evaluation(_to_weigh, cache.partial(sandwich.weigh, loss=loss))
        )
    if function.objective.constraints is None:
        return Relay(ordinary, (Successor(Stop.IN_DOUBT, careful),), LongProbe(), closing)
    if only_sqp:
        return Relay(_sqp(function), (), LongProbe(), closing)
    others = Successor(Stop.IN_DOUBT, Inside(careful)), Successor(Stop.INTERRUPTED, _sqp(function))
    return Relay(Inside(ordinary), others, LongProbe(), closing)


def for_constrained_function(function: Function, only_sqp: bool) -> Relay[Ending]:
    if only_sqp:
        return Relay(_sqp(function), (), LongProbe())
    return Relay(
        Inside(QuasiNewton.of(function)),
        (Successor(Stop.INTERRUPTED, _sqp(function)),),
        LongProbe(),
    )
