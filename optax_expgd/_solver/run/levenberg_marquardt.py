"""The careful descent of `least_squares`: the rules of `damping.py`, on a QR factorization.

Close to a minimum, a short step that overshoots shows curvature that J lacks: that of a corner, or
of large residuals. Such bends are kept as further rows of J. J also lacks the curvature of a
variable that enters as its square, and that is added in closed form.

The descent comes to rest when its steps no longer matter. That says nothing of whether it has found
a minimum, and this module does not ask.
"""

from typing import Any, NamedTuple

import jax

from optax_expgd._jax import xla
from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, orthogonal, trees
from optax_expgd._numerics.blocks import Layout, dot
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs import descent
from optax_expgd._solver.run import damping
from optax_expgd._solver.run.damping import Damping
from optax_expgd._solver.solution.linear_model import Memory, Model, least_gain, resolution

_CLOSE = 1e-2  # A step is short, and its gain small, below this share of the variables and cost.


class Descent(NamedTuple):
    model: Model  # At the last accepted point.
    memory: Memory
    trial: jax.Array
    predicted: jax.Array  # The decrease that the model predicts for the step, before it is rounded.
    damping: Damping
    fresh: jax.Array  # Whether the trial is a start, which need not be any better.
    first: jax.Array  # Whether the model is at one.
    inside: jax.Array  # Whether the residuals have proved not finite on a bound.
    not_finite: jax.Array  # Whether the last trial was not finite.
    too_far: jax.Array  # Whether it was long and raised the cost. Only a short step tells why.
    descending: jax.Array


def _dot(first: jax.Array, second: jax.Array) -> jax.Array:
    return dot((first,), (second,))


def _predicted_reduction(d: Descent, step: jax.Array) -> jax.Array:
    model, (_, secant_rows, squared) = d.model, d.memory
    image, bent = model.image(step), blocks.times(step, model.equilibrate_rows(secant_rows))
    beyond = _dot(bent, bent) + _dot(step, model.residual_curvature(squared) * step)
    return -_dot(image, model.rows[-1] + image / 2) - beyond / 2


def _learn(d: Descent, step: jax.Array, change: jax.Array, overshot: jax.Array) -> jax.Array:
    """The bends, after a step that has changed the gradient by so much."""
    known, secant_rows = d.memory.secant_rows, d.model.equilibrate_rows(d.memory.secant_rows)
    image, bent = d.model.image(step), blocks.times(step, secant_rows)
    bending = blocks.times(secant_rows, bent)
    missed = change - blocks.times(d.model.rows[:-1], image) - bending
    missed -= d.model.residual_curvature(d.memory.squared) * step
    bend = missed * blocks.rsqrt(_dot(missed, step)) * d.model.column_norms
    # The rounding of the residuals changes the slope too.
    overshot &= _dot(missed, step) > xp.sqrt(_dot(image, image) * d.model.rounding)
    overshot &= blocks.every(xp.isfinite, (bend,))
    # A bend fades as steps along it fail to confirm it.
    along = xp.where(_dot(bent, bent) > 0, bent / _dot(bent, bent), 0)
    faded = known - (bending * d.model.column_norms)[:, None] * along[None] / 2
    return xp.where(overshot, xp.concatenate([bend[:, None], known[:, :-1]], 1), faded)


def _is_squared(d: Descent, new: Model) -> jax.Array:
    """The last step that changed a variable by a good part of itself decides."""
    ratio = xp.abs(new.x / d.model.x)
    alike = xp.abs(new.column_norms / d.model.column_norms / ratio - 1) < 0.02
    telling = (xp.abs(ratio - 1) > 0.25) & (xp.minimum(new.column_norms, d.model.column_norms) > 0)
    return xp.where(telling & new.finite, alike, d.memory.squared)


