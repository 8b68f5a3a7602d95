"""Fitting residuals, with error bars."""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from optax_expgd._inputs import cache, checks, read_bounds, residuals, start
from optax_expgd._jax import mesh
from optax_expgd._numerics import blocks, jacobian
from optax_expgd._numerics.blocks import Layout
from optax_expgd._optimizers import introspection
from optax_expgd._optimizers.expbfgs.minimum import Finding
from optax_expgd._solver import derivatives, errors, fit, lanes
from optax_expgd._solver.driver import Problem
from optax_expgd._solver.errors import Reason
from optax_expgd._solver.expbfgs_driver import ExpBFGSDriver, default_memory
from optax_expgd._solver.fit import Fit
from optax_expgd._solver.levenberg_marquardt import LevenbergMarquardt
from optax_expgd._solver.loop import Loop, Solved
from optax_expgd._solver.progress import check_progress
from optax_expgd._solver.result import Status


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    absolute_sigma: bool = False,
    tol: chex.Numeric | None = None,
    max_steps: int | jax.Array = 10_000,
    has_aux: bool = False,
    progress: bool = False,
) -> Fit:
    """Minimizes a sum of squared residuals, and finds the errors of the solution.

    The method is Levenberg and Marquardt's, with no settings and independent of units. Where its
    linear model cannot confirm a minimum, `expbfgs` finishes the run and gives the verdict. That
    also takes the whole run if the Jacobian has over 1,000 columns or 2^27 entries; there is then
    no covariance. For many datasets use `jax.vmap`.

    `x`, `cost`, `residuals` and `aux` have derivatives, as in `minimize`. The errors have none.

    Args:
        fun: A function `fun(x, *args)` that returns the residuals: an array or any pytree, real or
            complex. Divide each by its standard deviation, if you know that. A residual that is 0
            and depends on no variable counts as missing.
        x0: The start, as in `minimize`. Or an earlier `Fit` or `Result`, to go on from its `x`.
        args: Further arguments of `fun`, as in `minimize`.
        bounds: As in `minimize`. Equal bounds fix a variable.
        absolute_sigma: Whether the residuals have a standard deviation of 1. If not, it is
            estimated from their scatter, as in `scipy.optimize.curve_fit`.
        tol: Succeed once the 2-norm of the cost's (projected) gradient is at most this. By default
            the run goes on until it has confirmed a minimum.
        max_steps: The most steps to take. Each evaluates the residuals and their Jacobian once.
        has_aux: Whether `fun` returns a pair (residuals, aux).
        progress: Whether to show a tqdm bar.

    Returns:
        A `Fit`. Check its `success`, or print its `summary()`.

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
    x = mesh.vary(x, mesh.varying_axes((limits, tol, max_steps)))
    traced, x = residuals.trace(fun, x, frame, args, has_aux)
    solve = cache.partial(
        _solve,
        absolute_sigma=checks.flag("absolute_sigma", absolute_sigma),
        label="least_squares" if check_progress(progress) else None,
    )
    found, (stderr, covariance, reasons) = cache.call(
        solve, Problem(traced, x, None, limits, tol, max_steps)
    )
    success = found.status == Status.CONVERGED
    trust = derivatives.Trust(success | found.stationary, found.status == Status.MAX_STEPS)
    x, cost = derivatives.attach(traced, limits, found.x, found.cost, trust)
    stderr, covariance = derivatives.without(
        errors.NO_DERIVATIVE, (stderr, covariance), (traced, limits)
    )
    values, aux = derivatives.aux(traced, x)
    return Fit(
        x=frame.fill(x),
        cost=cost,
        residuals=values,
        stderr=frame.fill(stderr),
        covariance=covariance,
        grad_norm=found.grad_norm,
        aux=aux,
        nit=found.nit,
        success=success,
        status=found.status,
        finding=found.finding,
        reasons=reasons,
    )


class _Found(NamedTuple):
    x: chex.ArrayTree
    cost: jax.Array
    grad_norm: jax.Array
    stationary: jax.Array
    finding: jax.Array
    status: jax.Array
    nit: jax.Array

    @classmethod
    def of(cls, solved: Solved, finding: Any) -> "_Found":
        outcome, status, nit = solved
        return cls(
            outcome.x,
            outcome.value,
            outcome.grad_norm,
            outcome.stationary,
            jnp.int32(finding),
            status,
            nit,
        )


def _by_expbfgs(solved: Solved) -> _Found:
    return _Found.of(solved, introspection.finding(solved.outcome.opt_state))


def _solve(problem: Problem, absolute_sigma: bool, label: str | None) -> tuple[_Found, Any]:
    problem = jax.lax.stop_gradient(problem).entered()
    expbfgs = ExpBFGSDriver(max(1, default_memory(problem.x0)))
    if problem.objective.jacobian is None:
        found = _by_expbfgs(lanes.solve(expbfgs, problem, label))
        return found, errors.without_curvature(found.x)

    solved = lanes.solve(LevenbergMarquardt(), problem, label)
    first = _Found.of(
        solved, jnp.where(solved.outcome.stationary, Finding.MINIMUM, Finding.UNTESTED)
    )
    # A Jacobian that overflows is no reason to give up a finite cost.
    doubtful = (first.status == Status.STALLED) & ~first.stationary
    doubtful |= (first.status == Status.NONFINITE) & jnp.isfinite(first.cost)
    rest = problem._replace(
        x0=first.x, max_steps=jnp.where(doubtful, problem.max_steps - first.nit, 0)
    )
    found = lanes.only_where(
        doubtful, lambda rest: _by_expbfgs(Loop(expbfgs).solve(rest)), rest, first
    )
    found = found._replace(nit=found.nit + jnp.where(doubtful, first.nit, 0))
    return found, _errors(problem, found, *solved.outcome.opt_state, doubtful, absolute_sigma)


def _errors(
    problem: Problem,
    found: _Found,
    normal: jax.Array,
    scale: jax.Array,
    moved: jax.Array,
    absolute_sigma: bool,
) -> Any:
    """`normal` is JᵀJ in the variables x/scale, at the solution unless that has `moved` since."""
    problem, success = problem._replace(x0=found.x), found.status == Status.CONVERGED
    reasons = errors.constraints(problem.box, found.x)
    inverse, accurate = errors.from_normal_matrix(normal, scale, reasons == Reason.NONE)
    accurate &= ~moved & jnp.all(_has_effect(jnp.sqrt(jacobian.diagonal(normal)) / scale, found.x))
    inverse = lanes.only_where(success & ~accurate, _factorize, problem, inverse)
    overall = jnp.where(success, Reason.NONE, Reason.FAILED)
    if absolute_sigma:
        return errors.report(inverse, 1, reasons, overall, found.x)
    values = residuals.ravel(problem.objective.value_and_aux(found.x)[1][0])
    missing = lanes.only_where(jnp.any(values == 0), _count_missing, problem, jnp.int32(0))
    freedom = values.size - missing - inverse.rank
    overall = jnp.where(success & (freedom <= 0), Reason.NO_DEGREES_OF_FREEDOM, overall)
    return errors.report(inverse, 2 * found.cost / freedom, reasons, overall, found.x)


def _has_effect(lengths: jax.Array, x: chex.ArrayTree) -> jax.Array:
    """Whether each column of the Jacobian, of the given length, is more than rounding."""
    sizes = jnp.abs(Layout.of(x).flat().pack(x)[0])
    rounding = 4 * jnp.finfo(sizes.dtype).eps * blocks.length((lengths * sizes,))
    return lengths * jnp.maximum(sizes, 1) > rounding


def _factorize(problem: Problem) -> errors.Inverse:
    columns = problem.objective.linearize(problem.x0)[:-1]
    lengths = jax.vmap(lambda column: blocks.length((column,)))(columns)
    columns = jnp.where(_has_effect(lengths, problem.x0)[:, None], columns, 0)
    return errors.from_jacobian(columns, errors.constraints(problem.box, problem.x0) == Reason.NONE)


def _count_missing(problem: Problem) -> jax.Array:
    return jnp.sum(jnp.all(problem.objective.linearize(problem.x0) == 0, 0), dtype=jnp.int32)
