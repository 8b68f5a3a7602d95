"""What SQP adds to the examination: the signs of the constraints, and a way to perturb along them.

The models are those that serve without constraints. A fit is also measured as a function, since
its Jacobian shows nothing of the curvature of the constraints, which can make it a maximum.
"""

from typing import NamedTuple

import jax

from optax_expgd._covariance.inverse import Estimate
from optax_expgd._examination import of_constraints, of_function, of_residuals
from optax_expgd._examination.of_constraints import Reduced, reduced_fit
from optax_expgd._examination.of_function import FunctionModel, History
from optax_expgd._examination.products import Hessians
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Flag
from optax_expgd._loop.problem import Function
from optax_expgd._methods.sqp import multipliers
from optax_expgd._methods.sqp.descent import SQPDescent
from optax_expgd._methods.sqp.multipliers import Tangent
from optax_expgd._methods.sqp.point import Linear
from optax_expgd._numerics import orthogonal
from optax_expgd._numerics.blocks import inner, times
from optax_expgd._numerics.box import Box
from optax_expgd._verification import findings, perturbation
from optax_expgd._verification.findings import Finding, Sign
from optax_expgd._verification.thresholds import (
    ROUNDING_MARGIN,
    digits,
    half_digits,
    third_of_digits,
)

_VISIBLE = 100  # A change of the value is easy to see at this many negligible amounts.
_SQUARED_DIGITS = 0.25  # The share of their digits that squares must have left, above underflow.


class Examined(NamedTuple):
    signs: jax.Array
    conclusive: jax.Array
    multipliers: jax.Array  # Of all rows.
    doubts: jax.Array
    strong: jax.Array
    redundant: jax.Array
    estimate: Estimate | None  # For a fit.
    step: jax.Array  # To the minimum of a fit's linear model, if the descent has stopped short.
    offset: jax.Array  # To a perturbed point.
    margin: jax.Array  # By which another value must be lower to count.


def unexamined(d: SQPDescent) -> Examined:
    none, zeros = xp.zeros_like(d.active), xp.zeros_like(d.reach)
    estimate = None if d.point.linear is None else Estimate.unknown(zeros)
    rows = d.multipliers, xp.zeros_like(d.weights), d.active, none
    signs = findings.gather((True, Sign.UNEXAMINED))
    return Examined(signs, none[0], *rows, estimate, zeros, zeros, zeros[0])


def of_lagrangian(
    function: Function, d: SQPDescent, t: Tangent, size: jax.Array | None, history: History | None
) -> FunctionModel:
    x, box = (d.point.x,), Box((d.bounds.lower,), (d.bounds.upper,))
    hessians = Hessians(function, x, box, spacing=(half_digits(d.eps) * d.scales.size,))
    return of_function.measure(Reduced(hessians, *x, size, t.lagrangian, t.directions), history)


def slack(d: SQPDescent, t: Tangent) -> jax.Array:
    """What the value would gain if the active rows were on their limits."""
    gaps = xp.abs(d.point.gaps(t.multipliers, d.active, d.limits))
    return inner(xp.abs(t.multipliers), xp.maximum(gaps - d.tolerance, 0))


def _history(d: SQPDescent, t: Tangent) -> History:
    at, terms = d.point, t.lagrangian.terms
    # Towards the edge of its domain a value may vanish and keep its slope, as a root does.
    decrease = xp.where(d.undefined, 0, d.scales.highest - at.value)
    noise = d.scales.rounding(at, terms)
    return History(at.value, decrease, (d.scales.extent,), None, noise)


def _is_least_violation(d: SQPDescent, t: Tangent, m: FunctionModel) -> jax.Array:
    """Whether restoration has ended at a local minimum, and has not merely stalled.

    A slope without curvature leads on for ever, however slight it is beside the violation. So along
    such an axis, the slopes of the rows must cancel each other. And where the violated rows have
    neither slope nor curvature, as x·y·z has at 0, nothing is known.
    """
    (axes, curvatures, _), resolved, _ = m.spectrum
    moves, accuracy = _moves(t, m), third_of_digits(d.eps)
    slopes, positive = (
        times(axes, *m.model.grad),
        resolved & (curvatures > 0) & xp.any(moves != 0, 1),
    )
    gain = xp.sum(xp.where(positive, slopes * (slopes / curvatures), 0))
    cancels = xp.abs(slopes) <= accuracy * times(xp.abs(moves), t.lagrangian.terms)
    level = xp.all(positive | cancels) & (gain <= accuracy * d.infeasibility)
    known = xp.any(t.lagrangian.terms > 0) | xp.any(positive)
    return d.last.restoring & known & level & ~m.newton.saddle


def _signs_outside(d: SQPDescent, t: Tangent, m: FunctionModel) -> jax.Array:
    """Restoration that has left no more than cancellation explains has run out of digits."""
    far = xp.any(d.violations > d.scales.coarse_tolerance(d.point))
    rounding = ~far & (d.last.restoring | d.step.restoring)
    return findings.gather(
        (~rounding, Sign.OUTSIDE),
        (far & _is_least_violation(d, t, m), Sign.LEAST_VIOLATION),
        (rounding, Sign.LOST_DIGITS),
    )


def _underflows(linear: Linear) -> jax.Array:
    """Whether a column is too small for the descent to square, or the residuals are."""
    model, info = linear.triangle, xp.finfo(linear.scale.dtype)
    least = xp.sqrt(model.points.astype(info.dtype) * info.tiny) / digits(info.eps, _SQUARED_DIGITS)
    columns = (model.column_norms > 0) & (linear.column_norms < xp.sqrt(info.tiny))
    return (model.norm < least) | xp.any(columns)


