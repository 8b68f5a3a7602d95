"""Sends the long probe from a candidate that has a flat direction, whichever method found it."""

import dataclasses
from typing import Generic, TypeVar

import jax

from optax_expgd._examination.probe import walk
from optax_expgd._examination.probe.floor import Constrained, Terrain
from optax_expgd._examination.probe.walk import Probed
from optax_expgd._jax.arrays import xp
from optax_expgd._loop.method import Outcome
from optax_expgd._loop.problem import Problem
from optax_expgd._methods.endings import Ending, OptimizerEnding
from optax_expgd._numerics import blocks
from optax_expgd._numerics.blocks import Layout
from optax_expgd._optimizers import introspection
from optax_expgd._verification import findings
from optax_expgd._verification.findings import Finding, Sign
from optax_expgd._verification.verdict import Stop

_End = TypeVar("_End", Ending, OptimizerEnding)
_LEAST_PRODUCTS = 50  # With the Hessian. A longer run may take one for each of its steps.
_MOST_VARIABLES = 2**23  # The probe holds over 30 copies of them.


def _constrained(problem: Problem, end: Ending | OptimizerEnding) -> Constrained | None:
    if problem.limits is None:
        return None
    assert isinstance(end, Ending) and end.rows is not None
    rows = end.rows.active
    return Constrained.of(problem.limits, rows.multipliers, rows.strong, rows.at_upper)


def _history(problem: Problem, outcome: Outcome) -> tuple[jax.Array, jax.Array]:
    """The decrease of the value, and its noise. A fit needs neither: its rounding is known."""
    end, zero = outcome.end, xp.zeros((), problem.function.layout.dtype)
    if problem.objective.jacobian is not None:
        return zero, zero
    if isinstance(end, Ending):
        decrease, noise = end.trail.first_value - outcome.value, end.trail.noise
    else:
        decrease, noise = end.decrease, end.noise
    return xp.fmax(decrease, zero).astype(zero.dtype), noise.astype(zero.dtype)


def _noted(end: _End, found: Probed) -> _End:
    if isinstance(end, OptimizerEnding):
        when, finding = found.signs != 0, findings.decide(found.signs)
        state = introspection.with_finding(end.opt_state, when, finding, found.marks)
        return end._replace(opt_state=state, idle=end.idle & ~when)
    return end._replace(diverging=xp.where(found.refuted, found.marks[0], end.diverging))


@dataclasses.dataclass(frozen=True)
class LongProbe(Generic[_End]):
    def is_due(self, outcome: Outcome[_End]) -> jax.Array:
        """After a failure too, unless the table has a cause that comes before a drift."""
        signs, stop = outcome.signs, outcome.stop
        ended = (stop == Stop.ENDED) | (stop == Stop.ABOVE_TOLERANCE) | (stop == Stop.TOLERANCE)
        matters = findings.decide(signs | Sign.DRIFT.value) == Finding.DIVERGED
        return ended & matters & (findings.only(signs, findings.TO_PROBE) != 0)

    def run(self, problem: Problem, outcome: Outcome[_End]) -> Outcome[_End]:
        if problem.tol is not None and problem.objective.jacobian is None:
            return outcome  # The `tol` decides, and there are no errors to withhold.
        if blocks.real_size(x := outcome.x) > _MOST_VARIABLES:
            return outcome
        if problem.layout is None:
            problem = problem.in_blocks(Layout.of(x))
            x = problem.function.layout.pack(x)

        products = xp.maximum(problem.taken + outcome.steps, _LEAST_PRODUCTS)
        history = problem.entered().x0, *_history(problem, outcome), products
        terrain = Terrain(x, *history, problem.box, _constrained(problem, outcome.end))
        found = walk.probe(problem.function, terrain, self.is_due(outcome), outcome.signs)
        signs = outcome.signs | found.signs
        return outcome._replace(signs=signs, end=_noted(outcome.end, found))
