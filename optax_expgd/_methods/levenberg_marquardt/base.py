"""What the ordinary attempt and the careful method share."""

import dataclasses
import functools

import jax
import numpy as np

from optax_expgd._covariance.inverse import Inverse
from optax_expgd._jax.arrays import xp
from optax_expgd._loop.method import Outcome
from optax_expgd._methods.endings import Ending
from optax_expgd._numerics.blocks import Layout

# The length of a perturbation, over a variable or over the change that would double the cost.
PERTURBATION = 1e-2
_UNMOVED = 0.05  # A variable has stayed at its start if it is within this many standard errors.


def has_descended(norm: jax.Array, first_norm: jax.Array) -> jax.Array:
    """A run that has not may have started on a saddle, which no Jacobian can show."""
    return norm < (1 - PERTURBATION**2) * first_norm


def has_stayed(x: jax.Array, x0: jax.Array, inverse: Inverse) -> jax.Array:
    """A variable that has stayed at its start may have been kept on a saddle by a symmetry."""
    return xp.any(abs(x - x0) < _UNMOVED * inverse.errors)


@dataclasses.dataclass(frozen=True)
class FitMethod:
    """Its queries begin with the trial point."""

    layout: Layout  # Anonymous.
    dtype: np.dtype  # Of the cost.

    @functools.cached_property
    def eps(self) -> float:
        return self.layout.precision(self.dtype).coarse

    def ending(self, outcome: Outcome[Ending]) -> Ending:
        return outcome.end
