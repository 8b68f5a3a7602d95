"""What `minimize` returns."""

import enum
from typing import Any, NamedTuple

import chex
import jax
import numpy as np
import optax

from optax_expgd._numerics import trees
from optax_expgd._optimizers import introspection
from optax_expgd._optimizers.expbfgs.nudge import Finding
from optax_expgd._solver.solution import summary


class Status(enum.IntEnum):
    """Why a run ended. The `status` of a `Result` or a `Fit` holds these as integers."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3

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
        "`fun` or its gradient is NaN or infinite at the start or just past the last iterate, or "
        "the `bounds` are crossed or NaN. Check `x0`, `args` and that `fun` has a minimum inside "
        "its domain; if you chose the optimizer, lower its learning rate."
    ),
}
_FINDINGS: dict[tuple[int, int], str] = {
    (Status.CONVERGED, Finding.MINIMUM): "The run converged to a minimum.",
    # With no `tol`, a minimum is a success. So one was passed.
    (Status.STALLED, Finding.MINIMUM): (
        "`x` is a minimum, but rounding keeps the gradient norm above `tol`. Raise it, leave it "
        "out, or use float64."
    ),
    (Status.STALLED, Finding.ROUGH): (
        "Progress stopped at a kink, a jump, or a slope that rounding hides. Check that `fun` is "
        "smooth and bounded below, tighten any solver inside it, or use float64."
    ),
    (Status.STALLED, Finding.RAN_OFF): (
        "A variable ran off, onto a plateau or towards infinity, so `fun` has no minimum here. "
        "If that limit is no answer to you, try another start or set `bounds`."
    ),
    (Status.STALLED, Finding.NO_EFFECT): (
        "No variable has any effect on `fun` near `x`; perhaps every term underflows. Start closer "
        "to the solution."
    ),
    (Status.STALLED, Finding.IMPRECISE): "Rounding hides the minimum.",
    (Status.STALLED, Finding.DROWNED): (
        "The cost of the outliers hides the minimum. Leave out the largest, raise `f_scale`, use "
        "the Cauchy loss, or use float64."
    ),
    (Status.NONFINITE, Finding.UNDEFINED): (
        "Descent leads to where `fun` or its gradient is NaN or infinite, just past `x`. Check "
        "that `fun` has a minimum inside its domain, or give that domain as `bounds`."
    ),
}


def _cure(x: Any, marks: list[np.ndarray]) -> str:
    names = summary.names(x)
    known = len(marks) == 1 and marks[0].size == len(names) and marks[0].any()
    name = f"`{names[marks[0].argmax()]}`" if known else "the variables"
    wide = trees.resolution([leaf for leaf in jax.tree.leaves(x) if trees.is_numeric(leaf)]) < 1e-10
    return (
        f" {'Centre' if wide else 'Turn on `jax_enable_x64`, or centre'} {name}: measure such a "
        "number, or the data that it goes with, from an origin nearby."
    )


def describe(status: Any, finding: Any, x: Any, blamed: Any, note: str = "") -> Any:
    """The message for each lane, in nested lists. `blamed` has blocks that mark a variable."""
    status, finding = np.broadcast_arrays(status, finding)

    def message(lane: tuple[int, ...]) -> str:
        def pick(leaf: Any) -> Any:
            batched = trees.is_numeric(leaf) and np.ndim(leaf)
            return np.asarray(leaf)[lane] if batched else leaf

        code = int(status[lane]), int(finding[lane])
        text = _FINDINGS.get(code) or Status(code[0]).message
        if code == (Status.STALLED, Finding.IMPRECISE):
            text += _cure(jax.tree.map(pick, x), [np.asarray(pick(block)) for block in blamed])
        return text + note

    messages = np.array([message(lane) for lane in np.ndindex(status.shape)], object)
    return messages.reshape(status.shape).tolist()


class Result(NamedTuple):
    """The outcome of `minimize`: a pytree, so every field gains an axis under `vmap`.

    Attributes:
        x: The solution; short of success, the lowest finite iterate that was kept.
        fun: The value at `x`.
        grad_norm: The gradient's 2-norm at `x`, without the entries that a bound holds.
        aux: The auxiliary output at `x`; None without `has_aux`.
        nit: Steps taken, including undone steps and those of the runs that this one resumed.
        success: Whether `x` is a solution. Then `grad_norm` is at most `tol`.
        status: A `Status`, as an integer.
        tol: The tolerance that applied at `x`. `expbfgs` needs none, so unless one was passed
            this is the norm reached on success, and 0 otherwise.
        opt_state: The optimizer's state at `last_x`.
        last_x: The last iterate that was kept, where a resumed run goes on.
        start_scale: |g₀|·max(1, |x₀|) at the first start, for the default `tol` of optimizers
            other than `expbfgs`.
    """

    x: chex.ArrayTree
    fun: jax.Array
    grad_norm: jax.Array
    aux: Any
    nit: jax.Array
    success: jax.Array
    status: jax.Array
    tol: jax.Array
    opt_state: optax.OptState
    last_x: chex.ArrayTree
    start_scale: jax.Array

    @property
    def message(self) -> Any:
        """The status as a sentence that says what to do; nested lists of them after `vmap`."""
        finding, blamed = (
            introspection.finding(self.opt_state),
            introspection.blamed(self.opt_state),
        )
        return describe(self.status, finding, self.x, blamed)
