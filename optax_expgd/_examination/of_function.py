"""The `LocalModel` of a function, from products with its Hessian.

`measure` takes the measurements, and each function after it is one condition on them. There are two
ways to judge Newton's step:

- A negative log-likelihood has standard errors, which are its measure.
- Any other function has no scale of its own. Its value and the `History` of the run give one.
"""

from typing import NamedTuple

import jax

from optax_expgd._covariance.inverse import Inverse
from optax_expgd._covariance.reasons import Reason
from optax_expgd._examination import curvature
from optax_expgd._examination.curvature import Newton, Spectrum
from optax_expgd._examination.quadratic import Quadratic
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Count, Flag, Number
from optax_expgd._numerics import blocks
from optax_expgd._numerics.blocks import Blocks, each, every
from optax_expgd._verification import findings
from optax_expgd._verification.findings import Sign
from optax_expgd._verification.thresholds import (
    FAINT_EFFECT,
    RELATIVE_STEP,
    ROUNDING_MARGIN,
    SOFT,
    STANDARD_ERRORS,
    TYPICAL_ROUNDING,
    flat_rise,
    half_digits,
    negligible_reduction,
    settled_digits,
)


class History(NamedTuple):
    """What a run has seen of a function."""

    value: jax.Array
    decrease: jax.Array  # Of the value, since the start.
    scale: Blocks  # The sizes of the variables at the start.
    # The most that an examination of many variables may take with the Hessian; None to form that.
    products: Count | None
    noise: Number = 0.0  # The rounding of the value, beyond what its own size suggests.
    seen: Number = 0.0  # Noise that the steps have shown. It excuses no slope.


class FunctionModel(NamedTuple):
    model: Quadratic
    history: History | None  # None for a negative log-likelihood.
    newton: Newton
    step: Blocks  # In the variables of the model.
    decrement: jax.Array  # Newton's: twice the reduction that is predicted for the step.
    negligible: Number  # A decrement below this is not worth a step.
    roundings: Blocks  # The last place of each variable, equilibrated.
    rounding: jax.Array  # The decrement of a step by those.

    @property
    def spectrum(self) -> Spectrum:
        assert self.newton.spectrum is not None
        return self.newton.spectrum

    @property
    def unit(self) -> Blocks:
        """The change of each free variable that is 1 when equilibrated; 0 with no curvature."""
        model = self.model
        return each(
            lambda h, u, w: xp.where(h, 0, u * w), model.active, self.newton.unit, model.size
        )

    @property
    def change(self) -> Blocks:
        """The step in the user's variables."""
        return each(xp.multiply, self.step, self.model.size)

    @property
    def coarsest(self) -> Blocks:
        """Marks the variable whose last place weighs the most."""
        return each(lambda rounding: rounding == blocks.largest(self.roundings), self.roundings)

    @property
    def drifting(self) -> Blocks:
        """Marks the variables whose long step leads to less curvature."""
        return each(lambda s: ~(abs(s) <= RELATIVE_STEP), self.newton.drift)

    def signs(self) -> jax.Array:
        stationary = is_stationary(self)
        return findings.gather(
            (has_overflowed(self), Sign.UNEXAMINED),
            (is_coarser_than_errors(self), Sign.LOST_DIGITS),
            (stationary & is_diverging(self), Sign.DRIFT),
            (~stationary, Sign.SLOPE),
            (~stationary & (self.decrement <= ROUNDING_MARGIN * self.rounding), Sign.COARSE),
            (self.newton.saddle, Sign.NEGATIVE_CURVATURE),
            (is_singular(self), Sign.SINGULAR),
            (_needs_probe(self), Sign.FLAT),
            (is_soft(self), Sign.SOFT),
        )

    def is_conclusive(self) -> jax.Array:
        return self.newton.regular & xp.logical_not(_needs_probe(self))

    def inverse(self) -> Inverse:
        undetermined = self.spectrum.undetermined(self.model.eps)
        reasons = xp.where(undetermined, Reason.UNDETERMINED, Reason.NONE).astype(xp.int32)
        return Inverse(self.unit[0], self.spectrum.root, reasons, self.coarsest[0])

    def null_directions(self) -> jax.Array:
        (directions, _, _), resolved, _ = self.spectrum
        shared = ~resolved[None] & self.spectrum.undetermined(self.model.eps)[:, None]
        return xp.where(shared, directions.T * self.model.size[0][:, None], 0)


