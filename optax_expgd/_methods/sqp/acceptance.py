"""Whether to accept the end of a step, how the trust region changes, and when a descent ends."""

import jax

from optax_expgd._jax import xla
from optax_expgd._jax.arrays import xp
from optax_expgd._methods.sqp import geometry, scales
from optax_expgd._methods.sqp.descent import FIRST_REACH, SQPDescent
from optax_expgd._methods.sqp.point import Point
from optax_expgd._numerics import orthogonal, trees
from optax_expgd._numerics.blocks import inner, times
from optax_expgd._verification.thresholds import ROUNDING_MARGIN, digits, half_digits

# The ratio of the actual to the predicted reduction from which a step is accepted, from which a
# correction is worth trying, and from which a step is good.
_ACCEPTABLE, _PROMISING, _GOOD = 0.01, 0.25, 0.5
_GROWTH = 3  # After a good step, each radius is at least this many times its part of the step.
_SHRINKAGE = 0.3  # After a rejected one, the region is this share of one that just holds it.
_MOST_REACH = 1e3  # It grows no further than this...
_UNUSED = 10  # ...and above the first reach, it keeps no more than this many steps.

_SHORT_DIGITS = 0.6  # A step that leaves this share of each variable's digits alone is the last.
# A step is idle if rounding hides its gain, and its decrement is not below this share of the last.
_CONTRACTION = 0.8
_PACE = 1.1  # A decrement that is over this many times the last one is growing.
_IDLE_STEPS, _INFEASIBLE_IDLE_STEPS = 4, 20  # So many end a descent.
_IDLE_SHRINKAGE = 0.1  # Further ones shrink, or they could wander along a curved constraint.


def _weights(d: SQPDescent) -> jax.Array:
    return xp.where(d.step.restoring, d.restoration.weights, d.weights)


def _rounding(d: SQPDescent) -> jax.Array:
    """That of the merit function."""
    own = xp.where(d.step.restoring, 0, d.scales.rounding(d.point, xp.abs(d.point.grad)))
    rows = xp.where(d.on_limit | d.step.active, d.tolerance, 0)
    # A far limit rounds the violation more coarsely than the constraint itself is rounded.
    far = ROUNDING_MARGIN * d.eps * d.violations
    return own + inner(_weights(d), xp.maximum(rows[: len(d.weights)], far))


def _ratio(d: SQPDescent, value: jax.Array, violations: jax.Array) -> jax.Array:
    """The actual over the predicted reduction. It is 1 if rounding hides both."""
    reduction = xp.where(d.step.restoring, 0, d.point.value - value) + (rounding := _rounding(d))
    reduction = reduction + inner(_weights(d), d.violations - violations)
    expected = xp.maximum(d.step.predicted, 0) + rounding
    return xp.where(reduction >= expected - rounding, 1, reduction / expected)


def _lengths(d: SQPDescent) -> jax.Array:
    """Of the step in each variable, over its size."""
    return xp.abs(d.step.x - d.point.x) / d.scales.size


def _is_limited(d: SQPDescent) -> jax.Array:
    """Whether the step has come near the edge of the trust region."""
    return xp.any(_lengths(d) > d.reach / 2)


def _shrunk(d: SQPDescent, share: float) -> jax.Array:
    used = xp.max(_lengths(d) / d.reach)
    return d.reach * xp.where((used > 0) & (used < 1), used, 1) * share


def _next_reach(d: SQPDescent, good: jax.Array, idle: jax.Array) -> jax.Array:
    grown = xp.maximum(xp.where(_is_limited(d), 2 * d.reach, d.reach), _GROWTH * _lengths(d))
    reach = xp.where(good, xp.maximum(d.reach, xp.minimum(grown, _MOST_REACH)), d.reach)
    reach = xp.where(idle >= _IDLE_STEPS, _shrunk(d, _IDLE_SHRINKAGE), reach)
    reach = xp.minimum(reach, xp.maximum(FIRST_REACH, _UNUSED * _lengths(d)))
    return xp.where(d.step.forced, d.reach, reach)


def _is_hidden(d: SQPDescent) -> jax.Array:
    """Whether rounding hides the gain of the step."""
    own = d.scales.rounding(d.point, d.point.pulls(d.step.multipliers))
    own = own + inner(xp.abs(d.step.multipliers[: len(d.weights)]), d.scales.noise)
    return (d.step.decrement <= xp.where(d.step.restoring, _rounding(d), own)) & ~d.step.forced


def _is_gathering_pace(d: SQPDescent) -> jax.Array:
    """Whether restoration gains more with each step, as it does far from any feasible point.

    However small that gain is beside the violation, it is not near a minimum of it.
    """
    former = xp.where(d.last.restoring, d.last.decrement, 0)
    return d.step.restoring & (d.step.decrement > _PACE * former)


