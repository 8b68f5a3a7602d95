"""One call of any optimizer, shared by `minimize` and `trajectory`."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax

from optax_expgd._jax import mesh
from optax_expgd._optimizers.extra_args import with_extra_args


def update(
    optimizer: optax.GradientTransformation,
    state: optax.OptState,
    x: chex.ArrayTree,
    value: jax.Array,
    grad: chex.ArrayTree,
    value_fn: Callable[[chex.ArrayTree], jax.Array],
) -> tuple[optax.Updates, optax.OptState]:
    """Calls the optimizer with everything that a line search needs."""
    # Line searches take `grad=` as JAX returns it, and conjugate it themselves.
    extras = {"value": value, "grad": jax.tree.map(jnp.conj, grad), "value_fn": value_fn}
    try:
        updates, new_state = with_extra_args(optimizer).update(grad, state, x, **extras)
    except (AttributeError, TypeError, ValueError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            f"`optimizer` cannot take a step: {error}\nIts `update` is given the gradient, its "
            "state, the parameters, `value`, `grad` and `value_fn`. That rules out one that needs "
            "more, as `optax.contrib.sophia` needs `obj_fn`, and one that needs parameters of its "
            "own type, as `optax.lookahead` needs `LookaheadParams`. Run those in your own loop."
        ) from error
    # Some optimizers widen their state when the value is wider, which a loop cannot carry.
    return updates, mesh.vary(optax.tree.cast_like(new_state, state), mesh.varying_axes(x))


def varying_axes(optimizer: optax.GradientTransformation, x: chex.ArrayTree) -> frozenset[Any]:
    """The axes of `shard_map` along which the optimizer's own settings differ."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()

    def value_fn(x: chex.ArrayTree) -> jax.Array:
        return optax.tree.vdot(x, x).real

    def one_step(x: chex.ArrayTree) -> Any:
        state = mesh.vary(optimizer.init(x), mesh.varying_axes(x))
        return update(optimizer, state, x, value_fn(x), x, value_fn)

    return mesh.varying_axes(jax.make_jaxpr(one_step)(x).consts)
