"""Fitting residuals, with error bars."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import numpy as np

from optax_expgd import _formats
from optax_expgd._inputs import broadcast, cache, checks, losses, read_bounds, residuals, start
from optax_expgd._jax import mesh
from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._solver import fit, message
from optax_expgd._solver.constrained import read as read_constraints
from optax_expgd._solver.constrained import solve as constrained
from optax_expgd._solver.constrained.results import is_constrained
from optax_expgd._solver.fit import Fit
from optax_expgd._solver.run import forms
from optax_expgd._solver.run.driver import Problem
from optax_expgd._solver.run.expbfgs_driver import ExpBFGSDriver
from optax_expgd._solver.run.ordinary_fit import OrdinaryFit
from optax_expgd._solver.run.progress import check_progress
from optax_expgd._solver.solution import derivatives, errors, points
from optax_expgd._solver.solution.errors import Reason
from optax_expgd._verification.findings import Finding


@trees.allowing_underflow
def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    absolute_sigma: bool = False,
    loss: str = "linear",
    f_scale: chex.Numeric = 1.0,
    tol: chex.Numeric | None = None,
    max_steps: int | jax.Array = 10_000,
    has_aux: bool = False,
    progress: bool = False,
    constraints: Any = (),
) -> Fit:
    """Minimizes a sum of squared residuals, and finds the errors of the solution.

    The method is Levenberg and Marquardt's, with no settings and independent of units. Success
    means a minimum: each value is within half its error of it, or for an exact fit right to
    rounding. Where the precision cannot give that, the fit fails and `message` gives the cure. If
    the Jacobian has over 1,000 columns or 2^27 entries, `expbfgs` takes the run, and there is no
    covariance. For many datasets use `jax.vmap`.

    `x`, `cost`, `residuals` and `aux` have derivatives, as in `minimize`. The errors have none.

    Args:
        fun: A function `fun(x, *args)` that returns the residuals: an array or any pytree, real or
            complex. Divide each by its standard deviation, if you know that. To leave a point
            out, set its residual to 0 with `jnp.where`, or give it a weight of 0.
        x0: The start, as in `minimize`. Or an earlier `Fit` or `Result`, to go on from its `x`.
        args: Further arguments of `fun`, as in `minimize`.
        bounds: As in `minimize`. Equal bounds fix a variable.
        absolute_sigma: Whether the residuals have a standard deviation of 1. If not, it is
            estimated from their scatter, as in `scipy.optimize.curve_fit`.
        loss: "linear", or to resist outliers "huber", "soft_l1", "cauchy" or "arctan", as SciPy
            defines them. The errors then come from the sandwich formula, which needs no noise
            level and so takes no notice of `absolute_sigma`.
        f_scale: The size of residual at which a robust loss sets in: best two or three times the
            noise. If it is far less, the errors are NaN and `message` gives a better one.
        tol: Succeed once the 2-norm of the cost's (projected) gradient is at most this. By default
            the run goes on until it has confirmed a minimum.
        max_steps: The most steps to take. Each evaluates the residuals and their Jacobian once.
        has_aux: Whether `fun` returns a pair (residuals, aux).
        progress: Whether to show a tqdm bar.
        constraints: As in `minimize`. The errors are then those along the active constraints.

    Returns:
        A `Fit`. Check its `success`, or print it.

    Examples:
        >>> import jax.numpy as jnp
        >>> from optax_expgd import least_squares
        >>> t, y = jnp.arange(5.0), jnp.array([4.1, 2.4, 1.5, 0.8, 0.6])
        >>> fit = least_squares(lambda p: p["a"] * jnp.exp(-p["k"] * t) - y, {"a": 1, "k": 1})
        >>> print(fit.success, f"{fit.x['k']:.3f} ± {fit.stderr['k']:.3f}")
        True 0.515 ± 0.016
    """
    x, frame = start.split("x0", fit.point("x0", x0))
    tol, max_steps = checks.stopping(tol, max_steps)
    limits = read_bounds.common(bounds, x, "x0")
    given = read_constraints.read(constraints, x)
    axes = read_constraints.varying_axes(given, x, frame)
    x = mesh.vary(x, axes | mesh.varying_axes((limits, tol, max_steps)))
    traced, x = residuals.trace(fun, x, frame, args, has_aux, loss, losses.read(loss, f_scale))
    broadcast.check(traced.function, x, has_residuals=True)
    absolute_sigma = checks.flag("absolute_sigma", absolute_sigma) and loss == "linear"
    label = "least_squares" if check_progress(progress) else None

    same_method = isinstance(x0, Fit) and is_constrained(x0) == bool(given)
    codes = x0.reasons if same_method else None
    problem = Problem(traced, x, None, limits, tol, max_steps, absolute_sigma, resumption=codes)
    if given:
        rows = read_constraints.trace(given, x, frame)
        found: Fit = constrained.least_squares(problem, rows, loss, label)
    else:
        found = _unconstrained(problem, loss, label)
    outputs = forms.aux(traced, found.x)
    values, aux = outputs if loss == "linear" else outputs[1]
    if [leaf.shape for leaf in jax.tree.leaves(values)] == [()]:
        checks.warn(
            "`fun` returns a scalar, which `least_squares` will square. For a loss, use "
            "`minimize`. If it is the only residual, return it as an array of shape (1,)."
        )
    x, stderr = frame.fill(found.x), frame.fill(found.stderr)
    found = found._replace(x=x, residuals=values, stderr=stderr, aux=aux)
    if not checks.is_traced(found) and _is_suspect(found):
        message.warn(found, args, traced)
    return found


def _unconstrained(problem: Problem, loss: str, label: str | None) -> Fit:
    """The fit with its derivatives, but without what `fun` returns."""
    traced, limits = problem.objective, problem.box
    key = traced.rules(2, problem.x0) if traced.jacobian is None else ()
    solve = cache.partial(_solve, loss=loss, label=label)
    found, trust = forms.run(solve, traced, problem, key=key)
    x, cost = derivatives.attach(traced, limits, found.x, found.cost, trust)
    stderr, covariance = derivatives.without(
        errors.NO_DERIVATIVE, (found.stderr, found.covariance), (traced, limits)
    )
    return found._replace(x=x, cost=cost, stderr=stderr, covariance=covariance)


def _is_suspect(found: Fit) -> bool:
    finding = _formats.details(found).finding
    idle = np.any(np.asarray(found.reasons) == Reason.NO_EFFECT)
    return message.is_suspect(
        found.success, found.cost, found.grad_norm, idle and finding == Finding.MINIMUM
    )


def _solve(
    form: forms.Form, problem: Problem, loss: str, label: str | None
) -> tuple[Fit, derivatives.Trust]:
    """All of the fit but what `fun` returns."""
    layout, dtype, robust = Layout.of(problem.x0), problem.objective.dtype, loss != "linear"
    if problem.objective.jacobian is None:
        driver = ExpBFGSDriver.of(layout, dtype)
        outcome = form.solve(driver, problem := problem.in_blocks(layout), label)
        outcome = form.get(outcome._replace(opt_state=None))
        x, present = layout.unpack(outcome.x), points.count(form, problem, outcome.x, robust)
        present = xp.where(xp.isfinite(outcome.value), present, 0)
        stderr, covariance, reasons = errors.without_curvature(x)
    else:
        problem = problem.in_blocks(layout := layout.flat())
        outcome = form.solve(OrdinaryFit(layout.anonymous(), dtype, loss), problem, label)
        found = points.recounted(form, problem, outcome.x, outcome.opt_state, robust)
        x, present, verdict = layout.unpack(outcome.x), found.points, outcome.verdict
        overall = errors.of_fit(found, verdict, problem.absolute_sigma, loss)
        with jax.named_scope("standard_errors"):
            stderr, covariance, reasons = errors.report(found, problem, outcome.x[0], overall)
        reasons = outcome.with_resumption(reasons)
    verdict, missing = outcome.verdict, points.missing_among(problem, present)
    details = _formats.Details(verdict.finding, missing, robust, problem.absolute_sigma)
    solved = Fit(
        x=x,
        cost=outcome.value,
        residuals=None,
        stderr=stderr,
        covariance=covariance,
        grad_norm=outcome.grad_norm,
        aux=None,
        nit=outcome.nit,
        success=verdict.success,
        status=verdict.status,
        finding=details.pack(),
        reasons=reasons,
    )
    return solved, derivatives.Trust.of(verdict)
