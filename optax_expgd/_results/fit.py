"""What `least_squares` and `uncertainty` return."""

import types
from collections.abc import Callable, Sequence
from typing import NamedTuple

import chex
import jax
import numpy as np

from optax_expgd._covariance.reasons import Reason
from optax_expgd._inputs import checks
from optax_expgd._jax.types import Count, Flag, Number, Tree
from optax_expgd._numerics import trees
from optax_expgd._results import codes, message, result
from optax_expgd._results.message import Messages
from optax_expgd._results.report import batch, display, names, tables
from optax_expgd._verification.status import Status

_NORMAL_MAD = 0.6745  # The median size of a standard normal number.
# Such a variable uses no degree of freedom.
_NOT_FITTED = Reason.FIXED, Reason.ON_BOUND, Reason.REDUNDANT, Reason.NO_EFFECT


@display.printable("status")
class Fit(NamedTuple):
    """The outcome of `least_squares`: a pytree, so every field gains an axis under `vmap`.

    It prints as its `summary()`.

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
    residuals: Tree
    stderr: chex.ArrayTree
    covariance: jax.Array | None
    grad_norm: jax.Array
    aux: Tree
    nit: jax.Array
    success: jax.Array
    status: jax.Array
    finding: jax.Array
    reasons: jax.Array

    @property
    def message(self) -> Messages:
        """The status as a sentence that says what to do; nested lists of them after `vmap`."""
        reasons = np.asarray(self.reasons)
        marks = (
            [np.isin(reasons, [Reason.OFF_CENTRE, Reason.DIVERGING])],
            [reasons != Reason.NO_EFFECT],
        )
        ending = self.status, self._finding(), self.x, self.cost, self.grad_norm
        return message.describe(message.Account(*ending, *marks, self.residuals), _notes(self))

    @property
    def dof(self) -> Count:
        """The degrees of freedom behind the errors: the points, less the variables fitted to them.

        Missing points do not count, nor do variables that are fixed, on a bound or redundant. A
        fit with no errors may not know which those are, and then counts every variable. Each
        independent constraint that is active adds one.
        """
        xp = checks.module_for(self)
        degrees = xp.maximum(_points(self) - self._fitted(), 0)
        return xp.where(_marked(self, [Reason.NO_DEGREES_OF_FREEDOM]) > 0, 0, degrees)[()]

    @property
    def aic(self) -> Number:
        """Akaike's criterion n·ln(χ²/n) + 2k, for n points and k variables that are not fixed.

        Of two models of the same data, the lower is the better. It is NaN for a failed fit, and
        for a robust loss.
        """
        return _criterion(self, lambda xp, points: 2)

    @property
    def bic(self) -> Number:
        """The Bayesian criterion n·ln(χ²/n) + k·ln(n); see `aic`."""
        return _criterion(self, lambda xp, points: xp.log(points))

    def _finding(self) -> jax.Array:
        return codes.details(self.finding).finding

    def _fitted(self) -> Count:
        """How many variables count for `dof`."""
        return _variables(self, but=_NOT_FITTED)

    def _adjustable(self) -> Count:
        """How many count for the criteria."""
        return _variables(self, but=[Reason.FIXED])

    def summary(self) -> str:
        """The variables and their errors, with the reason for any NaN; or a digest of a batch."""
        return display.text(self._report())

    def _report(self) -> display.Report:
        if np.shape(self.nit):
            return [
                batch.statuses(self.status, "fits"),
                batch.lowest(self, self.cost, "cost", self.stderr),
                batch.spread(self.x, np.asarray(self.success), error=self.stderr),
            ]
        reasons = np.where(self.status == Status.MAX_STEPS, Reason.FAILED, self.reasons)
        return [
            f"{self.message}\nCost {float(self.cost):.6g} after {self.nit} steps.\n"
            f"{_goodness(self)}",
            *tables.with_errors(self.x, self.stderr, self.covariance, reasons),
        ]


def _points(fit: Fit) -> Count:
    return names.count(fit.residuals, np.ndim(fit.nit)) - codes.details(fit.finding).missing


def _marked(fit: Fit, reasons: Sequence[Reason]) -> Count:
    """How many variables have one of these reasons. Without a covariance, none is marked."""
    xp = checks.module_for(fit)
    marks = xp.isin(xp.asarray(fit.reasons), np.array(reasons, np.int32))
    return marks.sum(tuple(range(np.ndim(fit.nit), marks.ndim)), np.int32)


def _variables(fit: Fit, but: Sequence[Reason]) -> Count:
    return names.count(fit.x, np.ndim(fit.nit)) - _marked(fit, but)


def _log_of_squares(xp: types.ModuleType, fit: Fit) -> jax.Array:
    """log χ², from the residuals. The cost underflows where they do not."""
    leaves = map(xp.asarray, jax.tree.leaves(fit.residuals))
    rows = [xp.abs(a).reshape(*np.shape(fit.nit), -1).astype(float) for a in leaves]
    sizes = xp.concatenate(rows, -1)
    unit = xp.maximum(sizes.max(-1), xp.finfo(sizes.dtype).tiny)
    return 2 * xp.log(unit) + xp.log(xp.sum((sizes / unit[..., None]) ** 2, -1))


@trees.mixing_dtypes
def _criterion(fit: Fit, penalty: Callable[[types.ModuleType, Count], Number]) -> Number:
    """Twice the negative log-likelihood, but for a constant, and a `penalty` for each variable."""
    xp = checks.module_for(fit)
    points = _points(fit)
    with np.errstate(all="ignore"):
        value = points * (_log_of_squares(xp, fit) - xp.log(points))
        value += penalty(xp, points) * fit._adjustable()
    return xp.where(xp.asarray(fit.success) & ~codes.details(fit.finding).robust, value, np.nan)[()]


def _notes(fit: Fit) -> str | np.ndarray:
    """For each lane, why a success has no errors."""
    if fit.covariance is None:
        return (
            " There is no covariance: the Jacobian was too large to form. For errors, pass the "
            "negative log-likelihood to `uncertainty`."
        )
    notes = np.full(np.shape(fit.nit), "", object)
    residuals = list(map(np.asarray, jax.tree.leaves(fit.residuals)))
    for lane in map(tuple, np.argwhere((np.asarray(fit.reasons) == Reason.SMALL_SCALE).any(-1))):
        sizes = np.abs(names.entries([leaf[lane] for leaf in residuals]))
        noise = np.median(sizes[sizes > 0]) / _NORMAL_MAD
        notes[lane] = (
            " The errors are NaN, since too few residuals lie within `f_scale`. Their noise is "
            f"about {noise:.3g}, so fit again with `f_scale={float(f'{2.5 * noise:.2g}'):g}`."
        )
    return notes


def _goodness(fit: Fit) -> str:
    points, degrees = _points(fit), fit.dof
    unknown = [
        Reason.IMPRECISE,
        Reason.OFF_CENTRE,
        Reason.SMALL_SCALE,
        Reason.NO_MINIMUM,
        Reason.DIVERGING,
    ]
    if not fit.success or _marked(fit, unknown):
        return f"{points} points."
    if not degrees:
        return f"{points} points, 0 degrees of freedom."
    squares = np.sum(names.entries(fit.residuals) ** 2)
    criteria = f" AIC {fit.aic:.1f}, BIC {fit.bic:.1f}." if np.isfinite(fit.aic) else ""
    return (
        f"{points} points, {degrees} degrees of freedom, reduced χ² {squares / degrees:.4g}."
        f"{criteria}"
    )


@display.printable("reasons")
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
        return display.text(self._report())

    def _report(self) -> display.Report:
        if np.ndim(self.reasons) == 1:
            return tables.with_errors(self.x, self.stderr, self.covariance, self.reasons)
        failures = [Reason.FAILED, Reason.NO_MINIMUM, Reason.NO_CURVATURE, Reason.IMPRECISE]
        good = ~np.isin(
            self.reasons, [*failures, Reason.OFF_CENTRE, Reason.OTHER_PROBLEM, Reason.DIVERGING]
        ).any(-1)
        counts = tables.counts(np.where(good.ravel(), "with errors", "without").tolist())
        return [f"{good.size:,} points: {counts}.", batch.spread(self.x, good, error=self.stderr)]


class Claim(NamedTuple):
    """What a solver has said of a point."""

    success: Flag
    grad_norm: Number


def claim(x: Tree) -> Claim:
    """A bare point is taken on trust, and its gradient norm is NaN."""
    if isinstance(x, Fit | result.Result):
        return Claim(x.success, x.grad_norm)
    return Claim(True, np.nan)


def point(name: str, x: Tree) -> Tree:
    """The solution in a `Fit` or a `Result`. Anything else is taken for a point already."""
    if not isinstance(x, Fit | result.Result):
        return x
    if np.shape(x.nit) != ():
        raise ValueError(f"`{name}` is a batch of results. Pass it under `jax.vmap`.")
    return x.x
