"""A variant with no learning rate."""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from optax_expgd._inputs import checks
from optax_expgd._jax import mesh, xla
from optax_expgd._jax.types import Tree
from optax_expgd._numerics import trees
from optax_expgd._numerics.norm import safe_norm

_FIRST_STEP = 1e-6  # Length of the first step, relative to 1 + |x0|.
_GROWTH = 4.0  # Growth per step while nothing limits it.
_MEMORY = 4  # Steps for which the smallest short step size is remembered.
_COOLDOWN = 3  # Steps after a restart in which the radius may not grow.
_MARGIN = 4.0  # Safety factor on every estimate of the rounding in a value.


class AutoExpGDState(NamedTuple):
    """State of `auto_expgd`: eight scalars, which are always finite.

    Attributes:
        last_norm: The previous gradient norm; 0 if there is no step to learn from.
        last_value: The previous value; the largest float if there was none.
        step_size: The previous step size.
        radius: The longest step allowed.
        short_step: The smallest recent short step size.
        short_age: Steps since `short_step` was set (int32).
        cooldown: Steps until the radius may grow again (int32).
        noise: The rounding error lately seen in the values.
    """

    last_norm: jax.Array
    last_value: jax.Array
    step_size: jax.Array
    radius: jax.Array
    short_step: jax.Array
    short_age: jax.Array
    cooldown: jax.Array
    noise: jax.Array


@trees.mixing_dtypes
def _init(params: optax.Params) -> AutoExpGDState:
    x_norm, eps = safe_norm(jax.lax.stop_gradient(params)), trees.resolution(params)
    dtype = x_norm.dtype
    # The first step must be long enough to survive rounding.
    fraction = max(_FIRST_STEP, 4 * eps)
    state = AutoExpGDState(
        last_norm=jnp.zeros((), dtype),
        last_value=jnp.full((), jnp.finfo(dtype).max, dtype),
        step_size=jnp.full((), jnp.finfo(dtype).max, dtype),
        radius=fraction * (1 + x_norm),
        short_step=jnp.full((), jnp.finfo(dtype).max, dtype),
        short_age=jnp.zeros((), jnp.int32),
        cooldown=jnp.zeros((), jnp.int32),
        noise=jnp.zeros((), dtype),
    )
    return mesh.on_mesh(state)


def retreat(state: AutoExpGDState) -> AutoExpGDState:
    """The state after a step that failed: it is forgotten, and the next one is shorter."""
    length = state.step_size * state.last_norm
    return state._replace(
        last_norm=jnp.zeros_like(state.last_norm),
        radius=jnp.where(length > 0, length / _GROWTH, state.radius),
        cooldown=jnp.full_like(state.cooldown, _COOLDOWN),
    )


def just_restarted(state: AutoExpGDState) -> jax.Array:
    """Whether the update that produced `state` cut the radius."""
    return state.cooldown == _COOLDOWN


class _Review(NamedTuple):
    d: jax.Array  # The estimate of <g', g>/|g|².
    fell_short: jax.Array  # The slope has hardly flattened, so a longer step would have paid.
    overshot: jax.Array  # The value rose as it can on no quadratic.
    noise: jax.Array


def _review(state: AutoExpGDState, q: jax.Array, value: jax.Array | None, eps: float) -> _Review:
    """Judges the previous step, given q = |g'|/|g|."""
    # From norms alone: a mild rise is taken for negative curvature, a steep one for an overshoot.
    guess = jnp.where(q < 1.1, q, -q)
    # The guess errs upward, so it must clear a higher bar than a measurement.
    guessed = _Review(guess, guess > 0.9, jnp.zeros((), bool), state.noise)
    if value is None:
        return guessed
    info = jnp.finfo(q.dtype)
    level = jnp.maximum(jnp.abs(value), jnp.abs(state.last_value))
    usable = (level < info.max) & (state.last_norm > 0)
    change = jnp.where(usable, value - state.last_value, 0)
    drop = jnp.clip(state.step_size * state.last_norm * state.last_norm, info.tiny, info.max)

    # A small change that neither slope can explain is rounding, as in a sum that cancels.
    jump = jnp.abs(change)
    unexplained = (jump > 1.5 * drop * jnp.maximum(q, 1)) & (jump < 0.01 * level)
    noise = jnp.maximum(0.95 * state.noise, jnp.where(unexplained, jump, 0))
    error = _MARGIN * jnp.maximum(eps * level, noise) / drop

    trapezoid = -2 * (change / drop) - 1
    # A step that changed neither value nor norm was rounded away.
    known = usable & (error < 0.25) & ((change != 0) | (q != 1))
    d = jnp.where(trapezoid > q - error, q, jnp.maximum(trapezoid, -q))
    measured = _Review(d, d > 0.5, (change > 0) & (trapezoid < -1.2 * q), noise)
    return trees.where(known, measured, guessed._replace(noise=noise))


