"""What can be found at a point where a descent has terminated."""

import enum
from typing import Any

import jax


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


def is_minimum(finding: Any) -> jax.Array:
    return (finding == Finding.MINIMUM) | (finding == Finding.SINGULAR)
