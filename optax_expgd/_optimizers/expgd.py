"""Gradient descent with exponentially increasing step sizes and restarts."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_expgd._inputs import checks
from optax_expgd._jax import mesh
from optax_expgd._jax.types import Tree
from optax_expgd._numerics import trees
from optax_expgd._numerics.norm import safe_norm
from optax_expgd._optimizers.extra_args import with_extra_args


class ExpGDState(NamedTuple):
    """State of the restart rule.

    Attributes:
        k: Steps taken in this cycle (int32), so 1 right after a base step.
        last_norm: The previous global gradient norm, in float32 or wider. It is 0 before the
            first step and after a non-finite gradient, which makes the next step a base step.
    """

    k: jax.Array
    last_norm: jax.Array


def _init(params: optax.Params) -> ExpGDState:
    dtype = trees.scalar_dtype(params)
    return mesh.on_mesh(ExpGDState(jnp.zeros((), jnp.int32), jnp.zeros((), dtype)))


def _restart_rule(
    growth_rate: chex.Numeric, max_scale: chex.Numeric | None
) -> Callable[[optax.Updates, ExpGDState], tuple[jax.Array, ExpGDState]]:
    """Returns the map from a gradient and a state to this step's e^(rk) and the next state."""
    rate = checks.non_negative("growth_rate", growth_rate)
    cap = checks.hyperparameter(
        "max_scale", np.inf if max_scale is None else max_scale, "at least 1", lambda v: v >= 1
    )

    def advance(gradient: optax.Updates, state: ExpGDState) -> tuple[jax.Array, ExpGDState]:
        dtype = jnp.result_type(state.last_norm)
        info = jnp.finfo(dtype)
        r = jnp.asarray(rate, dtype)
        # Stopping 1/eps short of overflow leaves room for the transformations that follow.
        ceiling = float(info.max * info.eps)
        bounded = cap if checks.is_traced(cap) else min(cap, ceiling)
        limit = jnp.minimum(jnp.asarray(bounded).astype(dtype), ceiling)
        norm = safe_norm(jax.lax.stop_gradient(gradient)).astype(dtype)
        # A zero gradient has no direction to grow along, and a NaN fails every comparison.
        grow = (norm > 0) & (norm <= state.last_norm)
        grow &= jnp.exp(r * jnp.asarray(state.k, dtype)) <= limit
        k = jnp.where(grow, state.k, 0)
        scale = jnp.exp(r * k.astype(dtype)) + 0 * limit  # NaN if `max_scale` is bad.
        return scale, ExpGDState(optax.safe_increment(k), jnp.where(jnp.isfinite(norm), norm, 0))

    return advance


def scale_by_expgd(
    growth_rate: chex.Numeric = 0.1, *, max_scale: chex.Numeric | None = None
) -> optax.GradientTransformationExtraArgs:
    """Multiplies the updates by e^(rk), and restarts k when the gradient norm rises.

    The sign is kept, so follow it with `optax.scale_by_learning_rate`. The rule tests the
    incoming updates, or the extra argument `grad=` if there is one. Pass `grad=` whenever an
    earlier transformation changes the norm, as clipping does.

    Args:
        growth_rate: r, at least 0.
        max_scale: Restart once e^(rk) would pass this value, which is at least 1.

    Returns:
        A transformation whose state is an `ExpGDState`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from optax_expgd import scale_by_expgd
        >>> doubling = scale_by_expgd(growth_rate=jnp.log(2.0))
        >>> state = doubling.init(jnp.zeros(()))
        >>> for gradient in [3.0, 2.0, 2.0, 5.0]:
        ...     update, state = doubling.update(jnp.array(gradient), state)
        ...     print(f"{update / gradient:.0f}")
        1
        2
        4
        1
    """
    advance = _restart_rule(growth_rate, max_scale)

    @trees.mixing_dtypes
    def update_fn(
        updates: optax.Updates,
        state: ExpGDState,
        params: optax.Params | None = None,
        *,
        grad: optax.Updates | None = None,
        **extra_args: Tree,
    ) -> tuple[optax.Updates, ExpGDState]:
        del params, extra_args
        scale, state = advance(trees.own_gradient(updates, grad), state)
        return trees.scale(scale, updates), state

    return optax.GradientTransformationExtraArgs(_init, update_fn)


