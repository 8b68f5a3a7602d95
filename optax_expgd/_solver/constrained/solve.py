"""What `minimize`, `least_squares` and `uncertainty` do when they have constraints."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_expgd import _formats
from optax_expgd._inputs import cache, checks, read_bounds
from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import box, trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._solver.constrained import covariance, derivatives, results
from optax_expgd._solver.constrained.derivatives import Standing, System
from optax_expgd._solver.constrained.descent import Descent
from optax_expgd._solver.constrained.driver import SQP, row_limits
from optax_expgd._solver.constrained.point import Constrained
from optax_expgd._solver.constrained.read import Constraints
from optax_expgd._solver.constrained.results import (
    ConstrainedFit,
    ConstrainedResult,
    ConstrainedUncertainty,
)
from optax_expgd._solver.fit import Claim
from optax_expgd._solver.message import Status
from optax_expgd._solver.run import forms, lanes
from optax_expgd._solver.run.driver import Outcome, Problem
from optax_expgd._solver.solution import errors, points, sandwich
from optax_expgd._solver.solution.derivatives import no_second_derivative, without
from optax_expgd._verification.findings import Finding


def minimize(problem: Problem, constraints: Constraints, label: str | None) -> ConstrainedResult:
    return _solve(cache.partial(_minimize, label=label), "fun", problem, constraints)


def least_squares(
    problem: Problem, constraints: Constraints, loss: str, label: str | None
) -> ConstrainedFit:
    if problem.objective.jacobian is None:
        raise ValueError(
            "With `constraints`, the Jacobian of `fun` must be formed, and it is too large for "
            "that. Pass the sum of squares to `minimize`."
        )
    fit = _solve(cache.partial(_fit, loss=loss, label=label), "cost", problem, constraints)
    return _with_fixed_errors(fit, (problem, constraints))


def uncertainty(problem: Problem, constraints: Constraints, claim: Claim) -> ConstrainedUncertainty:
    problem = _posed(problem, constraints)
    objective, x = problem.objective, problem.x0
    if error := objective.without_hessian(x) or objective.constraints.without_hessian(x):
        cause = f"a constraint or {no_second_derivative(error)}"
        checks.warn(f"The errors are NaN, since {cause}", RuntimeWarning)
    run = cache.partial(covariance.of_likelihood, unknown=error is not None)
    key = objective.rules(2, x)
    stderr, matrix, reasons, root = forms.run(run, objective, problem, claim, key=key)
    found = ConstrainedUncertainty._make((stderr, matrix, x, reasons, root))
    return _with_fixed_errors(found, problem)


def _with_fixed_errors(found: Any, inputs: Any) -> Any:
    fields = {name: getattr(found, name) for name in ["stderr", "covariance", "root"]}
    return found._replace(**without(errors.NO_DERIVATIVE, fields, inputs))


def _posed(problem: Problem, constraints: Constraints) -> Problem:
    """With the constraints in its objective, their limits for `earlier`, and a box in any case."""
    objective = Constrained.of(problem.objective, constraints.function)
    bounds = problem.box or read_bounds.common((None, None), problem.x0, "x0")
    return problem._replace(objective=objective, earlier=constraints.limits, box=bounds)


@trees.mixing_dtypes
def _solve(fun: Any, value: str, problem: Problem, constraints: Constraints) -> Any:
    """The result of `fun`, with its derivatives. `value` names its field for the least value."""
    problem = _posed(problem, constraints)
    objective, layout = problem.objective, Layout.of(problem.x0).flat()
    key = objective.rules(2, problem.x0)
    found, standing, vector = forms.run(fun, objective, problem, key=key)
    if checks.is_traced(objective, problem.box, problem.earlier):
        system = System(objective, row_limits(problem.in_blocks(layout)), layout, standing, vector)
        system = system._replace(x=derivatives.solution(system))
        x, multipliers = system.parts(system.x)
        least = derivatives.least_value(system, getattr(found, value))
        multipliers = multipliers + jnp.where(standing.solved, 0, jnp.nan)
        found = found._replace(x=layout.unpack((x,)), multipliers=multipliers, **{value: least})
    return found._replace(multipliers=constraints.unpack(found.multipliers))


def _descend(form: forms.Form, problem: Problem, label: str | None) -> tuple[Problem, Outcome]:
    problem = problem.in_blocks(layout := Layout.of(problem.x0).flat())
    objective = problem.objective
    apart = lanes.may_run_apart(objective.constraints.gradient.program)
    driver = SQP(objective.precision(layout), objective.jacobian is not None, apart)
    return problem, form.solve(driver, problem, label)


def _violation(d: Descent) -> tuple[jax.Array, jax.Array]:
    """The largest; and the index of the constraint that is broken, or worst beside its span."""
    finite = xp.isfinite(d.point.constraints) & xp.all(xp.isfinite(d.point.jacobian), 1)
    broken = ~box.ordered(*d.limits)[: len(finite)] | ~finite & xp.isfinite(d.point.value)
    shares = xp.where(broken, xp.inf, xp.where(d.violated & finite, d.violations / d.spans, -1))
    worst = xp.where(xp.max(shares) >= 0, xp.argmax(shares), results.NONE)
    return xp.max(xp.where(broken, xp.nan, d.violations)), xp.int32(worst)


def _shared(problem: Problem, outcome: Outcome) -> tuple[dict[str, Any], Standing, jax.Array]:
    """The fields that both results have; and what their derivatives need."""
    end, verdict = outcome.opt_state, outcome.verdict
    d, multipliers = end.descent, end.multipliers
    nearer_upper = d.limits.upper - d.point.rows < d.point.rows - d.limits.lower
    solved = verdict.has_derivative & (verdict.status != Status.MAX_STEPS)
    standing = Standing(
        strong=end.strong,
        at_upper=xp.where(multipliers != 0, multipliers < 0, nearer_upper),
        redundant=end.redundant | ~solved,  # Then no limit has a derivative, active or not.
        size=d.scales.size,
        solved=solved,
        regular=end.regular,
    )
    infeasible = (verdict.status == Status.STALLED) & (verdict.finding == Finding.INFEASIBLE)
    violation, worst = _violation(d)
    fields = {
        "x": problem.point(outcome.x),
        "grad_norm": outcome.grad_norm,
        "aux": None,
        "nit": outcome.nit,
        "success": verdict.success,
        "status": xp.where(infeasible, xp.int32(Status.INFEASIBLE), verdict.status),
        "multipliers": xp.where(standing.solved, multipliers, xp.nan),
        "violation": violation,
        "worst": worst,
    }
    return fields, standing, xp.concatenate([d.point.x, multipliers])


def _minimize(form: forms.Form, problem: Problem, label: str | None) -> Any:
    problem, outcome = _descend(form, problem, label)
    fields, *solution = _shared(problem, outcome)
    reached = xp.where(outcome.verdict.success, outcome.grad_norm, 0)
    fields.update(
        fun=xp.asarray(outcome.value, problem.objective.dtype),
        tol=xp.asarray(reached if problem.tol is None else problem.tol, outcome.grad_norm.dtype),
        opt_state=None,
        last_x=fields["x"],
        start_scale=xp.zeros_like(outcome.grad_norm),
        finding=outcome.with_resumption(outcome.verdict.finding),
    )
    return ConstrainedResult(**fields), *solution


def _fit(form: forms.Form, problem: Problem, loss: str, label: str | None) -> Any:
    problem, outcome = _descend(form, problem, label)
    d = outcome.opt_state.descent
    found = covariance.of_fit(outcome.opt_state, problem.absolute_sigma)
    if loss != "linear":
        stage: Any = sandwich.stage(loss)
        robust = outcome._replace(opt_state=found)
        answer = form.get(form.bind(stage.evaluate, problem)(stage.ask(problem, robust)))
        robust = stage.advance(problem, robust, answer)
        found, outcome = robust.opt_state, outcome._replace(verdict=robust.verdict)

    found = points.recounted(form, problem, outcome.x, found, loss != "linear")
    verdict, (fields, *solution) = outcome.verdict, _shared(problem, outcome)
    overall = errors.of_fit(found, verdict, problem.absolute_sigma, loss)
    stderr, matrix, reasons, root = covariance.report(found, problem, d.point.x, overall)
    missing = points.missing_among(problem, found.points)
    details = _formats.Details(verdict.finding, missing, loss != "linear", problem.absolute_sigma)
    equalities = xp.sum((d.limits.lower == d.limits.upper) & d.active, dtype=xp.int32)
    fields.update(
        cost=xp.asarray(outcome.value, problem.objective.dtype),
        residuals=None,
        stderr=stderr,
        covariance=matrix,
        finding=details.pack(),
        reasons=outcome.with_resumption(reasons),
        root=root,
        fitted=xp.sum(found.independent, dtype=xp.int32),
        adjustable=xp.int32(len(d.reach) - equalities),
    )
    return ConstrainedFit(**fields), *solution
