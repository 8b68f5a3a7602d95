"""Why a run ended, as a code and in words."""

import enum
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_expgd._inputs import checks, data
from optax_expgd._inputs.objective import Objective
from optax_expgd._numerics import trees
from optax_expgd._solver.report import names
from optax_expgd._verification.findings import Finding, is_minimum


class Status(enum.IntEnum):
    """Why a run ended. The `status` of a `Result` or a `Fit` holds these as integers."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3
    INFEASIBLE = 4

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The run converged: the gradient is within the tolerance.",
    Status.MAX_STEPS: (
        "The run used up `max_steps`. Pass this result as `x0` to go on. If that brings little, "
        "check that `fun` is smooth and bounded below."
    ),
    Status.STALLED: (
        "Progress stopped short of the tolerance. Use float64, and check that `fun` is smooth and "
        "bounded below. If a variable has run onto a plateau, try another start or set `bounds`."
    ),
    Status.NONFINITE: (
        "`fun` or its gradient is NaN or infinite at `x` or just past it, or the `bounds` are "
        "crossed or NaN. Check that `fun` has a minimum inside its domain, and that no root, norm "
        "or `where` spoils its gradient. If you chose the optimizer, lower its learning rate."
    ),
    Status.INFEASIBLE: (
        "No point near `x` meets the constraints. Check them against each other and against the "
        "`bounds`. If they are not linear, another start may lead to a feasible point."
    ),
}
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
        "The gradient vanishes at `x`, but that is a saddle or a maximum. Start a little away from "
        "it, or use the default optimizer, which leaves such points."
    ),
    (Status.STALLED, Finding.NOT_STATIONARY): (
        "Progress stopped at a kink, a jump, or a slope that rounding hides. Check that `fun` is "
        "smooth and bounded below, tighten any solver inside it, or use float64."
    ),
    (Status.STALLED, Finding.DIVERGED): (
        "A variable ran off, onto a plateau or towards infinity, so `fun` has no minimum here. "
        "If that limit is no answer to you, try another start or set `bounds`."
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


class Ending(NamedTuple):
    """What a message is made of. Marks are blocks, with an entry for each variable."""

    status: Any
    finding: Any
    x: Any
    value: Any
    grad_norm: Any
    blamed: Any  # Marks the variable that costs the most digits.
    effective: Any  # Marks those that have had an effect. It is empty if that is not known.
    residuals: Any = None

    def lane(self, index: tuple[int, ...]) -> "Ending":
        def pick(leaf: Any) -> Any:
            batched = trees.is_numeric(leaf) and np.ndim(leaf)
            return leaf[index] if batched else leaf

        return jax.tree.map(pick, self) if index else self


def _centring(end: Ending) -> str:
    name = names.marked(end.x, names.from_blocks(end.x, end.blamed)) or "the variables"
    wide = trees.resolution(list(filter(trees.is_numeric, jax.tree.leaves(end.x)))) < 1e-10
    return (
        f" {'Centre' if wide else 'Turn on `jax_enable_x64`, or centre'} {name}: measure such a "
        "number, or the data that it goes with, from an origin nearby."
    )


def _without_effect(end: Ending) -> str:
    """The caveat to a minimum that some variables had no part in; or nothing."""
    idle = names.from_blocks(end.x, [~np.asarray(block) for block in end.effective])
    if not (named := names.marked(end.x, idle)):
        return ""
    return (
        f"But {named} never had an effect on `fun`, perhaps because a term underflows. Unless that "
        "is meant, try another start, closer to the data."
    )


def _bad_start(end: Ending) -> str:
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


def _describe(end: Ending) -> str:
    code = int(end.status), int(end.finding)
    if code == (Status.STALLED, Finding.SINGULAR):
        code = Status.STALLED, Finding.MINIMUM
    text = _FINDINGS.get(code) or Status(code[0]).message
    if code == (Status.STALLED, Finding.IMPRECISE):
        return text + _centring(end)
    if code[0] == Status.CONVERGED and is_minimum(code[1]) and (caveat := _without_effect(end)):
        return f"{_FINDINGS[Status.CONVERGED, Finding.MINIMUM]} {caveat}"
    return _bad_start(end) or text if code[0] == Status.NONFINITE else text


def describe(end: Ending, notes: Any = "") -> Any:
    """The message for each lane, with its note, in nested lists."""
    shape = np.shape(end.status)
    end = jax.tree.map(lambda leaf: np.asarray(leaf) if data.is_input(leaf) else leaf, end)
    notes = np.broadcast_to(notes, shape)
    messages = [_describe(end.lane(lane)) + notes[lane] for lane in np.ndindex(shape)]
    return np.array(messages, object).reshape(shape).tolist()


def is_suspect(success: Any, value: Any, grad_norm: Any, idle: Any) -> bool:
    """Whether `warn` may have something to say."""
    return bool(idle) if success else not (math.isfinite(value) and math.isfinite(grad_norm))


def warn(outcome: Any, args: Any, traced: Objective) -> None:
    """Warns of a success with idle variables, or of data that kept a run from beginning."""
    if outcome.success:
        if outcome.message not in _FINDINGS.values():
            checks.warn(outcome.message, RuntimeWarning)
    elif causes := data.not_finite(args, traced.function, traced.args):
        checks.warn(f"The run could not start. {' '.join(causes)}", RuntimeWarning)
