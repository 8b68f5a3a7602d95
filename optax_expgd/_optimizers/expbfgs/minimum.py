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
from typing import NamedTuple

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
_WALL = 1e4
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
    sign = each(
        lambda g, a: jnp.where(jnp.where(g == 0, a, g) < 0, -1, 1).astype(a.dtype), d.grad, d.anchor
    )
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
        return (
            uneven
            * size
            * min(_TURN * eps**0.5, 0.1)
            * jnp.sqrt(jnp.maximum(width / size, _TURN * eps))
        )

    return each(step, d.anchor, d.scale, inverse_curvature, blocks.uneven(d.anchor))


def _effects(test: Test, trial: Trial) -> Blocks:
    return each(lambda had, g: had | (g != 0), test.had_effect, trial.grad)


def begin(d: Descent, test: Test, trial: Trial, box: Box | None) -> tuple[Descent, Test]:
    """At rest: gives the verdict of the last test if the value has not fallen since, or tests."""
    over = d.polishing & ~(d.value < test.threshold - 4 * d.noise)
    test = test._replace(had_effect=_effects(test, trial))
    distance = _half_digits(d, d.inverse.main_diagonal(), trial.precision)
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

    # At the saddle of x·y, an entry answers only to other variables. By symmetry, this probe shows
    # what their probes would do to it.
    sizes = each(lambda a, w: jnp.maximum(jnp.abs(a), w), d.anchor, d.scale)
    sizes = each(lambda size, on: jnp.where(on, 0, size), sizes, on_bound)
    coupling = blocks.total(lambda h, g, size: jnp.abs(h - g) * size, trial.grad, d.grad, sizes)
    coupling = jnp.where(first & isinstance(d.inverse, Dense), coupling, 0)

    def judge(*entries: jax.Array) -> tuple[jax.Array, ...]:
        moved, p, a, g, w, up, had_effect, x, h, on_bound = entries
        close = first | (p <= precision.coarse**0.5 * descent.size(a, w))
        response = jnp.abs(h - g)
        coupled = coupling / jnp.maximum(jnp.abs(a), w)
        response = jnp.where(
            (response < jnp.abs(g) / 2) & (coupled > _TURN * jnp.abs(g)), coupled, response
        )
        ratio = jnp.where(response == 0, 0, response / jnp.abs(g))
        flipped, turned, rose = h * up < 0, ratio >= _TURN, (change > visible) & ~close
        # A gradient that is 0 may have underflowed, unless it always was or the fit is exact.
        flat = (h == 0) & ((g != 0) | ~had_effect | (d.value == 0))
        # No probe overshoots a parabola by this much, so a wall ends a plateau. Look in between.
        wall = ~close & (~finite | rose & (ratio > _WALL))
        bracketed = (flipped & turned | on_bound) & ~wall & (~rose | (jnp.abs(g) * p <= visible))
        passed = finite & close & (turned | flat) | bracketed
        faded = flat & ~wall | (jnp.abs(x - a) < p / 2) & ~wall | (test.probes >= _MOST_PROBES)
        done = moved & (passed | faded | ~wall & (flipped & rose | ~finite))
        passed, done, faded, wall = xla.once((passed, done, faded, wall))
        finding = jnp.where(faded | (change == -jnp.inf), Finding.RAN_OFF, Finding.ROUGH)
        finding = jnp.where(close & ~finite & (change != -jnp.inf), Finding.UNDEFINED, finding)
        # Far away, a steep gradient is more likely a wall than the curvature here.
        response = jnp.where(passed, response, _TURN * jnp.abs(g))
        root = jnp.sqrt(jnp.abs(x - a)) / jnp.sqrt(response)
        further = p * jnp.where(g == 0, 2 * _TURN, jnp.clip(2 * _TURN / ratio, 2, 1e3))
        further = jnp.where(wall, 0.7 * jnp.fmin(p, jnp.abs(x - a)), further)
        p = jnp.where(done, jnp.where(jnp.isfinite(root), -root, 0), jnp.where(moved, further, p))
        return p, jnp.where(done & ~passed, finding, 0).astype(jnp.int32), passed & moved

    vectors = d.anchor, d.grad, d.scale, _uphill(d, box), test.had_effect, trial.x, trial.grad
    judged = map(judge, moved, test.distance, *vectors, on_bound)
    distance, findings, passed = zip(*judged, strict=True)
    pending, remaining = blocks.totals(
        lambda p, m: [(m & (p > 0)).astype(p.dtype), (p > 0).astype(p.dtype)], distance, moved
    )
    if isinstance(d.inverse, Dense):  # The matrix holds the rows of the Hessian meanwhile.
        row = (trial.grad[0] - d.grad[0]) / jnp.sum(trial.x[0] - d.anchor[0])
        rows = jnp.where(passed[0][:, None], row[None], 0)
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