class _OfFit(NamedTuple):
    signs: jax.Array
    conclusive: jax.Array
    estimate: Estimate
    step: jax.Array


def _of_fit(
    d: SQPDescent, linear: Linear, t: Tangent, m: FunctionModel, absolute_sigma: Flag
) -> _OfFit:
    along, scale = t.directions, linear.scale
    model, largest = reduced_fit(linear.triangle, d.largest * scale, scale, along, d.eps)
    fit = of_residuals.measure(model, largest, scale, d.bounds, absolute_sigma, d.eps, along.basic)
    signs = fit.signs() | findings.gather((_underflows(linear), Sign.COARSE))
    # Where the Jacobian is singular, the step of Gauss and Newton means nothing. The Hessian may
    # still show a strict minimum, and nothing left to gain.
    strict = (
        (findings.decide(m.signs()) == Finding.MINIMUM)
        & m.is_conclusive()
        & ~findings.has(signs, Sign.COARSE)
    )
    strict &= m.decrement <= ROUNDING_MARGIN * d.eps * d.point.value
    signs = xp.where(strict, findings.only(signs, ~(Sign.SLOPE | Sign.DRIFT)), signs)
    short_of_it = findings.has(signs, Sign.SLOPE) & d.is_feasible
    step = xp.where(short_of_it, orthogonal.finite(times(along.basis, fit.step)), 0)
    signs = findings.only(signs, ~Sign.NO_EFFECT)
    signs |= findings.only(m.signs(), Sign.NEGATIVE_CURVATURE)
    estimate = fit.estimate()._replace(inverse=of_constraints.inverse(fit, along, d.eps))
    conclusive = m.is_conclusive() & fit.is_conclusive()
    idle = along.free & (times(d.largest, xp.abs(along.basis)) == 0)
    return _OfFit(signs, conclusive, estimate.with_idle(idle), step)


def _moves(t: Tangent, m: FunctionModel) -> jax.Array:
    """The axes of the curvature in rows, as changes of all variables."""
    return times(m.spectrum.axes.directions * m.model.size[0][None], t.directions.basis.T)


def _offset(d: SQPDescent, t: Tangent, m: FunctionModel) -> jax.Array:
    """Along each axis without a steady, positive curvature. A way down needs only a short one."""
    (_, curvatures, _), resolved, _ = m.spectrum
    moves, extent = _moves(t, m), d.scales.extent
    visible = xp.sqrt(_VISIBLE * m.negligible / xp.abs(curvatures))
    down = resolved & (curvatures < 0) & (visible > 0)
    long = orthogonal.finite(perturbation.LONG / xp.max(xp.abs(moves) / extent[None], 1))
    (long,) = perturbation.uneven((xp.where(down | resolved & (curvatures > 0), 0, long),))
    offset = times(long, moves)
    offset = offset / xp.maximum(xp.max(xp.abs(offset) / extent) / (2 * perturbation.LONG), 1)
    offset = offset + times(perturbation.uneven((xp.where(down, visible, 0),))[0], moves)
    (anywhere,) = perturbation.uneven((perturbation.LONG * extent,))
    return xp.where(d.is_feasible, orthogonal.finite(offset), anywhere)


def examine(function: Function, query: tuple[SQPDescent, Flag]) -> Examined:
    """The query has the descent, and `absolute_sigma`."""
    (d, absolute_sigma), t = query, multipliers.tangent(query[0])
    at, m = d.point, of_lagrangian(function, d, t, d.scales.extent, _history(d, t))
    if at.linear is None:
        signs, conclusive, estimate, step = m.signs(), m.is_conclusive(), None, xp.zeros_like(at.x)
    else:
        signs, conclusive, estimate, step = _of_fit(d, at.linear, t, m, absolute_sigma)
    # A weak row may block a direction of negative curvature. Only a perturbation can tell.
    blocked = xp.any(d.on_limit & ~t.strong)
    signs = xp.where(blocked, findings.only(signs, ~Sign.NEGATIVE_CURVATURE), signs)
    unsolved = findings.has(signs, Sign.UNEXAMINED) | ~(slack(d, t) <= m.negligible)
    varies = not function.objective.is_constant(function.layout.unpack((at.x,)))
    no_effect = varies & xp.all(d.largest == 0) & (at.value != 0) & xp.any(t.directions.free)
    signs = findings.only(signs, ~Sign.UNEXAMINED)
    signs |= findings.gather((unsolved, Sign.SLOPE), (no_effect, Sign.NO_EFFECT))
    signs = xp.where(d.is_feasible, signs, _signs_outside(d, t, m))
    far = xp.max(xp.abs(at.x)) > xp.sqrt(xp.finfo(at.x.dtype).max)
    far &= ~d.is_feasible | findings.has(signs, Sign.SLOPE)
    signs |= findings.gather((d.has_run_off | far, Sign.UNBOUNDED), (d.undefined, Sign.EDGE))
    return Examined(
        signs=signs,
        conclusive=conclusive,
        multipliers=xp.where(d.is_feasible, t.multipliers, d.multipliers),
        doubts=t.lagrangian.doubts,
        strong=t.strong,
        redundant=multipliers.redundant_rows(d, t),
        estimate=estimate,
        step=step,
        offset=_offset(d, t, m),
        margin=xp.asarray(m.negligible),
    )
