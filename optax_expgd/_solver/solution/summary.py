"""Variables and their errors as a table."""

import collections
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from optax_expgd._numerics import blocks, trees
from optax_expgd._solver.solution.errors import Reason

_STRONG = 0.9
_MOST_ROWS, _MOST_PAIRS, _MOST_NAMES = 50, 10, 5
_NOTES = {
    Reason.NONE: "",
    Reason.FIXED: "fixed by equal bounds",
    Reason.ON_BOUND: "held by a bound; the other errors assume this value",
    Reason.UNDETERMINED: "not determined by the data",
    Reason.REDUNDANT: "not determined by the data",
    Reason.NO_DEGREES_OF_FREEDOM: "no degrees of freedom left to estimate the noise",
    Reason.NO_MINIMUM: "the point is no minimum",
    Reason.FAILED: "the fit failed",
    Reason.NO_CURVATURE: "no covariance: too large a Jacobian, or no second derivative",
    Reason.IMPRECISE: "rounding hides the minimum",
    Reason.OFF_CENTRE: "rounding hides the minimum; centre this variable, or its data",
    Reason.NO_EFFECT: "not determined by the data: it never had an effect",
    Reason.SMALL_SCALE: "no error: `f_scale` is too small beside the noise",
    Reason.NOT_FINITE: "the fit failed: this start is NaN or infinite",
}


def _leaves(tree: Any, root: str = "x") -> Iterator[tuple[str, Any]]:
    """The name of each leaf, and the leaf; None if it holds no numbers."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        name = name if name[:1].isalpha() and root == "x" else root + jax.tree_util.keystr(path)
        yield name, leaf if trees.is_numeric(leaf) and not isinstance(leaf, bool) else None


def variables(x: Any, *others: Any, lanes: int = 0) -> Iterator[tuple[Any, ...]]:
    """For each real variable its name, its value, and its entry in other trees like `x`."""
    for (name, leaf), *more in zip(_leaves(x), *map(jax.tree.leaves, others), strict=True):
        if leaf is None:
            continue
        arrays = list(map(np.asarray, [leaf, *more]))
        for index in np.ndindex(arrays[0].shape[lanes:]):
            full, entries = name + str(list(index)) * bool(index), [a[..., *index] for a in arrays]
            if np.iscomplexobj(leaf):
                yield f"{full}.real", *(entry.real for entry in entries)
                yield f"{full}.imag", *(entry.imag for entry in entries)
            else:
                yield full, *entries


def names(x: Any) -> list[str]:
    """One for each real variable."""
    return [name for name, _ in variables(x)]


def entries(tree: Any) -> np.ndarray:
    """Its real numbers, in the order of `variables`."""
    arrays = [np.asarray(leaf) for _, leaf in _leaves(tree) if leaf is not None]
    parts = [np.stack([a.real, a.imag], -1) if np.iscomplexobj(a) else a for a in arrays]
    return np.concatenate([np.zeros(0), *(part.ravel().astype(float) for part in parts)])


def from_blocks(x: Any, marks: Any) -> np.ndarray:
    """Marks that an optimizer keeps in blocks, in that order. Empty unless they are for all `x`."""
    arrays = [leaf for _, leaf in _leaves(x) if leaf is not None]
    if sum(map(np.size, marks)) != blocks.real_size(arrays) or not any(map(np.any, marks)):
        return np.zeros(0, bool)
    layout, marks = blocks.Layout.of(arrays, marks), [np.asarray(m, np.float32) for m in marks]
    return entries(marks if len(marks) == 1 else layout.unpack(tuple(marks))) != 0


def marked(tree: Any, marks: np.ndarray, root: str = "x") -> str:
    """Names the first few marked entries of a tree, which may have millions."""
    found, first = [], 0
    for name, leaf in _leaves(tree, root):
        if leaf is not None:
            parts = [".real", ".imag"] if np.iscomplexobj(leaf) else [""]
            shape = (*np.shape(leaf), len(parts))
            for k in np.flatnonzero(marks[first : first + math.prod(shape)])[:_MOST_NAMES]:
                *index, part = map(int, np.unravel_index(k, shape))
                found.append(f"`{name}{str(index) * bool(index)}{parts[part]}`")
            first += math.prod(shape)
    more = np.count_nonzero(marks) - _MOST_NAMES
    *most, last = [*found[:_MOST_NAMES], *[f"{more:,} more"] * int(more > 0)] or [""]
    return f"{', '.join(most)} and {last}" if most else last


def _exponent(number: float) -> int:
    return int(f"{number:.1e}".partition("e")[2])


def digits(value: Any, error: Any) -> str:
    """`value`, down to the second digit of `error`. Without an error, it keeps up to ten digits."""
    value, error = float(str(value)), float(error)  # Printing drops what float32 does not hold.
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.10g}"
    first = _exponent(max(abs(value), error))
    last = max(_exponent(error) - 1, first - 15)
    value = round(value, -last) + 0.0
    if -5 < first < 7:
        return f"{value:.{max(-last, 0)}f}"
    return f"{value:.{max(math.floor(math.log10(abs(value))) - last, 0)}e}" if value else "0"


def columns(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Rows of a name, some numbers and a note."""
    shown = [header, *itertools.islice(rows, _MOST_ROWS + 1)]
    first, *widths, _ = (max(map(len, column)) for column in zip(*shown, strict=True))
    lines = [
        "  ".join([name.ljust(first), *map(str.rjust, numbers, widths), note]).rstrip()
        for name, *numbers, note in shown
    ]
    lines[_MOST_ROWS + 1 :] = ["..."] * (len(shown) > _MOST_ROWS + 1)
    return "\n".join(lines)


