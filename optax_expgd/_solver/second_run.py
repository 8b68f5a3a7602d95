"""A second run in float64, for a plain call whose first in float32 is in doubt.

The user's NumPy data are still at hand then, and `jax.enable_x64` holds for one block in one
thread. It cannot serve under a trace. Nor can float64 come first: some functions trace only in
float32, and ordinary results would change their dtype.

Outside that block JAX would round any array of its own, so the second result is in NumPy.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from optax_expgd._inputs import data
from optax_expgd._jax import precision
from optax_expgd._jax.types import Tree
from optax_expgd._loop import forms
from optax_expgd._numerics import trees
from optax_expgd._results.fit import Fit, Uncertainty
from optax_expgd._results.result import Result

_T = TypeVar("_T")
_WIDER = {np.dtype(np.float32): np.float64, np.dtype(np.complex64): np.complex128}


class Answer(NamedTuple, Generic[_T]):
    result: _T
    # If the result is in doubt: whether a given second one confirms it.
    agrees: Callable[[_T], bool] | None = None
    warn: Callable[[], None] = lambda: None  # For the attempt that stands.


def is_possible(result: Tree) -> bool:
    """Whether a second run could follow this result, and would have more digits."""
    if precision.is_wide() or not forms.is_plain_call(result):
        return False
    dtypes = {leaf.dtype for leaf in jax.tree.leaves(result.x) if isinstance(leaf, jax.Array)}
    return not dtypes.isdisjoint(_WIDER)


def _is_second_result(x: Tree) -> bool:
    return isinstance(x, Fit | Result | Uncertainty) and precision.exceeds_setting(x.x)


def _widened(x: Tree) -> Tree:
    """Of a result, only the point."""

    def widen(leaf: Tree) -> Tree:
        wider = _WIDER.get(getattr(leaf, "dtype", None))  # type: ignore[arg-type]
        return leaf if wider is None else np.asarray(leaf, wider)

    return x._replace(x=_widened(x.x)) if isinstance(x, Fit | Result) else jax.tree.map(widen, x)


def was_widened(result: Result | None) -> bool:
    return result is not None and data.is_second_run() and np.asarray(result.fun).dtype in _WIDER


def _in_numpy(leaf: Tree) -> Tree:
    return np.array(leaf)[()] if isinstance(leaf, jax.Array) and trees.is_numeric(leaf) else leaf


def _in_float64(attempt: Callable[[Tree], Answer[_T]], x: Tree) -> Answer[_T]:
    with jax.enable_x64(True), data.in_second_run():
        found = attempt(x)
        return found._replace(result=jax.tree.map(_in_numpy, found.result))


def _standing(attempt: Callable[[Tree], Answer[_T]], x: Tree, others: Tree) -> Answer[_T]:
    if precision.is_wide() or not forms.is_plain_call((x, others)):
        return attempt(x)
    if _is_second_result(x):
        return _in_float64(attempt, x)
    try:
        first = attempt(x)
    except data.SpoiledError as error:
        # A NumPy array keeps the precision of any trace of it that a traceback holds.
        refusal = data.SpoiledError(*error.args)
    else:
        if first.agrees is None:
            return first
        try:
            second = _in_float64(attempt, _widened(x))
        except Exception:  # Some functions trace only in float32.
            return first
        return first if first.agrees(second.result) else second
    try:
        return _in_float64(attempt, _widened(x))
    except Exception as error:
        raise refusal from error


def settle(attempt: Callable[[Tree], Answer[_T]], x: Tree, others: Tree) -> _T:
    """The result of `attempt(x)`, which also depends on the `others`.

    The first result stands if the second agrees, or if there can be no second. Data that float32
    would spoil get no first run, and the result of a second run is taken up in float64.
    """
    found = _standing(attempt, x, others)
    found.warn()
    return found.result


def same_reasons(reasons: jax.Array) -> Callable[[Tree], bool]:
    """An `Answer.agrees` for errors or intervals."""
    return lambda second: np.array_equal(reasons, second.reasons)
