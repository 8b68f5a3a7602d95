"""What `least_squares` and `uncertainty` return."""

from typing import Any, NamedTuple

import chex
import jax
import numpy as np

from optax_expgd import _formats
from optax_expgd._numerics import blocks
from optax_expgd._solver import message, result
from optax_expgd._solver.solution import summary
from optax_expgd._solver.solution.errors import Reason

_NORMAL_MAD = 0.6745  # The median size of a standard normal number.


class Fit(NamedTuple):
    """The outcome of `least_squares`: a pytree, so every field gains an axis under `vmap`.

    Attributes:
        x: The solution; short of success, the lowest finite iterate that was kept.
        cost: Half the sum of the squared residuals at `x`, or of their robust loss.
        residuals: What `fun` returns there, whatever the loss.
        stderr: The standard error of each variable, shaped like `x`. `summary` explains any NaN.
        covariance: A matrix in the order of `jax.flatten_util.ravel_pytree`, where a complex
            variable counts as two real ones; None if the Jacobian was too large to form.
        grad_norm: The 2-norm of the cost's gradient, without the entries that a bound holds.
        aux: The auxiliary output at `x`; None without `has_aux`.
        nit: Steps taken in this call, including rejected ones.
        success: Whether `x` is a solution.
        status: A `Status`, as an integer.
        finding: A code for `message` and `summary`.
        reasons: Codes for `summary`.
    """

    x: chex.ArrayTree
    cost: jax.Array
    residuals: Any
    stderr: chex.ArrayTree
    covariance: jax.Array | None
    grad_norm: jax.Array
    aux: Any
    nit: jax.Array
    success: jax.Array
    status: jax.Array
    finding: jax.Array
    reasons: jax.Array

    @property
    def message(self) -> Any:
        """The status as a sentence that says what to do; nested lists of them after `vmap`."""
        reasons = np.asarray(self.reasons)
        marks = [reasons == Reason.OFF_CENTRE], [reasons != Reason.NO_EFFECT]
        ending = self.status, _formats.details(self).finding, self.x, self.cost, self.grad_norm
        return message.describe(message.Ending(*ending, *marks, self.residuals), _notes(self))

    def summary(self) -> str:
        """The variables and their errors, with the reason for any NaN; or a digest of a batch."""
        if np.shape(self.nit):
            counts = summary.counts(
                [message.Status(s).name for s in np.ravel(self.status).tolist()]
            )
            spread = summary.spread(self.x, np.asarray(self.success), error=self.stderr)
            return f"{np.size(self.nit):,} fits: {counts}.\n\n{spread}"
        table = summary.table(self.x, self.stderr, self.covariance, self.reasons)
        return (
            f"{self.message}\nCost {float(self.cost):.6g} after {self.nit} steps.\n"
            f"{_goodness(self)}\n\n{table}"
        )


def _notes(fit: Fit) -> Any:
    """For each lane, why a success has no errors."""
    if fit.covariance is None:
        return (
            " There is no covariance: the Jacobian was too large to form. For errors, pass the "
            "negative log-likelihood to `uncertainty`."
        )
    notes = np.full(np.shape(fit.nit), "", object)
    residuals = list(map(np.asarray, jax.tree.leaves(fit.residuals)))
    for lane in map(tuple, np.argwhere((np.asarray(fit.reasons) == Reason.SMALL_SCALE).any(-1))):
        sizes = np.abs(summary.entries([leaf[lane] for leaf in residuals]))
        noise = np.median(sizes[sizes > 0]) / _NORMAL_MAD
        notes[lane] = (
            " The errors are NaN, since too few residuals lie within `f_scale`. Their noise is "
            f"about {noise:.3g}, so fit again with `f_scale={float(f'{2.5 * noise:.2g}'):g}`."
        )
    return notes


def _goodness(fit: Fit) -> str:
    points = blocks.real_size(fit.residuals) - int(_formats.details(fit).missing)
    reasons = np.resize(fit.reasons, len(summary.names(fit.x)))
    unknown = [Reason.IMPRECISE, Reason.OFF_CENTRE, Reason.SMALL_SCALE]
    if not fit.success or np.isin(reasons, unknown).any():
        return f"{points} points."
    degrees = (
        points - np.isin(reasons, [Reason.NONE, Reason.UNDETERMINED, Reason.NO_CURVATURE]).sum()
    )
    if degrees <= 0 or Reason.NO_DEGREES_OF_FREEDOM in reasons:
        return f"{points} points, 0 degrees of freedom."
    squares = sum(
        np.sum(np.abs(np.asarray(r, complex)) ** 2) for r in jax.tree.leaves(fit.residuals)
    )
    return f"{points} points, {degrees} degrees of freedom, reduced χ² {squares / degrees:.4g}."


class Uncertainty(NamedTuple):
    """The outcome of `uncertainty`: a pytree, so every field gains an axis under `vmap`.

    Attributes:
        stderr: The standard error of each variable, shaped like `x`. `summary` explains any NaN.
        covariance: A matrix in the same order as that of a `Fit`.
        x: The point.
        reasons: Codes for `summary`.
    """

    stderr: chex.ArrayTree
    covariance: jax.Array
    x: chex.ArrayTree
    reasons: jax.Array

    def summary(self) -> str:
        """The variables and their errors, with the reason for any NaN; or a digest of a batch."""
        if np.ndim(self.reasons) == 1:
            return summary.table(self.x, self.stderr, self.covariance, self.reasons)
        failures = [Reason.FAILED, Reason.NO_MINIMUM, Reason.NO_CURVATURE, Reason.IMPRECISE]
        good = ~np.isin(self.reasons, [*failures, Reason.OFF_CENTRE]).any(-1)
        counts = summary.counts(np.where(good.ravel(), "with errors", "without").tolist())
        spread = summary.spread(self.x, good, error=self.stderr)
        return f"{good.size:,} points: {counts}.\n\n{spread}"


def point(name: str, x: Any) -> Any:
    """The solution in a `Fit` or a `Result`. Anything else is taken for a point already."""
    if not isinstance(x, Fit | result.Result):
        return x
    if np.shape(x.nit) != ():
        raise ValueError(f"`{name}` is a batch of results. Pass it under `jax.vmap`.")
    return x.x
