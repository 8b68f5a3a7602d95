"""Hints that change how XLA runs a program, and not what it computes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from optax_expgd._numerics import program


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
    custom_vjp_call div dot_general dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1
    floor ge gt imag integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not
    or pad pjit pow pvary real reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem
    reshape rev round rsqrt scan select_n sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh transpose unstack xor""".split()  # noqa: SIM905
)
_SMALL = 1024  # Above this many entries, XLA may hand an operation to threads or to a library.


def fits_one_kernel(jaxpr: Any) -> bool:
    """Whether a loop over this computation is small and plain enough to become a single kernel."""
    return jax.default_backend() == "cpu" and all(
        eqn.primitive.name in _PLAIN
        and all(var.aval.size <= _SMALL for var in [*eqn.invars, *eqn.outvars])
        for eqn in program.equations(jaxpr)
    )


def one_kernel(fun: Callable[..., Any], *args: Any) -> Any:
    """Calls `fun` as a single CPU kernel, which saves the dispatch of each of its operations."""
    if jax.__version_info__ >= (0, 12):  # From here on, XLA does it unasked.
        return fun(*args)
    return set_xla_metadata(jax.jit(fun)(*args), xla_cpu_small_call="true", inlineable="false")
