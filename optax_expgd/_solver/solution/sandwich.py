"""The errors of a fit with a robust loss, by the sandwich formula.

With ψ the derivative of the loss and Jᵢ a row of the Jacobian, the covariance is A⁻¹BA⁻¹, where
A = Σ ψ′(rᵢ)·JᵢJᵢᵀ and B = Σ ψ(rᵢ)²·JᵢJᵢᵀ/(1 − hᵢ)². The leverage hᵢ makes up for the part of
each residual that the fit has absorbed (HC3). All is computed in the variables in which the
examined Jacobian is orthonormal, so no condition number is squared.
"""

import chex
import jax
import jax.numpy as jnp

from optax_expgd._inputs import losses, residuals
from optax_expgd._numerics import blocks, box
from optax_expgd._numerics.blocks import Layout
from optax_expgd._optimizers.expbfgs.nudge import Finding
from optax_expgd._solver.run.driver import Problem
from optax_expgd._solver.solution import linear_model
from optax_expgd._solver.solution.examination import Examination

_NEAR = 0.5  # The longest step from a minimum, in standard errors...
_SLIGHT = 1e-2  # ...unless it changes the residuals by less than this share of `f_scale`.
_ENOUGH = 15  # Points for each variable that must carry the curvature of the loss...
_SHARE = 0.35  # ...unless this share of all do...
_INSIDE = 0.6  # ...or this share of the residuals is within `f_scale`.


def _product(first: jax.Array, second: jax.Array) -> jax.Array:
    return jnp.matmul(first, second, precision=jax.lax.Precision.HIGHEST)


def _bending(loss: str, raw: jax.Array, f_scale: jax.Array) -> tuple[jax.Array, jax.Array]:
    """ψ′; and ψ′ over the weight that each residual has in the examined Jacobian."""

    def with_slope(r: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(lambda r: losses.soften(loss, r, 1), (r,), (jnp.ones_like(r),))

    r = raw / jnp.asarray(f_scale, raw.dtype)
    (soft, slope), (_, curve) = jax.jvp(with_slope, (r,), (jnp.ones_like(r),))
    ratio = 1 + soft / slope * (curve / slope)
    ratio = jnp.where(jnp.isfinite(ratio), ratio, 0)
    return ratio * slope**2, ratio


def _is_reliable(curvatures: jax.Array, inside: jax.Array, found: Examination) -> jax.Array:
    """Whether enough points carry A, by Kish's effective sample size (Σψ′)²/Σψ′².

    A fit passes close to about one point for each variable, whatever the noise. If few others lie
    within `f_scale`, those points inflate A, and the errors come out far too small.
    """
    freedom = found.freedom.astype(curvatures.dtype)
    variables = found.points.astype(freedom.dtype) - freedom
    carrying = jnp.square(jnp.sum(curvatures)) / jnp.sum(curvatures**2) - variables
    within = jnp.sum(inside, dtype=curvatures.dtype) - variables
    needed = jnp.minimum(_ENOUGH * variables, _SHARE * freedom)
    return (carrying >= needed) | (within >= _INSIDE * freedom)


def examine(
    problem: Problem, x: chex.ArrayTree, found: Examination, loss: str
) -> tuple[Examination, jax.Array]:
    """`found`, with the sandwich in place of its inverse; and whether `f_scale` allows that."""
    objective, layout, (error,) = problem.objective, Layout.of(x).flat(), found.error
    (at,), f_scale = layout.pack(x), objective.args[-1]
    scale = jnp.where(error > 0, error, jnp.abs(at) + (at == 0))
    stack = linear_model.linearize(objective, layout, at, scale, box.flat(problem.box, x))
    noise = blocks.length((stack[-1],)) / jnp.sqrt(jnp.maximum(found.freedom, 1).astype(at.dtype))
    stack /= jnp.where(noise > 0, noise, 1)
    rows, soft = _product(found.root.T, jnp.where((error > 0)[:, None], stack[:-1], 0)), stack[-1]

    raw = residuals.ravel(objective.value_and_aux(x)[1][1][0]).astype(at.dtype)
    curvatures, weights = _bending(loss, raw, f_scale)
    bread = _product(rows * weights, rows.T)
    bread += jnp.where(jnp.eye(len(at), dtype=bool) & jnp.all(rows == 0, 1), 1, 0)
    pulls = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(bread), True), rows * soft)
    spare = jnp.maximum(1 - jnp.sum(rows**2, 0), jnp.finfo(at.dtype).eps ** 0.5)
    root = _product(found.root, pulls) / spare

    # A gross outlier inflates the noise by which the examination has judged the distance.
    step = jnp.sum(pulls, 1)
    far = jnp.any(jnp.square(_product(found.root, step)) > _NEAR**2 * jnp.sum(root**2, 1))
    far &= noise * blocks.length((step,)) > _SLIGHT * f_scale
    finite = jnp.all(jnp.isfinite(root))
    found = found._replace(
        finding=jnp.where(far & (found.finding == Finding.MINIMUM), Finding.DROWNED, found.finding),
        root=jnp.where(finite, root, 0),
        undetermined=found.undetermined | ~finite,
    )
    present = jnp.any(stack != 0, 0)
    inside = present & (jnp.abs(raw) <= f_scale)
    return found, _is_reliable(jnp.where(present, curvatures, 0), inside, found)
