"""Why a run has ended, as users see it."""

import enum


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
