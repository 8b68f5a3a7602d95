"""Gradient descent with exponentially growing steps and restarts, for Optax."""

from optax_expgd import theory
from optax_expgd._auto import AutoExpGDState, auto_expgd
from optax_expgd._expgd import ExpGDState, expgd, scale_by_expgd, with_expgd
from optax_expgd._minimize import minimize
from optax_expgd._result import Result, Status
from optax_expgd._trajectory import Trajectory, trajectory

__all__ = [
    "AutoExpGDState",
    "ExpGDState",
    "Result",
    "Status",
    "Trajectory",
    "auto_expgd",
    "expgd",
    "minimize",
    "scale_by_expgd",
    "theory",
    "trajectory",
    "with_expgd",
]
