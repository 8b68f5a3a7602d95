"""Error bars from the Hessian of a negative log-likelihood."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from optax_expgd._covariance import covariance
from optax_expgd._covariance.covariance import Rooted
from optax_expgd._covariance.inverse import Inverse
from optax_expgd._covariance.reasons import Reason, is_other_problem
from optax_expgd._derivatives import undefined
from optax_expgd._examination import of_function
from optax_expgd._examination.probe import walk
from optax_expgd._examination.probe.floor import Terrain
from optax_expgd._examination.products import Hessians
from optax_expgd._examination.quadratic import Quadratic
from optax_expgd._inputs import (
    cache,
    checks,
    linearity,
    objective,
    read_bounds,
    read_constraints,
    start,
)
from optax_expgd._jax import mesh
from optax_expgd._jax.arrays import first_that_applies, xp
from optax_expgd._jax.types import Tree
from optax_expgd._loop import forms
from optax_expgd._loop.forms import Form
from optax_expgd._loop.problem import Function, Problem
from optax_expgd._methods.sqp import likelihood
from optax_expgd._numerics import blocks, trees
from optax_expgd._results import fit
from optax_expgd._results.constrained import ConstrainedUncertainty, is_constrained
from optax_expgd._results.fit import Claim, Uncertainty
from optax_expgd._solver import posing, second_run
from optax_expgd._solver.second_run import Answer
from optax_expgd._verification import findings
from optax_expgd._verification.findings import Sign, is_minimum
from optax_expgd._verification.thresholds import flat_rise

_MOST_VARIABLES = 32_766  # For more, the workspace of LAPACK's `syevd` overflows its 32-bit size.
# No run has shown these to the long probe: the decrease of a typical log-likelihood, and the most
# products with its Hessian.
_DECREASE, _PRODUCTS = 100.0, 1_000
_IN_DOUBT = Reason.IMPRECISE, Reason.OFF_CENTRE, Reason.NO_MINIMUM, Reason.UNDETERMINED


@trees.allowing_underflow
def uncertainty(
    fun: Callable[..., Tree],
    x: Tree,
    args: Tree = (),
    *,
    bounds: Tree = None,
    has_aux: bool = False,
    constraints: object = (),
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
    constraints = read_constraints.reusable(constraints)
    attempt = functools.partial(_attempt, fun, args, bounds, has_aux, constraints)
    return second_run.settle(attempt, x, (args, bounds))


def _attempt(
    fun: Callable[..., Tree],
    args: Tree,
    bounds: Tree,
    has_aux: bool,
    constraints: object,
    given_x: Tree,
) -> Answer[Uncertainty]:
    point, claim = fit.point("x", given_x), fit.claim(given_x)
    if not (given := read_constraints.read(constraints, point)) and is_constrained(given_x):
        raise ValueError("`x` was found with `constraints`. Pass them to `uncertainty` too.")
    x, frame = start.split("x", point)
    if (size := blocks.real_size(x)) > _MOST_VARIABLES:
        raise ValueError(
            f"`uncertainty` forms the Hessian, which serves up to {_MOST_VARIABLES:,} variables, "
            f"but `x` has {size:,}."
        )
    posed = posing.pose(
        lambda x: objective.trace(fun, x, frame, args, has_aux, precise=True),
        x,
        frame,
        read_bounds.common(bounds, x, "x"),
        given,
        mesh.varying_axes(claim),
    )
    problem = posed.problem
    traced, x = problem.objective, problem.x0
    if error := traced.without_hessian(x):
        cause = undefined.no_second_derivative(traced, error)
        checks.warn(f"The errors are NaN, since {cause}", RuntimeWarning)
    else:
        problem = problem._replace(x0=linearity.checked(traced, x))
    run, key = cache.partial(_errors, unknown=error is not None), traced.rules(2, x)
    if size <= blocks.FLAT or given:
        found = forms.run(run, traced, problem, claim, key=key)
    else:  # The products then go in batches, and the arithmetic is worth compiling.
        found = forms.compiled(run, problem, claim, key=key)
    errors = posing.without_derivatives(found, problem)
    found = found._replace(x=frame.fill(x), **errors | {"stderr": frame.fill(errors["stderr"])})
    in_doubt = second_run.is_possible(found) and np.isin(found.reasons, _IN_DOUBT).any()
    return Answer(found, second_run.same_reasons(found.reasons) if in_doubt else None)


def _examine(form: Form, problem: Problem) -> tuple[jax.Array, Inverse, jax.Array]:
    """The signs, the inverse of the curvature, and the gradient along the free directions."""
    function, x, rows = problem.function, problem.x0, None
    if problem.limits is None:
        m = of_function.measure(Quadratic(Hessians(function, x, problem.box), x), None)
        signs, inverse, grad = m.signs(), m.inverse(), m.model.grad[0] / m.model.size[0]
    else:
        m, signs, inverse, grad, rows = likelihood.examine(form, problem)
    value = form.get(form.bind(Function.value, function)(*x))
    signs |= findings.gather((~xp.isfinite(value), Sign.UNEXAMINED))
    zero = xp.zeros_like(value)
    terrain = Terrain(x, x, zero + _DECREASE, zero, _PRODUCTS, problem.box, rows)
    flat = of_function.is_flat(m, flat_rise(value, _DECREASE, 0.0, m.model.eps))
    flat |= findings.has(signs, Sign.SOFT)
    found = walk.probe(function, terrain, flat & is_minimum(findings.decide(signs)), signs)
    signs |= found.signs
    return signs, inverse.with_diverging(findings.decide(signs), *found.marks), grad


def _covariance(form: Form, problem: Problem, claim: Claim) -> Rooted:
    (x,), sides, (success, recorded) = problem.x0, problem.sides, form.get(claim)
    signs, inverse, grad = _examine(form, problem)
    if sides is not None:
        signs |= findings.gather((xp.any(sides.clip(x) != x) | ~sides.is_valid(), Sign.OUTSIDE))
    finding = findings.decide(signs)
    refusal = first_that_applies(
        (xp.logical_not(success), Reason.FAILED),
        (is_minimum(finding), Reason.NONE),
        (is_other_problem(blocks.length((grad,)), recorded), Reason.OTHER_PROBLEM),
        otherwise=Reason.NO_MINIMUM,
    )
    return covariance.of(inverse, x, sides, finding, refusal)


@jax.named_scope("standard_errors")
def _errors(form: Form, problem: Problem, claim: Claim, unknown: bool) -> Uncertainty:
    """The curvature may be `unknown`."""
    problem = problem.flat()
    (x,), layout = problem.x0, problem.function.layout
    if unknown:
        reasons = xp.full_like(x, Reason.NO_CURVATURE, xp.int32)
        errors = Rooted(x * xp.nan, reasons, xp.outer(x, xp.zeros_like(x)))
    else:
        errors = _covariance(form, problem, claim)
    found = Uncertainty(layout.unpack((errors.stderr,)), errors.dense(), None, errors.reasons)
    if problem.limits is None:
        return found
    return ConstrainedUncertainty._make((*found, errors.square_root()))
