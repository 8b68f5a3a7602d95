"""The test for a minimum, which takes over when the descent of `expbfgs` has come to rest.

Short steps prove nothing, since BFGS only guesses the curvature in directions that it has not
tried. The test measures it, at one evaluation a step, and compares like with like, so that no units
matter. It has three stages.

Probes move each variable downhill, by a distance that grows exponentially, until its own entry of
the gradient has turned. At a smooth minimum the first probe does that. At a kink the value rises
first, and on a plateau the gradient fades. With a dense matrix the variables take turns, so the
probes give the Hessian by differences, and its Newton step must be negligible. Otherwise they all
move at once.

Unless that Hessian is clearly positive definite, a nudge then moves the anchor a little, unevenly.
This breaks any symmetry that has held the descent on a saddle.

Last, the descent restarts with the measured curvature and polishes the answer. If the value falls
visibly on the way, the test begins again. If not, what the probes found stands.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._jax import xla
from optax_expgd._numerics import blocks, hessian, trees
from optax_expgd._numerics.blocks import Blocks, Precision, dot, each, every
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs import descent
from optax_expgd._optimizers.expbfgs.dense import Dense
from optax_expgd._optimizers.expbfgs.descent import Descent, Trial

_TURN = 8.0  # At a kink the gradient changes by about twice its size, however far one goes.
_WALL = 1e4  # No probe overshoots a parabola by this much, so it has come from a plateau.
_MOST_PROBES = 30  # For one variable.
_NUDGING = -1


class Finding(enum.IntEnum):
    """What the probes have shown, from best to worst. Format 2 used the numbers below 3."""

    UNTESTED = 3
    MINIMUM = 4
    ROUGH = 5  # A kink, a jump, or a slope that the steps cannot follow.
    RAN_OFF = 6  # A variable is on a plateau, or on its way to infinity.
    UNDEFINED = 7  # The function is not finite right beside the anchor.
    NO_EFFECT = 8  # No variable changes the value.


class Test(NamedTuple):
    # How far the next probe or nudge moves each variable. Once the probes of a variable are over,
    # it is minus the root of the inverse curvature that they found, or 0 if they found none.
    distance: Blocks
    had_effect: Blocks  # Whether a variable has been seen with a gradient.
    probes: jax.Array  # Made for the variables in turn; 0 while descending, or `_NUDGING`.
    finding: jax.Array
    threshold: jax.Array  # A value below this shows that the tested point was no minimum.
    solved: jax.Array
    finished: jax.Array


def _uphill(d: Descent, box: Box | None) -> Blocks:
    """The sign of the gradient. Where that is 0, downhill is off a bound, or else towards 0."""
    sign = each(lambda g, a: jnp.copysign(1, jnp.where(g == 0, a, g)), d.grad, d.anchor)
    if box is None:
        return sign
    return each(lambda s, held: jnp.where(held, -s, s), sign, box.holds(d.anchor, sign))


def _in_turn(d: Descent, test: Test) -> Blocks:
    """Which variables the next point moves."""
    waiting = each(lambda p: p > 0, test.distance)
    if not isinstance(d.inverse, Dense):
        return waiting
    return (waiting[0] & ((test.probes == _NUDGING) | blocks.is_first(waiting[0])),)


def propose(d: Descent, test: Test, box: Box | None) -> Blocks:
    """What to subtract from the anchor for the next probe or nudge."""
    vectors = _in_turn(d, test), test.distance, _uphill(d, box)
    return each(lambda on, p, up: jnp.where(on & (test.probes != 0), p * up, 0), *vectors)


def _visible(d: Descent, precision: Precision) -> jax.Array:
    """A change in half the digits of the value."""
    return precision.value**0.5 * jnp.abs(d.value) + 4 * d.noise


def _half_digits(d: Descent, inverse_curvature: Blocks, precision: Precision) -> Blocks:
    """The step for a difference: between the rounding of a variable and the width of its basin."""
    eps, height = precision.coarse, jnp.maximum(jnp.abs(d.value), d.decrease)

    def step(a: jax.Array, w: jax.Array, h: jax.Array, uneven: jax.Array) -> jax.Array:
        width, widest = w * jnp.sqrt(height * h), jnp.maximum(jnp.abs(a), w)
        width = jnp.where(width > 0, jnp.minimum(width, widest), widest)
        size = jnp.maximum(descent.size(a, w), width)
        fraction = min(_TURN * eps**0.5, 0.1) * jnp.sqrt(jnp.maximum(width / size, _TURN * eps))
        return uneven * fraction * size

    return each(step, d.anchor, d.scale, inverse_curvature, blocks.uneven(d.anchor))


def _effects(test: Test, trial: Trial) -> Blocks:
    return each(lambda had, g: had | (g != 0), test.had_effect, trial.grad)


def begin(d: Descent, test: Test, trial: Trial, box: Box | None) -> tuple[Descent, Test]:
    """At rest: gives the verdict of the last test if the value has not fallen since, or tests."""
    over = d.polishing & ~(d.value < test.threshold - 4 * d.noise)
    test, diagonal = test._replace(had_effect=_effects(test, trial)), d.inverse.main_diagonal()
    # Where noise hides the margin of the test, polishing may have wandered off the tested point.
    decrement = blocks.total(lambda g, w, h: jnp.square(g * w) * h, d.grad, d.scale, diagonal)
    wandered = (_TURN * d.noise > d.value - test.threshold) & (test.finding == Finding.MINIMUM)
    wandered &= decrement > trial.precision.value**0.5 * jnp.abs(d.value)
    test = test._replace(finding=jnp.where(wandered, Finding.ROUGH, test.finding))
    distance = _half_digits(d, diagonal, trial.precision)
    if box is not None:  # A gradient that is 0 there, though it has had an effect, is held.
        held = each(lambda g, m, on: (g == 0) & m & on, d.grad, test.had_effect, box.on(d.anchor))
        distance = each(lambda p, held: jnp.where(held, 0, p), distance, held)
    return d, test._replace(
        distance=distance,
        probes=jnp.where(over, 0, jnp.ones_like(test.probes)),
        finding=jnp.where(over, test.finding, Finding.MINIMUM),
        threshold=d.value,
        solved=over & (test.finding == Finding.MINIMUM),
        finished=over,
    )


def probed(d: Descent, test: Test, trial: Trial, box: Box | None) -> tuple[Descent, Test]:
    """Takes in a probe."""
    precision, change = trial.precision, trial.value - d.value
    finite, visible, first = trial.finite, _visible(d, precision), test.probes == 1
    moved = _in_turn(d, test)
    on_bound = each(jnp.zeros_like, moved) if box is None else box.on(trial.x)

    # A gradient of 0 may have underflowed, unless the fit is exact or a bound switches a term off.
    true_zeros = (d.value == 0) | ~every(jnp.logical_not, on_bound)
    # At the saddle of x·y, an entry answers only to other variables. By symmetry, this probe shows
    # what their probes would do to it.
    sizes = each(lambda a, w: jnp.maximum(jnp.abs(a), w), d.anchor, d.scale)
    changes = each(lambda h, g, on: jnp.where(on, 0, jnp.abs(h - g)), trial.grad, d.grad, on_bound)
    coupling = jnp.where(first & isinstance(d.inverse, Dense), dot(changes, sizes), 0)

    def judge(*entries: jax.Array) -> tuple[jax.Array, ...]:
        moved, p, size, a, g, w, up, had_effect, x, h, on_bound = entries
        slope, response, gone = jnp.abs(g), jnp.abs(h - g), jnp.abs(x - a)
        coupled = (response < slope / 2) & (coupling / size > _TURN * slope)
        coupled &= slope * size <= visible
        response = jnp.where(coupled, coupling / size, response)
        ratio = jnp.where(response == 0, 0, response / slope)
        close = first | (p <= precision.coarse**0.5 * descent.size(a, w))
        flipped, turned, rose = h * up < 0, ratio >= _TURN, (change > visible) & ~close
        flat = (h == 0) & ((g != 0) | ~had_effect | true_zeros)
        wall = ~close & (~finite | rose & (ratio > _WALL))
        bracketed = (flipped & turned | on_bound) & ~wall & (~rose | (slope * p <= visible))
        passed = finite & close & (turned | flat) | bracketed
        faded = (flat | (gone < p / 2)) & ~wall | (test.probes >= _MOST_PROBES)
        done = moved & (passed | faded | ~wall & (flipped & rose | ~finite))
        passed, done, faded, wall = xla.once((passed, done, faded, wall))

        finding = jnp.where(close & ~finite, Finding.UNDEFINED, Finding.ROUGH)
        finding = jnp.where(
            faded & (finite | ~close) | (change == -jnp.inf), Finding.RAN_OFF, finding
        )
        # Far away, a steep gradient is more likely a wall than the curvature here.
        root = jnp.sqrt(gone) / jnp.sqrt(jnp.where(passed, response, _TURN * slope))
        root = jnp.where(flat & ~passed, 0, root)  # Nothing is gained by following it out there.
        further = p * jnp.where(g == 0, 2 * _TURN, jnp.clip(2 * _TURN / ratio, 2, 1e3))
        further = jnp.where(wall, 0.7 * jnp.fmin(p, gone), further)  # A basin may lie before it.
        p = jnp.where(done, jnp.where(jnp.isfinite(root), -root, 0), jnp.where(moved, further, p))
        return p, jnp.where(done & ~passed, finding, 0).astype(jnp.int32), passed & moved

    vectors = d.anchor, d.grad, d.scale, _uphill(d, box), test.had_effect, trial.x, trial.grad
    judged = map(judge, moved, test.distance, sizes, *vectors, on_bound)
    distance, findings, passed = zip(*judged, strict=True)
    pending, remaining = blocks.totals(
        lambda p, m: [(m & (p > 0)).astype(p.dtype), (p > 0).astype(p.dtype)], distance, moved
    )
    if isinstance(d.inverse, Dense):  # The matrix holds the rows of the Hessian meanwhile.
        row = (trial.grad[0] - d.grad[0]) / jnp.sum(trial.x[0] - d.anchor[0])
        rows = jnp.where(passed[0][:, None], row[None], 0)
        # Across a jump, a difference of gradients is no curvature.
        slopes = jnp.abs(trial.x[0] - d.anchor[0]) * (jnp.abs(trial.grad[0]) + jnp.abs(d.grad[0]))
        rounding = precision.value**0.5 * jnp.abs(d.value) + 100 * precision.value * d.decrease
        jump = first & finite & (change > 2 * jnp.sum(slopes) + rounding)
        findings = (jnp.maximum(findings[0], jnp.where(jump, Finding.ROUGH, 0)),)
        d = d._replace(inverse=Dense(jnp.where(moved[0][:, None], rows, d.inverse.matrix)))
    test = test._replace(
        distance=distance,
        probes=jnp.where(pending > 0, test.probes + 1, 1),
        finding=jnp.maximum(test.finding, blocks.largest(findings)).astype(test.finding.dtype),
        # What a move within half the digits does to the value is no reason to doubt a minimum.
        threshold=test.threshold - jnp.where(first & finite, jnp.abs(change), 0),
    )
    lower = finite & ~first & (change < -visible)
    d = descent.accept(d, lower, trial, box)
    return jax.lax.cond(remaining > 0, lambda: (d, test), lambda: _conclude(d, test, precision))


def _newton(d: Descent, roots: Blocks, scale: Blocks, scaled: Blocks, eps: Precision) -> Any:
    """The inverse of the measured Hessian, whether its step is negligible, and its least pivot."""
    assert isinstance(d.inverse, Dense)
    balanced = d.inverse.matrix * roots[0][:, None] * roots[0][None]
    # The errors of differences spoil an entry by adding to it.
    balanced = jnp.where(jnp.abs(balanced) < jnp.abs(balanced.T), balanced, balanced.T)
    balanced = jnp.where(jnp.eye(len(balanced), dtype=bool) & (roots[0] == 0), 1, balanced)
    matrix, pivot = hessian.modified_inverse(balanced, eps.coarse**0.5)
    inverse = Dense(matrix * scaled[0][:, None] * scaled[0][None])
    step = inverse.times((d.grad[0] * scale[0],))[0] * scale[0]
    # An exact fit has no digits in its value, so there it is the variables that must be right.
    size = jnp.maximum(jnp.abs(d.anchor[0]), d.scale[0])
    rounding = jnp.sum(jnp.where(roots[0] > 0, eps.coarse**0.75 * size / roots[0], 0) ** 2)
    rounding = jnp.where(jnp.all(jnp.abs(step) <= eps.coarse**0.4 * size), rounding, 0)
    return inverse, dot((step,), d.grad) <= eps.value**0.5 * jnp.abs(d.value) + rounding, pivot


def _conclude(d: Descent, test: Test, precision: Precision) -> tuple[Descent, Test]:
    """After the last probe: restarts the descent with what was measured, and plans the nudge."""
    visible, height = _visible(d, precision), jnp.maximum(jnp.abs(d.value), d.decrease)
    roots, passed = each(jnp.negative, test.distance), test.finding == Finding.MINIMUM

    def unit(a: jax.Array, w: jax.Array, g: jax.Array, root: jax.Array) -> jax.Array:
        way = _TURN * jnp.abs(g) * root * root
        return jnp.maximum(jnp.maximum(jnp.abs(a), way), jnp.minimum(w, 1))

    scale = each(unit, d.anchor, d.scale, d.grad, roots)
    guess = jnp.where(height > 0, jax.lax.rsqrt(height), 1)
    scaled = each(lambda r, w: jnp.where(r > 0, r / w, guess), roots, scale)
    unknown = each(lambda r, had: (r == 0) & ~had, roots, test.had_effect)
    if isinstance(d.inverse, Dense):
        inverse, settled, pivot = _newton(d, roots, scale, scaled, precision)
        definite = (pivot > precision.coarse**0.25) & every(jnp.logical_not, unknown)
    else:
        # Only an exact fit may change by more than its own size within half the digits.
        settled, definite = (d.value >= 0) | (d.value - test.threshold <= height), passed & False
        scale = trees.where(passed, d.scale, scale)
        inverse = d.inverse.restart(~passed, each(jnp.square, scaled))
    confirmed, nudging = xla.once((passed & settled, passed & settled & ~definite))
    d = descent.restart(d._replace(scale=scale, inverse=inverse), informed=True)

    def nudge(p: jax.Array, root: jax.Array, unknown: jax.Array, far: jax.Array) -> jax.Array:
        # A variable that shows no curvature needs a long way to show anything.
        return jnp.where(root > 0, p, jnp.where(unknown, far, 0)) / _TURN

    near = _half_digits(d, each(jnp.square, scaled), precision)
    return d._replace(polishing=jnp.ones_like(d.polishing), moving=~nudging), test._replace(
        distance=each(nudge, near, roots, unknown, each(jnp.multiply, scale, blocks.uneven(scale))),
        probes=jnp.where(nudging, _NUDGING, jnp.zeros_like(test.probes)),
        finding=jnp.where(passed & ~confirmed, Finding.ROUGH, test.finding),
        threshold=jnp.where(confirmed, test.threshold, d.value) - visible,
    )


def nudged(d: Descent, test: Test, trial: Trial, box: Box | None) -> tuple[Descent, Test]:
    """Takes in a nudge. It is tried again without unused variables, or shorter if it did harm."""
    # The probes said nothing of a variable whose effect shows only now, so they must be repeated.
    known = every(jnp.equal, test.had_effect, _effects(test, trial))
    d = d._replace(polishing=d.polishing & known)
    test = test._replace(had_effect=_effects(test, trial))
    harmless = trial.finite & (trial.value - d.value <= d.value - test.threshold)
    unused = each(lambda p, m: (p > 0) & ~m, test.distance, test.had_effect)
    factor = jnp.where(harmless, 1, 1 / _TURN)
    shorter = each(lambda p, unused: jnp.where(unused, 0, factor * p), test.distance, unused)
    done = harmless & every(jnp.logical_not, unused) | every(jnp.equal, trial.x, d.anchor)
    inert = every(jnp.logical_not, test.had_effect) & (d.value != 0)
    inert &= blocks.real_size(unused) > 0
    return descent.accept(d, done & harmless, trial, box)._replace(moving=done), test._replace(
        distance=shorter,
        probes=jnp.where(done, 0, test.probes),
        finding=jnp.where(done & inert, Finding.NO_EFFECT, test.finding),
    )
