"""A `LocalModel` has the slope and the curvature at a candidate, and the noise in them.

It has them along the *free directions*: those that keep the active bounds and constraints on their
limits. The limits only choose those directions, and change no test. A model decides nothing. It
gives signs, and the table in `_verification/findings.py` turns those into a finding.

    of_residuals.py     measures by a Jacobian
    of_function.py      measures by products with a Hessian
    of_constraints.py   puts either of those along the active constraints

Matrices are *equilibrated*: written in variables for which the curvature has a diagonal of 1, so
that units decide nothing.
"""

from typing import Protocol

import jax

from optax_expgd._covariance.inverse import Inverse


class LocalModel(Protocol):
    def signs(self) -> jax.Array:
        """All that it shows against a strict minimum."""

    def is_conclusive(self) -> jax.Array:
        """Whether a minimum would need no perturbation to confirm it."""

    def inverse(self) -> Inverse: ...

    def null_directions(self) -> jax.Array:
        """Columns that are 0, or are changes of the variables that meet no curvature."""
