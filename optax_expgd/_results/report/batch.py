"""A digest of the lanes of `vmap`."""

import jax
import numpy as np
from jax.typing import ArrayLike

from optax_expgd._jax import arrays
from optax_expgd._jax.types import Tree
from optax_expgd._numerics import blocks, trees
from optax_expgd._results import endpoints
from optax_expgd._results.endpoints import Endpoint
from optax_expgd._results.report import names, tables
from optax_expgd._results.report.display import Table
from optax_expgd._verification.status import Status
from optax_expgd._verification.thresholds import half_digits

# The width over which the minima of a fit are told apart, in standard errors.
_WIDTH_IN_ERRORS = 100
# Lanes have met if they lie within this share of the mean distance between neighbouring lanes.
_MET = 1e-2
_GATHERED = 0.2  # Lanes are taken for runs of one problem if this share of them have met another.
_OTHER_START = 1e-3  # A relative difference in `start_scale` that is more than rounding.


def statuses(status: ArrayLike, noun: str) -> str:
    counts = tables.counts(Status(code).name for code in np.ravel(status).tolist())
    return f"{np.size(status):,} {noun}: {counts or 'none'}."


def _have_gathered(ends: Endpoint, width: np.ndarray, ways: np.ndarray) -> bool:
    """Whether the lanes are seen to be runs of one problem, from different starts.

    A result does not hold its data. But such runs gather in a few minima, which they reach in
    different `ways`. With data of its own, each lane has a solution of its own; and copies of one
    run have come the same way.
    """
    place = ends.x / width @ blocks.uneven((ends.x[0],))[0]
    order = np.argsort(place)
    before, after = (Endpoint(*(field[at] for field in ends)) for at in (order[:-1], order[1:]))
    near = np.diff(place[order]) <= _MET * np.ptp(place) / len(place)
    firsts = np.flatnonzero(np.r_[True, ~(near & endpoints.same_value(before, after))])
    least, most = (extreme.reduceat(ways[order], firsts) for extreme in (np.minimum, np.maximum))
    met = np.any(most > (1 + _OTHER_START) * least, 1)
    return np.diff(firsts, append=len(place))[met].sum() >= _GATHERED * len(place)


def lowest(outcome: Tree, value: ArrayLike, noun: str, stderr: Tree = None) -> str:
    """The best of the successes, and for one problem whether the others found that minimum."""
    success = np.asarray(outcome.success)
    if not success.any():
        return ""
    eps = trees.resolution([value, *filter(trees.is_numeric, jax.tree.leaves(outcome.x))])
    x = names.entries(outcome.x, success.shape)[success]
    values, norms = (np.asarray(a).astype(float)[success] for a in (value, outcome.grad_norm))
    ways = np.stack([outcome.nit, getattr(outcome, "start_scale", outcome.nit)], -1)[success]
    best = int(values.argmin())
    width = np.maximum(np.abs(x[best]), 1)
    if stderr is not None:
        errors = names.entries(stderr, success.shape)[success][best]
        errors = np.maximum(errors, half_digits(eps) * width)  # An exact fit has none to speak of.
        width = np.fmin(width, _WIDTH_IN_ERRORS * errors)
    with arrays.using(np), np.errstate(all="ignore"):
        ends = endpoints.endpoint(x, values, norms, width=np.inf, eps=eps)
        first = Endpoint(*(field[best] for field in ends))
        there = endpoints.same_minimum(first, ends, width)
        as_low = np.count_nonzero(endpoints.same_value(first, ends) & ~there)
        one_problem = _have_gathered(ends, width, ways)
    index = np.argwhere(success)[best].tolist()
    lane = index[0] if success.ndim == 1 else index
    where = f"The lowest {noun} is {values[best]:.6g}, in lane {lane}."
    if there.all():
        return where + " Every success ended in that minimum." * (len(there) > 1)
    if not one_problem:
        return f"{where} If the lanes differ only in their starts, take that one."
    return (
        f"{where} The lanes ended in different minima: {there.sum():,} of {len(there):,} in that "
        f"one{f', and {as_low:,} at other points that are as low' * bool(as_low)}. Take that "
        "lane, or use `multistart`."
    )


def spread(x: Tree, good: np.ndarray | np.bool_, **others: Tree) -> Table | str:
    """How each variable varies over the good lanes, and the medians of other trees like `x`."""
    if not good.any():
        return "No lane has a solution."

    def row(_: int, values: np.ndarray, *more: np.ndarray) -> list[str]:
        low, middle, high = np.percentile(values[good].astype(float), [16, 50, 84])
        known = [entries[good & ~np.isnan(entries)].astype(float) for entries in more]
        medians = [np.median(entries) if entries.size else np.nan for entries in known]
        numbers = [tables.digits(number, (high - low) / 2) for number in (middle, low, high)]
        numbers += [tables.digits(number, min(abs(number), (high - low) / 2)) for number in medians]
        unknown = max((good.sum() - entries.size for entries in known), default=0)
        return [*numbers, f"NaN in {unknown:,}" if unknown else ""]

    header = ["median", "16%", "84%", *(f"median {name}" for name in others)]
    table = tables.of_variables(header, row, [x, *others.values()], lanes=good.ndim)
    return table._replace(title=f"Over the {good.sum():,} with a solution:")
