"""The descent of `least_squares`: Gauss-Newton steps, with a damping that falls exponentially.

With J the Jacobian of the residuals r, a step s minimizes |r + Js|² + λ·sᵀDs. The damping λ falls
after a step that gains what this model promised. A step that gains nothing is undone, and λ rises
by 2, 4, 8, … for such steps in a row. The diagonal D makes this independent of units. Variables
that a bound holds are left out, and those that a step would carry past one stop on it while the
others are solved for again.

Close to a minimum, a short step that overshoots shows curvature that J lacks: that of a corner, or
of large residuals. Such bends are kept as further rows of J. J also lacks the curvature of a
variable that enters as its square, and that is added in closed form.

The descent comes to rest when its steps no longer matter. That says nothing of whether it has found
a minimum, and this module does not ask.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._jax import xla
from optax_expgd._numerics import blocks, orthogonal, trees
from optax_expgd._numerics.blocks import Layout, dot
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs import descent
from optax_expgd._solver.solution.linear_model import Memory, Model, least_gain, resolution

FIRST_DAMPING = 1e-3
_FALL = 0.2  # The damping falls by this factor after a good step, or more if the model was exact.
_CAUTION = 300.0  # The weight, over the cost, of a step as long as the variable itself.
PATIENCE = 20  # Steps that gain less than half the digits of the cost...
_SLIGHT = 1e-3  # ...and less than this share of one residual's part in it.
_CLOSE = 1e-2  # A step is short, and its gain small, below this share of the variables and cost.


class Descent(NamedTuple):
    model: Model  # At the last accepted point.
    memory: Memory
    trial: jax.Array
    promised: jax.Array  # The decrease that the model predicts for the step, before it is rounded.
    damping: jax.Array
    rise: jax.Array  # The factor for the damping if the trial fails.
    idle: jax.Array
    fresh: jax.Array  # Whether the trial is a start, which need not be any better.
    first: jax.Array  # Whether the model is at one.
    inside: jax.Array  # Whether the residuals have proved not finite on a bound.
    walled: jax.Array  # Whether the last trial was not finite.
    moving: jax.Array


def _dot(first: jax.Array, second: jax.Array) -> jax.Array:
    return dot((first,), (second,))


def _promise(d: Descent, step: jax.Array) -> jax.Array:
    model, (_, bends, squared) = d.model, d.memory
    image, bent = model.image(step), blocks.times(step, model.balance(bends))
    beyond = _dot(bent, bent) + _dot(step, model.folds(squared) * step)
    return -_dot(image, model.rows[-1] + image / 2) - beyond / 2


def _learn(d: Descent, step: jax.Array, change: jax.Array, overshot: jax.Array) -> jax.Array:
    """The bends, after a step that has changed the gradient by so much."""
    known, bends = d.memory.bends, d.model.balance(d.memory.bends)
    image, bent = d.model.image(step), blocks.times(step, bends)
    bending = blocks.times(bends, bent)
    missed = change - blocks.times(d.model.rows[:-1], image) - bending
    missed -= d.model.folds(d.memory.squared) * step
    bend = missed * jax.lax.rsqrt(_dot(missed, step)) * d.model.lengths
    # The rounding of the residuals changes the slope too.
    overshot &= _dot(missed, step) > jnp.sqrt(_dot(image, image) * d.model.rounding)
    overshot &= blocks.every(jnp.isfinite, (bend,))
    # A bend fades as steps along it fail to confirm it.
    along = jnp.where(_dot(bent, bent) > 0, bent / _dot(bent, bent), 0)
    faded = known - (bending * d.model.lengths)[:, None] * along[None] / 2
    return jnp.where(overshot, jnp.concatenate([bend[:, None], known[:, :-1]], 1), faded)


def _is_squared(d: Descent, new: Model) -> jax.Array:
    """The last step that changed a variable by a good part of itself decides."""
    ratio = jnp.abs(new.x / d.model.x)
    alike = jnp.abs(new.lengths / d.model.lengths / ratio - 1) < 0.02
    telling = (jnp.abs(ratio - 1) > 0.25) & (jnp.minimum(new.lengths, d.model.lengths) > 0)
    return jnp.where(telling & new.finite, alike, d.memory.squared)


def observe(d: Descent, new: Model, scale: jax.Array, box: Box | None, eps: float) -> Descent:
    """Accepts or undoes the trial, and changes the damping."""
    old = d.model
    step, before = old.balanced(new.x - old.x), old.grad
    after = jnp.where(old.span > 0, new.grad * (new.lengths / old.lengths), 0) * new.unit / old.unit
    slope, last_slope = _dot(before, step), _dot(after, step)
    gain = old.cost - jnp.square(new.norm / old.unit) / 2
    error = 4 * (eps * old.cost + jnp.sqrt(old.cost * old.rounding))
    jumped = jnp.abs(gain) > jnp.abs(slope) + jnp.abs(last_slope) + error
    # Where the values cannot tell, the slopes decide. A step is not blamed for being rounded.
    gain = jnp.where(jnp.abs(gain) <= error, -(slope + last_slope) / 2, gain)
    ratio = 1 + (gain - _promise(d, step)) / d.promised
    good = (d.promised > 0) & (ratio > jnp.where(gain > 0, 1e-4, 0.5))
    good, ratio = xla.once((new.finite & (d.fresh | good), ratio))
    fall = jnp.clip(20 * jnp.abs(1 - ratio), 1e-3, _FALL)
    factor = jnp.where(good, jnp.maximum(fall, 1 - (2 * jnp.minimum(ratio, 1) - 1) ** 3), d.rise)

    size = jnp.maximum(jnp.abs(old.x), scale)
    close = blocks.every(lambda s, size: jnp.abs(s) <= _CLOSE * size, (new.x - old.x,), (size,))
    close &= d.promised <= _CLOSE * old.cost
    overshot = close & (slope < 0) & (last_slope > jnp.where(good, -slope / 2, 0))
    bends = _learn(d, step, after - before, overshot)
    progress = jnp.where(good, gain, d.promised)
    slight = jnp.minimum(eps**0.5, _SLIGHT / jnp.maximum(old.points, 1).astype(gain.dtype))
    idle = jnp.where(progress <= slight * old.cost, d.idle + 1, 0)
    idle = jnp.where(jnp.abs(d.promised) <= 2 * old.rounding, d.idle + PATIENCE // 4, idle)
    largest, known, _ = d.memory
    memory = Memory(
        largest=jnp.where(good, jnp.maximum(largest, new.lengths), largest),
        bends=jnp.where(close, jnp.where(jumped | d.fresh, 0, bends), jnp.where(good, 0, known)),
        squared=_is_squared(d, new),
    )
    inside = d.inside
    if box is not None:
        inside |= ~new.finite & jnp.any(box.on(new.x) & (new.x != old.x))
    return d._replace(
        model=trees.where(good, new, old),
        memory=memory,
        damping=jnp.where(d.fresh, d.damping, jnp.clip(d.damping * factor, eps**2, 1 / eps**2)),
        rise=jnp.where(good, 2, 2 * d.rise),
        idle=jnp.where(d.fresh, 0, idle),
        fresh=jnp.zeros_like(d.fresh),
        first=d.fresh,
        inside=inside,
        walled=~new.finite,
        moving=good | ~d.fresh,
    )


def _step(d: Descent, scale: jax.Array, box: Box | None, eps: float) -> jax.Array:
    """The damped step, balanced, and within the bounds."""
    model, size = d.model, jnp.maximum(jnp.abs(d.model.x), scale)
    # A variable with little effect is damped by its size, or one step would throw it far away.
    cautious = jnp.sqrt(_CAUTION * model.cost) * model.span / size
    largest, bends, squared = d.memory
    weights = jnp.square(jnp.sqrt(d.damping) * jnp.maximum(largest / model.lengths, cautious))
    weights += model.folds(squared)
    free = (model.span > 0) & jnp.isfinite(weights)
    if box is not None:
        free &= ~box.holds(model.x, model.grad)
    weights = jnp.where(free, weights, 0)

    def solve(free: jax.Array, fixed: Any) -> jax.Array:
        return orthogonal.damped_step(model.system(bends, free, fixed), weights, resolution(eps))

    step = solve(free, None)
    # An uneven first step breaks any symmetry that would hold the run on a saddle.
    typical = jnp.sqrt(jnp.abs(_dot(model.grad, step)) / (1 + weights) / len(step))
    nudge = 1e-3 * jnp.minimum(blocks.uneven((step,))[0] * typical, model.balanced(size))
    step += jnp.where(free & d.first, nudge, 0)
    if box is None:
        return step
    room = Box(*(model.balanced(side - model.x) for side in box))
    stopped = room.clip(step) != step
    fixed = jnp.where(stopped, room.clip(step), 0)
    again = jnp.where(jnp.any(stopped), solve(free & ~stopped, fixed), step)
    return jnp.where(stopped, step, again)


def aim(d: Descent, change: jax.Array, box: Box | None, layout: Layout) -> Descent:
    """Makes the next trial of a change of the variables."""
    x, change = d.model.x, jnp.where(jnp.isfinite(d.model.x + change), change, 0)
    trial = x + change
    if box is not None:
        trial = box.clip(trial)
        change = jnp.where(trial == x + change, change, trial - x)
    promised = _promise(d, d.model.balanced(change))
    return d._replace(trial=layout.round((trial,))[0], promised=promised)


def limits(d: Descent, box: Box | None) -> Box | None:
    return None if box is None else trees.where(d.inside, box.interior(d.model.x), box)


def matters(d: Descent, eps: float) -> jax.Array:
    """Whether the trial would change the residuals by more than their rounding does."""
    model = d.model
    image = model.image(model.balanced(d.trial - model.x))
    noise = least_gain(eps) * model.cost + 4 * len(model.x) * model.jitter**2
    curved = jnp.any(d.memory.bends != 0) | jnp.any(d.memory.squared)
    return _dot(image, image) + jnp.where(curved, d.promised, 0) > noise


def propose(d: Descent, scale: jax.Array, box: Box | None, layout: Layout, eps: float) -> Descent:
    """Finds the next trial, and sees whether there is need of one."""
    box, model = limits(d, box), d.model
    step = xla.once(_step(d, scale, box, eps))
    d = aim(d, step * model.span, box, layout)
    lost = blocks.every(
        lambda t, x, w: jnp.abs(t - x) <= max(eps / 4, 1e-12) * descent.size(x, w),
        (d.trial,),
        (model.x,),
        (scale,),
    )
    return d._replace(moving=d.moving & (d.idle < PATIENCE) & ~lost & matters(d, eps))
