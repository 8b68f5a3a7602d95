"""Error bars from the Hessian of a negative log-likelihood."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp

from optax_expgd._inputs import cache, checks, objective, read_bounds, start
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax import mesh
from optax_expgd._numerics import blocks, box
from optax_expgd._numerics.blocks import Layout
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs.nudge import Finding
from optax_expgd._solver import fit
from optax_expgd._solver.fit import Uncertainty
from optax_expgd._solver.solution import derivatives, errors, examination, quadratic_model
from optax_expgd._solver.solution.errors import Reason

_MOST_VARIABLES = 32_766  # For more, the workspace of LAPACK's `syevd` overflows its 32-bit size.


def uncertainty(
    fun: Callable[..., Any], x: Any, args: Any = (), *, bounds: Any = None, has_aux: bool = False
) -> Uncertainty:
    """The standard errors of a maximum-likelihood estimate, from the inverse of the Hessian.

    A variable fixed by equal bounds has an error of 0. One that a bound holds, or that the data do
    not determine, has NaN. All have NaN after a failed run, or at a point that is no minimum.

    Args:
        fun: The negative log-likelihood `fun(x, *args)`, summed over the data and not averaged.
            For a χ², pass half of it.
        x: Its minimum, or the `Result` that holds it. It may have up to 32,766 variables.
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
    if (size := blocks.real_size(x)) > _MOST_VARIABLES:
        raise ValueError(
            f"`uncertainty` forms the Hessian, which serves up to {_MOST_VARIABLES:,} variables, "
            f"but `x` has {size:,}."
        )
    limits = read_bounds.common(bounds, x, "x")
    x = mesh.vary(x, mesh.varying_axes((limits, success)))
    traced, x = objective.trace(fun, x, frame, args, has_aux, precise=True)
    if error := traced.without_hessian(x):
        checks.warn(
            f"The errors are NaN, since {derivatives.no_second_derivative(error)}",
            RuntimeWarning,
        )
    run = cache.partial(_errors, unknown=error is not None)
    stderr, covariance, reasons = cache.call(
        run, traced, x, limits, success, key=traced.rules(2, x)
    )
    stderr, covariance = derivatives.without(
        errors.NO_DERIVATIVE, (stderr, covariance), (traced, x, limits)
    )
    return Uncertainty(frame.fill(stderr), covariance, frame.fill(x), reasons)


@jax.named_scope("standard_errors")
def _errors(
    traced: Objective, x: chex.ArrayTree, limits: Box | None, success: jax.Array, unknown: bool
) -> Any:
    traced, x, limits = jax.lax.stop_gradient((traced, x, limits))
    layout = Layout.of(x).flat()
    at, sides = layout.pack(x), box.pack(limits, x, layout)
    if unknown:
        stderr, _, reasons = errors.without_curvature(x)
        return stderr, jnp.outer(at[0], at[0]) * jnp.nan, jnp.full_like(at[0], reasons, jnp.int32)
    found = examination.of_hessian(quadratic_model.Model(traced, layout, at, sides))
    minimum = (found.finding == Finding.MINIMUM) & jnp.isfinite(traced.value(x))
    if limits is not None and sides is not None:
        minimum &= blocks.every(jnp.equal, sides.clip(at), at) & limits.is_valid()
    overall = jnp.where(success, jnp.where(minimum, Reason.NONE, Reason.NO_MINIMUM), Reason.FAILED)
    return errors.report(found, limits, x, overall)
