"""Why a run ended, as a code and in words."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from optax_expgd._inputs import checks, data
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax import precision
from optax_expgd._jax.types import Flag, Number, Tree
from optax_expgd._numerics import trees
from optax_expgd._results.report import names
from optax_expgd._verification.findings import Finding
from optax_expgd._verification.status import Status

Messages = str | list["Messages"]  # After `vmap`, there is one for each lane.

_FINDINGS: dict[tuple[int, int], str] = {
    (Status.CONVERGED, Finding.MINIMUM): "The run converged to a minimum.",
    (Status.CONVERGED, Finding.SINGULAR): (
        "The run converged to a minimum. But its curvature is singular to rounding, so other "
        "points may be as low, or lower. If `fun` should determine every variable, use float64, "
        "centre the data, or soften any stiff penalty."
    ),
    # With no `tol`, a minimum is a success. So one was passed.
    (Status.STALLED, Finding.MINIMUM): (
        "`x` is a minimum, but rounding keeps the gradient norm above `tol`. Raise it, leave it "
        "out, or use float64."
    ),
    (Status.STALLED, Finding.SADDLE): (
        "The gradient vanishes at `x`, but that is a saddle, a maximum or a plateau. Start away "
        "from it, or use the default optimizer, which leaves saddles."
    ),
    (Status.STALLED, Finding.NOT_STATIONARY): (
        "Progress stopped at a kink, a jump, or a slope that rounding hides. Check that `fun` is "
        "smooth and bounded below, tighten any solver inside it, or use float64."
    ),
    (Status.STALLED, Finding.DIVERGED): (
        "so `fun` has no minimum here. Add a penalty or `bounds`, or try another start, closer to "
        "the data. If the infimum is what you want, pass `tol`."
    ),
    (Status.STALLED, Finding.NO_EFFECT): (
        "No variable has any effect on `fun` near `x`; perhaps every term underflows. Start closer "
        "to the solution."
    ),
    (Status.STALLED, Finding.IMPRECISE): "Rounding hides the minimum.",
    (Status.STALLED, Finding.MASKED): (
        "The cost of the outliers hides the minimum. Leave out the largest, raise `f_scale`, use "
        "the Cauchy loss, or use float64."
    ),
    (Status.NONFINITE, Finding.UNDEFINED): (
        "Descent leads to where `fun` or its gradient is NaN or infinite, just past `x`. Check "
        "that `fun` has a minimum inside its domain, or give that domain as `bounds`."
    ),
}

_IN_FLOAT64 = (
    " The run was made in float64, since float32 lacks the digits. So the result is in NumPy, and "
    "JAX would round it."
)


class Account(NamedTuple):
    """What a message is made of. Marks are blocks, with an entry for each variable."""

    status: ArrayLike
    finding: ArrayLike
    x: Tree
    value: ArrayLike
    grad_norm: ArrayLike
    blamed: Sequence[ArrayLike]  # Marks those that diverge, or the one that costs the most digits.
    effective: Sequence[ArrayLike]  # Marks those that have had an effect; empty if that is unknown.
    residuals: Tree = None

    def lane(self, index: tuple[int, ...]) -> "Account":
        def pick(leaf: Tree) -> Tree:
            batched = trees.is_numeric(leaf) and np.ndim(leaf)
            return leaf[index] if batched else leaf

        return jax.tree.map(pick, self) if index else self


def _centring(end: Account) -> str:
    name = names.marked(end.x, names.from_blocks(end.x, end.blamed)) or "the variables"
    wide = np.asarray(end.value).dtype == np.float64
    return (
        f" {'Centre' if wide else 'Turn on `jax_enable_x64`, or centre'} {name}: measure such a "
        "number, or the data that it goes with, from an origin nearby."
    )


def _diverging(end: Account) -> str:
    named = names.marked(end.x, names.from_blocks(end.x, end.blamed)) or "A variable"
    verbs = "diverge or lie" if " and " in named else "diverges or lies"
    return f"{named} {verbs} on a plateau, "


def _without_effect(end: Account) -> str:
    """The caveat to a minimum that some variables had no part in; or nothing."""
    idle = names.from_blocks(end.x, [~np.asarray(block) for block in end.effective])
    if not (named := names.marked(end.x, idle)):
        return ""
    return (
        f"But {named} never had an effect on `fun`, perhaps because a term underflows. Unless that "
        "is meant, try another start, closer to the data."
    )


def _bad_start(end: Account) -> str:
    """The cause, if a run could not begin; or nothing. A run that began keeps a finite point."""
    if named := names.marked(end.x, ~np.isfinite(names.entries(end.x))):
        return f"The start is NaN or infinite in {named}. Check `x0`, and any traced `bounds`."
    if not np.isfinite(end.value):
        gaps = ~np.isfinite(names.entries(end.residuals))
        where = names.marked(end.residuals, gaps, root="residuals")
        return (
            f"`fun` is NaN or infinite at the start{f', in {where}' * bool(where)}. Look for such "
            "values in the data, and leave those points out. An empty bin gives NaN as 0·log 0: "
            "write n·log(n/m) as `xlogy(n, n) - xlogy(n, m)`, from `jax.scipy.special`. Otherwise "
            "the start is outside the domain of `fun` or makes it overflow, or traced `bounds` are "
            "crossed."
        )
    if not np.isfinite(end.grad_norm):
        return (
            "`fun` is finite at the start, but its gradient is not. `where` and `nansum` hide a "
            "NaN in the data from the value alone, so replace it before it meets a variable. "
            "Otherwise a root, a norm or the logarithm in `xlogy` is at 0, or the gradient "
            "overflows: start elsewhere."
        )
    return ""


def _describe(end: Account) -> str:
    code = np.asarray(end.status).item(), np.asarray(end.finding).item()
    if code == (Status.STALLED, Finding.SINGULAR):
        code = Status.STALLED, Finding.MINIMUM
    text = _FINDINGS.get(code) or Status(code[0]).message
    if code == (Status.STALLED, Finding.IMPRECISE):
        return text + _centring(end)
    if code == (Status.STALLED, Finding.DIVERGED):
        return _diverging(end) + text
    minimum = code[1] in (Finding.MINIMUM, Finding.SINGULAR)
    if code[0] == Status.CONVERGED and minimum and (caveat := _without_effect(end)):
        return f"{_FINDINGS[Status.CONVERGED, Finding.MINIMUM]} {caveat}"
    return _bad_start(end) or text if code[0] == Status.NONFINITE else text


def describe(end: Account, notes: str | np.ndarray = "") -> Messages:
    """The message for each lane, with its note, in nested lists."""
    shape, last = np.shape(end.status), _IN_FLOAT64 * precision.exceeds_setting(end.value)
    end = jax.tree.map(lambda leaf: np.asarray(leaf) if data.is_input(leaf) else leaf, end)
    each = np.broadcast_to(notes, shape)
    messages = [_describe(end.lane(lane)) + each[lane] + last for lane in np.ndindex(shape)]
    return np.array(messages, object).reshape(shape).tolist()


def is_suspect(success: Flag, value: Number, grad_norm: Number, idle: Flag) -> bool:
    """Whether `warn` may have something to say."""
    return bool(idle) if success else not (math.isfinite(value) and math.isfinite(grad_norm))


def warn(success: Flag, message: Messages, args: Tree, traced: Objective) -> None:
    """Warns of a success with idle variables, or of data that kept a run from beginning."""
    if success:
        if message not in _FINDINGS.values():
            checks.warn(str(message), RuntimeWarning)
    elif causes := data.not_finite(args, traced.function, traced.args):
        checks.warn(f"The run could not start. {' '.join(causes)}", RuntimeWarning)