def observe(d: Descent, new: Model, scale: jax.Array, box: Box | None, eps: float) -> Descent:
    """Accepts or undoes the trial, and changes the damping."""
    old = d.model
    step, before = old.equilibrated(new.x - old.x), old.grad
    after = (
        xp.where(old.jac_scale > 0, new.grad * (new.column_norms / old.column_norms), 0)
        * new.unit
        / old.unit
    )
    slope, last_slope = _dot(before, step), _dot(after, step)
    fall = old.cost - xp.square(new.norm / old.unit) / 2
    jumped = xp.abs(fall) > xp.abs(slope) + xp.abs(last_slope) + damping.cost_error(old, eps)
    gain = damping.reduction(old, fall, slope + last_slope, eps)
    ratio = (
        1 + (gain - _predicted_reduction(d, step)) / d.predicted
    )  # A step is not blamed for being rounded.
    good = new.finite & (d.fresh | damping.is_good(gain, d.predicted, ratio))
    good, ratio = xla.once((good, ratio))
    updated = damping.update(d.damping, old, good, gain, d.predicted, ratio, eps)

    size = xp.maximum(xp.abs(old.x), scale)
    close = blocks.every(lambda s, size: xp.abs(s) <= _CLOSE * size, (new.x - old.x,), (size,))
    close &= d.predicted <= _CLOSE * old.cost
    overshot = close & (slope < 0) & (last_slope > xp.where(good, -slope / 2, 0))
    secant_rows = _learn(d, step, after - before, overshot)
    largest, known, _ = d.memory
    memory = Memory(
        largest=xp.where(good, xp.maximum(largest, new.column_norms), largest),
        secant_rows=xp.where(
            close, xp.where(jumped | d.fresh, 0, secant_rows), xp.where(good, 0, known)
        ),
        squared=_is_squared(d, new),
    )
    inside = d.inside
    if box is not None:
        inside = inside | ~new.finite & xp.any(box.on(new.x) & (new.x != old.x))
    return d._replace(
        model=trees.where(good, new, old),
        memory=memory,
        damping=trees.where(d.fresh, d.damping, updated),
        fresh=xp.zeros_like(d.fresh),
        first=d.fresh,
        inside=inside,
        not_finite=~new.finite,
        too_far=~good & ~close & (fall < -damping.cost_error(old, eps)),
        descending=good | ~d.fresh,
    )


def _step(d: Descent, scale: jax.Array, box: Box | None, eps: float) -> jax.Array:
    """The damped step, balanced, and within the bounds."""
    model, size = d.model, xp.maximum(xp.abs(d.model.x), scale)
    largest, secant_rows, squared = d.memory
    weights = damping.weights(d.damping, model, largest, size) + model.residual_curvature(squared)
    free = (model.jac_scale > 0) & xp.isfinite(weights)
    if box is not None:
        free &= ~box.holds(model.x, model.grad)
    weights = xp.where(free, weights, 0)

    def solve(free: jax.Array, fixed: Any) -> jax.Array:
        return orthogonal.damped_step(
            model.system(secant_rows, free, fixed), weights, resolution(eps)
        )

    step = solve(free, None)
    step += xp.where(free & d.first, damping.unevenness(model, step, weights, size), 0)
    if box is None:
        return step
    return damping.within(box, model, step, lambda stopped, fixed: solve(free & ~stopped, fixed))


def aim(d: Descent, change: jax.Array, box: Box | None, layout: Layout) -> Descent:
    """Makes the next trial of a change of the variables."""
    x, change = d.model.x, xp.where(xp.isfinite(d.model.x + change), change, 0)
    trial = x + change
    if box is not None:
        trial = box.clip(trial)
        change = xp.where(trial == x + change, change, trial - x)
    predicted = _predicted_reduction(d, d.model.equilibrated(change))
    return d._replace(trial=layout.round((trial,))[0], predicted=predicted)


def limits(d: Descent, box: Box | None) -> Box | None:
    return None if box is None else trees.where(d.inside, box.interior(d.model.x), box)


def matters(d: Descent, eps: float) -> jax.Array:
    """Whether the trial would change the residuals by more than their rounding does."""
    model = d.model
    image = model.image(model.equilibrated(d.trial - model.x))
    noise = least_gain(eps) * model.cost + 4 * len(model.x) * model.residual_rounding**2
    curved = xp.any(d.memory.secant_rows != 0) | xp.any(d.memory.squared)
    return _dot(image, image) + xp.where(curved, d.predicted, 0) > noise


def propose(d: Descent, scale: jax.Array, box: Box | None, layout: Layout, eps: float) -> Descent:
    """Finds the next trial, and sees whether there is need of one."""
    box, model = limits(d, box), d.model
    step = xla.once(_step(d, scale, box, eps))
    d = aim(d, step * model.jac_scale, box, layout)
    lost = blocks.every(
        lambda t, x, w: xp.abs(t - x) <= max(eps / 4, 1e-12) * descent.size(x, w),
        (d.trial,),
        (model.x,),
        (scale,),
    )
    patient = d.damping.idle < damping.PATIENCE
    return d._replace(descending=d.descending & patient & ~lost & (matters(d, eps) | d.too_far))
