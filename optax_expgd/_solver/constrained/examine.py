"""The examination of a point by the KKT conditions, and by the curvature along the active rows.

`measure` takes the measurements, each function after it is one condition on them, and `decide` is
the table that turns those into a finding.

An active inequality is *strong* if its multiplier is clearly not 0. A weak one may be left at no
cost, so the curvature is examined as if it were not there.
"""

from typing import Any, NamedTuple

import jax

from optax_expgd._jax.arrays import first_that_applies, xp
from optax_expgd._numerics import blocks, trees
from optax_expgd._numerics.blocks import inner, times
from optax_expgd._solver.constrained import geometry, tangent
from optax_expgd._solver.constrained.acceptance import SHORT_DIGITS
from optax_expgd._solver.constrained.descent import Descent
from optax_expgd._solver.constrained.tangent import Tangent
from optax_expgd._verification.findings import Finding
from optax_expgd._verification.thresholds import (
    EXACT_DIGITS,
    GAP,
    RELATIVE_STEP,
    ROUNDING_MARGIN,
    STANDARD_ERRORS,
    STEADY,
    TYPICAL_ROUNDING,
    rank_tolerance,
)

_NO_DIGIT = 0.5  # A number with this relative error may be 0.
_LEVEL_DIGITS = 1 / 3  # The share of their digits to which a violation and its slopes are settled.


class Measurements(NamedTuple):
    descent: Descent
    strong: jax.Array
    axes: Tangent
    multipliers: jax.Array  # Refined by least squares.
    doubts: jax.Array  # How far each of those that the Hessian was formed with may be off.
    slopes: jax.Array  # Along each axis, beyond rounding.
    step: jax.Array  # Newton's, along the axes of positive curvature.
    decrement: jax.Array  # Twice what that would gain, and all that the other directions might.
    rounding: jax.Array  # Of the Lagrangian.


def _gradient_rounding(d: Descent) -> jax.Array:
    """That of the Lagrangian's gradient."""
    at, x = d.point, xp.abs(d.point.x)
    moved = times(xp.abs(at.hessian) + xp.abs(at.bending), x)
    if at.factor is not None:
        moved = moved + times(times(xp.abs(at.factor), x), xp.abs(at.factor))
    return ROUNDING_MARGIN * d.eps * (at.pulls(d.multipliers) + moved)


def _strong_rows(d: Descent) -> jax.Array:
    terms = xp.abs(d.multipliers[:, None] * d.point.normals)
    clear = xp.any(terms > _gradient_rounding(d)[None], 1)
    return d.active & (clear | (d.limits.lower == d.limits.upper))


def _of_violation(d: Descent) -> Descent:
    """Restoration as a problem of its own, whose function is 0 and whose rows have multipliers."""
    zero = jax.tree.map(xp.zeros_like, d.point)
    at = d.point._replace(grad=zero.grad, hessian=zero.hessian, factor=zero.factor)
    last = d.last._replace(restoring=xp.zeros_like(d.last.restoring))
    return d._replace(point=at, last=last)


def measure(descent: Descent) -> Measurements:
    """At a point that restoration has left infeasible, these are measurements of the violation."""
    d = trees.where(descent.last.restoring & ~descent.is_feasible, _of_violation(descent), descent)
    at, strong, former = d.point, _strong_rows(d), d.multipliers
    axes = tangent.at(at, former, strong, d.scales.size, d.eps)
    refined = former + times(axes.inverse, at.residual(former))
    valid = (d.limits.lower == d.limits.upper) | (xp.sign(refined) == xp.sign(former))
    multipliers = xp.where(valid, refined, former)

    pulls, slopes = at.pulls(multipliers), times(at.residual(multipliers), axes.directions)
    rounding = d.eps * blocks.length((pulls * axes.unit,)) * xp.sqrt(xp.sum(axes.squares, 0))
    slopes = xp.sign(slopes) * xp.maximum(xp.abs(slopes) - ROUNDING_MARGIN * rounding, 0)
    lengths = xp.where(
        axes.positive, xp.abs(slopes) / axes.curvatures, axes.lengths(d.scales.extent)
    )
    step = times(axes.directions, xp.where(axes.positive, -xp.sign(slopes) * lengths, 0))
    slack = xp.maximum(xp.abs(at.gaps(multipliers, d.active, d.limits)) - d.tolerance, 0)
    decrement = inner(xp.abs(slopes), lengths) + inner(xp.abs(multipliers), slack)
    rounding = d.scales.rounding(at, pulls)
    doubts = xp.abs(refined - former) + times(xp.abs(axes.inverse), _gradient_rounding(d))
    found = multipliers, doubts, slopes, step, decrement, rounding
    return Measurements(descent, strong, axes, *found)


