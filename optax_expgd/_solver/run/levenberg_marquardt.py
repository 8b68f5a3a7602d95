"""The descent of the careful method: the rules of `damping.py`, on a QR factorization.

The Gauss-Newton model lacks the term Σ rᵢ∇²rᵢ of the Hessian. Two parts of that are added here.

- Close to a minimum, a short step that overshoots has met a corner or large residuals. The change
  of the gradient that the model does not explain becomes a further row of J, a *secant row*.
- A variable that enters as its square has the *residual curvature* g/x, in closed form.

The descent terminates when its steps no longer matter. Whether it has found a minimum is not asked
here.
"""

from typing import Any, NamedTuple

import jax

from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, cholesky, orthogonal, trees
from optax_expgd._numerics.blocks import Layout, inner
from optax_expgd._numerics.box import Box
from optax_expgd._solver.run import damping
from optax_expgd._solver.run.damping import Damping
from optax_expgd._solver.solution.linear_model import Memory, Model
from optax_expgd._verification.thresholds import ROUNDING_MARGIN, least_reduction, rank_tolerance

_SHORT = 1e-2  # A step is short if it changes no variable by more than this share of its size.
# A variable enters as its square if, over a step that changes it by this share of itself...
_TELLING_CHANGE = 0.25
_PROPORTIONAL = 0.02  # ...the norm of its column changes in proportion, to within this.


class Descent(NamedTuple):
    model: Model  # At the last accepted point.
    memory: Memory
    trial: jax.Array
    predicted: jax.Array  # The reduction of the cost at the trial.
    damping: Damping
    fresh: jax.Array  # Whether the trial is a start, which need not be any better.
    first: jax.Array  # Whether the model is at one.
    inside: jax.Array  # Whether the residuals have proved not finite on a bound.
    not_finite: jax.Array  # Whether the last trial was not finite.
    too_far: jax.Array  # Whether it was long and raised the cost. Only a short step tells why.
    descending: jax.Array


def start(model: Model, largest: jax.Array, first_damping: jax.Array) -> Descent:
    """A descent whose first trial is `model.x`. The rest of the model is not used."""
    x, no = model.x, xp.zeros((), bool)
    secant_rows = xp.zeros((len(x), max(min(len(x), cholesky.SMALL), 1)), x.dtype)
    return Descent(
        model=model,
        memory=Memory(largest, secant_rows, xp.zeros_like(x, bool)),
        trial=x,
        predicted=xp.ones((), x.dtype),
        damping=damping.start(first_damping, x.dtype),
        fresh=~no,
        first=no,
        inside=no,
        not_finite=no,
        too_far=no,
        descending=~no,
    )


def _curvature_times(d: Descent, step: jax.Array) -> jax.Array:
    """The product with the curvature that the memory adds to JᵀJ."""
    rows = d.model.equilibrate_rows(d.memory.secant_rows)
    secant = blocks.times(rows, blocks.times(step, rows))
    return secant + d.model.residual_curvature(d.memory.squared) * step


def _predicted_reduction(d: Descent, step: jax.Array) -> jax.Array:
    image = d.model.image(step)
    return -inner(image, d.model.rows[-1] + image / 2) - inner(step, _curvature_times(d, step)) / 2


def _with_secant_row(d: Descent, step: jax.Array, change: jax.Array) -> jax.Array:
    """The symmetric rank-one update for a `change` of the gradient, if that adds curvature."""
    known = d.memory.secant_rows
    missed = change - blocks.times(d.model.rows[:-1], d.model.image(step))
    missed -= _curvature_times(d, step)
    row = missed * blocks.rsqrt(inner(missed, step)) * d.model.column_norms
    updated = xp.concatenate([row[:, None], known[:, :-1]], 1)
    return xp.where(xp.all(xp.isfinite(row)), updated, known)


def _faded(d: Descent, step: jax.Array) -> jax.Array:
    """The secant rows, halved along a step that has not confirmed them. Stale ones slow it down."""
    known = d.memory.secant_rows
    image = blocks.times(step, d.model.equilibrate_rows(known))
    along = xp.where(inner(image, image) > 0, image / inner(image, image), 0)
    return known - blocks.times(known, image)[:, None] * along[None] / 2


def _is_squared(d: Descent, new: Model) -> jax.Array:
    """Marks the variables whose columns are in proportion to them. The last long change decides."""
    old, ratio = d.model, xp.abs(new.x / d.model.x)
    proportional = xp.abs(new.column_norms / old.column_norms / ratio - 1) < _PROPORTIONAL
    telling = (xp.abs(ratio - 1) > _TELLING_CHANGE) & new.finite
    telling &= xp.minimum(new.column_norms, old.column_norms) > 0
    return xp.where(telling, proportional, d.memory.squared)


