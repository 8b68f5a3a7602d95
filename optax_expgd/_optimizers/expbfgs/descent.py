"""The descent of `expbfgs`: BFGS in a trust region, at one evaluation a step.

The last accepted point is the *anchor*. Each step goes from it along the quasi-Newton direction,
for no more than the radius. A step that lowers the value moves the anchor, and the radius grows
exponentially. Any other step is rejected, and the radius is cut. Close to a minimum the values are
lost in rounding long before the gradients are, so there the slopes decide.

The descent terminates when its steps no longer matter. Whether the anchor is then a minimum is not
asked here. Once terminated, it ignores what it is shown.
"""

from typing import NamedTuple

import jax

from optax_expgd._jax import xla
from optax_expgd._jax.arrays import stop_gradient, xp
from optax_expgd._jax.types import Flag
from optax_expgd._numerics import blocks, trees
from optax_expgd._numerics.blocks import Blocks, Layout, Precision, each
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs.dense import Dense
from optax_expgd._optimizers.expbfgs.limited import Limited
from optax_expgd._verification.thresholds import FAINT_EFFECT, ROUNDING_MARGIN

_FIRST_RADIUS = 0.05  # Over 1 + |x|. A longer first step falls into more false minima.
_GROWTH = 3.0  # Of the radius over an accepted step, and of the boost after a steep one.
_ARMIJO = 1e-4  # The share of the slope's prediction that is a sufficient decrease.
_STEEP = 0.05  # A step is steep if the slope has flattened by less than this share.
_QUADRATIC = 0.25  # The most that a value may miss the trapezoid rule, over the step's s·y.
_CUTS = 0.1, 0.5  # The least and the most that is left of a rejected step...
_BLIND_CUT = 0.25  # ...and what is left if its value gives no parabola.
_NOISE_DECAY = 0.9  # At every step, so that noise from far away is forgotten.
_NOISE_OF_VALUE = 0.01  # A larger share of the value is a feature of the function, and no noise.
_SMALL_STEP = 1e-3  # A relative step over which a function should be smooth but for its noise.
_FEW_ROUNDINGS = 10  # A slope below this many roundings of the value predicts no gain.
_PATIENCE = 10  # Idle steps in a row that terminate the descent...
_STEPS_FOR_ONE_MORE = 5  # ...and one more for so many steps taken, as a long run is a slow one.
_DIGITS = 1e-12  # No relative accuracy beyond this is worth a step.
_SMALLEST_SIZE = 1e-4  # Over the scale. It gives a descent towards a solution of 0 an end.
_HUGE = 1e15  # A radius beyond this shows that the scale is wrong.


class Descent(NamedTuple):
    """Lengths and the inverse Hessian are in scaled variables, x/scale."""

    anchor: Blocks
    value: jax.Array
    grad: Blocks  # Projected.
    grad_norm: jax.Array
    scale: Blocks
    inverse: Dense | Limited
    radius: jax.Array
    boost: jax.Array  # The most that the quasi-Newton step may be multiplied by.
    noise: jax.Array  # The error lately seen in the values.
    decrease: jax.Array  # Of the value, over the whole run.
    steps: jax.Array
    idle: jax.Array  # Steps that have achieved nothing since the value last fell.
    informed: jax.Array  # Whether the inverse Hessian has any curvature in it yet.
    rejected: jax.Array  # Whether the last trial was rejected.
    inside: jax.Array  # Whether the function has proved not finite on a bound.
    polishing: jax.Array  # Whether to go on after the value has stopped changing.
    descending: jax.Array


class Trial(NamedTuple):
    """A point that has just been evaluated."""

    x: Blocks
    value: jax.Array
    grad: Blocks
    grad_norm: jax.Array  # Projected.
    precision: Precision

    @classmethod
    def of(
        cls, x: Blocks, value: jax.Array, grad: Blocks, box: Box | None, layout: Layout
    ) -> "Trial":
        norm = blocks.length(stop_gradient(grad if box is None else box.project(x, grad)))
        precision = layout.precision(value.dtype)
        return cls(x, stop_gradient(value).astype(layout.dtype), grad, norm, precision)

    @property
    def finite(self) -> jax.Array:
        return xp.isfinite(self.value) & xp.isfinite(self.grad_norm)


