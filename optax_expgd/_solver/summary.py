"""Variables and their errors as a table."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from optax_expgd._numerics import trees
from optax_expgd._solver.errors import Reason

_STRONG = 0.9
_MOST_ROWS, _MOST_PAIRS = 50, 10
_NOTES = {
    Reason.NONE: "",
    Reason.FIXED: "fixed by equal bounds",
    Reason.ON_BOUND: "held by a bound; the other errors assume this value",
    Reason.UNDETERMINED: "not determined by the data",
    Reason.NO_DEGREES_OF_FREEDOM: "no degrees of freedom left to estimate the noise",
    Reason.NO_MINIMUM: "the point is no minimum",
    Reason.FAILED: "the fit failed",
    Reason.NO_CURVATURE: "no covariance: too large a Jacobian, or no second derivative",
}


def _variables(x: Any, stderr: Any) -> Iterator[tuple[str, Any, Any]]:
    leaves = zip(jax.tree.leaves_with_path(x), jax.tree.leaves(stderr), strict=True)
    for (path, leaf), errors in leaves:
        if isinstance(leaf, bool) or not trees.is_numeric(leaf):
            continue
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        name = name if name[:1].isalpha() else "x" + jax.tree_util.keystr(path)
        leaf, errors = np.asarray(leaf), np.asarray(errors)
        for index in np.ndindex(leaf.shape):
            full, value, error = name + str(list(index)) * bool(index), leaf[index], errors[index]
            if np.iscomplexobj(leaf):
                yield f"{full}.real", value.real, error.real
                yield f"{full}.imag", value.imag, error.imag
            else:
                yield full, float(value), float(error)


def _correlations(names: list[str], covariance: np.ndarray) -> list[str]:
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diagonal(covariance))
        matrix = np.triu(covariance / errors[:, None] / errors[None], 1)
    pairs = sorted(np.argwhere(np.abs(matrix) >= _STRONG).tolist(), key=lambda p: -abs(matrix[*p]))
    lines = [f"  {names[i]}, {names[j]}: {matrix[i, j]:+.3f}" for i, j in pairs[:_MOST_PAIRS]]
    lines += [f"  and {len(pairs) - _MOST_PAIRS} more"] * (len(pairs) > _MOST_PAIRS)
    return ["", "Strong correlations:", *lines] if lines else []


def table(x: Any, stderr: Any, covariance: Any, reasons: Any, lanes: tuple[int, ...]) -> str:
    if lanes:
        raise ValueError(
            "`summary` describes one fit, but this is a batch. Pick a lane first, with "
            "`jax.tree.map(lambda leaf: leaf[0], fits)`."
        )
    shown = list(itertools.islice(_variables(x, stderr), _MOST_ROWS + 1))
    notes = [_NOTES[code] for code in np.resize(reasons, len(shown)).tolist()]
    rows = [("name", "value", "error", "")]
    rows += [
        (n, f"{v:.6g}", f"{e:.3g}", note) for (n, v, e), note in zip(shown, notes, strict=True)
    ]
    a, b, c, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [f"{n:<{a}}  {v:>{b}}  {e:>{c}}  {note}".rstrip() for n, v, e, note in rows]
    lines[_MOST_ROWS + 1 :] = ["..."] * (len(shown) > _MOST_ROWS)
    if covariance is not None:
        lines += _correlations([name for name, *_ in _variables(x, stderr)], np.asarray(covariance))
    return "\n".join(lines)
