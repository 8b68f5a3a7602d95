"""The two halves of a step, shared by `minimize` and `trajectory`."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from optax_expgd._numerics.norm import safe_norm
from optax_expgd._numerics.objective import Objective


class Point(NamedTuple):
    x: chex.ArrayTree
    value: jax.Array
    grad: chex.ArrayTree
    norm: jax.Array  # Of the gradient.
    x_norm: jax.Array


def evaluate(objective: Objective, x: chex.ArrayTree) -> tuple[Point, Any]:
    """The value and gradient at `x`, and the auxiliary output."""
    (value, aux), grad = jax.value_and_grad(objective.value_and_aux, has_aux=True)(x)
    # For complex parameters, steepest ascent is along the conjugate of JAX's gradient.
    grad = jax.tree.map(jnp.conj, grad)
    return Point(x, value, grad, safe_norm(grad), safe_norm(x)), aux


def update(
    objective: Objective,
    optimizer: optax.GradientTransformation,
    point: Point,
    state: optax.OptState,
) -> tuple[optax.Updates, optax.OptState]:
    """Calls the optimizer with everything that a line search needs."""
    updates, new_state = optax.with_extra_args_support(optimizer).update(
        point.grad, state, point.x, value=point.value, grad=point.grad, value_fn=objective.value
    )
    # Some optimizers widen their state when the value is wider, which a loop cannot carry.
    return updates, optax.tree.cast_like(new_state, state)
