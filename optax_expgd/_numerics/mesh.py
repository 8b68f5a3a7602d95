"""The types that arrays need on a device mesh."""

from typing import Any

import jax
import jax.numpy as jnp


def on_mesh(tree: Any) -> Any:
    """Ties scalar constants to the current mesh.

    JAX traces them with no mesh, and then cannot batch a loop over them along an explicit axis.
    """
    return jax.tree.map(lambda a: jnp.where(True, a, a) if jnp.ndim(a) == 0 else a, tree)
