"""Results with constraints. Each is a subclass of the plain result, with further fields."""

import collections
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import jax
import numpy as np

from optax_expgd._inputs import checks
from optax_expgd._jax.types import Count
from optax_expgd._methods.endings import NO_CONSTRAINT
from optax_expgd._results import codes
from optax_expgd._results.fit import Fit, Uncertainty
from optax_expgd._results.message import Messages
from optax_expgd._results.report import display, names, tables
from optax_expgd._results.result import Result
from optax_expgd._verification.findings import Finding
from optax_expgd._verification.status import Status

_FIELDS = "multipliers", "violation", "worst"


# Saved files fix the fields of the plain classes, so those of a subclass need a new tuple.
if TYPE_CHECKING:

    class _Result: ...

    class _Fit: ...

    class _Uncertainty: ...

else:
    _Result = collections.namedtuple("Result", (*Result._fields, *_FIELDS, "finding"))
    _Fit = collections.namedtuple("Fit", (*Fit._fields, *_FIELDS, "root", "fitted", "adjustable"))
    _Uncertainty = collections.namedtuple("Uncertainty", (*Uncertainty._fields, "root"))

_Constrained: TypeAlias = "ConstrainedResult | ConstrainedFit"


def _message(outcome: _Constrained, lane: tuple[int, ...], plain: str) -> str:
    status, worst, violation = (
        np.asarray(field)[lane] for field in (outcome.status, outcome.worst, outcome.violation)
    )
    if status in (Status.STALLED, Status.NONFINITE):
        plain += " What is said of `fun` holds for the constraints too." * ("`fun`" in plain)
    if worst <= NO_CONSTRAINT:
        return plain
    parts = [np.asarray(part)[lane] for part in outcome.multipliers]
    name = names.at(parts, int(worst), "constraints")
    if np.isnan(violation):
        return (
            f"`{name}` or its gradient is NaN or infinite at the start, or its limits are crossed "
            "or NaN. A root or a norm has no gradient at 0: start elsewhere, or use its square."
        )
    return (
        f"{plain} The worst constraint is `{name}`, and the largest violation is {violation:.3g}."
    )


def _messages(outcome: _Constrained, plain: Messages) -> Messages:
    """Adds what the constraints have to say to the `plain` message of each lane."""
    messages = np.array(plain, object).reshape(np.shape(outcome.status))
    for lane in np.ndindex(messages.shape):
        messages[lane] = _message(outcome, lane, str(messages[lane]))
    return messages.tolist()


def _report(outcome: _Constrained) -> display.Report:
    violation, success = np.asarray(outcome.violation), np.asarray(outcome.success)
    if not success.any():
        return []
    sentence = f"The largest violation of a constraint is {violation[success].max():.2g}."
    if success.ndim:
        return [sentence]

    def row(_: int, multiplier: np.ndarray) -> list[str]:
        return [f"{multiplier:.6g}", ""]

    table = tables.of_variables(["multiplier"], row, [outcome.multipliers], root="constraints")
    return [table._replace(title=sentence)]


@display.printable("status")
class ConstrainedResult(_Result, Result):
    """The `Result` of a problem with constraints. Its `opt_state` is None.

    Attributes:
        multipliers: A list with an array for each constraint, shaped like its values. Each entry is
            the derivative of the least value with respect to the active limit, or else 0. All are
            NaN after a failed run.
        violation: The most by which a constraint is outside its limits, in its own units.
        worst: A code for `message`.
        finding: Another.
    """

    __slots__ = ()
    multipliers: list[jax.Array]
    violation: jax.Array
    worst: jax.Array
    finding: jax.Array

    @property
    def message(self) -> Messages:
        """The status as a sentence that says what to do; nested lists of them after `vmap`."""
        return _messages(self, super().message)

    def _blamed(self) -> list[np.ndarray]:
        return [codes.diverging(self.worst, names.count(self.x, np.ndim(self.nit)))]

    def _finding(self) -> jax.Array:
        xp = checks.module_for(self)
        return xp.where(xp.asarray(self.status) == Status.MAX_STEPS, Finding.UNTESTED, self.finding)

    def _report(self) -> display.Report:
        return [*super()._report(), *_report(self)]


@display.printable("status")
class ConstrainedFit(_Fit, Fit):
    """The `Fit` of a problem with constraints.

    Attributes:
        multipliers: As in the result of `minimize`, for the `cost`.
        violation: The same.
        worst: A code for `message`.
        root: A matrix R with R·Rᵀ = `covariance`, and with 0 for a variable that has no error.
            `propagate` needs it to tell an error of 0 from one that rounding has spoiled.
        fitted: The degrees of freedom that the fit has used.
        adjustable: The number of variables, less the independent equalities and equal bounds.
    """

    __slots__ = ()
    multipliers: list[jax.Array]
    violation: jax.Array
    worst: jax.Array
    root: jax.Array
    fitted: jax.Array
    adjustable: jax.Array

    @property
    def message(self) -> Messages:
        """The status as a sentence that says what to do; nested lists of them after `vmap`."""
        return _messages(self, super().message)

    def _fitted(self) -> Count:
        return checks.module_for(self).asarray(self.fitted)

    def _adjustable(self) -> Count:
        return checks.module_for(self).asarray(self.adjustable)

    def _report(self) -> display.Report:
        return [*super()._report(), *_report(self)]


@display.printable("reasons")
class ConstrainedUncertainty(_Uncertainty, Uncertainty):
    """An `Uncertainty` along constraints. Its `root` is like that of a `ConstrainedFit`."""

    __slots__ = ()
    root: jax.Array


def is_constrained(outcome: object) -> TypeGuard[_Constrained]:
    return isinstance(outcome, ConstrainedResult | ConstrainedFit)