@functools.partial(jax.jit, static_argnames="eps")  # Its infinities stay inside.
def _advance(
    state: AutoExpGDState, norm: jax.Array, value: jax.Array | None, eps: float
) -> AutoExpGDState:
    """The next state, whose `step_size` is the one to take now."""
    info = jnp.finfo(norm.dtype)
    t, length = state.step_size, state.step_size * state.last_norm
    fresh = state.last_norm == 0
    q = jnp.minimum(norm / jnp.where(fresh, 1, state.last_norm), info.max**0.5 / 4)
    d, fell_short, overshot, noise = xla.once(_review(state, q, value, eps))

    curved = (d < 1) & ~fresh
    gap = jnp.where(curved, 1 - d, 1)
    long = t / gap
    short = t * (gap / (gap**2 + (q - d) * (q + d)))
    # The smallest recent short step is the one that damps the stiffest direction.
    renew = curved & ((short < state.short_step) | (state.short_age + 1 >= _MEMORY))
    short_step = jnp.where(renew, jnp.minimum(short, info.max), state.short_step)
    step_size = jnp.where(curved, jnp.where(short < long / 2, short_step, long), _GROWTH * t)

    # Ties mark the limit of precision, where a wide radius would let noise throw x away.
    radius = jnp.where(q == 1, state.radius / 2, state.radius)
    # Without the cooldown, growth can undo every restart and swing x to and fro for ever.
    earned = jnp.where(state.cooldown > 0, 1, _GROWTH) * length
    radius = jnp.where(fell_short, jnp.maximum(radius, earned), radius)
    radius = jnp.where(fresh, state.radius, jnp.where(overshot, length / 2, radius))
    radius = jnp.clip(radius, info.tiny, info.max * info.eps)

    step_size = jnp.minimum(jnp.where(fresh, t, step_size), radius / norm)
    missing = jnp.full_like(norm, info.max)
    return AutoExpGDState(
        last_norm=norm,
        last_value=missing if value is None else jnp.where(jnp.isfinite(value), value, missing),
        step_size=jnp.clip(step_size, info.tiny, info.max),
        radius=radius,
        short_step=short_step,
        short_age=jnp.where(renew, 0, jnp.minimum(state.short_age + 1, _MEMORY)),
        cooldown=jnp.where(overshot, _COOLDOWN, jnp.maximum(state.cooldown - 1, 0)),
        noise=noise,
    )


@trees.mixing_dtypes
def _update(
    updates: optax.Updates,
    state: AutoExpGDState,
    params: optax.Params | None = None,
    *,
    value: chex.Numeric | None = None,
    grad: optax.Updates | None = None,
    **extra_args: Tree,
) -> tuple[optax.Updates, AutoExpGDState]:
    del params, extra_args
    value = None if value is None else checks.scalar("value", value)
    checks.state("auto_expgd", state, AutoExpGDState)
    state = jax.tree.map(jnp.asarray, state)  # Flax restores NumPy arrays.
    dtype = state.radius.dtype
    eps = trees.resolution((value, state.radius))
    # Under `optax.masked` or `optax.partition`, other optimizers change the value too.
    if value is None or trees.find(optax.MaskedNode, updates):
        own_value = None
    else:
        own_value = jax.lax.stop_gradient(value).astype(dtype)

    gradient = trees.own_gradient(updates, grad)
    norm = safe_norm(jax.lax.stop_gradient(gradient)).astype(dtype)
    state = trees.where(jnp.isfinite(norm), _advance(state, norm, own_value, eps), retreat(state))
    # At a zero gradient the step size is arbitrary, and may be huge enough to spoil derivatives.
    factor = jnp.where(norm == 0, 0, state.step_size)
    if gradient is not updates:
        # The next estimate assumes a step of length step_size·|grad|.
        incoming = safe_norm(jax.lax.stop_gradient(updates)).astype(dtype)
        factor *= jnp.where(incoming > 0, norm / jnp.where(incoming > 0, incoming, 1), 1)
        factor = jnp.minimum(factor, jnp.finfo(dtype).max)
    return trees.scale(-factor, updates), state


def auto_expgd() -> optax.GradientTransformationExtraArgs:
    """Gradient descent with no learning rate, no line search and a state of a few scalars.

    This is an extension of the paper, and its theorem does not cover it. Steps start tiny and grow
    fourfold until curvature shows. From then on the step size is one of the two of Barzilai and
    Borwein, found without storing a gradient. After a step -t·g, the trapezoid rule gives::

        q = |g'|/|g|
        d = -2·(f' - f)/(t·|g|²) - 1        # <g', g>/|g|², exactly so on a quadratic
        long = t/(1 - d)
        short = t·(1 - d)/(q² - 2d + 1)

    It takes `long`, or the smallest recent `short` if `short < long/2`. A radius caps the length
    of the step; it grows with good steps and restarts after a bad overshoot. The value does not
    fall at every step.

    Pass `value=` to `update` if you can. Without it d is guessed from q, which is slower and fails
    where the gradient norm is constant. Differentiation treats the step sizes as constants.

    The updates must point along an exact gradient, and `value` must belong to it. So after
    `optax.clip_by_global_norm` pass `grad=`; after `optax.add_decayed_weights` pass neither `grad=`
    nor `value=`; and use no momentum.

    Returns:
        A complete optimizer, sign included, whose state is an `AutoExpGDState`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax
        >>> from optax_expgd import auto_expgd
        >>> def f(x):
        ...     return jnp.sum(jnp.array([1.0, 10.0, 100.0]) * x**2)
        >>> optimizer = auto_expgd()
        >>> x = jnp.array([1.0, 2.0, 3.0])
        >>> state = optimizer.init(x)
        >>> for _ in range(50):
        ...     value, grad = jax.value_and_grad(f)(x)
        ...     updates, state = optimizer.update(grad, state, value=value)
        ...     x = optax.apply_updates(x, updates)
        >>> print(f(x) < 1e-10)
        True

    References:
        Jonathan Barzilai and Jonathan Borwein, *Two-point step size gradient methods*, IMA Journal
        of Numerical Analysis 8 (1988).
    """
    return optax.GradientTransformationExtraArgs(_init, _update)
