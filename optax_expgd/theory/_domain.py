"""Domain checks for formulas that broadcast."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from optax_expgd._inputs import checks
from optax_expgd._jax.types import Flag
from optax_expgd._numerics import trees


@trees.mixing_dtypes
def reals(**named: ArrayLike) -> list[jax.Array]:
    """The arguments in one float dtype. Concrete ones become NumPy, to stay so under `jit`."""
    values = []
    for name, value in named.items():
        if not isinstance(value, int | float | jax.Array):
            value = jnp.asarray(value) if checks.is_traced(value) else np.asarray(value)
        dtype = getattr(value, "dtype", np.dtype(float))
        if not (jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)):
            raise TypeError(f"`{name}` must be a real number or array, got {named[name]!r}.")
        values.append(value)
    shapes = dict(zip(named, map(np.shape, values), strict=True))
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"The shapes of the arguments must broadcast, got {shapes}.") from None
    dtype = jnp.promote_types(jnp.result_type(*values, float), jnp.float32)
    with np.errstate(over="ignore"):
        return [checks.module_for(v).asarray(v, dtype) for v in values]


def require(name: str, value: jax.Array, rule: str, holds: jax.Array) -> jax.Array:
    """Returns the mask `holds`, after raising if it is concrete and false anywhere."""
    if not checks.is_traced(holds) and not np.all(holds):
        bad = np.broadcast_to(value, np.shape(holds))[~np.asarray(holds)].flat[0]
        raise ValueError(f"`{name}` must be {rule}, got {bad:g}.")
    return holds


def positive(name: str, value: jax.Array) -> jax.Array:
    """Requires a positive number that its dtype can hold."""
    info = np.finfo(value.dtype)
    rule = f"positive and within the range of {value.dtype}"
    return require(name, value, rule, (value >= info.tiny) & (value <= info.max))


def nan_unless(valid: Flag, *values: jax.Array) -> list[jax.Array]:
    """Broadcasts `values` and spoils the invalid entries, in a way that gradients show too."""
    arrays = jnp.broadcast_arrays(*values)
    return [array * jnp.where(valid, 1, jnp.nan).astype(array.dtype) for array in arrays]
