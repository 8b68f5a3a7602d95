"""Hints that change how XLA runs a program, and not what it computes."""

from typing import Any

import jax
import jax.numpy as jnp


def once(tree: Any) -> Any:
    """Asks XLA to compute `tree` once, and not again inside every kernel that reads it."""
    return jax.lax.optimization_barrier(tree)


@jax.custom_batching.custom_vmap
def any_lane(condition: jax.Array) -> jax.Array:
    """One answer for all lanes of `vmap`, where a `cond` would otherwise run both branches."""
    return condition


@any_lane.def_vmap
def _any_lane_vmap(size: int, batched: Any, condition: jax.Array) -> tuple[jax.Array, bool]:
    return any_lane(jnp.any(condition)), False
