"""The examination of a point at rest. The verdict and the errors both come from here.

The curvature of a model, linear in the residuals or quadratic in the function, gives Newton's step,
the error of each variable, and the directions that the data do not determine. Three questions
follow.

Is this a minimum? The step must gain next to nothing, and be short beside every variable. One that
gains nothing but is long belongs to a variable that is running off.

Can the precision tell? Rounding the variables disturbs a fit as noise does, so it must be well
below the noise. If it is not, the fit counts as exact, provided that rounding leaves each variable
about half its digits. Otherwise the precision is too low, and the variable whose last place weighs
the most takes the blame.

Is a direction without curvature real? Rounding makes such directions too, out of data that are far
from their origin.
"""

import math
from typing import Any, NamedTuple

import jax

from optax_expgd._jax.arrays import first_that_applies, xp
from optax_expgd._numerics import blocks
from optax_expgd._numerics.blocks import Blocks, each, every
from optax_expgd._numerics.box import Box
from optax_expgd._solver.solution import curvature, linear_model, quadratic_model
from optax_expgd._solver.solution.curvature import square
from optax_expgd._solver.solution.linear_model import TYPICAL, Memory
from optax_expgd._verification.findings import Finding

_NEAR = 0.25  # The longest step from a minimum, in standard errors...
_SHORT = 3e-3  # ...and over the size of a variable.
_QUIET = 0.15  # Rounding over noise. It moves each value by about this many standard errors.
_CHANCE = 1e-5  # A correlation that is less likely than this is no accident.
_MARGIN = 4  # What is within this many times its estimated rounding may be nothing else.


class Examination(NamedTuple):
    finding: jax.Array
    step: Any  # To the minimum of the model.
    error: Blocks  # The change of each variable that is 1 when balanced, for the noise.
    blamed: Blocks  # The variables that have run off, or the one that costs the most digits.
    conclusive: Any  # Whether the point is exact, or has curvature in every direction.
    root: Any  # Its Gram matrix inverts the balanced curvature, for the determined variables.
    undetermined: Any
    points: Any = None  # The residuals that are not missing.
    independent: Any = None  # The variables that use up one of them.
    threshold: Any = None  # A norm of the residuals below this shows that there is more to gain.
    gauss_newton_step: Any = None  # The step by the Jacobian alone, if that promises a gain.
    metric: Any = None  # An inverse Hessian for the descent to go on with, balanced.
    singular: Any = None  # See `curvature.Newton` for these two.
    indefinite: Any = None
    # These are known at the end of a fit.
    idle: Any = None  # The variables that have never had an effect.
    exact: Any = None  # Whether the residuals are mere rounding.
    on_bound: Any = None
    reliable: Any = None  # For a robust loss, whether `f_scale` allows errors.

    @property
    def degrees_of_freedom(self) -> jax.Array:
        return self.points - self.independent.sum(dtype=xp.int32)


def _is_blurred(
    model: linear_model.Model,
    newton: curvature.GaussNewton,
    degrees_of_freedom: Any,
    fitted: Any,
    eps: float,
) -> jax.Array:
    """Whether rounding has made the directions without curvature."""
    (_, images, directions, dependent), least = newton.columns, linear_model.resolution(eps)
    images, rest, extents = images[:-1], images[-1], square(directions)
    curvatures = square(images) / extents
    # Raw powers of a number far from 0 lose their digits one after the other, and leave no gap.
    graded = xp.any(~dependent & (curvatures < 10 * least))
    # A line has only two columns. They are parallel but for their last places, which the residuals
    # still follow, or which are all that varies in one of them.
    members = directions**2 > least * extents[:, None]
    pair = xp.sum(members, 1) == 2
    # In the triangle, entry k lies along what column k has beyond all those before it.
    share = rest[:-1] ** 2 / square(rest)
    followed = (degrees_of_freedom - 1) / 2 * xp.log1p(-xp.minimum(share, 1)) < math.log(_CHANCE)
    sloped = xp.any(members & model.nearly_constant[None], 1) & (degrees_of_freedom > 1)
    # A solution of equations is one in any case, but rounding can pass for an exact fit of data.
    matters = ~fitted | (model.points > len(model.x))
    return matters & xp.any(newton.null & (graded | pair & (followed & ~fitted | sloped)))


