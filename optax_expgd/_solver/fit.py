"""What `least_squares` and `uncertainty` return."""

from typing import Any, NamedTuple

import chex
import jax
import numpy as np

from optax_expgd._solver import result, summary


class Fit(NamedTuple):
    """The outcome of `least_squares`: a pytree, so every field gains an axis under `vmap`.

    Attributes:
        x: The solution; short of success, the lowest finite iterate that was kept.
        cost: Half the sum of the squared residuals at `x`.
        residuals: What `fun` returns there.
        stderr: The standard error of each variable, shaped like `x`. `summary` explains any NaN.
        covariance: A matrix in the order of `jax.flatten_util.ravel_pytree`, where a complex
            variable counts as two real ones; None if the Jacobian was too large to form.
        grad_norm: The 2-norm of the cost's gradient, without the entries that a bound holds.
        aux: The auxiliary output at `x`; None without `has_aux`.
        nit: Steps taken in this call, including undone ones.
        success: Whether `x` is a solution.
        status: A `Status`, as an integer.
        finding: A code for `message`.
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
        note = " There is no covariance: the Jacobian was too large to form." * (
            self.covariance is None
        )
        sentences = np.array(result.describe(self.status, self.finding), object)
        return np.asarray(sentences + note, object).tolist()

    def summary(self) -> str:
        """A table of the variables and their errors, with the reason for any NaN."""
        table = summary.table(
            self.x, self.stderr, self.covariance, self.reasons, np.shape(self.nit)
        )
        return f"{self.message}\nCost {float(self.cost):.6g} after {self.nit} steps.\n\n{table}"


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
        """A table of the variables and their errors, with the reason for any NaN."""
        lanes = np.shape(self.reasons)[:-1]
        return summary.table(self.x, self.stderr, self.covariance, self.reasons, lanes)


def point(name: str, x: Any) -> Any:
    """The solution in a `Fit` or a `Result`. Anything else is taken for a point already."""
    if not isinstance(x, Fit | result.Result):
        return x
    if np.shape(x.nit) != ():
        raise ValueError(f"`{name}` is a batch of results. Pass it under `jax.vmap`.")
    return x.x
