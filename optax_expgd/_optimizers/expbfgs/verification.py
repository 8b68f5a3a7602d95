"""What `expbfgs` does when its descent has terminated: the phases of `_verification/phases.py`.

The anchor is perturbed, and the descent sets out again and polishes the answer. If the value falls
significantly on the way, all this begins again. If not, the run is over.

That is all that an optimizer can do without the function. It counts the point as a minimum if the
gradient is small beside the change that the perturbation made to it. A kink or a slope fails that
test, but a plateau may pass it. `minimize` has the function, and puts its examination in place of
this test.
"""

from typing import NamedTuple

import jax

from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, trees
from optax_expgd._numerics.blocks import Blocks, Precision, each, every
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs import descent
from optax_expgd._optimizers.expbfgs.descent import Descent, Trial
from optax_expgd._verification import findings, perturbation, phases
from optax_expgd._verification.findings import Finding, Sign
from optax_expgd._verification.phases import Phase
from optax_expgd._verification.thresholds import ROUNDING_MARGIN, half_digits

# At a minimum, a perturbation changes the gradient by at least this many times its size. At a kink
# the gradient changes by about twice its size, however far one goes.
_RESPONSE = 8.0
_SPACING = 8.0  # The step of a difference, over the one that is best for a well-scaled function...
_WIDEST_SPACING = 0.1  # ...but in half precision, no more than this share of a variable.
_SHRINK = 1 / 8  # The factor for a perturbation that has raised the value too far.


class Verification(NamedTuple):
    phase: jax.Array
    finding: jax.Array
    threshold: jax.Array  # A value below this is a significant reduction.
    had_effect: Blocks  # Whether a variable has been seen with a gradient.
    workspace: Blocks  # To save memory, one vector serves the next two properties in turn.
    # A run that ends as `IMPRECISE` or `DIVERGED` marks the variables to blame in it, with 1.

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
    """What to subtract from the anchor."""
    lengths = each(lambda length: xp.where(check.perturbing, length, 0), check.perturbation)
    return perturbation.directed(lengths, d.anchor, box)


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
        fraction = min(_SPACING * half_digits(eps), _WIDEST_SPACING)
        return fraction * xp.sqrt(xp.maximum(width / size, _SPACING * eps)) * size

    return each(step, d.anchor, d.scale, sizes(d), d.inverse.main_diagonal())


def ended_phase(d: Descent, check: Verification) -> jax.Array:
    """The phase that a termination of the descent ends.

    Where the gradient has underflowed, perturbations alone could lower the value for ever.
    """
    return phases.at_termination(check.phase, (d.value < check.threshold) & (d.grad_norm > 0))


def is_last_termination(d: Descent, check: Verification) -> jax.Array:
    return ended_phase(d, check) != Phase.DESCENDING


def _effects(check: Verification, trial: Trial) -> Blocks:
    return each(lambda had, g: had | (g != 0), check.had_effect, trial.grad)


def _responds_as_a_minimum(
    d: Descent, check: Verification, precision: Precision, examined: bool
) -> jax.Array:
    """Whether the gradient is small beside the change that the perturbation has made to it."""
    slope, response = blocks.totals(
        lambda g, y, w: (xp.abs(g * w), y * w), d.grad, check.gradient_change, d.scale
    )
    # A stiff variable can hide the slope of another in those sums, so each is judged too. Where an
    # examination has failed, the curvature has overflowed, and no response excuses a slope.
    slight = half_digits(precision.value) * (xp.abs(d.value) + d.decrease)
    each_level = every(
        lambda g, y, w: (abs(g * w) <= slight) | (abs(g) <= y) & (not examined),
        *(d.grad, check.gradient_change, sizes(d)),
    )
    return each_level & (_RESPONSE * slope <= response)


def _has_no_effect(d: Descent, had_effect: Blocks) -> jax.Array:
    """A gradient of 0 means nothing if no variable has ever had one, unless the fit is exact."""
    return every(xp.logical_not, had_effect) & (d.value != 0) & (blocks.real_size(d.grad) > 0)


def _has_overflowed(d: Descent) -> jax.Array:
    """The descent cannot follow such a slope, and perturbations would creep down it for ever."""
    return ~xp.isfinite(blocks.total(lambda g, w: xp.abs(g * w), d.grad, d.scale)) & (d.value < 0)


def _significantly_lower(d: Descent, near: Blocks, precision: Precision) -> jax.Array:
    """A value that is lower in half its digits, beyond its noise and the effect of a `near` move.

    Without the last, a value that tends to 0 would always fall significantly.
    """
    effect = blocks.total(
        lambda p, w, h: xp.where(h > 0, xp.square(p / w) / h, 0),
        *(near, d.scale, d.inverse.main_diagonal()),
    )
    return (
        d.value
        - (half_digits(precision.value) * xp.abs(d.value) + ROUNDING_MARGIN * d.noise)
        - effect
    )


