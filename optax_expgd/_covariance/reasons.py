"""Why a variable has no ordinary error."""

import enum

import jax

from optax_expgd._jax.types import Number

NO_DERIVATIVE = (
    "`stderr` and `covariance` have no derivative, so it is NaN. Use `lax.stop_gradient`."
)

_FAR_ABOVE = 100  # At a minimum a gradient is mere rounding, which differs between programs.
OTHER_PROBLEM = "pass the `bounds` again, and the same data: with these, the point is no minimum"


class Reason(enum.IntEnum):
    """Why a variable has no ordinary error."""

    NONE = 0
    FIXED = 1
    ON_BOUND = 2
    UNDETERMINED = 3
    NO_DEGREES_OF_FREEDOM = 4
    NO_MINIMUM = 5
    FAILED = 6
    NO_CURVATURE = 7
    IMPRECISE = 8
    OFF_CENTRE = 9  # This variable is the main cause of that.
    REDUNDANT = 10  # Undetermined, and it uses no degree of freedom.
    NO_EFFECT = 11  # The same, since it has never changed a residual.
    SMALL_SCALE = 12  # Too few residuals are within the scale of a robust loss.
    NOT_FINITE = 13  # This variable kept the run from beginning.
    PINNED = 14  # The active constraints determine it.
    OTHER_PROBLEM = 15  # The solver found a minimum here, so it had other bounds or data.
    DIVERGING = 16  # This variable runs off, or lies on a plateau.


def is_other_problem(grad_norm: jax.Array, recorded: Number) -> jax.Array:
    """Whether a result's gradient is far above what its solver has `recorded`, which may be NaN.

    The usual cause is that a bound has held a variable, and has not been passed again.
    """
    return ~(grad_norm <= _FAR_ABOVE * recorded) & (recorded >= 0)
