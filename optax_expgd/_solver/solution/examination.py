"""What an examination finds at a point. The verdict and the errors both come from it.

`examine_fit.py` makes one from a Jacobian, and `examine_function.py` from a Hessian. Matrices are
*equilibrated*: written in variables for which the curvature has a diagonal of 1, so that units
decide nothing.
"""

from typing import Any, NamedTuple

import jax

from optax_expgd._jax.arrays import xp
from optax_expgd._numerics.blocks import Blocks
from optax_expgd._verification.findings import Finding


class Examination(NamedTuple):
    finding: jax.Array
    step: Any  # To the minimum of the model.
    error: Blocks  # The change of each variable that is 1 when equilibrated, for the noise.
    blamed: Blocks  # The variables that have diverged, or the one that costs the most digits.
    conclusive: Any  # Whether the point is exact, or has curvature in every direction.
    root: Any  # Its Gram matrix is the pseudo-inverse of the equilibrated curvature.
    undetermined: Any
    points: Any = None  # The residuals that are not missing.
    independent: Any = None  # The variables that use up a degree of freedom.
    threshold: Any = None  # A norm of the residuals below this shows that there is more to gain.
    metric: Any = None  # An inverse Hessian for the descent to go on with, equilibrated.
    singular: Any = None  # See `curvature.Newton` for these two.
    indefinite: Any = None
    # These are known at the end of a fit.
    idle: Any = None  # The variables that have never had an effect.
    exact: Any = None  # Whether the residuals are mere rounding.
    on_bound: Any = None
    reliable: Any = None  # For a robust loss, whether `f_scale` allows errors.
    pinned: Any = None  # The variables that constraints determine.

    @property
    def degrees_of_freedom(self) -> jax.Array:
        return self.points - self.independent.sum(dtype=xp.int32)


def untested(x: jax.Array) -> Examination:
    """For a fit at the vector `x`, before anything is known."""
    zeros, none = xp.zeros_like(x), xp.zeros_like(x, bool)
    root, finding = xp.zeros_like(x, shape=(len(x), len(x))), xp.int32(Finding.UNTESTED)
    return Examination(finding, None, (zeros,), (none,), None, root, none, xp.int32(0), none)
