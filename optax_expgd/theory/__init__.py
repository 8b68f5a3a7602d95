"""The convergence rate of `expgd`, after Clément and Steinerberger.

The formulas describe f(x) = ½⟨x, Hx⟩, and so any smooth function near a non-degenerate minimum,
where λmax and λmin are the extreme eigenvalues of the Hessian H. A rate c means that the distance
to the minimum falls like exp(-c·steps).

They broadcast, and work under `jit`, `vmap` and `grad`. Outside its domain a formula raises a
`ValueError` for concrete input and returns NaN for traced input.
"""

from optax_expgd.theory._predict import Prediction, predict
from optax_expgd.theory._rates import (
    convergence_rate,
    cycle_exponent,
    descent_rate,
    log_product,
    rate_lower_bound,
    restart_density,
)
from optax_expgd.theory._spence import spence

__all__ = [
    "Prediction",
    "convergence_rate",
    "cycle_exponent",
    "descent_rate",
    "log_product",
    "predict",
    "rate_lower_bound",
    "restart_density",
    "spence",
]
