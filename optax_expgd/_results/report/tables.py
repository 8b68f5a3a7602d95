"""Variables and their errors as a table."""

import collections
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import SupportsFloat, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from optax_expgd._covariance.covariance import Covariance, Tabulated
from optax_expgd._covariance.reasons import OTHER_PROBLEM, Reason
from optax_expgd._jax import arrays
from optax_expgd._jax.types import Tree
from optax_expgd._results.report import names
from optax_expgd._results.report.display import Report, Table

_Code = TypeVar("_Code", bound=int)
_STRONG = 0.9  # A correlation that is worth a line.
_MOST_PAIRS = 10
_MOST_ROWS = 50  # Above this many variables, the large arrays are shortened.
_LEAST_ROWS = 5  # But an array keeps this many, however many others there are.
_NOTES = {
    Reason.NONE: "",
    Reason.FIXED: "fixed by equal bounds",
    Reason.PINNED: "fixed by the constraints",
    Reason.ON_BOUND: "held by a bound; the other errors assume this value",
    Reason.UNDETERMINED: "not determined by the data",
    Reason.REDUNDANT: "not determined by the data",
    Reason.NO_DEGREES_OF_FREEDOM: "no degrees of freedom left to estimate the noise",
    Reason.NO_MINIMUM: "the point is no minimum",
    Reason.OTHER_PROBLEM: OTHER_PROBLEM,
    Reason.FAILED: "the fit failed",
    Reason.NO_CURVATURE: "no covariance: too large a Jacobian, or no second derivative",
    Reason.IMPRECISE: "rounding hides the minimum",
    Reason.OFF_CENTRE: "rounding hides the minimum; centre this variable, or its data",
    Reason.NO_EFFECT: "not determined by the data: it never had an effect",
    Reason.DIVERGING: "no minimum: it diverges, or lies on a plateau",
    Reason.SMALL_SCALE: "no error: `f_scale` is too small beside the noise",
    Reason.NOT_FINITE: "the fit failed: this start is NaN or infinite",
}


def _exponent(number: float) -> int:
    return int(f"{number:.1e}".partition("e")[2])


def digits(value: SupportsFloat, error: SupportsFloat) -> str:
    """`value`, down to the second digit of `error`. Without an error, it keeps up to ten digits.

    A value of which that would leave a bare 0 keeps its own first three.
    """
    value, error = float(str(value)), float(error)  # Printing drops what float32 does not hold.
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.10g}"
    first = _exponent(max(abs(value), error))
    last = max(_exponent(error) - 1, first - 15)
    rounded = round(value, -last) + 0.0
    if not rounded and not -5 < first < 1:
        return f"{value + 0.0:.3g}"
    if -5 < first < 7:
        return f"{rounded:.{max(-last, 0)}f}"
    return f"{rounded:.{max(math.floor(math.log10(abs(rounded))) - last, 0)}e}"


def counts(labels: Iterable[str]) -> str:
    return _tally(collections.Counter(labels))


def _tally(counter: collections.Counter[str]) -> str:
    return ", ".join(f"{n:,} {label}" for label, n in counter.most_common())


def _rows_per_leaf(sizes: Sequence[int]) -> int:
    """The most that keeps the table short. So a small array is whole, wherever it stands."""
    fitting = (n for n in range(_MOST_ROWS, 0, -1) if np.minimum(sizes, n).sum() <= _MOST_ROWS)
    return max(next(fitting, 0), _LEAST_ROWS)


def of_variables(
    header: Sequence[str],
    row: Callable[..., Sequence[str]],
    trees: Sequence[Tree],
    left_out: Callable[[slice], str] = lambda _: "",
    lanes: int = 0,
    root: str = "x",
) -> Table:
    """A row for each real variable, but for the middle of each large array.

    `row(position, *entries)` gives the numbers and the note of a variable, from its entry in each
    of `trees`. `left_out(positions)` gives the note for those that one row stands in for.
    """
    columns, leaves = list(map(jax.tree.leaves, trees)), list(names.leaves(trees[0], root, lanes))
    most, rows = _rows_per_leaf([leaf.size for leaf in leaves]), []
    for leaf in leaves:
        entries = [leaf.entries(tree[leaf.number]) for tree in columns]
        shown = range(leaf.size) if leaf.size <= most else [*range(most - 2), leaf.size - 1]
        rows += [
            [leaf.name_of(k), *row(leaf.first + k, *(array[..., k] for array in entries))]
            for k in shown
        ]
        if hidden := leaf.size - len(shown):
            note = left_out(slice(leaf.first + most - 2, leaf.first + leaf.size - 1))
            rows.insert(-1, [f"... {hidden:,} more", *[""] * len(header), note])
    return Table(["name", *header, ""], rows)


def notes_among(codes: np.ndarray, notes: Mapping[_Code, str]) -> str:
    """How often each note applies."""
    counter: collections.Counter[str] = collections.Counter()
    for code, number in zip(*np.unique(codes, return_counts=True), strict=True):
        if note := notes.get(code):
            counter[f"× {note}"] += int(number)
    return _tally(counter)


def values(x: Tree) -> Table:
    return of_variables(["value"], lambda _, value: [digits(value, np.nan), ""], [x])


def with_errors(x: Tree, stderr: Tree, covariance: ArrayLike | None, reasons: ArrayLike) -> Report:
    codes = np.broadcast_to(reasons, names.count(x))

    def row(position: int, value: SupportsFloat, error: SupportsFloat) -> list[str]:
        return [digits(value, error), digits(error, error), _NOTES[codes[position]]]

    table = of_variables(
        ["value", "error"], row, [x, stderr], lambda some: notes_among(codes[some], _NOTES)
    )
    if covariance is None:
        return [table]
    with arrays.using(np), np.errstate(all="ignore"):
        stored = jax.tree.map(np.asarray, (names.entries(stderr), codes, covariance))
        return [table, _correlations(x, Tabulated.restored(*stored))]


def _correlations(x: Tree, covariance: Covariance) -> str:
    matrix = np.triu(covariance.correlations(), 1)
    pairs = np.argwhere(np.abs(matrix) >= _STRONG)
    strongest = pairs[np.argsort(-np.abs(matrix[*pairs.T]), stable=True)[:_MOST_PAIRS]].tolist()
    lines = [f"  {names.at(x, i)}, {names.at(x, j)}: {matrix[i, j]:+.3f}" for i, j in strongest]
    lines += [f"  and {len(pairs) - _MOST_PAIRS:,} more"] * (len(pairs) > _MOST_PAIRS)
    return "\n".join(["Strong correlations:", *lines]) if lines else ""
