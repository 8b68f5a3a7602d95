"""The one table that judges a point, for every method and for `uncertainty`.

Each measurement of a point gives *signs*, and each sign speaks against a strict minimum. They are
the bits of one integer, so the signs from several measurements are joined by `|`. Most come from a
`LocalModel`. The run adds what it has met near the point, and so do constraints and a robust loss.
The first row of the table whose signs are all there gives the *finding*.
"""

import enum
import functools
import operator

import jax

from optax_expgd._jax.arrays import first_that_applies, xp
from optax_expgd._jax.types import Count, Flag


class Finding(enum.IntEnum):
    """What is known of the point. Format 2 used the numbers below 3."""

    UNTESTED = 3
    MINIMUM = 4
    NOT_STATIONARY = 5  # A kink, a jump, or a slope that the steps cannot follow.
    DIVERGED = 6  # A variable is on a plateau, or on its way to infinity.
    UNDEFINED = 7  # The function is not finite right beside the point.
    NO_EFFECT = 8  # No variable changes the value.
    IMPRECISE = 9  # Rounding hides the minimum.
    MASKED = 10  # The cost of an outlier does.
    SADDLE = 11  # The gradient vanishes, but the curvature is negative in some direction.
    SINGULAR = 12  # A minimum, but in some direction rounding hides any curvature.
    INFEASIBLE = 13  # The violation of the constraints has a local minimum above 0.


class Sign(enum.IntFlag):
    UNBOUNDED = enum.auto()  # The value or a variable is about to overflow.
    UNEXAMINED = enum.auto()  # Nothing has been measured, or the measurements have overflowed.
    OUTSIDE = enum.auto()  # A constraint does not hold.
    LEAST_VIOLATION = enum.auto()  # The violation has a local minimum.
    NO_EFFECT = enum.auto()  # No variable has ever changed the value.
    LOST_DIGITS = enum.auto()  # Rounding has spoiled the curvature, or is large beside the errors.
    DRIFT = enum.auto()  # A variable has lost its effect, or takes long steps for next to no gain.
    SLOPE = enum.auto()  # The step to the minimum of the model is not negligible.
    COARSE = enum.auto()  # Rounding could explain that step.
    EDGE = enum.auto()  # The function is not finite right beside the point.
    NEGATIVE_CURVATURE = enum.auto()
    OUTLIERS = enum.auto()  # The step is long beside the errors of a robust loss.
    SINGULAR = enum.auto()  # Some direction has no curvature beyond rounding.
    FLAT = enum.auto()  # Some direction is flat, and the long probe has yet to judge it.
    SOFT = enum.auto()  # Some curvature is so small beside the others that it has few digits.
    CORNER = enum.auto()  # The gradient does not vanish, so a minimum here has no derivative.


TO_PROBE = Sign.FLAT | Sign.SOFT  # Either calls for the long probe.

_TABLE = (
    (Sign.UNBOUNDED, Finding.DIVERGED),
    (Sign.UNEXAMINED, Finding.UNTESTED),
    (Sign.OUTSIDE | Sign.LEAST_VIOLATION, Finding.INFEASIBLE),
    (Sign.OUTSIDE | Sign.EDGE, Finding.UNDEFINED),
    (Sign.OUTSIDE, Finding.NOT_STATIONARY),
    (Sign.NO_EFFECT, Finding.NO_EFFECT),
    (Sign.LOST_DIGITS, Finding.IMPRECISE),
    (Sign.DRIFT, Finding.DIVERGED),
    (Sign.SLOPE | Sign.COARSE, Finding.IMPRECISE),
    (Sign.SLOPE | Sign.EDGE, Finding.UNDEFINED),
    (Sign.SLOPE, Finding.NOT_STATIONARY),
    (Sign.NEGATIVE_CURVATURE, Finding.SADDLE),
    (Sign.OUTLIERS, Finding.MASKED),
    (Sign.SINGULAR, Finding.SINGULAR),
)


def decide(signs: jax.Array) -> jax.Array:
    rows = ((has(signs, needed), finding) for needed, finding in _TABLE)
    return first_that_applies(*rows, otherwise=Finding.MINIMUM)


def is_minimum(finding: Count) -> jax.Array:
    return xp.logical_or(finding == Finding.MINIMUM, finding == Finding.SINGULAR)


def gather(*conditions: tuple[Flag, Sign]) -> jax.Array:
    """The signs whose conditions hold."""
    none = xp.int32(0)
    parts = (xp.where(holds, xp.int32(sign.value), none) for holds, sign in conditions)
    return functools.reduce(operator.or_, parts, none)


def has(signs: jax.Array, wanted: Sign) -> jax.Array:
    """Whether all that are `wanted` are there."""
    return signs & wanted.value == wanted.value


def only(signs: jax.Array, kept: Sign) -> jax.Array:
    return signs & kept.value


def signs_for(finding: jax.Array) -> jax.Array:
    """Signs that give a finding again. The state of `expbfgs` has room for the finding alone."""
    rows = ((finding == found, needed.value) for needed, found in reversed(_TABLE))
    return first_that_applies(*rows, otherwise=0)