def _correlations(names: list[str], covariance: np.ndarray) -> list[str]:
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diagonal(covariance))
        matrix = np.triu(covariance / errors[:, None] / errors[None], 1)
    pairs = sorted(np.argwhere(np.abs(matrix) >= _STRONG).tolist(), key=lambda p: -abs(matrix[*p]))
    lines = [f"  {names[i]}, {names[j]}: {matrix[i, j]:+.3f}" for i, j in pairs[:_MOST_PAIRS]]
    lines += [f"  and {len(pairs) - _MOST_PAIRS} more"] * (len(pairs) > _MOST_PAIRS)
    return ["", "Strong correlations:", *lines] if lines else []


def table(x: Any, stderr: Any, covariance: Any, reasons: Any) -> str:
    notes = itertools.cycle(_NOTES[code] for code in np.ravel(reasons).tolist())
    rows = ((n, digits(v, e), digits(e, e), next(notes)) for n, v, e in variables(x, stderr))
    lines = [columns(("name", "value", "error", ""), rows)]
    if covariance is not None:
        lines += _correlations(names(x), np.asarray(covariance))
    return "\n".join(lines)


def counts(labels: list[str]) -> str:
    return ", ".join(f"{n:,} {label}" for label, n in collections.Counter(labels).most_common())


def spread(x: Any, good: Any, **others: Any) -> str:
    """How each variable varies over the good lanes of a batch, and the medians of other trees."""
    if not good.any():
        return "No lane has a solution."

    def row(name: str, values: np.ndarray, *more: np.ndarray) -> list[str]:
        low, middle, high = np.percentile(values[good].astype(float), [16, 50, 84])
        known = [entries[good & ~np.isnan(entries)].astype(float) for entries in more]
        medians = [np.median(entries) if entries.size else np.nan for entries in known]
        numbers = [digits(number, (high - low) / 2) for number in (middle, low, high)]
        numbers += [digits(number, min(abs(number), (high - low) / 2)) for number in medians]
        unknown = good.sum() - min(entries.size for entries in known)
        return [name, *numbers, f"NaN in {unknown:,}" if unknown else ""]

    header = ["name", "median", "16%", "84%", *(f"median {name}" for name in others), ""]
    rows = itertools.starmap(row, variables(x, *others.values(), lanes=good.ndim))
    return f"Over the {good.sum():,} with a solution:\n{columns(header, rows)}"
