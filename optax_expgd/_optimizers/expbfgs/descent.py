"""The descent of `expbfgs`: BFGS in a trust region, at one evaluation a step.

The last accepted point is the anchor. Each step goes from it along the quasi-Newton direction, for
no more than the radius. A step that lowers the value moves the anchor, and the radius grows
exponentially. Any other step is undone, and the radius is cut. Close to a minimum the values drown
in rounding long before the gradients do, so there the slopes decide.

The descent comes to rest when its steps no longer matter. That says nothing of whether the anchor
is a minimum, and this module does not ask. At rest it ignores what it is shown.
"""

from typing import Any, NamedTuple

import jax

from optax_expgd._jax import xla
from optax_expgd._jax.arrays import stop_gradient, xp
from optax_expgd._numerics import blocks, trees
from optax_expgd._numerics.blocks import Blocks, Layout, Precision, each
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs.dense import Dense
from optax_expgd._optimizers.expbfgs.limited import Limited

_FIRST_RADIUS = 0.05  # Relative to 1 + |x|, in scaled variables.
_GROWTH = 3.0
_PATIENCE = 10  # Idle steps that bring the descent to rest, plus a fifth of all steps taken.
_DIGITS = 1e-12  # No relative accuracy beyond this is worth a step.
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
    least_norm: jax.Array  # The gradient norm when it last halved.
    steps: jax.Array
    idle: jax.Array  # Steps since the value or the gradient norm improved.
    informed: jax.Array  # Whether the inverse Hessian has any curvature in it yet.
    rejected: jax.Array  # Whether the last trial was undone.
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
    """What an error in `x` is relative to. The floor gives a solution of 0 an end."""
    return xp.maximum(xp.abs(x), 1e-4 * xp.minimum(scale, 1))


def accept(d: Descent, when: Any, trial: Trial, box: Box | None) -> Descent:
    """Moves the anchor to the trial. Derivatives follow the anchor and its gradient only."""
    grad = trial.grad if box is None else box.project(trial.x, trial.grad)
    moved = d._replace(anchor=trial.x, grad=grad, value=trial.value, grad_norm=trial.grad_norm)
    return moved if when is True else trees.where(when, moved, d)


def restart(d: Descent, informed: Any) -> Descent:
    """Sets out from the anchor. With no curvature known, the radius alone sets the first step."""
    extent = blocks.total(lambda a, w: xp.square(a / w), stop_gradient(d.anchor), d.scale)
    return d._replace(
        radius=_FIRST_RADIUS * (1 + xp.sqrt(extent)),
        boost=xp.full_like(d.boost, xp.where(informed, 1, _HUGE)),
        least_norm=d.grad_norm,
        idle=xp.zeros_like(d.idle),
        informed=xp.full_like(d.informed, informed),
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


def observe(before: Descent, shown: Trial, box: Box | None) -> Descent:
    """Accepts or undoes the trial, learns from it, and grows or cuts the radius."""
    d, trial = stop_gradient((before, shown))
    norm, finite, precision = trial.grad_norm, trial.finite, trial.precision
    s, y = each(xp.subtract, trial.x, d.anchor), each(xp.subtract, trial.grad, d.grad)
    if box is not None:
        # A variable that stayed on its bound says nothing of the curvature among the others.
        y = each(lambda y, s, on: xp.where((s == 0) & on, 0, y), y, s, box.on(trial.x))
        landed = ~blocks.every(lambda s, on: (s == 0) | ~on, s, box.on(trial.x))
        before = before._replace(inside=d.inside | d.descending & landed & ~finite)

    def products(s: jax.Array, y: jax.Array, g: jax.Array, a: jax.Array, w: jax.Array) -> Any:
        return g * s, s * y, xp.square(s / w), xp.square(s / size(a, w))

    # The slope is gs at the anchor, and gs + sy at the trial.
    gs, sy, square, relative = blocks.totals(products, s, y, d.grad, d.anchor, d.scale)
    s, y = each(xp.divide, s, d.scale), each(xp.multiply, y, d.scale)
    change, length, count = trial.value - d.value, xp.sqrt(square), blocks.real_size(s)
    short = relative <= precision.coarse * count  # Within half the digits.

    # Over a small step the change lies between those that the two slopes predict, but for noise.
    excess = xp.abs(change - gs - sy / 2) - xp.abs(sy)
    plausible = excess <= 0.01 * xp.abs(d.value) + 100 * precision.value * d.decrease
    small = relative <= max(precision.coarse, 1e-6) * count
    noise = xp.maximum(
        0.9 * d.noise,
        xp.where(small & plausible & (excess > 0.5 * xp.abs(gs)), excess, 0),
    )
    error = 4 * xp.maximum(precision.value * xp.abs(d.value), noise)
    level = change <= error
    good = d.descending & finite & (gs < 0) & ((change <= 1e-4 * gs) | level & (sy <= -2 * gs))
    good, level, error, gs, sy, short = xla.once((good, level, error, gs, sy, short))
    steep = good & (sy < -0.05 * gs)
    # A step up a wall says nothing of the curvature at the anchor.
    learn = d.descending & finite & (sy > 0) & (good | (xp.abs(change - gs - sy / 2) <= 0.25 * sy))

    parabola = xp.clip(gs / (2 * (gs - change)), 0.1, 0.5)
    cut = xp.where(learn, 0.5, xp.where(finite & (gs < 0) & (change > gs), parabola, 0.25))
    radius = xp.where(good, xp.maximum(d.radius, _GROWTH * length), cut * xp.fmin(length, d.radius))
    boost = xp.where(steep, xp.minimum(d.boost, _HUGE) * _GROWTH, xp.where(d.informed, 1, d.boost))
    decrease = d.decrease - xp.where(good, xp.where(change < -error, change, gs + sy / 2), 0)
    flatter = good & (norm < d.least_norm / 2)
    # Steps that are long or growing, or that shrink from far too long, are still at work.
    idle = d.idle + xp.where(good, short & ~steep, level).astype(d.idle.dtype)
    idle = xp.where(flatter | good & (change < -error), 0, idle)

    radius, decrease, idle = xla.once((radius, decrease, idle))
    digits = max(precision.fine, _DIGITS)
    # An offset can hide every change of the value, but not the decrease that the slopes show.
    worth = xp.where(d.polishing, digits**2, 10 * precision.value) * xp.minimum(
        xp.abs(d.value), decrease
    )
    rest = ~steep & (level & (xp.abs(gs) <= worth) | ~(relative > digits**2 * count / 4))
    rest |= (idle >= _PATIENCE + d.steps // 5) | (radius > _HUGE) | good & (norm == 0)

    def update(new: jax.Array, old: jax.Array) -> jax.Array:
        return xp.where(d.descending, new, old)

    return accept(before, good, shown, box)._replace(
        inverse=d.inverse.learn(learn, s, y, sy, ~d.informed),
        radius=update(radius, d.radius),
        boost=update(xp.where(learn & ~d.informed, 1, boost), d.boost),
        noise=update(noise, d.noise),
        decrease=decrease,
        least_norm=xp.where(flatter, norm, d.least_norm),
        steps=d.steps + d.descending.astype(d.steps.dtype),
        idle=update(idle, d.idle),
        informed=d.informed | learn,
        rejected=update(~good, d.rejected),
        descending=d.descending & ~rest,
    )
