"""The thresholds that several modules share. Any other is named in the one module that uses it.

`eps` is always the machine epsilon of the least precise number in the problem. A power of it stands
only in this module.
"""

from typing import SupportsFloat

import jax

from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Number

# A term of a model is typically off by this many times eps·|term|. The worst case is 1.
TYPICAL_ROUNDING = 0.35
# Estimates of rounding are rough, so up to this many times the estimate may still be rounding.
ROUNDING_MARGIN = 4
# A variable whose whole effect is below this many roundings cannot be told from one with none.
FAINT_EFFECT = 100
# The longest Newton step from a minimum, in standard errors. Users are promised twice this.
STANDARD_ERRORS = 0.25
# The same, over the size of a variable. Errors are huge on a plateau, and so would allow any step.
RELATIVE_STEP = 3e-3
# A clear gap above the null singular values: the next, squared, is this many rank tolerances.
GAP = 10
# A curvature is soft below this many roundings of the diagonal: it may be nothing else.
SOFT = 30
# Over a Newton step, a curvature that is real changes by less than this share.
STEADY = 0.25
_LOST = 20  # At about this exponent, an exponential is lost in the noise of a sum.
_FLAT = 1e-4  # Terms that cancel can hide this share of a value even in float64.
_TERMS = 3  # A margin for a sum of several exponentials.


def digits(eps: SupportsFloat, share: float) -> float:
    """The relative error of a number that has this share of its digits right."""
    return float(eps) ** share


def half_digits(eps: SupportsFloat) -> float:
    """Near a minimum the value changes with the square of a step. So values alone place it to half
    the digits, and so does a difference quotient give a derivative.
    """
    return float(eps) ** 0.5


def third_of_digits(eps: float) -> float:
    """The best step for a central difference, and the least accuracy that is still of use."""
    return eps ** (1 / 3)


def cancellation(eps: float) -> float:
    """The most rounding of a sum of many terms, over those. It has lost a third of its digits."""
    return eps ** (2 / 3)


def twice_the_digits(eps: SupportsFloat) -> float:
    """The rounding of rounding. It is a floor for what would otherwise fall until it underflows."""
    return float(eps) ** 2


def settled_digits(eps: float) -> float:
    """The relative step that a variable may have left, where the value tends to 0 and shows none.

    It is a little under half the digits, which a minimum without curvature can reach too.
    """
    return eps**0.4


def rank_tolerance(eps: float) -> float:
    """A singular value of an equilibrated Jacobian that is below this counts as 0."""
    return eps**0.9


def shrunk_norm(largest: jax.Array, eps: float) -> jax.Array:
    """A Jacobian's column that is no longer than this has lost half the digits of its `largest`."""
    return half_digits(eps) * largest


def least_reduction(eps: float) -> float:
    """A step that would change the squared residuals by less than this share is not taken."""
    return max(1e-17, 100 * eps**2)


def exact_accuracy(eps: float) -> float:
    """The relative error allowed to a variable of an exact fit: half its digits, or six."""
    return max(half_digits(eps), 1e-6)


def negligible_reduction(value: jax.Array, decrease: Number, eps: float) -> jax.Array:
    """Half the digits of the value. An exact fit has none, so the run's `decrease` stands in."""
    return half_digits(eps) * xp.abs(value) + eps * decrease


def height(value: jax.Array, decrease: Number, eps: float) -> jax.Array:
    """The size of a function: its value, or its decrease if the value is lost beside that."""
    return xp.where(xp.abs(value) <= FAINT_EFFECT * eps * decrease, decrease, xp.abs(value))


def flat_rise(value: jax.Array, decrease: Number, noise: Number, eps: float) -> jax.Array:
    """A direction is *flat* if its curvature, times the square of the variables, is below this.

    Far out on an exponential, that product is what is left of it times the square of its exponent.
    """
    least = xp.finfo(xp.asarray(value).dtype).tiny / eps  # A value may underflow before its slope.
    size = xp.maximum(xp.abs(value), least)
    exponent = xp.log(xp.maximum(height(value, decrease, eps), size)) - xp.log(size)
    return (max(half_digits(eps), _FLAT) + _TERMS * exponent**2) * size + _LOST**2 * noise


def flat_rise_of_fit(cost: jax.Array, rounding: jax.Array, eps: float) -> jax.Array:
    """The same for a fit, whose squared residuals have this `rounding`."""
    return half_digits(eps) * cost + _LOST**2 * rounding
