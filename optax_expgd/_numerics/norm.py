"""A norm that neither overflows nor underflows."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._jax import xla
from optax_expgd._jax.types import Tree
from optax_expgd._numerics import trees

# Up to this many entries, a second pass costs less than deciding whether to take it.
_SMALL_TREE = 64


@trees.mixing_dtypes
def safe_norm(tree: chex.ArrayTree) -> jax.Array:
    """The global 2-norm, at any scale. It is finite exactly when every entry is."""
    dtype = trees.scalar_dtype(tree)
    parts = []
    for leaf in map(jnp.asarray, jax.tree.leaves(tree)):
        parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    return _norm(dtype, parts)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)  # Or each eager step would compile the `cond` anew.
def _norm(dtype: np.dtype, parts: list[jax.Array]) -> jax.Array:
    info = jnp.finfo(dtype)
    # XLA turns (c*x)*(c*x) into (c*c)*(x*x) for a constant c, which can overflow.
    parts = jax.lax.optimization_barrier(parts)

    def sum_squares(factor: chex.Numeric) -> jax.Array:
        sums = (jnp.sum(jnp.square(part.astype(dtype) * factor)) for part in parts)
        return sum(sums, jnp.zeros((), dtype))

    # One fixed power of two brings any sum that is out of range back, and rounds nothing.
    shift = dtype.type(2.0 ** (info.maxexp * 5 // 8))
    total = sum_squares(1)
    factor = jnp.where(total > info.max, 1 / shift, jnp.where(total < info.tiny**0.5, shift, 1))
    if sum(part.size for part in parts) <= _SMALL_TREE:
        total = sum_squares(factor)
    else:
        # A `while_loop` would skip the pass too, but takes ten times as long to compile for
        # many small leaves on jax 0.12.
        total = jax.lax.cond(xla.any_lane(factor != 1), sum_squares, lambda _: total, factor)
    return jnp.where(jnp.isfinite(total), jnp.minimum(jnp.sqrt(total) / factor, info.max), total)


@_norm.defjvp
@trees.mixing_dtypes
def _norm_jvp(dtype: np.dtype, primals: tuple, tangents: Tree) -> tuple[jax.Array, jax.Array]:
    length = _norm(dtype, *primals)
    divisor = jnp.where(length > 0, length, 1)
    terms = (
        jnp.sum(part / divisor * tangent)
        for part, tangent in zip(*primals, *tangents, strict=True)
        if tangent.dtype != jax.dtypes.float0
    )
    return length, sum(terms, jnp.zeros((), dtype))