def _idle_steps(d: SQPDescent, hidden: jax.Array) -> jax.Array:
    """A region that is still growing towards the scale of the problem is not idle."""
    decrement, former = d.step.decrement, d.last.decrement
    growing = _is_limited(d) & (decrement > 2 * former) & (d.idle < _IDLE_STEPS)
    idle = (decrement >= _CONTRACTION * former) & ~growing & ~_is_gathering_pace(d)
    return xp.int32(xp.where(hidden, d.idle + idle, 0))


def _accept(d: SQPDescent, trial: Point, good: jax.Array) -> SQPDescent:
    step, hidden = d.step, _is_hidden(d)
    idle = _idle_steps(d, hidden)
    moved = d._replace(
        point=trial,
        last=step,
        previous=d.point,
        scales=scales.moved(d.scales, trial, d.limits),
        reach=_next_reach(d, good, idle),
        inside=xp.zeros_like(d.inside),
        largest=xp.maximum(d.largest, trial.effects),
        accepted=xp.int32(xp.where(step.forced | step.restoring, 0, d.accepted + 1)),
        idle=idle,
    )
    # The examination compares the Hessians at both ends, so both need the right multipliers.
    longest = xp.maximum(digits(d.eps, _SHORT_DIGITS) * xp.abs(trial.x), d.eps * d.scales.extent)
    short = hidden & xp.all(xp.abs(trial.x - d.point.x) <= longest) & (moved.accepted > 1)
    converged = (short | (idle >= _IDLE_STEPS)) & ~step.restoring
    stuck = (
        step.restoring & ~_is_limited(d) & (step.predicted <= half_digits(d.eps) * d.infeasibility)
    )
    stuck &= ~_is_gathering_pace(d)
    feasible = moved.is_feasible
    ended = xp.where(feasible, converged, stuck | (idle >= _INFEASIBLE_IDLE_STEPS))
    restoring = step.restoring & ~feasible & (moved.infeasibility > d.restoration.goal)
    following = step._replace(restoring=restoring, corrected=xp.zeros_like(good))
    return moved._replace(step=following, ended=ended | moved.has_run_off)


def _correction(d: SQPDescent, trial: Point) -> jax.Array:
    """The point nearest to the end of the step at which the active rows are on their limits again.

    Without it, curved constraints would allow only short steps. That is the Maratos effect.
    """
    step = d.step
    normals, norms = orthogonal.normalized(trial.normals * step.unit[None])
    gaps = trial.gaps(step.multipliers, step.active, d.limits) / norms
    change = step.unit * times(gaps, geometry.pseudo_inverse(normals, step.active)[0])
    return d.bounds.clip(trial.x + xp.where(step.active[len(d.weights) :], 0, change))


def _is_worth_correcting(d: SQPDescent, trial: Point) -> jax.Array:
    """By the ratio that it would have, to first order."""
    step, gaps = d.step, trial.gaps(d.step.multipliers, d.step.active, d.limits)
    left = xp.where(step.active[: len(d.weights)], 0, trial.violations(d.limits))
    promising = _ratio(d, trial.value + inner(step.multipliers, gaps), left) >= _PROMISING
    return promising & trial.is_finite & step.solved & ~step.corrected


def _reject(d: SQPDescent, trial: Point, correcting: jax.Array) -> SQPDescent:
    x = xla.if_any_lane(correcting, lambda: _correction(d, trial), trial.x)
    length = xp.max(xp.abs(x - trial.x) / d.scales.size)
    correcting &= (length > 0) & (length < xp.max(_lengths(d)))
    # The functions may be finite everywhere but on a bound, as x·log(x) is.
    inside = d.inside | ~trial.is_finite & (trial.x != d.point.x) & d.bounds.on(trial.x)
    reach = xp.where(correcting | xp.any(inside != d.inside), d.reach, _shrunk(d, _SHRINKAGE))
    step = d.step._replace(x=xp.where(correcting, x, d.step.x), corrected=correcting)
    ended = xp.all(reach <= d.eps)
    return d._replace(
        step=step, reach=reach, inside=inside, undefined=~trial.is_finite, ended=ended
    )


def observe(d: SQPDescent, trial: Point) -> SQPDescent:
    """Takes the end of the step. If its `step` is then `corrected`, that is to be tried next."""
    d = d._replace(scales=scales.with_noise(d.scales, d.point, trial, d.bounds))
    ratio = _ratio(d, trial.value, trial.violations(d.limits))
    accepted = trial.is_finite & (d.step.forced | (ratio >= _ACCEPTABLE) & d.step.solved)
    refused = _reject(d, trial, ~accepted & _is_worth_correcting(d, trial))
    d = trees.where(accepted, _accept(d, trial, ratio >= _GOOD), refused)
    return d._replace(step=d.step._replace(forced=xp.zeros_like(accepted)))
