"""Error bars from the Hessian of a negative log-likelihood."""

from collections.abc import Callable
from typing import Any

import jax

from optax_expgd._inputs import cache, checks, objective, read_bounds, start
from optax_expgd._jax import mesh
from optax_expgd._jax.arrays import first_that_applies, xp
from optax_expgd._numerics import blocks, trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._solver import fit
from optax_expgd._solver.constrained import read as read_constraints
from optax_expgd._solver.constrained import solve as constrained
from optax_expgd._solver.constrained.results import is_constrained
from optax_expgd._solver.fit import Claim, Uncertainty
from optax_expgd._solver.run import forms
from optax_expgd._solver.run.driver import Problem, value_at
from optax_expgd._solver.solution import derivatives, errors, examine_function, quadratic_model
from optax_expgd._solver.solution.errors import Reason
from optax_expgd._verification.findings import Finding

_MOST_VARIABLES = 32_766  # For more, the workspace of LAPACK's `syevd` overflows its 32-bit size.


@trees.allowing_underflow
def uncertainty(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    has_aux: bool = False,
    constraints: Any = (),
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
        constraints: Those that it was found with. The errors are then along the active ones.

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
    point, claim = fit.point("x", x), fit.claim(x)
    if not (given := read_constraints.read(constraints, point)) and is_constrained(x):
        raise ValueError("`x` was found with `constraints`. Pass them to `uncertainty` too.")
    x, frame = start.split("x", point)
    if (size := blocks.real_size(x)) > _MOST_VARIABLES:
        raise ValueError(
            f"`uncertainty` forms the Hessian, which serves up to {_MOST_VARIABLES:,} variables, "
            f"but `x` has {size:,}."
        )
    limits = read_bounds.common(bounds, x, "x")
    axes = mesh.varying_axes((limits, claim)) | read_constraints.varying_axes(given, x, frame)
    traced, x = objective.trace(fun, mesh.vary(x, axes), frame, args, has_aux, precise=True)
    problem = Problem(traced, x, None, limits, None, None)
    if given:
        found = constrained.uncertainty(problem, read_constraints.trace(given, x, frame), claim)
        return found._replace(stderr=frame.fill(found.stderr), x=frame.fill(x))
    if error := traced.without_hessian(x):
        checks.warn(
            f"The errors are NaN, since {derivatives.no_second_derivative(error)}",
            RuntimeWarning,
        )
    run, key = cache.partial(_errors, unknown=error is not None), traced.rules(2, x)
    # With many variables the products go in batches, and the arithmetic is worth compiling.
    stderr, covariance, reasons = (
        forms.run(run, traced, problem, claim, key=key)
        if size <= blocks.FLAT
        else forms.compiled(run, problem, claim, key=key)
    )
    stderr, covariance = derivatives.without(
        errors.NO_DERIVATIVE, (stderr, covariance), (traced, x, limits)
    )
    return Uncertainty(frame.fill(stderr), covariance, frame.fill(x), reasons)


@jax.named_scope("standard_errors")
def _errors(form: forms.Form, problem: Problem, claim: Claim, unknown: bool) -> Any:
    problem = problem.in_blocks(layout := Layout.of(problem.x0).flat())
    (x,), sides, (success, recorded) = problem.x0, problem.sides, form.get(claim)
    if unknown:
        stderr, _, reasons = errors.without_curvature(layout.unpack((x,)))
        return stderr, xp.outer(x, x) * xp.nan, xp.full_like(x, reasons, xp.int32)
    model = quadratic_model.Model(problem.objective, layout, (x,), problem.box)
    found = examine_function.examine(model)._replace(on_bound=sides and sides.on(x))
    value = form.get(form.bind(value_at, problem)(x))
    minimum = (found.finding == Finding.MINIMUM) & xp.isfinite(value)
    if sides is not None:
        minimum &= xp.all(sides.clip(x) == x) & sides.is_valid()
    grad_norm = blocks.length((model.grad[0] / model.size[0],))
    overall = first_that_applies(
        (xp.logical_not(success), Reason.FAILED),
        (minimum, Reason.NONE),
        (errors.is_other_problem(grad_norm, recorded), Reason.OTHER_PROBLEM),
        otherwise=Reason.NO_MINIMUM,
    )
    return errors.report(found, problem, x, overall)
