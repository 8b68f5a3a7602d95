"""Why the runs of a search have failed, as numbers that can be counted under `jit`."""

import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._numerics import trees
from optax_expgd._results import message
from optax_expgd._results.fit import Fit
from optax_expgd._results.result import Result
from optax_expgd._verification.findings import Finding
from optax_expgd._verification.status import Status

# The status, the finding, and whether the value and the gradient are finite. Saved files hold such
# numbers, so there is room for more of the first two.
_SHAPE = 8, 16, 2, 2
COUNT = int(np.prod(_SHAPE))


@trees.mixing_dtypes
def of(found: Fit | Result, value: jax.Array) -> jax.Array:
    parts = found.status, found._finding(), jnp.isfinite(value), jnp.isfinite(found.grad_norm)
    indices = tuple(jnp.asarray(part, jnp.int32) for part in parts)
    return jnp.ravel_multi_index(indices, _SHAPE, "clip").astype(jnp.int32)


def describe(cause: int) -> str:
    """The `message` of such a run, but for the names of its variables."""
    status, finding, *finite = map(int, np.unravel_index(cause, _SHAPE))
    value, grad_norm = np.where(finite, 0, np.nan).astype(jnp.result_type(float))
    codes = np.int32(Status(status)), np.int32(Finding(finding))
    return str(message.describe(message.Account(*codes, (), value, grad_norm, [], [])))