def negligible(m: Measurements) -> jax.Array:
    """A change of the value that is not worth having: half its digits, or rounding."""
    return m.descent.eps**0.5 * xp.abs(m.descent.point.value) + m.rounding


def last_places(m: Measurements) -> jax.Array:
    """The decrement of a step by its last place, for each variable that is free to move."""
    step = xp.where(m.axes.pinned, 0, m.descent.eps * xp.abs(m.descent.point.x))
    return m.descent.point.curvatures * step * step


def _degrees_of_freedom(m: Measurements) -> jax.Array:
    return m.descent.point.points - xp.sum(m.axes.positive, dtype=xp.int32)


def _is_exact_fit(m: Measurements) -> jax.Array:
    """Whether the residuals are mere rounding, and that leaves each variable enough digits."""
    d, last = m.descent, m.descent.eps * xp.abs(m.descent.point.x)
    rounding = inner(d.point.curvatures * last, last)
    spread = xp.sqrt(rounding) * xp.sum(xp.abs(m.axes.root), 1)
    exact = 2 * d.point.value <= ROUNDING_MARGIN * rounding
    return exact & xp.all(spread <= d.eps**EXACT_DIGITS * d.scales.extent)


def _tolerable_decrement(m: Measurements) -> Any:
    """A fit with noise must be well within its standard errors of the minimum."""
    if (at := m.descent.point).factor is None:
        return xp.inf
    variance = 2 * at.value / xp.maximum(_degrees_of_freedom(m), 1).astype(at.x.dtype)
    return xp.where(_is_exact_fit(m), xp.inf, STANDARD_ERRORS**2 * variance)


def _is_within_errors(m: Measurements) -> Any:
    """For a fit, by the step of Gauss and Newton too, unless Newton's gains mere rounding.

    In a curved valley, a slight offset from the floor adds much curvature along it. But where the
    Jacobian is singular, the residuals' own curvature is all there is.
    """
    if (at := m.descent.point).factor is None:
        return True
    own = xp.sum(times(at.factor, m.axes.directions) ** 2, 0)
    gains = xp.where(m.axes.positive & (m.slopes != 0), m.slopes * (m.slopes / own), 0)
    converged = m.decrement <= ROUNDING_MARGIN * m.descent.eps * at.value
    return xp.maximum(m.decrement, xp.where(converged, 0, xp.sum(gains))) <= _tolerable_decrement(m)


def is_stationary(m: Measurements) -> jax.Array:
    """A value that tends to 0 has no digits to judge by, so then the variables must have theirs."""
    d = m.descent
    short = ROUNDING_MARGIN * d.eps**SHORT_DIGITS * xp.abs(d.point.x)
    has_digits = m.decrement <= inner(d.point.curvatures * short, short)
    has_digits &= xp.all(xp.abs(m.step) <= d.eps**EXACT_DIGITS * d.scales.extent)
    small = (m.decrement <= negligible(m)) | has_digits
    return small & _is_within_errors(m) & xp.isfinite(m.rounding)


def is_imprecise(m: Measurements) -> Any:
    """Whether a fit underflows, or its rounding is large beside its errors or has cost it its rank.

    The signs of the last are those of `examine_fit.has_lost_rank_to_rounding`.
    """
    d, axes = m.descent, m.axes
    if d.point.factor is None:
        return False
    coarse = TYPICAL_ROUNDING**2 * xp.sum(last_places(m)) > _tolerable_decrement(m)
    faint = axes.curvatures < GAP * rank_tolerance(d.eps) * xp.sum(axes.squares, 0)
    no_gap = xp.any(axes.flat) & xp.any(axes.positive & faint)
    nearly_constant = xp.any(axes.undetermined(d.eps) & d.point.nearly_constant)
    return d.point.underflows | coarse | no_gap | nearly_constant & (_degrees_of_freedom(m) > 1)


def is_diverging(m: Measurements) -> jax.Array:
    """Whether a variable has a long step and next to no effect, or has lost all its effect."""
    d, at, extent = m.descent, m.descent.point, m.descent.scales.extent
    pulls = at.pulls(m.multipliers)
    drifting = (xp.abs(m.step) > RELATIVE_STEP * extent) & (pulls * extent <= negligible(m))
    lost = d.had_effect & (pulls + at.curvatures + xp.sum(xp.abs(at.hessian), 0) == 0)
    return xp.any(drifting | lost & (xp.abs(at.x) >= d.scales.greatest / 2) & (at.value != 0))


