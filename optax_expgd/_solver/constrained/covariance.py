"""Standard errors along the active constraints: those of a model with the constraints built in."""

from typing import Any

import jax

from optax_expgd._jax.arrays import first_that_applies, xp
from optax_expgd._numerics import blocks
from optax_expgd._numerics.blocks import Layout, times
from optax_expgd._solver.constrained import acceptance, descent, examine, planning, point, tangent
from optax_expgd._solver.constrained.descent import Descent
from optax_expgd._solver.constrained.driver import row_limits
from optax_expgd._solver.constrained.tangent import Tangent
from optax_expgd._solver.constrained.verification import Ending
from optax_expgd._solver.fit import Claim
from optax_expgd._solver.run import forms
from optax_expgd._solver.run.driver import Problem
from optax_expgd._solver.solution import errors
from optax_expgd._solver.solution.errors import Reason
from optax_expgd._solver.solution.examination import Examination
from optax_expgd._verification.findings import Finding
from optax_expgd._verification.thresholds import STANDARD_ERRORS, TYPICAL_ROUNDING


def _examination(d: Descent, axes: Tangent, finding: Any, blamed: Any, noise: Any) -> Examination:
    return Examination(
        finding=finding,
        step=None,
        error=(noise * axes.unit,),
        blamed=(blamed,),
        conclusive=None,
        root=axes.root / axes.unit[:, None],
        undetermined=axes.undetermined(d.eps),
        points=d.point.points,
        independent=axes.positive,
        on_bound=d.bounds.on(d.point.x),
        pinned=axes.pinned,
    )


def of_fit(end: Ending, absolute_sigma: Any) -> Examination:
    """As without constraints, the errors come from the Jacobian alone."""
    d, zeros = end.descent, xp.zeros_like(end.descent.point.hessian)
    at = d.point._replace(hessian=zeros, bending=zeros)
    axes = tangent.at(at, end.multipliers, d.active, d.scales.size, d.eps)
    degrees = xp.maximum(at.points - xp.sum(axes.positive, dtype=xp.int32), 1)
    noise = xp.where(absolute_sigma, 1, xp.sqrt(2 * at.value / degrees.astype(at.x.dtype)))
    return _examination(d, axes, end.finding, end.coarsest, noise)


def report(found: Examination, problem: Problem, x: jax.Array, overall: Any) -> tuple[Any, ...]:
    """As `errors.report`, and then a square root of the covariance."""
    stderr, covariance, reasons = errors.report(found, problem, x, overall)
    root = found.root
    if root.shape[1] != len(x):  # That of the sandwich has a column for each residual.
        root = xp.linalg.qr(xp.concatenate([root, xp.zeros_like(covariance)], 1).T)[1].T
    root = xp.where((reasons == Reason.NONE)[:, None], found.error[0][:, None] * root, 0)
    return stderr, covariance, reasons, root


def _stand_at(form: forms.Form, problem: Problem) -> Descent:
    """The point may come from anywhere, so a step from it finds the active rows and multipliers."""
    (x,), evaluate = problem.x0, form.bind(point.evaluate, problem)
    unknown = point.unknown(x, len(problem.earlier.lower), False)
    d = descent.begin(unknown, row_limits(problem), problem.objective.precision(problem.layout))
    d = planning.plan(acceptance.observe(d, form.get(evaluate(d.query))))[0]
    d = d._replace(step=d.step._replace(x=x))
    return d._replace(point=form.get(evaluate(d.query)), last=d.step)


@jax.named_scope("standard_errors")
def of_likelihood(form: forms.Form, problem: Problem, claim: Claim, unknown: bool) -> Any:
    """The `report` for a negative log-likelihood. Its curvature may be `unknown`."""
    problem = problem.in_blocks(Layout.of(problem.x0).flat())
    d = _stand_at(form, problem)
    m, at = examine.measure(d), d.point
    axes = tangent.at(at, m.multipliers, d.active, d.scales.size, d.eps)
    # Another solver may have left half the digits of a constraint.
    feasible = xp.all(d.violations <= d.eps**0.5 * times(xp.abs(at.jacobian), d.scales.size))
    feasible &= d.limits.is_valid() & xp.all(d.bounds.clip(at.x) == at.x) & ~d.last.restoring
    minimum = at.is_finite & feasible & (m.decrement <= STANDARD_ERRORS**2)
    success, recorded = form.get(claim)
    other = errors.is_other_problem(blocks.length((at.residual(m.multipliers),)), recorded)
    overall = first_that_applies(
        (unknown, Reason.NO_CURVATURE),
        (xp.logical_not(success), Reason.FAILED),
        (~minimum & other, Reason.OTHER_PROBLEM),
        (~minimum | xp.any(axes.descending), Reason.NO_MINIMUM),
        otherwise=Reason.NONE,
    )
    places = examine.last_places(m)
    imprecise = TYPICAL_ROUNDING**2 * xp.sum(places) > STANDARD_ERRORS**2
    finding = first_that_applies((imprecise, Finding.IMPRECISE), otherwise=Finding.MINIMUM)
    found = _examination(d, axes, finding, blocks.is_first(places == xp.max(places)), 1)
    return report(found, problem, at.x, overall)