def observe(d: Descent, new: Model, scale: jax.Array, box: Box | None, eps: float) -> Descent:
    """Accepts or rejects the trial, learns from it, and changes the damping."""
    old, step = d.model, d.model.equilibrated(new.x - d.model.x)
    grad = xp.where(old.jac_scale > 0, new.grad * (new.column_norms / old.column_norms), 0)
    grad = grad * new.unit / old.unit
    first_slope, last_slope = inner(old.grad, step), inner(grad, step)
    fall, error = old.cost - xp.square(new.norm / old.unit) / 2, damping.cost_error(old, eps)
    actual = damping.reduction(old, fall, first_slope + last_slope, eps)
    accepted = new.finite & (d.fresh | damping.is_acceptable(actual, d.predicted))

    short = xp.all(xp.abs(new.x - old.x) <= _SHORT * xp.maximum(xp.abs(old.x), scale))
    overshot = short & (first_slope < 0) & (last_slope > 0)
    rows = xp.where(overshot, _with_secant_row(d, step, grad - old.grad), _faded(d, step))
    # Secant rows hold only nearby. And across a jump of the cost, the slopes show no curvature.
    jumped = short & (xp.abs(fall) > xp.abs(first_slope) + xp.abs(last_slope) + error)
    forget = d.fresh | accepted & ~short | jumped
    largest = xp.where(accepted, xp.maximum(d.memory.largest, new.column_norms), d.memory.largest)

    landed = box is not None and xp.any(box.on(new.x) & (new.x != old.x))
    updated = damping.update(d.damping, old, accepted, actual, d.predicted, eps)
    return d._replace(
        model=trees.where(accepted, new, old),
        memory=Memory(largest, xp.where(forget, 0, rows), _is_squared(d, new)),
        damping=trees.where(d.fresh, d.damping, updated),
        fresh=xp.zeros_like(d.fresh),
        first=d.fresh,
        inside=d.inside | landed & ~new.finite,
        not_finite=~new.finite,
        too_far=~accepted & ~short & (fall < -error),
        descending=accepted | ~d.fresh,
    )


def _damped_step(d: Descent, scale: jax.Array, box: Box | None, eps: float) -> jax.Array:
    model, (largest, secant_rows, squared) = d.model, d.memory
    weights, free = damping.weights(d.damping, model, largest, scale, box)
    weights = weights + model.residual_curvature(squared)

    def solve(free: jax.Array, fixed: Any) -> jax.Array:
        system = model.system(secant_rows, free, fixed)
        return orthogonal.damped_step(system, weights, free, rank_tolerance(eps))

    step = solve(free, None)
    step += xp.where(free & d.first, damping.unevenness(model, step, weights, scale), 0)
    if box is None:
        return step
    return damping.within(box, model, step, lambda stopped, fixed: solve(free & ~stopped, fixed))


def limits(d: Descent, box: Box | None) -> Box | None:
    """The box for the next trial. It shuns the bounds once one has proved not finite."""
    return None if box is None else trees.where(d.inside, box.interior(d.model.x), box)


def aim(d: Descent, change: jax.Array, box: Box | None, layout: Layout) -> Descent:
    """Makes the next trial of a change of the variables."""
    x = d.model.x
    trial = xp.where(xp.isfinite(x + change), x + change, x)
    (trial,) = layout.round((trial if box is None else box.clip(trial),))
    predicted = _predicted_reduction(d, d.model.equilibrated(trial - x))
    return d._replace(trial=trial, predicted=predicted)


def matters(d: Descent, eps: float) -> jax.Array:
    """Whether the trial would change the residuals, or the added rows, by more than rounding."""
    model, step = d.model, d.model.equilibrated(d.trial - d.model.x)
    change = inner(image := model.image(step), image) + inner(step, _curvature_times(d, step))
    rounding = ROUNDING_MARGIN * len(model.x) * model.residual_rounding**2
    return change > least_reduction(eps) * model.cost + rounding


def propose(d: Descent, scale: jax.Array, box: Box | None, layout: Layout, eps: float) -> Descent:
    """Finds the next trial, and applies the termination test to it."""
    box = limits(d, box)
    d = aim(d, _damped_step(d, scale, box, eps) * d.model.jac_scale, box, layout)
    worthwhile = (matters(d, eps) | d.too_far) & xp.any(d.trial != d.model.x)
    return d._replace(descending=d.descending & worthwhile & ~d.damping.has_stagnated)