def of_jacobian(
    model: linear_model.Model,
    memory: Memory,
    scale: jax.Array,
    box: Box | None,
    absolute_sigma: Any,
    eps: float,
) -> Examination:
    """Examines a fit, whose variables started with the sizes `scale`."""
    x, size, largest = model.x, xp.maximum(xp.abs(model.x), scale), memory.largest
    total, rounding = 2 * model.cost, _MARGIN * model.rounding  # Sums of squares.
    on = xp.zeros_like(x, bool) if box is None else box.on(x)
    active = on if box is None else box.holds(x, model.grad)

    # A variable has lost its effect if its column has shrunk to the rounding of the residuals.
    faded = model.column_norms <= eps**0.5 * largest
    blur = _MARGIN * xp.sqrt(model.rounding + eps**2 * total)
    lost = (model.jac_scale == 0) | faded & (size <= blur * model.jac_scale)
    newton = curvature.by_columns(model, memory, ~on & ~lost, ~active & ~lost, eps)
    undetermined, spread = lost | newton.undetermined, newton.spread * model.jac_scale
    degrees_of_freedom = model.points - xp.sum(~newton.columns.dependent, dtype=xp.int32)
    scatter = xp.sqrt(total / xp.maximum(degrees_of_freedom, 1).astype(x.dtype))
    noise = xp.where(absolute_sigma, 1 / model.unit, scatter)
    noisy = model.residual_rounding < _QUIET * noise

    # With noise, the errors are the measure of the step.
    moves, rounded = xp.abs(newton.step * model.jac_scale), newton.decrement <= rounding
    negligible = newton.decrement <= eps**0.5 * total
    slack = (
        _MARGIN
        * (model.residual_rounding + eps * scatter * blocks.largest((newton.spread,)))
        * spread
    )
    slack += _MARGIN * xp.sqrt(linear_model.least_gain(eps) * model.cost) * spread
    settled = newton.plain_decrement <= xp.maximum(rounding, eps**0.5 * total)
    long = moves > _SHORT * size + xp.where(settled & ~faded, slack, 0)  # It has rounding too.
    near = xp.all(on | (moves <= _NEAR * noise * spread) | newton.columns.dependent)
    near &= rounded | (newton.decrement <= (_NEAR * xp.minimum(noise, scatter)) ** 2)
    # A curved valley can stop the descent as a corner does. The plain step tells them apart.
    blocked = newton.plain_decrement > xp.maximum(
        rounding, (_NEAR * xp.minimum(noise, scatter)) ** 2
    )

    # Without, the digits are. For a variable that is 0 within rounding, its start stands in.
    doubt = TYPICAL * xp.sqrt(model.rounding) * spread
    digits = xp.where(
        (degrees_of_freedom > 0) | absolute_sigma, max(eps**0.5, 1e-6), eps ** (1 / 3)
    )
    zero = xp.abs(x) <= doubt + _MARGIN * xp.maximum(scatter, model.residual_rounding) * spread
    exact = xp.all(doubt <= digits * xp.where(zero, size, xp.abs(x)))
    exact &= rounded & (~noisy | (total <= _MARGIN * rounding))
    # At a multiple root, or where the function adds rounding of its own, only the step can tell.
    vanished = ~rounded & ~negligible & xp.all(moves <= max(100 * eps, 1e-11) * size)
    fitted = (total <= rounding) | vanished

    # A bound, a corner or a square can switch a term off, and a variable may never have mattered.
    bent = xp.sqrt(square(memory.secant_rows / model.unit)) * size / scale > blur
    bent |= memory.squared & (model.grad * xp.sign(x) >= 0)
    excused = active | bent | (model.column_norms == 0) & ((largest == 0) | xp.any(on))
    diverged = lost & ~excused & ~fitted | long & negligible
    blurred = _is_blurred(model, newton, degrees_of_freedom, fitted, eps)
    finding = first_that_applies(
        (xp.all(largest == 0) & (total > 0) & ~xp.all(active), Finding.NO_EFFECT),
        (blurred, Finding.IMPRECISE),
        (noisy & xp.any(diverged), Finding.DIVERGED),
        (noisy & near & ~xp.any(long) | exact | vanished, Finding.MINIMUM),
        (~noisy | rounded & ~xp.any(long), Finding.IMPRECISE),
        otherwise=Finding.NOT_STATIONARY,
    )

    costs = xp.where(blurred & ~(undetermined & ~lost), -1, model.roundings)
    costliest = blocks.is_first(costs == blocks.largest((costs,)))
    visible = eps**0.5 * total + rounding + 2 * _MARGIN * xp.sqrt(total) * model.residual_rounding
    lower = xp.sqrt(xp.maximum(total - visible, 0)) * model.unit
    return Examination(
        finding=finding,
        step=(newton.step * model.jac_scale,),
        error=(xp.where(model.jac_scale > 0, noise * model.jac_scale, 0),),
        blamed=(
            xp.where(finding == Finding.IMPRECISE, costliest, diverged | (model.jac_scale == 0)),
        ),
        conclusive=~xp.any(undetermined & ~active) & ~blocked | fitted,
        root=newton.root,
        undetermined=undetermined,
        points=model.points,
        independent=~newton.columns.dependent,
        threshold=xp.where(vanished, model.norm / 10, lower),
        gauss_newton_step=xp.where(blocked, newton.columns.step * model.jac_scale, 0),
    )


