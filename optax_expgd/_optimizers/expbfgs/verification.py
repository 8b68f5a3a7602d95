"""What `expbfgs` does when its descent has come to rest: it nudges the anchor and sets out again.

The nudge is small, downhill and uneven, so it breaks any symmetry that has held the run on a
saddle. The descent then polishes the answer. If the value falls visibly on the way, all this begins
anew. If not, the run is over.

That is all that an optimizer can do without the function. It counts the point as a minimum if the
gradient is small beside the change that the nudge made to it, which a kink or a slope fails and a
plateau may pass. `minimize` has the function, and puts the finding of its examination in place of
this one.
"""

from typing import NamedTuple

import jax

from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, trees
from optax_expgd._numerics.blocks import Blocks, Precision, each, every
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs import descent
from optax_expgd._optimizers.expbfgs.descent import Descent, Trial
from optax_expgd._verification import phases
from optax_expgd._verification.findings import Finding
from optax_expgd._verification.phases import Phase

_MARGIN = 8.0  # At a kink the gradient changes by about twice its size, however far one goes.


class Verification(NamedTuple):
    phase: jax.Array
    finding: jax.Array
    threshold: jax.Array  # A value below this is a significant reduction.
    had_effect: Blocks  # Whether a variable has been seen with a gradient.
    workspace: Blocks  # To save memory, one vector serves the next two properties in turn.
    # A run that ends as `IMPRECISE` leaves a mark in it, on the variable that is to be centred.

    @property
    def perturbation(self) -> Blocks:
        """While `PERTURBING`: how far each variable is to move."""
        return self.workspace

    @property
    def gradient_change(self) -> Blocks:
        """While `RETURNING`: how much the perturbation has changed each entry of the gradient."""
        return self.workspace

    @property
    def perturbing(self) -> jax.Array:
        return self.phase == Phase.PERTURBING

    @property
    def finished(self) -> jax.Array:
        return self.phase == Phase.FINISHED


def propose(d: Descent, check: Verification, box: Box | None) -> Blocks:
    """What to subtract from the anchor. With no gradient, downhill is off a bound or towards 0."""
    sign = each(lambda g, a: xp.copysign(1, xp.where(g == 0, a, g)), d.grad, d.anchor)
    if box is not None:
        sign = each(lambda s, active: xp.where(active, -s, s), sign, box.holds(d.anchor, sign))
    return each(lambda p, s: xp.where(check.perturbing, p * s, 0), check.perturbation, sign)


def visible(d: Descent, precision: Precision) -> jax.Array:
    """A change in half the digits of the value."""
    return precision.value**0.5 * xp.abs(d.value) + 4 * d.noise


def sizes(d: Descent) -> Blocks:
    """Those of the variables. For one near 0 its start stands in, unless that was large."""
    return each(lambda a, w: xp.maximum(xp.abs(a), xp.minimum(w, 1)), d.anchor, d.scale)


def spacing(d: Descent, precision: Precision) -> Blocks:
    """The step for a difference: between the rounding of a variable and the width of its basin."""
    eps, height = precision.coarse, xp.maximum(xp.abs(d.value), d.decrease)

    def step(a: jax.Array, w: jax.Array, size: jax.Array, inverse: jax.Array) -> jax.Array:
        width = w * xp.sqrt(height * inverse)
        width = xp.where(width > 0, xp.minimum(width, size), size)
        size = xp.maximum(descent.size(a, w), width)
        fraction = min(_MARGIN * eps**0.5, 0.1) * xp.sqrt(xp.maximum(width / size, _MARGIN * eps))
        return fraction * size

    return each(step, d.anchor, d.scale, sizes(d), d.inverse.main_diagonal())


def ended_phase(d: Descent, check: Verification) -> jax.Array:
    """The phase that a termination of the descent ends."""
    return phases.at_termination(check.phase, d.value < check.threshold - 4 * d.noise)


def is_last_termination(d: Descent, check: Verification) -> jax.Array:
    return ended_phase(d, check) != Phase.DESCENDING


def _effects(check: Verification, trial: Trial) -> Blocks:
    return each(lambda had, g: had | (g != 0), check.had_effect, trial.grad)


