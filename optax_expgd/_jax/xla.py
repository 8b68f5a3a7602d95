"""Hints that change how XLA runs a program, and not what it computes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from optax_expgd._jax import jaxprs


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


# What XLA's CPU compiler can emit as plain loops, with no call into a library.
_PLAIN = frozenset(
    """abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim
    cbrt ceil clamp complex concatenate cond conj convert_element_type copy cos cosh custom_jvp_call
    custom_vjp_call div dot_general dynamic_slice dynamic_update_slice empty2 eq erf erfc exp exp2
    expm1 floor ge gt imag integer_pow iota is_finite jit le log log1p logistic lt max min mul ne
    neg not or pad pjit pow pvary real reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem reshape rev round rsqrt scan select_n sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh tile transpose unstack xor""".split()  # noqa: SIM905
)
SMALL = 1024  # Above this many entries, XLA may hand an operation to threads or to a library.


def fits_one_kernel(jaxpr: Any) -> bool:
    """Whether a loop over this computation is small and plain enough to become a single kernel."""

    def is_plain(eqn: Any) -> bool:
        arrays = [var.aval for var in [*eqn.invars, *eqn.outvars]]
        if eqn.primitive.name == "dot_general" and sum(array.ndim > 1 for array in arrays) > 1:
            return False  # Products of two matrices go to a library at any size.
        return eqn.primitive.name in _PLAIN and all(array.size <= SMALL for array in arrays)

    return jax.default_backend() == "cpu" and all(map(is_plain, jaxprs.equations(jaxpr)))


def one_kernel(fun: Callable[..., Any], *args: Any) -> Any:
    """Calls `fun` as a single CPU kernel, which saves the dispatch of each of its operations."""
    usable = all(
        not jnp.issubdtype(leaf.dtype, jax.dtypes.extended) and leaf.size
        for leaf in jax.tree.leaves(args)
    )
    if jax.__version_info__ >= (0, 11) or not usable:  # Newer releases decide for themselves.
        return fun(*args)

    def guarded(*args: Any) -> Any:
        # XLA aborts on a kernel with an unused argument, so every output depends on them all.
        leaves = jax.tree.leaves(args)
        never = sum((leaf.ravel()[0] != 0).astype(jnp.int32) for leaf in leaves) > len(leaves)
        return jax.tree.map(lambda out: jnp.where(never, jnp.zeros_like(out), out), fun(*args))

    return set_xla_metadata(jax.jit(guarded)(*args), xla_cpu_small_call="true", inlineable="false")