def measure(model: Quadratic, history: History | None) -> FunctionModel:
    negligible: Number = STANDARD_ERRORS**2
    if history is not None:
        negligible = half_digits(model.eps) * xp.abs(history.value) + history.noise
    products = None if history is None else history.products
    if products is not None and blocks.real_size(model.x) > blocks.FLAT:
        newton = curvature.by_products(model, products)
    else:
        newton = curvature.by_axes(model, negligible, 0.0 if history is None else history.value)
    # A slope without curvature is followed for the size of its variable, or for 1.
    step = each(
        lambda s, u, g, w: xp.where(u > 0, s, -xp.sign(g) * xp.maximum(1, 1 / w)),
        *(newton.step, newton.unit, model.grad, model.size),
    )
    roundings = model.rounding(newton.unit)
    decrement, rounding = -blocks.dot(model.grad, step), blocks.total(xp.square, roundings)
    return FunctionModel(model, history, newton, step, decrement, negligible, roundings, rounding)


def has_overflowed(m: FunctionModel) -> jax.Array:
    return ~xp.isfinite(m.decrement + m.rounding) | ~every(xp.isfinite, m.newton.unit)


def is_exact(m: FunctionModel, history: History) -> jax.Array:
    """A value that tends to 0 has no digits to judge by, so the variables must have theirs.

    The decrement must also be lost beside the whole decrease of the run, or be close to rounding.
    A variable whose effect is faint beside the rounding of the others is 0, and its start gives
    the scale.
    """
    eps = m.model.eps
    vanished = m.decrement <= eps * history.decrease
    faint = FAINT_EFFECT * eps * xp.sqrt(m.rounding)

    def has_digits(
        s: jax.Array, rounding: jax.Array, size: jax.Array, start: jax.Array
    ) -> jax.Array:
        scale = xp.where(vanished & (rounding <= faint), xp.maximum(start, size), size)
        return abs(s) * size <= settled_digits(eps) * scale

    accurate = every(has_digits, m.step, m.roundings, m.model.size, history.scale)
    return accurate & (vanished | (m.decrement <= m.rounding / half_digits(eps)))


def is_stationary(m: FunctionModel) -> jax.Array:
    small = m.decrement <= m.negligible
    return small if m.history is None else small | is_exact(m, m.history)


def is_coarser_than_errors(m: FunctionModel) -> Flag:
    """Whether rounding moves the minimum of a likelihood by a sizeable share of its errors."""
    return m.history is None and TYPICAL_ROUNDING**2 * m.rounding > STANDARD_ERRORS**2


def is_diverging(m: FunctionModel) -> Flag:
    """Whether a long step leads to less curvature."""
    return m.history is not None and ~every(xp.logical_not, m.drifting)


def is_flat(m: FunctionModel, rise: jax.Array) -> jax.Array:
    """Whether some variable could double at a cost below this `rise`, or has no curvature."""
    if (spectrum := m.newton.spectrum) is None:
        return is_singular(m) | ~every(lambda u: (u > 0) & (u * u * rise < 1), m.newton.unit)
    (x,), reach = m.model.x, m.unit[0] * xp.sqrt(rise * xp.sum(spectrum.root**2, 1))
    return is_singular(m) | xp.any((reach > abs(x)) & (x != 0))


def _needs_probe(m: FunctionModel) -> Flag:
    """That of a likelihood is for `uncertainty` to say, which knows its value."""
    if (h := m.history) is None:
        return False
    return is_flat(m, flat_rise(h.value, h.decrease, h.noise + h.seen, m.model.eps))


def is_soft(m: FunctionModel) -> Flag:
    if (spectrum := m.newton.spectrum) is None or blocks.real_size(m.model.x) > blocks.FLAT:
        return False
    return xp.any(abs(spectrum.axes.curvatures) <= SOFT * m.model.resolution)


def is_singular(m: FunctionModel) -> jax.Array:
    """Whether some direction has no curvature, or so little that the ridge could hide a gain."""
    if m.history is None or m.newton.spectrum is not None:
        return m.newton.singular
    negligible = negligible_reduction(m.history.value, m.history.decrease, m.model.eps)
    return m.newton.singular | (m.decrement * m.newton.hidden > negligible)