def size(x: jax.Array, scale: jax.Array) -> jax.Array:
    """What an error in `x` is relative to."""
    return xp.maximum(xp.abs(x), _SMALLEST_SIZE * xp.minimum(scale, 1))


def accept(d: Descent, when: Flag, trial: Trial, box: Box | None) -> Descent:
    """Moves the anchor to the trial. Derivatives follow the anchor and its gradient only."""
    grad = trial.grad if box is None else box.project(trial.x, trial.grad)
    moved = d._replace(anchor=trial.x, grad=grad, value=trial.value, grad_norm=trial.grad_norm)
    return moved if when is True else trees.where(when, moved, d)


def restart(d: Descent, informed: Flag) -> Descent:
    """Sets out from the anchor. With no curvature known, the radius alone sets the first step."""
    extent = blocks.total(lambda a, w: xp.square(a / w), stop_gradient(d.anchor), d.scale)
    return d._replace(
        radius=_FIRST_RADIUS * (1 + xp.sqrt(extent)),
        boost=xp.where(informed, xp.ones_like(d.boost), _HUGE),
        idle=xp.zeros_like(d.idle),
        informed=xp.zeros_like(d.informed) | informed,
    )


def propose(d: Descent, box: Box | None) -> Blocks:
    """What to subtract from the anchor for the next trial."""
    direction = d.inverse.times(each(xp.multiply, d.grad, d.scale))
    if box is not None:
        active = each(lambda g, on: (g == 0) & on, d.grad, box.on(d.anchor))
        direction = box.project(d.anchor, each(lambda v, h: xp.where(h, 0, v), direction, active))
    full = blocks.length(stop_gradient(direction))
    factor = xp.where(xp.isfinite(full), xp.minimum(d.boost, d.radius / full), 0)
    return each(lambda v, w: xp.where(factor > 0, factor * v * w, 0), direction, d.scale)


class _Judged(NamedTuple):
    """A step s from the anchor, over which the gradient g has changed by y."""

    change: jax.Array  # Of the value.
    gs: jax.Array  # The slope at the anchor. That at the trial is gs + sy.
    sy: jax.Array
    length: jax.Array  # In scaled variables.
    relative: jax.Array  # The sum of the squared changes of the variables, over their sizes.
    variables: int
    finite: jax.Array

    @property
    def misfit(self) -> jax.Array:
        """How far the change is from the trapezoid rule, which is exact for a quadratic."""
        return xp.abs(self.change - self.gs - self.sy / 2)

    def is_within(self, relative_change: float) -> jax.Array:
        """Whether the variables have changed by no more than that, in the root mean square."""
        return self.relative <= relative_change**2 * self.variables


def _noise(d: Descent, step: _Judged, precision: Precision) -> jax.Array:
    """The part of the change over a small step that neither of its two slopes can explain."""
    excess = step.misfit - xp.abs(step.sy)
    most = _NOISE_OF_VALUE * xp.abs(d.value) + FAINT_EFFECT * precision.value * d.decrease
    small = step.is_within(max(precision.coarse**0.5, _SMALL_STEP))
    return xp.maximum(_NOISE_DECAY * d.noise, xp.where(small & (excess <= most), excess, 0))


def _is_acceptable(step: _Judged, no_rise: jax.Array) -> jax.Array:
    """Armijo's condition. Where noise hides the change, its approximate form by the slopes."""
    by_slopes = no_rise & (step.sy <= -2 * step.gs)
    return step.finite & (step.gs < 0) & ((step.change <= _ARMIJO * step.gs) | by_slopes)


def _shows_curvature(step: _Judged, accepted: jax.Array) -> jax.Array:
    """A rejected step counts only if it looks quadratic: one up a wall misleads at the anchor."""
    return step.finite & (step.sy > 0) & (accepted | (step.misfit <= _QUADRATIC * step.sy))


def _radius(d: Descent, step: _Judged, accepted: jax.Array) -> jax.Array:
    """It grows after an accepted step, and else goes to the minimum of a parabola along it."""
    parabola = xp.clip(step.gs / (2 * (step.gs - step.change)), *_CUTS)
    cut = xp.where(step.finite & (step.gs < 0) & (step.change > step.gs), parabola, _BLIND_CUT)
    grown = xp.maximum(d.radius, _GROWTH * step.length)
    return xp.where(accepted, grown, cut * xp.fmin(step.length, d.radius))


