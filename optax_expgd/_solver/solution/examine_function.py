"""The examination of a point by the Hessian of a function.

`measure` takes the measurements, each function after it is one condition on them, and `decide` is
the table that turns those into a finding. There are two ways to judge Newton's step:

- A negative log-likelihood has standard errors, which are its measure.
- Any other function has no scale of its own. Its value and the `History` of the run give one.
"""

from typing import Any, NamedTuple

import jax

from optax_expgd._jax.arrays import first_that_applies, xp
from optax_expgd._numerics import blocks
from optax_expgd._numerics.blocks import Blocks, each, every
from optax_expgd._solver.solution import curvature
from optax_expgd._solver.solution.curvature import Newton
from optax_expgd._solver.solution.examination import Examination
from optax_expgd._solver.solution.quadratic_model import Model
from optax_expgd._verification.findings import Finding
from optax_expgd._verification.thresholds import (
    EXACT_DIGITS,
    FAINT_EFFECT,
    RELATIVE_STEP,
    ROUNDING_MARGIN,
    STANDARD_ERRORS,
    TYPICAL_ROUNDING,
    negligible_reduction,
)


class History(NamedTuple):
    """What a run has seen of a function."""

    value: jax.Array
    decrease: jax.Array  # Of the value, since the start.
    scale: Blocks  # The sizes of the variables at the start.
    products: Any  # The most that an examination of many variables may take with the Hessian.
    had_effect: Blocks | None = None  # The variables that must not lack curvature now.


class Measurements(NamedTuple):
    model: Model
    history: History | None  # None for a negative log-likelihood.
    newton: Newton
    step: Blocks  # In the variables of the model.
    decrement: jax.Array  # Newton's: twice the reduction that is predicted for the step.
    negligible: Any  # A decrement below this is not worth a step.
    roundings: Blocks  # The last place of each variable, equilibrated.
    rounding: jax.Array  # The decrement of a step by those.


def measure(model: Model, history: History | None) -> Measurements:
    negligible = STANDARD_ERRORS**2 if history is None else model.eps**0.5 * xp.abs(history.value)
    if history is not None and blocks.real_size(model.x) > blocks.FLAT:
        newton = curvature.by_products(model, history.products)
    else:
        newton = curvature.by_axes(model, negligible)
    # A slope without curvature is followed for the size of its variable, or for 1.
    step = each(
        lambda s, u, g, w: xp.where(u > 0, s, -xp.sign(g) * xp.maximum(1, 1 / w)),
        *(newton.step, newton.unit, model.grad, model.size),
    )
    roundings = model.rounding(newton.unit)
    decrement, rounding = -blocks.dot(model.grad, step), blocks.total(xp.square, roundings)
    return Measurements(model, history, newton, step, decrement, negligible, roundings, rounding)


def has_overflowed(m: Measurements) -> jax.Array:
    return ~xp.isfinite(m.decrement + m.rounding) | ~every(xp.isfinite, m.newton.unit)


def is_exact(m: Measurements, history: History) -> jax.Array:
    """A value that tends to 0 has no digits to judge by, so the variables must have theirs.

    The decrement must also be lost beside the whole decrease of the run, or be close to rounding.
    A variable whose effect is faint beside the rounding of the others is 0, and its start gives
    the scale.
    """
    eps = m.model.eps
    vanished, faint = (
        m.decrement <= eps * history.decrease,
        FAINT_EFFECT * eps * xp.sqrt(m.rounding),
    )

    def has_digits(s: jax.Array, rounding: jax.Array, size: jax.Array, start: jax.Array) -> Any:
        scale = xp.where(vanished & (rounding <= faint), xp.maximum(start, size), size)
        return abs(s) * size <= eps**EXACT_DIGITS * scale

    accurate = every(has_digits, m.step, m.roundings, m.model.size, history.scale)
    return accurate & (vanished | (m.decrement <= m.rounding / eps**0.5))


def is_stationary(m: Measurements) -> jax.Array:
    small = m.decrement <= m.negligible
    return small if m.history is None else small | is_exact(m, m.history)


def is_imprecise(m: Measurements) -> jax.Array:
    """Whether the step that is left is mere rounding, or rounding is large beside the errors."""
    stuck = ~is_stationary(m) & (m.decrement <= ROUNDING_MARGIN * m.rounding)
    coarse = m.history is None and TYPICAL_ROUNDING**2 * m.rounding > STANDARD_ERRORS**2
    return stuck | coarse


def is_diverging(m: Measurements) -> Any:
    """Whether a long step leads to less curvature, or a variable has lost all of its curvature."""
    if m.history is None:
        return False
    drifting = ~every(lambda s: abs(s) <= RELATIVE_STEP, m.newton.drift)
    if (had_effect := m.history.had_effect) is None:
        return drifting
    return drifting | ~every(lambda unit, had: (unit > 0) | ~had, m.newton.unit, had_effect)


def decide(m: Measurements) -> jax.Array:
    return first_that_applies(
        (has_overflowed(m), Finding.UNTESTED),
        (is_imprecise(m), Finding.IMPRECISE),
        (~is_stationary(m), Finding.NOT_STATIONARY),
        (is_diverging(m), Finding.DIVERGED),
        (m.newton.saddle, Finding.SADDLE),
        otherwise=Finding.MINIMUM,
    )


def is_singular(m: Measurements) -> jax.Array:
    """Whether some direction has no curvature, or so little that the ridge could hide a gain."""
    if m.history is None or m.newton.hidden is None:
        return m.newton.singular
    negligible = negligible_reduction(m.history.value, m.history.decrease, m.model.eps)
    return m.newton.singular | (m.decrement * m.newton.hidden > negligible)


def examine(model: Model, history: History | None = None) -> Examination:
    m = measure(model, history)
    root, metric, undetermined = m.newton.matrices(model.eps)
    return Examination(
        finding=decide(m),
        step=each(xp.multiply, m.step, model.size),
        error=each(lambda h, u, w: xp.where(h, 0, u * w), model.active, m.newton.unit, model.size),
        blamed=each(lambda rounding: rounding == blocks.largest(m.roundings), m.roundings),
        conclusive=m.newton.regular,
        root=root,
        undetermined=undetermined,
        metric=metric,
        singular=is_singular(m),
        indefinite=m.newton.indefinite,
    )
