"""What the methods know of the point at which they end, beyond what every `Outcome` has."""

from typing import NamedTuple

import jax
import optax

from optax_expgd._covariance.inverse import Estimate
from optax_expgd._derivatives.optimality import ActiveSet
from optax_expgd._jax.types import Tree
from optax_expgd._loop.problem import Resumption

NO_CONSTRAINT = -1  # The `worst` one, if none is at fault.


class Trail(NamedTuple):
    """What a run has seen on its way, for any method that goes on from it."""

    # The greatest norm of each column of the Jacobian, for the variables over their `first_sizes`.
    # For a function, it is above 0 for each variable that has had a slope.
    largest: jax.Array
    first_value: jax.Array  # NaN if it is not known.
    resumption: Resumption
    noise: jax.Array  # Of a function's value, as the steps have shown it.


class Rows(NamedTuple):
    """The constraints at the point."""

    active: ActiveSet
    known: jax.Array  # Whether that holds, even if the run was cut short.
    violation: jax.Array
    worst: jax.Array  # The constraint that is broken, or the most violated for its units.
    equalities: jax.Array  # How many independent ones there are, with the equal bounds.


class Ending(NamedTuple):
    """That of a method which keeps no state for the user."""

    trail: Trail
    estimate: Estimate | None  # For a fit.
    diverging: jax.Array  # Marks the variables that are known to diverge, or to lie on a plateau.
    rows: Rows | None = None  # With constraints.


class OptimizerEnding(NamedTuple):
    """That of an Optax optimizer. The fields are those of a `Result`, but for the last three."""

    opt_state: optax.OptState
    last_x: Tree  # None if it is `x`. A large point must not be held twice.
    tol: jax.Array
    start_scale: jax.Array
    idle: jax.Array  # Whether it is a minimum in which some variable has had no part.
    decrease: jax.Array  # Of the value, since the start.
    noise: jax.Array  # Of the value, as the steps have shown it.