def _conclude(d: Descent, test: Test, precision: Precision) -> tuple[Descent, Test]:
    """After the last probe: restarts the inverse Hessian with what was measured."""
    visible, height = _visible(d, precision), jnp.maximum(jnp.abs(d.value), d.decrease)
    roots, passed = each(jnp.negative, test.distance), test.finding == Finding.MINIMUM

    def unit(a: jax.Array, w: jax.Array, g: jax.Array, root: jax.Array) -> jax.Array:
        newton = jnp.abs(g) * root * root
        return jnp.maximum(jnp.maximum(jnp.abs(a), _TURN * newton), jnp.minimum(w, 1))

    scale = each(unit, d.anchor, d.scale, d.grad, roots)
    guess = jnp.where(height > 0, jax.lax.rsqrt(height), 1)
    scaled = each(lambda r, w: jnp.where(r > 0, r / w, guess), roots, scale)
    if isinstance(d.inverse, Dense):
        balanced = d.inverse.matrix * roots[0][:, None] * roots[0][None]
        # The errors of differences spoil an entry by adding to it.
        balanced = jnp.where(jnp.abs(balanced) < jnp.abs(balanced.T), balanced, balanced.T)
        balanced = jnp.where(jnp.eye(len(balanced), dtype=bool) & (roots[0] == 0), 1, balanced)
        matrix, pivot = hessian.modified_inverse(balanced, precision.coarse**0.5)
        inverse = Dense(matrix * scaled[0][:, None] * scaled[0][None])
        newton = each(jnp.multiply, inverse.times(each(jnp.multiply, d.grad, scale)), scale)
        sizes, eps = each(descent.size, d.anchor, d.scale), precision.coarse
        # An exact fit has no digits in its value, so there it is the variables that must be right.
        near = every(lambda s, size: jnp.abs(s) <= eps**0.4 * size, newton, sizes)
        rounding = blocks.total(
            lambda size, r: jnp.where(r > 0, eps**0.75 * size / r, 0) ** 2, sizes, roots
        )
        settled = dot(newton, d.grad) <= precision.value**0.5 * jnp.abs(d.value) + jnp.where(
            near, rounding, 0
        )
        definite = (pivot > precision.coarse**0.25) & every(
            lambda r, m: (r > 0) | m, roots, test.had_effect
        )
    else:
        # Only an exact fit may change by more than its own size within half the digits.
        settled = (d.value >= 0) | (d.value - test.threshold <= height)
        definite = jnp.zeros_like(passed)
        scale = trees.where(passed, d.scale, scale)
        inverse = d.inverse.restart(~passed, each(jnp.square, scaled))
    settled, definite = xla.once((settled, definite))
    finding = jnp.where(passed & ~settled, Finding.ROUGH, test.finding)
    passed &= settled
    nudging = passed & ~definite
    d = descent.restart(d._replace(scale=scale, inverse=inverse), informed=True)
    d = d._replace(polishing=jnp.ones_like(d.polishing), moving=~nudging)
    # A variable that shows no curvature needs a long way to show anything.
    nudge = _half_digits(d, each(jnp.square, scaled), precision)
    nudge = each(
        lambda p, r, m, w, u: jnp.where(r > 0, p / _TURN, jnp.where(m, 0, u * w / _TURN)),
        nudge,
        roots,
        test.had_effect,
        scale,
        blocks.uneven(scale),
    )
    return d, test._replace(
        distance=nudge,
        probes=jnp.where(nudging, _NUDGING, jnp.zeros_like(test.probes)),
        finding=finding,
        threshold=jnp.where(passed, test.threshold, jnp.maximum(test.threshold, d.value)) - visible,
    )


def nudged(d: Descent, test: Test, trial: Trial, box: Box | None) -> tuple[Descent, Test]:
    """Takes in a nudge. It is tried again without unused variables, or shorter if it did harm."""
    test = test._replace(had_effect=_effects(test, trial))
    harmless = trial.finite & (trial.value - d.value <= d.value - test.threshold)
    unused = each(lambda p, m: (p > 0) & ~m, test.distance, test.had_effect)
    shorter = each(
        lambda p, u: jnp.where(u, 0, jnp.where(harmless, p, p / _TURN)), test.distance, unused
    )
    stayed = every(jnp.equal, trial.x, d.anchor)
    done = harmless & every(jnp.logical_not, unused) | stayed
    inert = (
        every(jnp.logical_not, test.had_effect) & (d.value != 0) & (blocks.real_size(unused) > 0)
    )
    return descent.accept(d, done & harmless, trial, box)._replace(moving=done), test._replace(
        distance=shorter,
        probes=jnp.where(done, 0, test.probes),
        finding=jnp.where(done & inert, Finding.NO_EFFECT, test.finding),
    )
