"""Results with constraints. Each is a subclass of the plain result, with further fields."""

import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._inputs import checks
from optax_expgd._solver.fit import Fit, Uncertainty
from optax_expgd._solver.message import Status
from optax_expgd._solver.report import display, names, tables
from optax_expgd._solver.result import Result
from optax_expgd._verification.findings import Finding

NONE = -1  # The `worst` constraint, if none is at fault.
_FIELDS = "multipliers", "violation", "worst"


def _extended(plain: Any, *fields: str) -> Any:
    """Saved files fix the fields of the plain class, so those of a subclass need a new tuple."""
    return collections.namedtuple(plain.__name__, (*plain._fields, *fields))


_Result: Any = _extended(Result, *_FIELDS, "finding")
_Fit: Any = _extended(Fit, *_FIELDS, "root", "fitted", "adjustable")
_Uncertainty: Any = _extended(Uncertainty, "root")


def _message(outcome: Any, lane: tuple[int, ...], plain: str) -> str:
    status, worst, violation = (
        np.asarray(field)[lane] for field in (outcome.status, outcome.worst, outcome.violation)
    )
    if status in (Status.STALLED, Status.NONFINITE):
        plain += " What is said of `fun` holds for the constraints too." * ("`fun`" in plain)
    if worst == NONE:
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


def _messages(outcome: Any, plain: Any) -> Any:
    """Adds what the constraints have to say to the `plain` message of each lane."""
    messages: Any = np.array(plain, object).reshape(np.shape(outcome.status))
    for lane in np.ndindex(messages.shape):
        messages[lane] = _message(outcome, lane, messages[lane])
    return messages.tolist()


def _report(outcome: Any) -> display.Report:
    violation, success = np.asarray(outcome.violation), np.asarray(outcome.success)
    if not success.any():
        return []
    sentence = f"The largest violation of a constraint is {violation[success].max():.2g}."
    if success.ndim:
        return [sentence]

    def row(_: int, multiplier: Any) -> list[str]:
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

    @property
    def message(self) -> Any:
        """The status as a sentence that says what to do; nested lists of them after `vmap`."""
        return _messages(self, super().message)

    def _finding(self) -> Any:
        xp: Any = jnp if checks.is_traced(self) else np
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

    @property
    def message(self) -> Any:
        """The status as a sentence that says what to do; nested lists of them after `vmap`."""
        return _messages(self, super().message)

    def _parameters(self) -> tuple[Any, Any]:
        counts = self.fitted, self.adjustable
        return counts if checks.is_traced(self) else jax.tree.map(np.asarray, counts)

    def _report(self) -> display.Report:
        return [*super()._report(), *_report(self)]


@display.printable("reasons")
class ConstrainedUncertainty(_Uncertainty, Uncertainty):
    """An `Uncertainty` along constraints. Its `root` is like that of a `ConstrainedFit`."""

    __slots__ = ()


def is_constrained(outcome: Any) -> bool:
    return isinstance(outcome, ConstrainedResult | ConstrainedFit)
