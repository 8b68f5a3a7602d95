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
    absolute_sigma = checks.flag("absolute_sigma", absolute_sigma)
    label = "least_squares" if check_progress(progress) else None

    problem = Problem(traced, x, None, limits, tol, max_steps)
    solve = cache.partial(_solve, absolute_sigma=absolute_sigma, label=label)
    found, (stderr, covariance, reasons), normal, plain = cache.call(solve, problem)
    # The rare cases are most of the code, so outside `jit` they are compiled only when met.
    if traced.jacobian is not None and (checks.is_traced(plain) or not plain):
        complete = cache.partial(_complete, absolute_sigma=absolute_sigma)
        found, (stderr, covariance, reasons) = cache.call(complete, problem, found, normal)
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

    @property
    def doubtful(self) -> jax.Array:
        """Whether the Gauss-Newton steps have ended with no verdict."""
        # A Jacobian that overflows is no reason to give up a finite cost.
        overflowed = (self.status == Status.NONFINITE) & jnp.isfinite(self.cost)
        return (self.status == Status.STALLED) & ~self.stationary | overflowed


def _expbfgs(problem: Problem) -> ExpBFGSDriver:
    return ExpBFGSDriver(max(1, default_memory(problem.x0)))


def _by_expbfgs(solved: Solved) -> _Found:
    return _Found.of(solved, introspection.finding(solved.outcome.opt_state))


def _solve(problem: Problem, absolute_sigma: bool, label: str | None) -> tuple[Any, ...]:
    """The solution, its errors, JᵀJ with its scale, and whether `_complete` has nothing to do."""
    problem = jax.lax.stop_gradient(problem).entered()
    if problem.objective.jacobian is None:
        found = _by_expbfgs(lanes.solve(_expbfgs(problem), problem, label))
        return found, errors.without_curvature(found.x), None, True
    solved = lanes.solve(LevenbergMarquardt(), problem, label)
    stationary, normal = solved.outcome.stationary, solved.outcome.opt_state
    found = _Found.of(solved, jnp.where(stationary, Finding.MINIMUM, Finding.UNTESTED))
    inverse, accurate = _from_normal_matrix(problem, found, *normal)
    values = _residuals(problem, found)
    plain = ~found.doubtful & accurate & (absolute_sigma | jnp.all(values != 0))
    return (
        found,
        _report(problem, found, inverse, None if absolute_sigma else values.size),
        normal,
        plain,
    )


def _complete(
    problem: Problem, first: _Found, normal: Any, absolute_sigma: bool
) -> tuple[_Found, Any]:
    """Finishes a doubtful run, factorizes a Jacobian that needs it, and counts missing points."""
    problem, doubtful = jax.lax.stop_gradient(problem).entered(), first.doubtful

    def finish(rest: Problem) -> _Found:
        return _by_expbfgs(Loop(_expbfgs(rest)).solve(rest))

    steps = jnp.where(doubtful, problem.max_steps - first.nit, 0)
    found = lanes.only_where(doubtful, finish, problem._replace(x0=first.x, max_steps=steps), first)
    found = found._replace(nit=found.nit + jnp.where(doubtful, first.nit, 0))

    problem = problem._replace(x0=found.x)
    inverse, accurate = _from_normal_matrix(problem, found, *normal)
    needed = (found.status == Status.CONVERGED) & (doubtful | ~accurate)
    inverse = lanes.only_where(needed, _factorize, problem, inverse)
    if absolute_sigma:
        return found, _report(problem, found, inverse, None)
    values = _residuals(problem, found)
    missing = lanes.only_where(jnp.any(values == 0), _count_missing, problem, jnp.int32(0))
    return found, _report(problem, found, inverse, values.size - missing)


def _residuals(problem: Problem, found: _Found) -> jax.Array:
    return residuals.ravel(problem.objective.value_and_aux(found.x)[1][0])


def _report(problem: Problem, found: _Found, inverse: errors.Inverse, points: Any) -> Any:
    """The errors, with the variance estimated from so many points, or known to be 1."""
    overall, variance = jnp.where(found.status == Status.CONVERGED, Reason.NONE, Reason.FAILED), 1
    if points is not None:
        freedom = points - inverse.rank
        variance = 2 * found.cost / freedom
        overall = jnp.where(
            (overall == Reason.NONE) & (freedom <= 0), Reason.NO_DEGREES_OF_FREEDOM, overall
        )
    return errors.report(
        inverse, variance, errors.constraints(problem.box, found.x), overall, found.x
    )


def _from_normal_matrix(
    problem: Problem, found: _Found, normal: jax.Array, scale: jax.Array
) -> tuple[errors.Inverse, jax.Array]:
    free = errors.constraints(problem.box, found.x) == Reason.NONE
    inverse, accurate = errors.from_normal_matrix(normal, scale, free)
    lengths = jnp.sqrt(jacobian.diagonal(normal)) / scale
    return inverse, accurate & jnp.all(_has_effect(lengths, found.x) | ~free)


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