def _signs(
    d: Descent, check: Verification, trial: Trial, examination: jax.Array | None
) -> jax.Array:
    """Those of the run, and of any examination. Without one, the response stands in."""
    edge, bottomless = check.finding == Finding.UNDEFINED, check.finding == Finding.DIVERGED
    examined = examination is not None
    level = _responds_as_a_minimum(d, check, trial.precision, examined) & ~edge & ~bottomless
    if examination is None:  # `minimize` may have examined the point before this run resumed it.
        signs = findings.gather((~level & (check.finding != Finding.MINIMUM), Sign.SLOPE))
    else:
        failed = findings.has(examination, Sign.UNEXAMINED)
        signs = xp.where(failed, findings.gather((~level, Sign.SLOPE)), examination)
    return signs | findings.gather(
        (_has_overflowed(d) | bottomless & findings.has(signs, Sign.SLOPE), Sign.UNBOUNDED),
        (_has_no_effect(d, _effects(check, trial)), Sign.NO_EFFECT),
        (edge, Sign.EDGE),
    )


def after_termination(
    d: Descent, check: Verification, trial: Trial, examination: jax.Array | None
) -> tuple[Descent, Verification]:
    """Goes to the next phase, given the signs from any `examination` of the point.

    Only the last termination gives a finding. Before it, `check` may note that of an examination.
    """
    had_effect, ended = _effects(check, trial), ended_phase(d, check)
    last = is_last_termination(d, check) | _has_overflowed(d)
    noted = xp.int32(Finding.UNTESTED) if examination is None else check.finding
    finding = xp.where(last, findings.decide(_signs(d, check, trial, examination)), noted)
    phase = phases.following(ended, ~last & (finding == Finding.MINIMUM), conclusive=last)

    near = spacing(d, trial.precision)
    lengths = each(
        lambda had, near, size: xp.where(had, near / _SPACING, perturbation.LONG * size),
        *(had_effect, near, sizes(d)),
    )
    workspace = trees.where(last, check.workspace, perturbation.uneven(lengths))
    threshold = _significantly_lower(d, near, trial.precision)
    d = descent.restart(d, d.informed)
    d = d._replace(polishing=xp.ones_like(last), descending=phase == Phase.POLISHING)
    return d, Verification(phase, finding, threshold, had_effect, workspace)


def _moved_in_vain(d: Descent, check: Verification, trial: Trial, box: Box | None) -> Blocks:
    """Marks the perturbed variables that still have no effect, or that press back to a bound."""
    idle = each(xp.logical_not, _effects(check, trial))
    if box is not None:
        active = box.holds(d.anchor, trial.grad)
        idle = each(lambda idle, active, g: idle | active & (g != 0), idle, active, trial.grad)
    return each(lambda length, idle: (length > 0) & idle, check.perturbation, idle)


def _finding_beside(check: Verification, trial: Trial) -> jax.Array:
    """A short perturbation that is not finite has met the edge of the domain, or minus infinity."""
    short = every(lambda length, had: had | (length == 0), check.perturbation, check.had_effect)
    edge = xp.where(trial.value == -xp.inf, Finding.DIVERGED, Finding.UNDEFINED)
    return xp.where(~trial.finite & short, edge, check.finding).astype(check.finding.dtype)


def _widened_scale(d: Descent, response: Blocks) -> Blocks:
    """A slope that a perturbation does not disturb belongs to a variable that started too small.

    Its scale grows until a step moves it by its size, or by 1.
    """

    def widen(w: jax.Array, g: jax.Array, y: jax.Array, size: jax.Array, h: jax.Array) -> jax.Array:
        reach = xp.maximum(size, 1)
        wanted = xp.sqrt(reach) * blocks.rsqrt(xp.abs(g) * h)
        return xp.where((_RESPONSE * y < xp.abs(g)) & (wanted > w), xp.minimum(wanted, reach), w)

    return each(widen, d.scale, d.grad, response, sizes(d), d.inverse.main_diagonal())


def perturbed(
    d: Descent, check: Verification, trial: Trial, box: Box | None
) -> tuple[Descent, Verification]:
    """Takes in a perturbed point.

    The perturbation is taken again without the variables that it has moved in vain, and shorter if
    it has raised the value significantly.
    """
    rise, in_vain = trial.value - d.value, _moved_in_vain(d, check, trial, box)
    harmless = trial.finite & (rise <= d.value - check.threshold)
    done = harmless & every(xp.logical_not, in_vain) | every(xp.equal, trial.x, d.anchor)
    factor = xp.where(harmless, 1, _SHRINK)
    again = each(
        lambda length, vain: xp.where(vain, 0, factor * length), check.perturbation, in_vain
    )
    response = each(lambda h, g: xp.where(harmless, xp.abs(h - g), 0), trial.grad, d.grad)
    # The way back down is no gain, but it gives a scale to a run that has had no other.
    rise = xp.where(done & harmless & (d.decrease > 0), xp.maximum(rise, 0), 0)
    unexamined = done & harmless & (check.finding == Finding.UNTESTED)
    scale = trees.where(unexamined, _widened_scale(d, response), d.scale)
    d = descent.accept(d, done & harmless, trial, box)._replace(scale=scale)
    return d._replace(descending=done, decrease=d.decrease - rise), check._replace(
        workspace=trees.where(done, response, again),
        had_effect=_effects(check, trial),
        phase=phases.after_trial(check.phase, ~done),
        finding=_finding_beside(check, trial),
    )
