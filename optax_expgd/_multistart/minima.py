"""What `multistart` returns."""

from typing import NamedTuple

import chex
import jax
import numpy as np

from optax_expgd._multistart import causes, saved
from optax_expgd._results import codes
from optax_expgd._results.fit import Fit
from optax_expgd._results.report import batch, display, names, tables
from optax_expgd._results.result import Result

# Two fits are about as good if their χ² differ by less than this, in units of the noise's variance.
# The other one is then over a twentieth as likely.
_CLOSE_IN_SQUARES = 6
# A value of `minimize` has no known unit, so there it is this share of the best one.
_CLOSE_IN_VALUE = 0.01
_MOST_COLUMNS = 6  # Of variables, in the table of the minima.


@display.printable("starts")
class Minima(NamedTuple):
    """The outcome of `multistart`: a pytree, so every field gains an axis under `vmap`.

    It prints as its `summary()`. The list of minima has 16 places, from the best down. Those that
    are left over have a count of 0, a value of inf, and NaN for `x`.

    Attributes:
        best: The `Result` or `Fit` of the lowest successful run. If none succeeded, it is that of
            the lowest run, so check its `success`.
        x: The best distinct minima, along the first axis of each leaf.
        values: Their `fun` or `cost`.
        counts: How many runs ended in each. If more points share a value than the list has room
            for, the runs that ended in those others count for the first.
        starts: How many runs there were.
        failures: How many of them failed.
        lowest_failure: The lowest value at which one of those ended, or inf.
        settled: Whether the search stopped by itself, and not at `max_starts`.
        accuracy: How far each of `values` may be off. Two that differ by less are the same.
            A place that is left over may hold a code for `summary`.
    """

    best: Result | Fit
    x: chex.ArrayTree
    values: jax.Array
    counts: jax.Array
    starts: jax.Array
    failures: jax.Array
    lowest_failure: jax.Array
    settled: jax.Array
    accuracy: jax.Array

    def summary(self) -> str:
        """How the search went, the minima, and the best result; or a digest of a batch."""
        return display.text(self._report())

    def _report(self) -> display.Report:
        if np.shape(self.starts):
            return _digest(self)
        if not self.best.success:
            return [
                f"None of the {self.starts:,} runs succeeded. {_cause(self)}".strip(),
                "This is the lowest of them:",
                *self.best._report(),
            ]
        warnings = "\n".join(f"Warning: {warning}" for warning in _warnings(self))
        course = f"{_course(self)} {_cause(self)}".strip()
        return [course, warnings, _table(self), "The best run:", *self.best._report()]


def _course(minima: Minima) -> str:
    failed = f", of which {minima.failures:,} failed" * bool(minima.failures)
    if minima.settled:
        return f"The search stopped by itself after {minima.starts:,} starts{failed}."
    return (
        f"The search was cut off by `max_starts` at {minima.starts:,}{failed}. More starts, or "
        "narrower ranges, may find a lower minimum."
    )


def _cause(minima: Minima) -> str:
    """Of a batch, it is the one that is the commonest in the most searches."""
    known = (found := saved.cause(minima.accuracy))[found >= 0]
    if not known.size:
        return ""
    return f"The most common failure: {causes.describe(int(np.bincount(known).argmax()))}"


def _above(minima: Minima) -> np.ndarray:
    """How far each minimum lies above the best. It is 0 if they have the same value."""
    values, accuracy = (np.asarray(a, float) for a in (minima.values, minima.accuracy))
    with np.errstate(invalid="ignore"):
        above = values - values[..., :1]
    return np.where(above <= accuracy + accuracy[..., :1], 0, above)


def _failed_lower(minima: Minima) -> np.ndarray:
    values, accuracy = (np.asarray(a, float)[..., 0] for a in (minima.values, minima.accuracy))
    return np.asarray(minima.best.success) & (minima.lowest_failure < values - 2 * accuracy)


def _margin(minima: Minima) -> np.ndarray:
    """The rise above the best value, within which a minimum is about as good."""
    best = minima.best
    if not isinstance(best, Fit):
        return _CLOSE_IN_VALUE * np.abs(np.asarray(best.fun, float))
    variance = 2 * np.asarray(best.cost, float) / np.maximum(best.dof, 1)
    return _CLOSE_IN_SQUARES / 2 * np.where(codes.details(best.finding).absolute_sigma, 1, variance)


def _is_close(minima: Minima) -> np.ndarray:
    """For each minimum after the best, whether it is about as good."""
    close = (_above(minima) <= _margin(minima)[..., None]) & (np.asarray(minima.counts) > 0)
    return close[..., 1:] & np.asarray(minima.best.success)[..., None]


def _warnings(minima: Minima) -> list[str]:
    warnings, above = [], _above(minima)[1:][_is_close(minima)]
    if _failed_lower(minima):
        warnings.append(
            f"a failed run ended lower, at {float(minima.lowest_failure):.6g}. There may be a "
            "lower minimum, or none at all. Allow more steps, use float64, or set `bounds`."
        )
    if np.any(above > 0):
        measure = (
            f"its χ² is higher by less than {_CLOSE_IN_SQUARES} times the variance of the noise. "
            "The errors of the best fit do not allow for that"
            if isinstance(minima.best, Fit)
            else f"its value is within {_CLOSE_IN_VALUE:.0%} of the best"
        )
        warnings.append(f"another minimum fits about as well: {measure}.")
    if np.any(above == 0):
        warnings.append(
            "another point fits just as well as the best. If it is no mere copy by symmetry, as "
            "with two peaks that swap their labels, the problem has no single answer."
        )
    return warnings


def _table(minima: Minima) -> display.Table:
    values, counts, above = np.asarray(minima.values), np.asarray(minima.counts), _above(minima)
    x, best = names.entries(minima.x, values.shape), minima.best
    shown = range(x.shape[1] if x.shape[1] <= _MOST_COLUMNS else 0)
    close = [False, *_is_close(minima)]
    rows = [
        [
            str(k),
            f"{values[k]:.6g}",
            f"{above[k]:.3g}",
            f"{counts[k]:,}",
            *(f"{x[k, j]:.6g}" for j in shown),
            ("about as good" if above[k] else "as good") * int(close[k]),
        ]
        for k in np.flatnonzero(counts)
    ]
    noun = "cost" if isinstance(best, Fit) else "value"
    header = ["minimum", noun, "above best", "found", *(names.at(best.x, j) for j in shown), ""]
    return display.Table(header, rows)


def _digest(minima: Minima) -> display.Report:
    success = np.asarray(minima.best.success)
    courses = np.where(minima.settled, "stopped by themselves", "cut off by `max_starts`")
    courses = np.where(success, courses, "with no successful run")
    cases = {
        "a failed run ended lower": _failed_lower(minima),
        "another minimum fits about as well": _is_close(minima).any(-1),
    }
    others = {"error": minima.best.stderr} if isinstance(minima.best, Fit) else {}
    return [
        f"{success.size:,} searches: {tables.counts(courses.ravel().tolist()) or 'none'}.",
        "\n".join(f"Warning: in {n.sum():,} of them, {c}." for c, n in cases.items() if n.any()),
        _cause(minima),
        batch.spread(minima.best.x, success, **others),
    ]
