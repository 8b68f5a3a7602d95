"""Tests a custom VJP. One that clips or normalizes is no derivative, and gives wrong errors."""

import jax
import jax.numpy as jnp

from optax_expgd._inputs import cache, checkify, checks
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax.types import Tree
from optax_expgd._numerics import blocks, trees
from optax_expgd._numerics.blocks import Layout, each

_WEIGHT = 2.0**20  # A power of 2 changes no rounding.
_MISFIT = 0.1  # An adaptive integrator is linear only to its tolerance.


def _is_nonlinear(traced: Objective, x: Tree) -> jax.Array:
    def gradients(x: Tree) -> tuple[Tree, Tree]:
        value, pull_back = jax.vjp(traced.value, x)
        return pull_back(jnp.ones_like(value))[0], pull_back(jnp.full_like(value, _WEIGHT))[0]

    plain, weighted = map(Layout.of(x).pack, checkify.ignored(traced, gradients, x))
    misfit = blocks.length(each(lambda p, w: w / _WEIGHT - p, plain, weighted))
    return jnp.isfinite(misfit) & (misfit > _MISFIT * blocks.length(plain))


def checked(traced: Objective, x: Tree) -> Tree:
    """`x`; or if the test fails, an error, which under a trace becomes a point of NaN."""
    if "custom_vjp_call" not in traced.function.program.primitives:
        return x
    inputs = jax.lax.stop_gradient((traced, x))
    nonlinear = cache.call(_is_nonlinear, *inputs, key=traced.rules(1, x))
    if checks.is_traced(nonlinear):
        return trees.where(nonlinear, jax.tree.map(lambda leaf: leaf * jnp.nan, x), x)
    if nonlinear:
        raise ValueError(
            "A custom VJP in `fun` is not linear in its cotangent, as when it clips or normalizes "
            "gradients. So it is no derivative, and would give wrong errors. Take it out of `fun`."
        )
    return x