def _curves_down(m: Measurements) -> jax.Array:
    """Multipliers that are 0 but for rounding have any sign, and so has the curvature they add."""
    d, v = m.descent, m.axes.directions
    spans = times(xp.abs(d.point.jacobian), d.scales.size)
    doubt, size = (inner(xp.abs(a[: len(spans)]), spans) for a in (m.doubts, d.last.multipliers))
    added = xp.where(doubt > _NO_DIGIT * size, xp.sum(v * times(d.point.bending, v), 0), 0)
    return xp.any(m.axes._replace(curvatures=m.axes.curvatures - xp.minimum(added, 0)).descending)


def is_saddle(m: Measurements) -> jax.Array:
    """A weak row may block a direction of negative curvature. Only a perturbation can tell."""
    return _curves_down(m) & ~xp.any(m.descent.on_limit & ~m.strong)


def is_least_violation(m: Measurements) -> jax.Array:
    """Whether restoration has ended at a local minimum, and has not merely stalled.

    A slope without curvature leads on for ever, however slight it is beside the violation. So along
    such an axis, the slopes of the rows must cancel each other. And where the violated rows have
    neither slope nor curvature, as x·y·z has at 0, nothing is known.
    """
    d, axes = m.descent, m.axes
    gain = xp.sum(xp.where(axes.positive, m.slopes * (m.slopes / axes.curvatures), 0))
    held = d.point.held(m.multipliers)
    cancels = xp.abs(m.slopes) <= d.eps**_LEVEL_DIGITS * times(held, xp.abs(axes.directions))
    level = xp.all(axes.positive | cancels) & (gain <= d.eps**_LEVEL_DIGITS * d.infeasibility)
    known = xp.any(held > 0) | xp.any(axes.positive)
    return d.last.restoring & known & level & ~_curves_down(m)


def steady_axes(m: Measurements) -> jax.Array:
    """Marks those whose curvature the last step has kept."""
    old, new, v = m.descent.previous, m.descent.point, m.axes.directions
    change = xp.sum(v * times(old.hessian - new.hessian + (old.bending - new.bending), v), 0)
    if new.factor is not None:
        change = change + xp.sum(times(old.factor, v) ** 2 - times(new.factor, v) ** 2, 0)
    return xp.abs(change) <= STEADY * xp.abs(m.axes.curvatures)


def doubtful_axes(m: Measurements) -> jax.Array:
    """All but those with a short step, and a curvature that is positive and steady."""
    d, axes = m.descent, m.axes
    short = xp.abs(m.slopes) <= RELATIVE_STEP * axes.lengths(d.scales.extent) * axes.curvatures
    return axes.along & ~(axes.positive & steady_axes(m) & short)


def decide(m: Measurements) -> jax.Array:
    d, at = m.descent, m.descent.point
    infeasible, unsolved = ~d.is_feasible, ~(d.is_feasible & is_stationary(m))
    far_outside = infeasible & xp.any(d.violations > d.scales.coarse_tolerance(at))
    far = xp.max(xp.abs(at.x)) > xp.finfo(at.x.dtype).max ** 0.5
    return first_that_applies(
        (d.has_run_off | unsolved & far, Finding.DIVERGED),
        (unsolved & d.undefined, Finding.UNDEFINED),
        (infeasible & ~d.last.restoring & ~d.step.restoring, Finding.NOT_STATIONARY),
        (far_outside & is_least_violation(m), Finding.INFEASIBLE),
        (far_outside, Finding.NOT_STATIONARY),
        (infeasible | is_imprecise(m), Finding.IMPRECISE),
        (unsolved, Finding.NOT_STATIONARY),
        (is_diverging(m), Finding.DIVERGED),
        (is_saddle(m), Finding.SADDLE),
        (xp.any(doubtful_axes(m)), Finding.SINGULAR),
        otherwise=Finding.MINIMUM,
    )


def redundant_rows(m: Measurements) -> jax.Array:
    """Marks the rows on a limit whose gradients depend on each other."""
    d, axes = m.descent, m.axes
    extra = d.on_limit & axes.dependent & ~m.strong
    normals, norms = geometry.normalized(d.point.normals * axes.unit[None])
    mixture = times(xp.where(extra, blocks.uneven((norms,))[0], 0), normals) / axes.unit
    return extra | m.strong & (xp.abs(times(axes.inverse, mixture)) * norms > d.eps**0.5)
