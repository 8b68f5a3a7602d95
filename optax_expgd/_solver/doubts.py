"""When a solver's result in float32 calls for a second run, and when that run confirms it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from optax_expgd._covariance.reasons import Reason
from optax_expgd._inputs import data
from optax_expgd._inputs.objective import Objective
from optax_expgd._numerics import blocks
from optax_expgd._results.fit import Fit
from optax_expgd._results.report import names
from optax_expgd._results.result import Result
from optax_expgd._solver import second_run
from optax_expgd._verification.findings import Finding, is_minimum
from optax_expgd._verification.status import Status
from optax_expgd._verification.thresholds import cancellation, half_digits

MAX_STEPS = 10_000  # The default. A run that needs more may be creeping for want of digits.
_SAME_POINT = 1e-2  # Of each variable's size, between two runs.
_SAME_ERROR = 0.1  # Of a standard error: for the error itself, and for the value.
_HUGE = 1e16  # The derivative of a quotient by such a variable is near to underflowing.
_FINE = 4  # Relative errors are fine if all are below this many times the rounding of the data.
_NARROW = float(np.finfo(np.float32).eps)


class Grounds(NamedTuple):
    """What a run knows beyond its result."""

    decrease: jax.Array  # Of the value.
    # Whether an error is finer than the spacing of the floats, or a curvature has few digits.
    coarse: jax.Array


def _has_errors(found: Fit | Result) -> bool:
    return isinstance(found, Fit) and found.covariance is not None


def _is_singular(found: Fit | Result) -> bool:
    """A narrow valley looks like that too. Many variables are often singular, and slow to solve."""
    if isinstance(found, Fit) and _has_errors(found):
        return bool(np.isin(found.reasons, [Reason.UNDETERMINED, Reason.REDUNDANT]).any())
    return bool(found._finding() == Finding.SINGULAR) and names.count(found.x) <= blocks.FLAT


def _may_be_spoiled(found: Fit | Result, traced: Objective) -> bool:
    sizes = abs(names.entries(found.x))
    if np.any(sizes > _HUGE) or data.may_have_wrapped(traced.function):
        return True
    if not isinstance(found, Fit) or not _has_errors(found):
        return False
    finest = _FINE * data.relative_rounding(traced.function, traced.args) * sizes
    return bool(np.all(abs(names.entries(found.stderr)) < finest))


def _is_in_doubt(found: Fit | Result, traced: Objective, grounds: Grounds) -> bool:
    if found.success:
        return bool(grounds.coarse) or _is_singular(found) or _may_be_spoiled(found, traced)
    if found.status == Status.MAX_STEPS:
        return bool(found.nit == MAX_STEPS) and names.count(found.x) <= blocks.FLAT
    return not (found.status == Status.INFEASIBLE or is_minimum(found._finding()))


def _errors_agree(first: Fit, second: Fit) -> bool:
    x, error = names.entries(first.x), names.entries(first.stderr)
    other_x, other_error = names.entries(second.x), names.entries(second.stderr)
    near = np.maximum(abs(other_x - x), abs(other_error - error)) <= _SAME_ERROR * abs(error)
    return bool(np.all(near | np.isnan(error) & np.isnan(other_error)))


def _agree(first: Fit | Result, grounds: Grounds, second: Fit | Result) -> bool:
    if first._finding() == Finding.DIVERGED and second.status == Status.MAX_STEPS:
        return True  # With more digits, it takes longer to get to the plateau.
    if first.status != second.status or first._finding() != second._finding():
        return False
    if not first.success:
        return bool(first._finding() != Finding.IMPRECISE)
    value, other = (float(f.cost if isinstance(f, Fit) else f.fun) for f in (first, second))
    rounding = cancellation(_NARROW) ** 2 * float(grounds.decrease)
    exact = value <= rounding < np.inf
    if _has_errors(first) and not exact and isinstance(first, Fit) and isinstance(second, Fit):
        return _errors_agree(first, second)
    if _is_singular(first):  # The two may end anywhere along a line of minima.
        as_low = value - other <= half_digits(_NARROW) * abs(value) + rounding
        return _is_singular(second) and as_low
    x, other_x = names.entries(first.x), names.entries(second.x)
    sizes = np.maximum(abs(x), half_digits(_NARROW) * abs(x).max(initial=0))
    return bool(np.all(abs(other_x - x) <= _SAME_POINT * sizes))


def of(
    found: Fit | Result, traced: Objective, grounds: Grounds
) -> Callable[[Fit | Result], bool] | None:
    """What `Answer.agrees` holds."""
    if second_run.is_possible(found) and _is_in_doubt(found, traced, grounds):
        return functools.partial(_agree, found, grounds)
    return None
