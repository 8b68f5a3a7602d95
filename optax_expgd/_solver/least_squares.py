"""Fitting residuals, with error bars."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import numpy as np

from optax_expgd._covariance import covariance, points
from optax_expgd._covariance.reasons import Reason
from optax_expgd._inputs import (
    broadcast,
    cache,
    checks,
    linearity,
    losses,
    read_bounds,
    read_constraints,
    residuals,
    start,
)
from optax_expgd._jax import mesh
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Tree
from optax_expgd._loop import forms
from optax_expgd._loop.forms import Form
from optax_expgd._loop.method import Outcome, Relay
from optax_expgd._loop.problem import Problem
from optax_expgd._loop.progress import check_progress
from optax_expgd._methods import relays
from optax_expgd._methods.endings import OptimizerEnding
from optax_expgd._methods.probing import LongProbe
from optax_expgd._methods.quasi_newton.method import QuasiNewton
from optax_expgd._numerics import trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._results import codes, fit, message
from optax_expgd._results.constrained import ConstrainedFit
from optax_expgd._results.fit import Fit
from optax_expgd._solver import doubts, posing, second_run
from optax_expgd._solver.doubts import Grounds
from optax_expgd._solver.posing import Support
from optax_expgd._solver.second_run import Answer
from optax_expgd._verification.findings import Finding
from optax_expgd._verification.verdict import Verdict


@trees.allowing_underflow
def least_squares(
    fun: Callable[..., Tree],
    x0: Tree,
    args: Tree = (),
    *,
    bounds: Tree = None,
    absolute_sigma: bool = False,
    loss: str = "linear",
    f_scale: chex.Numeric = 1.0,
    tol: chex.Numeric | None = None,
    max_steps: int | jax.Array = doubts.MAX_STEPS,
    has_aux: bool = False,
    progress: bool = False,
    constraints: object = (),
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
    constraints = read_constraints.reusable(constraints)
    options = _Options(
        bounds, absolute_sigma, loss, f_scale, tol, max_steps, has_aux, progress, constraints
    )
    attempt = functools.partial(_attempt, fun, args, options)
    return second_run.settle(attempt, x0, (args, bounds, f_scale, tol, max_steps))


class _Options(NamedTuple):
    bounds: Tree
    absolute_sigma: bool
    loss: str
    f_scale: chex.Numeric
    tol: chex.Numeric | None
    max_steps: int | jax.Array
    has_aux: bool
    progress: bool
    constraints: object


def _attempt(fun: Callable[..., Tree], args: Tree, options: _Options, x0: Tree) -> Answer[Fit]:
    bounds, absolute_sigma, loss, f_scale, tol, max_steps, has_aux, progress, constraints = options
    x, frame = start.split("x0", fit.point("x0", x0))
    tol, max_steps = checks.stopping(tol, max_steps)
    f_scale = losses.read(loss, f_scale)
    posed = posing.pose(
        lambda x: residuals.trace(fun, x, frame, args, has_aux, loss, f_scale),
        x,
        frame,
        read_bounds.common(bounds, x, "x0"),
        read_constraints.read(constraints, x),
        mesh.varying_axes((tol, max_steps)),
    )
    traced, x = posed.problem.objective, posed.problem.x0
    broadcast.check(traced.function, x, has_residuals=True)
    residuals.check_scalar(traced, x, robust=loss != "linear")
    if traced.jacobian is None and posed.constraints is not None:
        raise ValueError(
            "With `constraints`, the Jacobian of `fun` must be formed, and it is too large for "
            "that. Pass the sum of squares to `minimize`."
        )
    resumed = isinstance(x0, Fit)
    problem = posed.problem._replace(
        x0=linearity.checked(traced, x),
        tol=tol,
        max_steps=max_steps,
        resumption=codes.resumption(x0.reasons, trees.scalar_dtype(x)) if resumed else None,
        absolute_sigma=checks.flag("absolute_sigma", absolute_sigma) and loss == "linear",
    )
    label = "least_squares" if check_progress(progress) else None
    if traced.jacobian is None:
        solve = cache.partial(_without_jacobian, robust=loss != "linear", label=label)
    else:
        solve = cache.partial(_solve, loss=loss, only_sqp=posed.only_sqp, label=label)
    needs_hessian = traced.jacobian is None or posed.constraints is not None
    key = traced.rules(2, x) if needs_hessian else ()
    found, support, grounds = forms.run(solve, traced, problem, key=key)

    x, cost, multipliers = posing.with_derivatives(posed, found.x, found.cost, support)
    errors = posing.without_derivatives(found, (traced, problem.box, problem.limits))
    found = found._replace(x=x, cost=cost, **errors, **multipliers)
    outputs = forms.aux(traced, found.x)
    values, aux = outputs if loss == "linear" else outputs[1]
    x, stderr = frame.fill(found.x), frame.fill(found.stderr)
    found = found._replace(x=x, residuals=values, stderr=stderr, aux=aux)

    def warn() -> None:
        if not checks.is_traced(found) and _is_suspect(found):
            message.warn(found.success, found.message, args, traced)

    return Answer(found, doubts.of(found, traced, grounds), warn)


def _is_suspect(found: Fit) -> bool:
    finding = codes.details(found.finding).finding
    idle = bool(np.any(np.asarray(found.reasons) == Reason.NO_EFFECT))
    return message.is_suspect(
        found.success, found.cost, found.grad_norm, idle and finding == Finding.MINIMUM
    )


def _fit(
    problem: Problem, outcome: Outcome, verdict: Verdict, present: jax.Array, robust: bool
) -> Fit:
    """One with no errors, and without what `fun` returns. `present` counts its points."""
    x, missing = problem.function.layout.unpack(outcome.x), points.missing_among(problem, present)
    return Fit(
        x=x,
        cost=outcome.value,
        residuals=None,
        stderr=jax.tree.map(lambda leaf: (leaf * xp.nan).astype(leaf.dtype), x),
        covariance=None,
        grad_norm=outcome.grad_norm,
        aux=None,
        nit=xp.int32(outcome.steps),
        success=verdict.success,
        status=verdict.status,
        finding=codes.Details(verdict.finding, missing, robust, problem.absolute_sigma).pack(),
        reasons=xp.full((), Reason.NO_CURVATURE, xp.int32),
    )


_Found = tuple[Fit, Support, Grounds]


def _without_jacobian(form: Form, problem: Problem, robust: bool, label: str | None) -> _Found:
    problem = problem.in_blocks(Layout.of(problem.x0))
    relay: Relay[OptimizerEnding] = Relay(QuasiNewton.of(problem.function), (), LongProbe())
    ended: Outcome = form.solve(relay, problem, label=label)
    outcome, decrease = form.get((ended._replace(end=None), ended.end.decrease))
    present = points.count(form, problem, outcome.x, robust)
    present, verdict = xp.where(xp.isfinite(outcome.value), present, 0), outcome.verdict()
    grounds = Grounds(decrease, xp.zeros_like(verdict.success))
    return _fit(problem, outcome, verdict, present, robust), Support.of(outcome, None), grounds


def _solve(form: Form, problem: Problem, loss: str, only_sqp: bool, label: str | None) -> _Found:
    problem, robust = problem.flat(), loss != "linear"
    outcome = form.solve(
        relays.for_residuals(problem.function, loss, only_sqp), problem, label=label
    )
    (x,), (trail, estimate, diverging, rows), verdict = outcome.x, outcome.end, outcome.verdict()
    assert estimate is not None
    estimate = points.recounted(form, problem, outcome.x, estimate, robust)
    refusal = estimate.refusal(verdict, problem.absolute_sigma)
    inverse = estimate.inverse.with_diverging(verdict.finding, diverging)
    errors = covariance.of(inverse, x, problem.sides, verdict.finding, refusal)
    found = _fit(problem, outcome, verdict, estimate.points, robust)._replace(
        stderr=problem.function.layout.unpack((errors.stderr,)),
        covariance=errors.dense(),
        reasons=codes.with_resumption(errors.reasons, verdict.stop, trail.resumption),
    )
    if rows is not None:
        adjustable = xp.int32(len(x) - rows.equalities)
        fitted = xp.where(verdict.finding == Finding.UNTESTED, adjustable, estimate.fitted)
        more = None, rows.violation, rows.worst, errors.square_root(), fitted, adjustable
        found = ConstrainedFit._make((*found, *more))
    eps = problem.function.precision.coarse
    coarse = xp.any((errors.stderr > 0) & (errors.stderr <= eps * abs(x)))
    # The errors of an exact fit are that fine as a matter of course.
    coarse &= ~estimate.exact | (outcome.value > eps * trail.first_value)
    return found, Support.of(outcome, rows), Grounds(trail.first_value - outcome.value, coarse)
