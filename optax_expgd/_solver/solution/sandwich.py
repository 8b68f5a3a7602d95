"""The errors of a fit with a robust loss, by the sandwich formula.

With ψ the derivative of the loss and Jᵢ a row of the Jacobian, the covariance is A⁻¹BA⁻¹, where
A = Σ ψ′(rᵢ)·JᵢJᵢᵀ and B = Σ ψ(rᵢ)²·JᵢJᵢᵀ/(1 − hᵢ)². The leverage hᵢ makes up for the part of
each residual that the fit has absorbed (HC3). All is computed in the variables in which the
examined Jacobian is orthonormal, so no condition number is squared.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._inputs import cache, losses, residuals
from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, cholesky
from optax_expgd._solver import verdict
from optax_expgd._solver.run.driver import Outcome, Problem, Stage
from optax_expgd._solver.solution import linear_model
from optax_expgd._solver.solution.examination import Examination
from optax_expgd._verification.findings import Finding

_ROBUST_ERRORS = 0.5  # The longest step from a minimum, in the errors of the sandwich...
_SLIGHT = 1e-2  # ...unless it changes the residuals by less than this share of `f_scale`.
_ENOUGH = 15  # Points for each variable that must carry the curvature of the loss...
_SHARE = 0.35  # ...unless this share of all do...
_INSIDE = 0.6  # ...or this share of the residuals is within `f_scale`.


def _loss_curvatures(loss: str, raw: jax.Array, f_scale: jax.Array) -> tuple[jax.Array, jax.Array]:
    """ψ′; and ψ′ over the weight that each residual has in the examined Jacobian."""

    def with_slope(r: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(lambda r: losses.soften(loss, r, 1), (r,), (jnp.ones_like(r),))

    r = raw / f_scale
    (soft, slope), (_, curve) = jax.jvp(with_slope, (r,), (jnp.ones_like(r),))
    ratio = 1 + soft / slope * (curve / slope)
    ratio = jnp.where(jnp.isfinite(ratio), ratio, 0)
    return ratio * slope**2, ratio


class _Points(NamedTuple):
    """What the sandwich needs to know of each residual."""

    stack: jax.Array  # The columns of the softened Jacobian, and the softened residuals.
    curvatures: jax.Array
    weights: jax.Array
    inside: jax.Array  # Whether it is within `f_scale`.
    f_scale: jax.Array


def stage(loss: str) -> Stage:
    """The last stage of a robust fit. It puts the sandwich in place of the examined inverse."""
    return Stage(_conclude, cache.partial(_evaluate, loss=loss), _ask)


def _ask(problem: Problem, outcome: Outcome) -> Any:
    (x,), (error,) = outcome.x, outcome.opt_state.error
    return x, xp.where(error > 0, error, xp.abs(x) + (x == 0)), problem.sides


def _evaluate(problem: Problem, query: Any, loss: str) -> _Points:
    objective, x = problem.objective, query[0]
    f_scale = jnp.asarray(objective.args[-1], x.dtype)
    raw = residuals.ravel(objective.value_and_aux(problem.point((x,)))[1][1][0]).astype(x.dtype)
    stack = linear_model.linearize(objective, problem.layout, *query)
    return _Points(stack, *_loss_curvatures(loss, raw, f_scale), jnp.abs(raw) <= f_scale, f_scale)


def _is_reliable(points: _Points, found: Examination) -> jax.Array:
    """Whether enough points carry A, by Kish's effective sample size (Σψ′)²/Σψ′².

    A fit passes close to about one point for each variable, whatever the noise. If few others lie
    within `f_scale`, those points inflate A, and the errors come out far too small.
    """
    present = xp.any(points.stack != 0, 0)
    curvatures = xp.where(present, points.curvatures, 0)
    degrees_of_freedom = found.degrees_of_freedom.astype(curvatures.dtype)
    variables = found.points.astype(degrees_of_freedom.dtype) - degrees_of_freedom
    carrying = xp.square(xp.sum(curvatures)) / xp.sum(curvatures**2) - variables
    within = xp.sum(present & points.inside, dtype=curvatures.dtype) - variables
    needed = xp.minimum(_ENOUGH * variables, _SHARE * degrees_of_freedom)
    return (carrying >= needed) | (within >= _INSIDE * degrees_of_freedom)


def _conclude(problem: Problem, outcome: Outcome, points: _Points) -> Outcome:
    found, dtype = outcome.opt_state, points.stack.dtype
    noise = blocks.length((points.stack[-1],)) / xp.sqrt(
        xp.maximum(found.degrees_of_freedom, 1).astype(dtype)
    )
    stack = points.stack / xp.where(noise > 0, noise, 1)
    columns = xp.where((found.error[0] > 0)[:, None], stack[:-1], 0)
    rows = blocks.products(found.root.T, columns.T)

    bread = blocks.products(rows * points.weights[None], rows)
    inverse = cholesky.factor(bread, xp.any(rows != 0, 1)).inverse
    pulls = blocks.products(blocks.gram(inverse.T), (rows * stack[-1][None]).T)
    spare = xp.maximum(1 - xp.sum(rows**2, 0), float(jnp.finfo(dtype).eps) ** 0.5)
    root = blocks.products(found.root, pulls.T) / spare[None]

    # A gross outlier inflates the noise by which the examination has judged the distance.
    step = xp.sum(pulls, 1)
    far = xp.any(blocks.times(found.root, step) ** 2 > _ROBUST_ERRORS**2 * xp.sum(root**2, 1))
    far &= noise * blocks.length((step,)) > _SLIGHT * points.f_scale
    masked, finite = far & (found.finding == Finding.MINIMUM), xp.all(xp.isfinite(root))
    found = found._replace(
        finding=xp.where(masked, xp.int32(Finding.MASKED), found.finding),
        root=xp.where(finite, root, 0),
        undetermined=found.undetermined | ~finite,
        reliable=_is_reliable(points, found),
    )
    reached = verdict.reach(outcome.verdict.stop, found.finding)
    return outcome._replace(opt_state=found, verdict=reached)
