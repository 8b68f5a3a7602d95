"""The two step rules that the paper names as relatives, for flat vectors."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax


def bold_driver(first_step: chex.Numeric) -> optax.GradientTransformationExtraArgs:
    """Lengthens the step by a tenth if the value fell, and halves it if it rose."""

    def init(x: jax.Array) -> optax.OptState:
        return jnp.asarray(first_step / 1.1, x.dtype), jnp.asarray(jnp.inf, x.dtype)

    def update(grad: jax.Array, state: Any, x: Any = None, *, value: jax.Array, **_: Any) -> Any:
        step, last_value = state
        step *= jnp.where(value <= last_value, 1.1, 0.5)
        return -step * grad, (step, value)

    return optax.GradientTransformationExtraArgs(init, update)


def barzilai_borwein() -> optax.GradientTransformationExtraArgs:
    """The short step <s, y>/<y, y>. Where the curvature is not positive, the step doubles."""

    def init(x: jax.Array) -> optax.OptState:
        return jnp.zeros((), x.dtype), jnp.zeros_like(x)

    def update(grad: jax.Array, state: Any, x: jax.Array, **_: Any) -> Any:
        step, last_grad = state
        change = grad - last_grad
        curvature = -step * (last_grad @ change)
        first = 1e-6 * (1 + jnp.linalg.norm(x)) / jnp.linalg.norm(grad)
        following = jnp.where(curvature > 0, curvature / (change @ change), 2 * step)
        step = jnp.where(step == 0, first, following)
        return -step * grad, (step, grad)

    return optax.GradientTransformationExtraArgs(init, update)
