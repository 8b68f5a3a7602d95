"""Gradient descent with exponentially growing steps and restarts, for Optax."""

from optax_expgd import _formats, theory
from optax_expgd._inference.intervals import Intervals
from optax_expgd._inference.profile import profile_intervals
from optax_expgd._inference.propagate import propagate
from optax_expgd._inference.uncertainty import uncertainty
from optax_expgd._multistart.minima import Minima
from optax_expgd._multistart.multistart import multistart
from optax_expgd._optimizers.auto import AutoExpGDState, auto_expgd
from optax_expgd._optimizers.expbfgs.state import ExpBFGSState
from optax_expgd._optimizers.expbfgs.transform import expbfgs
from optax_expgd._optimizers.expgd import ExpGDState, expgd, scale_by_expgd, with_expgd
from optax_expgd._optimizers.minibatch import MinibatchExpGDState, minibatch_expgd
from optax_expgd._results.fit import Fit, Uncertainty
from optax_expgd._results.result import Result
from optax_expgd._solver.least_squares import least_squares
from optax_expgd._solver.minimize import minimize
from optax_expgd._solver.trajectory import Trajectory, trajectory
from optax_expgd._verification.status import Status

__all__ = [
    "AutoExpGDState",
    "ExpBFGSState",
    "ExpGDState",
    "Fit",
    "Intervals",
    "MinibatchExpGDState",
    "Minima",
    "Result",
    "Status",
    "Trajectory",
    "Uncertainty",
    "auto_expgd",
    "expbfgs",
    "expgd",
    "least_squares",
    "minibatch_expgd",
    "minimize",
    "multistart",
    "profile_intervals",
    "propagate",
    "scale_by_expgd",
    "theory",
    "trajectory",
    "uncertainty",
    "with_expgd",
]

_formats.alias_moved_names()
