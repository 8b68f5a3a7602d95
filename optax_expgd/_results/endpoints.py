"""Whether two runs ended in the same minimum, judged from their results alone.

A result gives a point, a value and the norm of the gradient. The caller adds the `width` of each
variable, a length over which minima are to be told apart. Only finite widths above 0 count.
"""

from typing import NamedTuple

import jax

from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Flag, Number
from optax_expgd._verification.thresholds import ROUNDING_MARGIN, cancellation

# Points with the same value are one minimum if they are within this share of each width.
_NEAR = 1e-2
_SAME = 1e-4  # Points within this share may be one minimum, though their values differ.
# A run is taken to end within this share of each width from its minimum.
_CONVERGED = 1e-3


class Endpoint(NamedTuple):
    """Where a run ended. Each field may have leading axes."""

    x: jax.Array  # A vector.
    value: jax.Array
    grad_norm: jax.Array
    accuracy: jax.Array  # How far the value may be from that of the minimum.


def _counts(width: Number) -> Flag:
    return (width > 0) & (width < xp.inf)


def endpoint(
    x: jax.Array, value: jax.Array, grad_norm: jax.Array, width: Number, eps: float
) -> Endpoint:
    """Where f is convex, it lies at most |g| times the distance above its minimum.

    The norm |g| belongs mostly to the variable with the smallest units. So the distance is
    measured in the least size, which is a variable's width if it has one, or else its magnitude.
    """
    size = xp.where(_counts(width), width, xp.abs(x))
    least = xp.min(xp.where(_counts(size), size, xp.inf), -1, initial=xp.inf)
    distance = _CONVERGED * xp.where(least < xp.inf, least, 0)
    # A value is a sum of many terms, so a third of its digits may be rounding.
    accuracy = cancellation(eps) * xp.abs(value) + grad_norm * distance
    return Endpoint(x, value, grad_norm, accuracy.astype(value.dtype))


def same_value(a: Endpoint, b: Endpoint) -> jax.Array:
    return xp.abs(a.value - b.value) <= a.accuracy + b.accuracy


def same_minimum(a: Endpoint, b: Endpoint, width: Number) -> jax.Array:
    """Whether they are near and have the same value, or are the same point.

    The second case is for values whose `accuracy` is too hopeful: terms may cancel in them, or a
    variable may be 0 and so have no size. The points must then agree in their leading digits. At
    the origin they have none, and the gradients must explain the difference of the values.
    """
    gap = xp.abs(a.x - b.x)
    apart = xp.max(xp.where(_counts(width), gap / width, 0), -1, initial=0)
    distance = xp.sum(gap, -1)
    same_digits = distance <= _SAME * xp.sum(xp.abs(a.x), -1)
    explained = ROUNDING_MARGIN * xp.maximum(a.grad_norm, b.grad_norm) * distance
    same_point = (apart <= _SAME) & (same_digits | (xp.abs(a.value - b.value) <= explained))
    return (apart <= _NEAR) & same_value(a, b) | same_point
