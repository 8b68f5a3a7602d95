"""What a `LocalModel` hands on for the errors."""

from typing import NamedTuple

import jax

from optax_expgd._covariance.reasons import Reason
from optax_expgd._jax.arrays import first_that_applies, xp
from optax_expgd._jax.types import Flag
from optax_expgd._verification.findings import Finding
from optax_expgd._verification.verdict import Verdict


class Inverse(NamedTuple):
    """The inverse of the curvature along the free directions, times the variance of the noise."""

    unit: jax.Array  # A change of each variable.
    root: jax.Array  # Its Gram matrix is that inverse, for the variables x/unit.
    reasons: jax.Array  # Why the curvature gives a variable no error.
    # Marks the variable whose last place costs the most digits; or those that diverge, if any do.
    blamed: jax.Array

    @property
    def errors(self) -> jax.Array:
        """The roots of its diagonal, in the units of x."""
        return self.unit * xp.sqrt(xp.sum(self.root**2, 1))

    def with_diverging(self, finding: jax.Array, diverging: jax.Array) -> "Inverse":
        return self._replace(blamed=xp.where(finding == Finding.DIVERGED, diverging, self.blamed))


class Estimate(NamedTuple):
    """The same for a fit, with what its noise was estimated from."""

    inverse: Inverse
    points: jax.Array  # The residuals that are not missing.
    fitted: jax.Array  # The degrees of freedom that the variables use up.
    exact: jax.Array  # Whether the residuals are mere rounding.
    reliable: jax.Array  # For a robust loss, whether `f_scale` allows errors.

    @classmethod
    def of(
        cls, inverse: Inverse, points: jax.Array, fitted: jax.Array, exact: jax.Array
    ) -> "Estimate":
        """`fitted` marks the variables."""
        return cls(inverse, points, xp.sum(fitted, dtype=xp.int32), exact, xp.ones_like(exact))

    @classmethod
    def unknown(cls, x: jax.Array) -> "Estimate":
        root, none = xp.zeros_like(x, shape=(len(x), len(x))), xp.zeros_like(x, bool)
        inverse = Inverse(xp.zeros_like(x), root, xp.zeros_like(x, xp.int32), none)
        return cls.of(inverse, xp.zeros((), xp.int32), none, xp.zeros((), bool))

    @property
    def degrees_of_freedom(self) -> jax.Array:
        return self.points - self.fitted

    def with_idle(self, idle: jax.Array) -> "Estimate":
        """Names the undetermined variables that have never had an effect."""
        reasons = self.inverse.reasons
        undetermined = (reasons == Reason.UNDETERMINED) | (reasons == Reason.REDUNDANT)
        reasons = xp.where(idle & undetermined, Reason.NO_EFFECT, reasons)
        return self._replace(inverse=self.inverse._replace(reasons=reasons))

    def refusal(self, verdict: Verdict, absolute_sigma: Flag) -> jax.Array:
        """Any reason to give no errors at all."""
        noise_known = xp.logical_or(absolute_sigma, self.degrees_of_freedom > 0)
        return first_that_applies(
            (~verdict.success, Reason.FAILED),
            (~verdict.has_errors, Reason.NO_MINIMUM),
            (~noise_known, Reason.NO_DEGREES_OF_FREEDOM),
            (~self.reliable, Reason.SMALL_SCALE),
            otherwise=Reason.NONE,
        )