def _boost(d: Descent, steep: jax.Array, learned: jax.Array) -> jax.Array:
    """It grows while the steps are steep, which BFGS would take long to correct."""
    boost = xp.where(steep, xp.minimum(d.boost, _HUGE) * _GROWTH, xp.where(d.informed, 1, d.boost))
    return xp.where(learned & ~d.informed, 1, boost)


def _is_negligible(
    d: Descent, step: _Judged, no_rise: jax.Array, decrease: jax.Array, precision: Precision
) -> jax.Array:
    """Whether a step has predicted no gain, or has moved the variables in their last digits."""
    digits = max(precision.fine, _DIGITS)
    # An offset can hide every change of the value, but not the decrease that the slopes show.
    height = xp.minimum(xp.abs(d.value), decrease)
    least = xp.where(d.polishing, digits**2, _FEW_ROUNDINGS * precision.value) * height
    return (
        no_rise & (xp.abs(step.gs) <= least) | step.is_within(digits / 2) | xp.isnan(step.relative)
    )


def observe(before: Descent, shown: Trial, box: Box | None) -> Descent:
    """Accepts or rejects the trial, learns from it, and applies the termination test."""
    d, trial = stop_gradient((before, shown))
    precision = trial.precision
    s, y = each(xp.subtract, trial.x, d.anchor), each(xp.subtract, trial.grad, d.grad)
    if box is not None:
        # A variable that stayed on its bound says nothing of the curvature among the others.
        y = each(lambda y, s, on: xp.where((s == 0) & on, 0, y), y, s, box.on(trial.x))
        landed = ~blocks.every(lambda s, on: (s == 0) | ~on, s, box.on(trial.x))
        before = before._replace(inside=d.inside | d.descending & landed & ~trial.finite)

    def products(
        s: jax.Array, y: jax.Array, g: jax.Array, a: jax.Array, w: jax.Array
    ) -> tuple[jax.Array, ...]:
        return g * s, s * y, xp.square(s / w), xp.square(s / size(a, w))

    gs, sy, square, relative = blocks.totals(products, s, y, d.grad, d.anchor, d.scale)
    change, count = trial.value - d.value, blocks.real_size(s)
    step = _Judged(change, gs, sy, xp.sqrt(square), relative, count, trial.finite)
    s, y = each(xp.divide, s, d.scale), each(xp.multiply, y, d.scale)

    noise = _noise(d, step, precision)
    error = ROUNDING_MARGIN * xp.maximum(precision.value * xp.abs(d.value), noise)
    no_rise, short = change <= error, step.is_within(precision.coarse**0.5)
    accepted = d.descending & _is_acceptable(step, no_rise)
    accepted, no_rise, error, gs, sy, short = xla.once((accepted, no_rise, error, gs, sy, short))
    step, fell = step._replace(gs=gs, sy=sy), accepted & (change < -error)
    steep, learned = accepted & (sy < -_STEEP * gs), d.descending & _shows_curvature(step, accepted)

    decrease = d.decrease - xp.where(fell, change, xp.where(accepted, gs + sy / 2, 0))
    # Steps that are long or growing, or that shrink from far too long, are still at work.
    idle = d.idle + xp.where(accepted, short & ~steep, no_rise).astype(d.idle.dtype)
    radius, decrease, idle = xla.once(
        (_radius(d, step, accepted), decrease, xp.where(fell, 0, idle))
    )
    terminated = ~steep & _is_negligible(d, step, no_rise, decrease, precision)
    terminated |= (idle >= _PATIENCE + d.steps // _STEPS_FOR_ONE_MORE) | (radius > _HUGE)

    def update(new: jax.Array, old: jax.Array) -> jax.Array:
        return xp.where(d.descending, new, old)

    return accept(before, accepted, shown, box)._replace(
        inverse=d.inverse.learn(learned, s, y, sy, ~d.informed),
        radius=update(radius, d.radius),
        boost=update(_boost(d, steep, learned), d.boost),
        noise=update(noise, d.noise),
        decrease=decrease,
        steps=d.steps + d.descending.astype(d.steps.dtype),
        idle=update(idle, d.idle),
        informed=d.informed | learned,
        rejected=update(~accepted, d.rejected),
        descending=d.descending & ~terminated,
    )