def _wrap(
    base: optax.GradientTransformation,
    base_step: optax.GradientTransformation,
    growth_rate: chex.Numeric,
    max_scale: chex.Numeric | None,
) -> optax.GradientTransformationExtraArgs:
    """Multiplies the updates of `base` by `base_step` applied to the scalar e^(rk).

    A chain would form either τ·g or e^(rk)·g first. With a tiny τ, one underflows and the other
    overflows long before τ·e^(rk)·g does, above all in float16.
    """
    advance = _restart_rule(growth_rate, max_scale)
    base = with_extra_args(base)

    def init_fn(params: optax.Params) -> optax.OptState:
        return _init(params), base.init(params), base_step.init(params)

    @trees.mixing_dtypes
    def update_fn(
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        **extra_args: Tree,
    ) -> tuple[optax.Updates, optax.OptState]:
        rule_state, base_state, step_state = state
        gradient = trees.own_gradient(updates, extra_args.get("grad"))
        scale, rule_state = advance(gradient, rule_state)
        step, step_state = base_step.update(scale, step_state)
        limit = jnp.finfo(scale.dtype).max
        updates, base_state = base.update(updates, base_state, params, **extra_args)
        updates = trees.scale(jnp.clip(step, -limit, limit), updates)
        return updates, (rule_state, base_state, step_state)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def with_expgd(
    base_optimizer: optax.GradientTransformation,
    growth_rate: chex.Numeric = 0.1,
    *,
    max_scale: chex.Numeric | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Multiplies any optimizer's updates by e^(rk), while testing the raw gradient.

    It needs no extra arguments, so it suits frameworks that pass none. Those that are passed
    reach `base_optimizer`.

    Args:
        base_optimizer: A complete optimizer, with its sign and its (small) learning rate.
        growth_rate: r, at least 0.
        max_scale: Restart once e^(rk) would pass this value, which is at least 1.

    Returns:
        A transformation whose state is a tuple that starts with an `ExpGDState`.

    Examples:
        >>> import jax.numpy as jnp, optax
        >>> from optax_expgd import minimize, with_expgd
        >>> clipped = optax.chain(optax.clip_by_global_norm(1.0), optax.sgd(1e-3))
        >>> result = minimize(lambda x: jnp.sum(x**2), [30, 40], optimizer=with_expgd(clipped))
        >>> print(result.success)
        True
    """
    checks.transformation("base_optimizer", base_optimizer)
    return _wrap(base_optimizer, optax.identity(), growth_rate, max_scale)


def _momentum(momentum: chex.Numeric, nesterov: bool) -> optax.GradientTransformation:
    """`optax.trace`, with a buffer that keeps its dtype and forgets non-finite entries."""
    trace = optax.trace(checks.non_negative("momentum", momentum), nesterov)

    def update_fn(
        updates: optax.Updates, state: optax.OptState, params: optax.Params | None = None
    ) -> tuple[optax.Updates, optax.OptState]:
        traced, new_state = trace.update(updates, state, params)
        new_state = optax.tree.cast_like(new_state, state)
        new_state = jax.tree.map(lambda t: jnp.where(jnp.isfinite(t), t, 0), new_state)
        return optax.tree.cast_like(traced, updates), new_state

    return optax.GradientTransformation(trace.init, update_fn)


def _base_step(learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    """`optax.scale_by_learning_rate`, with every rate checked."""
    if callable(learning_rate):
        return optax.scale_by_learning_rate(
            lambda count: checks.non_negative("learning_rate", learning_rate(count))
        )
    rate = checks.non_negative("learning_rate", learning_rate)
    return optax.stateless(lambda scale, _: -jnp.asarray(rate, scale.dtype) * scale)


def expgd(
    learning_rate: optax.ScalarOrSchedule,
    growth_rate: chex.Numeric = 0.1,
    momentum: chex.Numeric | None = None,
    nesterov: bool = False,
    *,
    max_scale: chex.Numeric | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent whose step grows exponentially and restarts when the gradient grows.

    With the defaults this is Algorithm 1 of Clément and Steinerberger::

        k <- k if |g| <= |previous g| else 0
        x <- x - τ·exp(r·k)·g
        k <- k + 1

    The paper compares step lengths, which is the same test once the factors are cancelled. A τ
    far too small costs only a logarithm; a τ above 1/λmax may diverge.

    A hyperparameter out of range raises a `ValueError`; if it is traced, the updates are NaN.

    Args:
        learning_rate: The base step τ, or a schedule for it.
        growth_rate: r, at least 0. With 0 this is plain descent.
        momentum: Decay of a momentum buffer, as in `optax.sgd`. Restarts test the raw gradient.
        nesterov: Whether the momentum is Nesterov's.
        max_scale: Restart once e^(rk) would pass this value, which is at least 1.

    Returns:
        A transformation whose state is a tuple that starts with an `ExpGDState`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax
        >>> from optax_expgd import expgd
        >>> def f(x):
        ...     return jnp.sum(x**2)
        >>> optimizer = expgd(learning_rate=1e-4)
        >>> x = jnp.array([1.0, 2.0, 3.0])
        >>> state = optimizer.init(x)
        >>> for _ in range(90):
        ...     updates, state = optimizer.update(jax.grad(f)(x), state)
        ...     x = optax.apply_updates(x, updates)
        >>> print(f(x) < 1e-10)
        True

    References:
        François Clément and Stefan Steinerberger, *Gradient descent with exponentially
        increasing stepsizes and restarts*.
    """
    nesterov = checks.flag("nesterov", nesterov)
    base = optax.identity() if momentum is None else _momentum(momentum, nesterov)
    return _wrap(base, _base_step(learning_rate), growth_rate, max_scale)
