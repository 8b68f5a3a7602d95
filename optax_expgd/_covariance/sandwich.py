"""The errors of a fit with a robust loss, by the sandwich formula.

With ψ the derivative of the loss and Jᵢ a row of the Jacobian, the covariance is A⁻¹BA⁻¹, where
A = Σ ψ′(rᵢ)·JᵢJᵢᵀ and B = Σ ψ(rᵢ)²·JᵢJᵢᵀ/(1 − hᵢ)². The leverage hᵢ makes up for the part of
each residual that the fit has absorbed (HC3). All is computed in the variables in which the
examined Jacobian is orthonormal, so no condition number is squared.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._covariance.inverse import Estimate
from optax_expgd._covariance.reasons import Reason
from optax_expgd._inputs import losses, residuals
from optax_expgd._jax.arrays import xp
from optax_expgd._linearization import stacks
from optax_expgd._loop.problem import Function
from optax_expgd._numerics import blocks, cholesky
from optax_expgd._numerics.box import Box
from optax_expgd._verification import findings
from optax_expgd._verification.findings import Sign
from optax_expgd._verification.thresholds import half_digits

_ROBUST_ERRORS = 0.5  # The longest step from a minimum, in the errors of the sandwich...
_SLIGHT = 1e-2  # ...unless it changes the residuals by less than this share of `f_scale`.
_ENOUGH = 15  # Points for each variable that must carry the curvature of the loss...
_SHARE = 0.35  # ...unless this share of all do...
_INSIDE = 0.6  # ...or this share of the residuals is within `f_scale`.
# A redescending loss has negative curvature beyond `f_scale`. With fewer than this many points for
# each variable, it also needs this share of those within a few times `f_scale` to be inside.
_REDESCENDING = "cauchy", "arctan"
_FEW, _INSIDE_REDESCENDING, _NEAR = 8, 0.75, 3


def _loss_curvatures(loss: str, raw: jax.Array, f_scale: jax.Array) -> tuple[jax.Array, jax.Array]:
    """ψ′; and ψ′ over the weight that each residual has in the examined Jacobian."""

    def with_slope(r: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(lambda r: losses.soften(loss, r, 1), (r,), (jnp.ones_like(r),))

    r = raw / f_scale
    (soft, slope), (_, curve) = jax.jvp(with_slope, (r,), (jnp.ones_like(r),))
    ratio = 1 + soft / slope * (curve / slope)
    ratio = jnp.where(jnp.isfinite(ratio), ratio, 0)
    return ratio * slope**2, ratio


class Weighed(NamedTuple):
    """What the sandwich needs to know of each residual."""

    stack: jax.Array  # The columns of the softened Jacobian, and the softened residuals.
    curvatures: jax.Array
    weights: jax.Array
    inside: jax.Array  # Whether it is within `f_scale`.
    against: jax.Array  # Whether it lies just beyond that, with a redescending loss.
    f_scale: jax.Array


def weigh(function: Function, query: tuple[jax.Array, jax.Array, Box | None], loss: str) -> Weighed:
    """The query has the point, the `unit` of its `Inverse`, and the box."""
    (x, unit, box), objective = query, function.objective
    f_scale = jnp.asarray(objective.args[-1], x.dtype)
    raw = objective.value_and_aux(function.layout.unpack((x,)))[1][1][0]
    raw = residuals.ravel(raw).astype(x.dtype)
    stack = stacks.at(function, x, jnp.where(unit > 0, unit, jnp.abs(x) + (x == 0)), box)
    inside = jnp.abs(raw) <= f_scale
    against = ~inside & (jnp.abs(raw) <= _NEAR * f_scale) & (loss in _REDESCENDING)
    return Weighed(stack, *_loss_curvatures(loss, raw, f_scale), inside, against, f_scale)


def _is_reliable(points: Weighed, found: Estimate) -> jax.Array:
    """Whether enough points carry A, by Kish's effective sample size (Σψ′)²/Σψ′².

    A fit passes close to about one point for each variable, whatever the noise. If few others lie
    within `f_scale`, those points inflate A, and the errors come out far too small.
    """
    present = xp.any(points.stack != 0, 0)
    curvatures = xp.where(present, points.curvatures, 0)
    degrees_of_freedom = found.degrees_of_freedom.astype(curvatures.dtype)
    variables = found.fitted.astype(curvatures.dtype)
    carrying = xp.square(xp.sum(curvatures)) / xp.sum(curvatures**2) - variables
    within = xp.sum(present & points.inside, dtype=curvatures.dtype) - variables
    needed = xp.minimum(_ENOUGH * variables, _SHARE * degrees_of_freedom)
    near = within + xp.sum(points.against, dtype=curvatures.dtype)
    steady = (carrying >= _FEW * variables) | (within >= _INSIDE_REDESCENDING * near)
    return ((carrying >= needed) | (within >= _INSIDE * degrees_of_freedom)) & steady


def estimate(found: Estimate, points: Weighed) -> tuple[Estimate, jax.Array]:
    """With the sandwich in place of the examined inverse; and the signs that its errors show."""
    plain, dtype = found.inverse, points.stack.dtype
    degrees_of_freedom = xp.maximum(found.degrees_of_freedom, 1).astype(dtype)
    noise = blocks.length((points.stack[-1],)) / xp.sqrt(degrees_of_freedom)
    stack = points.stack / xp.where(noise > 0, noise, 1)
    columns = xp.where((plain.unit > 0)[:, None], stack[:-1], 0)
    rows = blocks.products(plain.root.T, columns.T)

    bread = blocks.products(rows * points.weights[None], rows)
    inverse = cholesky.factor(bread, xp.any(rows != 0, 1)).inverse
    pulls = blocks.products(blocks.gram(inverse.T), (rows * stack[-1][None]).T)
    spare = xp.maximum(1 - xp.sum(rows**2, 0), half_digits(float(jnp.finfo(dtype).eps)))
    root = blocks.products(plain.root, pulls.T) / spare[None]

    # A gross outlier inflates the noise by which the examination has judged the distance.
    step = xp.sum(pulls, 1)
    far = xp.any(blocks.times(plain.root, step) ** 2 > _ROBUST_ERRORS**2 * xp.sum(root**2, 1))
    far &= noise * blocks.length((step,)) > _SLIGHT * points.f_scale
    finite = xp.all(xp.isfinite(root))
    reasons = xp.where(~finite & (plain.reasons == Reason.NONE), Reason.UNDETERMINED, plain.reasons)
    robust = plain._replace(root=xp.where(finite, root, 0), reasons=reasons)
    found = found._replace(inverse=robust, reliable=_is_reliable(points, found))
    return found, findings.gather((far, Sign.OUTLIERS))