def after_termination(
    d: Descent, check: Verification, trial: Trial, examined: bool
) -> tuple[Descent, Verification]:
    """Ends the run, or plans the nudge. An examination that has found a minimum makes none."""
    last, had_effect = is_last_termination(d, check), _effects(check, trial)
    slope, response = blocks.totals(
        lambda g, y, w: (xp.abs(g * w), y * w), d.grad, check.gradient_change, d.scale
    )
    # A stiff variable can drown the slope of another in those sums. Where an examination has
    # failed, the curvature has overflowed, and no change of the gradient excuses a slope.
    slight = trial.precision.value**0.5 * (xp.abs(d.value) + d.decrease)
    level = every(
        lambda g, y, w: (abs(g * w) <= slight) | (abs(g) <= y) & (not examined),
        *(d.grad, check.gradient_change, sizes(d)),
    )
    own = xp.where(level & (_MARGIN * slope <= response), Finding.MINIMUM, Finding.NOT_STATIONARY)
    finding = xp.where(last | examined, check.finding, Finding.UNTESTED)
    finding = xp.where(last & (finding == Finding.UNTESTED), own, finding)
    inert = every(xp.logical_not, had_effect) & (d.value != 0) & (blocks.real_size(d.grad) > 0)
    finding = xp.where(last & inert, Finding.NO_EFFECT, finding)
    # The descent cannot follow a slope that overflows, and nudges would creep down it for ever.
    last |= (overflowed := ~xp.isfinite(slope) & (d.value < 0))
    finding = xp.where(overflowed, Finding.DIVERGED, finding).astype(check.finding.dtype)

    # What a move within half the digits does to the value is no reason to go on.
    near, inverse = spacing(d, trial.precision), d.inverse.main_diagonal()
    harm = blocks.total(
        lambda p, w, h: xp.where(h > 0, xp.square(p / w) / h, 0), near, d.scale, inverse
    )
    # A variable that has shown no effect needs a long way to show any.
    perturbation = each(
        lambda had, p, size, uneven: uneven * xp.where(had, p, size) / _MARGIN,
        *(had_effect, near, sizes(d), blocks.uneven(near)),
    )
    ended = ended_phase(d, check)
    phase = phases.following(ended, ~last & (finding == Finding.MINIMUM), conclusive=last)
    d = descent.restart(d, d.informed)
    d = d._replace(polishing=last | True, descending=phase == Phase.POLISHING)
    threshold = d.value - visible(d, trial.precision) - harm
    workspace = trees.where(last, check.workspace, perturbation)
    return d, Verification(phase, finding, threshold, had_effect, workspace)


def perturbed(
    d: Descent, check: Verification, trial: Trial, box: Box | None
) -> tuple[Descent, Verification]:
    """Takes in a nudge. It is tried again without idle variables, or shorter if it did harm."""
    had_effect = _effects(check, trial)
    harmless = trial.finite & (trial.value - d.value <= d.value - check.threshold)
    idle = each(xp.logical_not, had_effect)
    if box is not None:  # A variable that presses back against its bound should stay on it.
        idle = each(
            lambda i, active, g: i | active & (g != 0),
            idle,
            box.holds(d.anchor, trial.grad),
            trial.grad,
        )
    unused = each(lambda p, idle: (p > 0) & idle, check.perturbation, idle)
    done = harmless & every(xp.logical_not, unused) | every(xp.equal, trial.x, d.anchor)
    factor = xp.where(harmless, 1, 1 / _MARGIN)
    shorter = each(lambda p, unused: xp.where(unused, 0, factor * p), check.perturbation, unused)
    response = each(lambda h, g: xp.where(harmless, xp.abs(h - g), 0), trial.grad, d.grad)

    def rescale(
        w: jax.Array, g: jax.Array, y: jax.Array, size: jax.Array, h: jax.Array
    ) -> jax.Array:
        # A slope that the nudge has not disturbed belongs to a variable whose start was too small.
        frozen = done & harmless & (check.finding == Finding.UNTESTED) & (_MARGIN * y < xp.abs(g))
        wanted = xp.sqrt(xp.maximum(size, 1)) * blocks.rsqrt(xp.abs(g) * h)
        return xp.where(frozen & (wanted > w), xp.minimum(wanted, xp.maximum(size, 1)), w)

    scale = each(rescale, d.scale, d.grad, response, sizes(d), d.inverse.main_diagonal())
    wall = xp.where(trial.value == -xp.inf, Finding.DIVERGED, Finding.UNDEFINED)
    not_finite = ~trial.finite & every(
        lambda p, had: had | (p == 0), check.perturbation, check.had_effect
    )
    # The way back down is no gain, but it gives a scale to a run that has had no other.
    rise = xp.where(done & harmless & (d.decrease > 0), xp.maximum(trial.value - d.value, 0), 0)
    d = descent.accept(d, done & harmless, trial, box)
    d = d._replace(scale=scale, descending=done, decrease=d.decrease - rise)
    return d, check._replace(
        workspace=each(lambda y, p: xp.where(done, y, p), response, shorter),
        had_effect=had_effect,
        phase=xp.where(done, xp.int32(Phase.RETURNING), check.phase),
        finding=xp.where(not_finite, wall, check.finding).astype(check.finding.dtype),
    )