class History(NamedTuple):
    """What a run has seen of a function. Unlike a likelihood, that has no scale of its own."""

    value: jax.Array
    fall: jax.Array  # Of the value, since the start.
    scale: Blocks  # The sizes of the variables at the start.
    products: Any  # The most that an examination of many variables may take with the Hessian.
    had_effect: Blocks | None = None  # The variables that must not lack curvature now.


def of_hessian(model: quadratic_model.Model, history: History | None = None) -> Examination:
    """Without a `history`, the function is a negative log-likelihood, and its errors the scale."""
    eps = model.eps
    negligible = _NEAR**2 if history is None else eps**0.5 * xp.abs(history.value)
    if history is not None and blocks.real_size(model.x) > blocks.FLAT:
        newton = curvature.by_products(model, history.products)
    else:
        newton = curvature.by_axes(model, negligible)
    # A slope without curvature is followed for the size of its variable, or for 1.
    step = each(
        lambda s, u, g, w: xp.where(u > 0, s, -xp.sign(g) * xp.maximum(1, 1 / w)),
        *(newton.step, newton.unit, model.grad, model.size),
    )
    terms = model.rounding(newton.unit)
    decrement, rounding = -blocks.dot(model.grad, step), blocks.total(xp.square, terms)
    near, rounded = decrement <= negligible, decrement <= _MARGIN * rounding

    if history is None:
        diverged, coarse = xp.zeros_like(near), TYPICAL**2 * rounding > _NEAR**2
    else:
        # An exact fit has no digits in its value, so there the variables must have theirs. One
        # whose whole effect is about the rounding of the others is 0, and its start stands in.
        fitted, faint = decrement <= eps * history.fall, 100 * eps * xp.sqrt(rounding)
        exact = every(
            lambda s, t, w, start: (
                abs(s) * w <= eps**0.4 * xp.where(fitted & (t <= faint), xp.maximum(start, w), w)
            ),
            *(step, terms, model.size, history.scale),
        )
        near |= exact & (fitted | (decrement <= rounding / eps**0.5))
        diverged, coarse = ~every(lambda s: abs(s) <= _SHORT, newton.drift), xp.zeros_like(near)
        if history.had_effect is not None:
            diverged |= ~every(lambda u, had: (u > 0) | ~had, newton.unit, history.had_effect)
    finding = first_that_applies(
        (~xp.isfinite(decrement + rounding) | ~every(xp.isfinite, newton.unit), Finding.UNTESTED),
        (rounded & ~near | coarse, Finding.IMPRECISE),
        (near & diverged, Finding.DIVERGED),
        (near & newton.saddle, Finding.SADDLE),
        (near, Finding.MINIMUM),
        otherwise=Finding.NOT_STATIONARY,
    )

    singular = newton.singular
    if history is not None and newton.hidden is not None:
        singular |= decrement * newton.hidden > negligible + eps * history.fall
    root, metric, undetermined = newton.matrices(eps)
    return Examination(
        finding=finding,
        step=each(xp.multiply, step, model.size),
        error=each(lambda h, u, w: xp.where(h, 0, u * w), model.active, newton.unit, model.size),
        blamed=each(lambda t: t == blocks.largest(terms), terms),
        conclusive=newton.regular,
        root=root,
        undetermined=undetermined,
        metric=metric,
        singular=singular,
        indefinite=newton.indefinite,
    )
