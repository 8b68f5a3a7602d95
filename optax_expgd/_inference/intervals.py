"""What `profile_intervals` returns."""

import enum
from typing import NamedTuple

import chex
import jax
import numpy as np

from optax_expgd._covariance.reasons import OTHER_PROBLEM
from optax_expgd._results.report import batch, display, tables


class End(enum.IntEnum):
    """How the search for one end of an interval came out."""

    FOUND = 0
    BOUND = 1
    NEVER = 2
    FAILED = 3
    LOWER_MINIMUM = 4
    NO_MINIMUM = 5
    NO_DEGREES_OF_FREEDOM = 6
    IMPRECISE = 7
    ROBUST = 8
    OTHER_PROBLEM = 9


_NOTES = {
    End.BOUND: "cut off by a bound",
    End.NEVER: "never reached",
    End.FAILED: "the solves failed",
    End.LOWER_MINIMUM: "the search found a lower minimum; fit again from another start",
    End.NO_MINIMUM: "the fit failed, or the point is no minimum",
    End.NO_DEGREES_OF_FREEDOM: "no degrees of freedom left to estimate the noise",
    End.IMPRECISE: (
        "rounding hides the threshold: the fit is exact, or its terms cancel and need "
        "`jax_enable_x64`"
    ),
    End.OTHER_PROBLEM: OTHER_PROBLEM,
    End.ROBUST: "the fit has a robust loss, which is no likelihood; use its `stderr`",
}


@display.printable("reasons")
class Intervals(NamedTuple):
    """The outcome of `profile_intervals`: a pytree, so every field gains an axis under `vmap`.

    Attributes:
        lower: The lower end for each variable, shaped like `x`. `summary` explains any that is a
            bound, infinite or NaN.
        upper: The upper end.
        x: The point.
        reasons: Codes for `summary`.
    """

    lower: chex.ArrayTree
    upper: chex.ArrayTree
    x: chex.ArrayTree
    reasons: jax.Array

    def summary(self) -> str:
        """A table of the variables and their ends, with the reasons; or a digest of a batch."""
        return display.text(self._report())

    def _report(self) -> display.Report:
        reasons = np.asarray(self.reasons)
        if reasons.ndim > 2:
            good = (reasons < End.LOWER_MINIMUM).all((-2, -1))
            counts = tables.counts(_NOTES.get(code, "found") for code in reasons.ravel().tolist())
            return [
                f"{good.size:,} sets of intervals. Their ends: {counts}.",
                batch.spread(self.x, good, lower=self.lower, upper=self.upper),
            ]
        table = tables.of_variables(
            ["value", "lower", "upper"],
            lambda position, *numbers: _row(reasons[position].tolist(), *numbers),
            [self.x, self.lower, self.upper],
            lambda some: tables.notes_among(reasons[some], _NOTES),
        )
        return [table]


def _row(codes: list[End], value: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> list[str]:
    arms = [arm for arm in (float(value) - float(lower), float(upper) - float(value)) if arm > 0]
    numbers = [tables.digits(number, min(arms, default=0)) for number in (value, lower, upper)]
    if codes[0] == codes[1]:
        return [*numbers, _NOTES.get(codes[0], "")]
    sides = zip(["lower", "upper"], codes, strict=True)
    return [*numbers, "; ".join(f"{side}: {_NOTES[code]}" for side, code in sides if code)]
