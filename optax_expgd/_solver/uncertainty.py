"""Error bars from the Hessian of a negative log-likelihood."""

import warnings
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp

from optax_expgd._inputs import cache, objective, read_bounds, start
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax import mesh
from optax_expgd._numerics import box, hessian, jacobian
from optax_expgd._numerics.blocks import Layout
from optax_expgd._numerics.box import Box
from optax_expgd._solver import derivatives, errors, fit
from optax_expgd._solver.errors import Reason
from optax_expgd._solver.fit import Uncertainty

_DISTANCE = 0.1  # In standard errors: a point that is further from the minimum is none.


def uncertainty(
    fun: Callable[..., Any], x: Any, args: Any = (), *, bounds: Any = None, has_aux: bool = False
) -> Uncertainty:
    """The standard errors of a maximum-likelihood estimate, from the inverse of the Hessian.

    A variable fixed by equal bounds has an error of 0. One that a bound holds, or that the data do
    not determine, has NaN. All have NaN after a failed run, or at a point that is no minimum.

    Args:
        fun: The negative log-likelihood `fun(x, *args)`, summed over the data and not averaged.
            For a χ², pass half of it.
        x: Its minimum, or the `Result` that holds it.
        args: Further arguments of `fun`, as in `minimize`.
        bounds: Those that the minimum was found with.
        has_aux: Whether `fun` returns a pair (value, aux).

    Returns:
        An `Uncertainty`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from optax_expgd import minimize, uncertainty
        >>> counts = jnp.array([7.0, 12.0, 9.0, 8.0])
        >>> def poisson(mean):
        ...     return jnp.sum(mean - counts * jnp.log(mean))
        >>> result = minimize(poisson, 1.0)
        >>> print(f"{result.x:.2f} ± {uncertainty(poisson, result).stderr:.2f}")
        9.00 ± 1.50
    """
    point = fit.point("x", x)
    success = True if point is x else x.success
    x, frame = start.split("x", point)
    limits = read_bounds.common(bounds, x, "x")
    traced, x = objective.trace(
        fun, mesh.vary(x, mesh.varying_axes((limits, success))), frame, args, has_aux
    )
    second = traced.derivative(2, x)
    if unknown := isinstance(second, Exception):
        warnings.warn(
            f"The errors are NaN, since {derivatives.no_second_derivative(second)}",
            RuntimeWarning,
            stacklevel=2,
        )
    run = cache.partial(_errors, unknown=unknown)
    stderr, covariance, reasons = cache.call(
        run, traced, x, limits, success, key=traced.rules(2, x)
    )
    stderr, covariance = derivatives.without(
        errors.NO_DERIVATIVE, (stderr, covariance), (traced, x, limits)
    )
    return Uncertainty(frame.fill(stderr), covariance, frame.fill(x), reasons)


def _errors(
    traced: Objective, x: chex.ArrayTree, limits: Box | None, success: jax.Array, unknown: bool
) -> Any:
    traced, x, limits = jax.lax.stop_gradient((traced, x, limits))
    layout, reasons = Layout.of(x).flat(), errors.constraints(limits, x)
    (at,), free = layout.pack(x), reasons == Reason.NONE
    if unknown:
        nothing = errors.Inverse(jnp.outer(at, at), free, jnp.int32(0))
        return errors.report(nothing, 1, reasons, Reason.NO_CURVATURE, x)
    eps = layout.precision(traced.dtype).coarse

    def curvature(at: jax.Array) -> tuple[jax.Array, jax.Array]:
        grad, product = hessian.linearize(lambda v: traced.gradient_in(layout)((v,))[0], at)
        return grad, jacobian.rows(product, at)

    grad, matrix = curvature(at)
    sound = jnp.isfinite(traced.value(x))
    if limits is not None:
        sides = Box(*(layout.pack(side)[0] for side in box.fill(limits, x)))
        # A gradient that pulls a variable off its bound counts like any other.
        pulled = ~free & ~sides.holds(at, grad) & (grad != 0)
        sound &= jnp.all(~pulled | (grad**2 <= _DISTANCE**2 * jacobian.diagonal(matrix)))
        sound &= jnp.all(sides.clip(at) == at) & limits.is_valid()
    balanced, unit = hessian.balance(errors.among(free, matrix))
    sound &= jnp.all(jnp.isfinite(balanced))
    values, vectors = jnp.linalg.eigh(jnp.where(sound, balanced, 0))
    directions = vectors * jnp.where(free, unit, 0)[:, None]
    slopes = jnp.sum(directions * jnp.where(free, grad, 0)[:, None], 0)
    zero = eps**0.75 * jnp.max(jnp.abs(values), initial=1)
    step = jnp.sum(directions * jnp.where(jnp.abs(values) > zero, slopes / values, 0)[None], 1)

    # Beside a curve of minima, the least curvature is only as far from 0 as x is from the curve.
    closer = at - step if limits is None else sides.clip(at - step)
    change = jnp.where(free[:, None] & free[None], curvature(closer)[1] - matrix, 0)
    change = jnp.sum(
        directions * jnp.matmul(change, directions, precision=jax.lax.Precision.HIGHEST), 0
    )
    null = ~(jnp.abs(values) > zero) | ~(jnp.abs(change) <= hessian.STEADY * jnp.abs(values))

    near = jnp.sum(slopes**2 / jnp.maximum(jnp.abs(values), zero)) <= _DISTANCE**2
    rounded = jnp.all(jnp.abs(step) <= 4 * eps * jnp.abs(at)) & ~jnp.any(null)
    minimum = sound & (near | rounded) & jnp.all(null | (values > 0))
    overall = jnp.where(success, jnp.where(minimum, Reason.NONE, Reason.NO_MINIMUM), Reason.FAILED)
    return errors.report(
        errors.from_spectrum(values, vectors, null, unit, free), 1, reasons, overall, x
    )
