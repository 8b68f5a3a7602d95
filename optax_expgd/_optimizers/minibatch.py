"""Exponential growth and restarts for noisy losses."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from optax_expgd._inputs import checks
from optax_expgd._jax import mesh
from optax_expgd._numerics import trees
from optax_expgd._numerics.norm import safe_norm
from optax_expgd._optimizers.extra_args import with_extra_args

# Growth and cuts are of the logarithm of the scale. Changes of the loss are in standard errors.
_FAST = 0.04  # Growth per step until the loss responds, and back from a dip.
_SLOW = 0.02  # Growth per step from then on...
_HALVED = 500  # ...which has halved after this many steps.
_WARM_UP = 400  # Growth sets in over this many steps, in case the rate is right already.
_CUT, _DIP = 0.5, 1.0  # What a restart takes off for good, and for the moment.
_DAMPING, _LEAST_PACE = 0.25, 0.1  # What a restart does to all later growth, and the limit to that.
_WINDOW, _WINDOW_SHARE = 10, 50  # A window has ten steps, or a fiftieth of those so far.
_RESPONSE = 5.0  # A change from the first windows that is no accident.
_SLACK, _ALARM = 0.5, 2.0  # Rises add up, less the slack for each window, until the alarm.
_BURST, _DEEP_DIP = 6.0, 3.0  # Two losses in a row this many deviations too high, and their dip.
_LIMIT = 50.0  # Keeps the scale finite where the loss never responds.
_NOISELESS = 20.0  # While the loss falls this clearly, there is no need to slow down.


class _Window(NamedTuple):
    size: jax.Array
    mean: jax.Array
    last: jax.Array
    jitter: jax.Array  # The 2-norm of successive differences, which a trend hardly inflates.


class _Record(NamedTuple):
    """What the earlier windows have shown."""

    first: jax.Array  # The mean of the earliest, until the loss responds.
    level: jax.Array  # The mean since the loss last fell, or since a restart.
    weight: jax.Array  # The steps in `level`.
    noise: jax.Array  # The standard deviation of one loss.
    rises: jax.Array
    responded: jax.Array
    noiseless: jax.Array


class MinibatchExpGDState(NamedTuple):
    """State of `minibatch_expgd`: that of the base optimizer, and scalars that are always finite.

    Attributes:
        scale: What the last update of the base optimizer was multiplied by.
        restarts: How many there have been (int32).
        inner_state: The state of the base optimizer.
    """

    scale: jax.Array
    restarts: jax.Array
    inner_state: optax.OptState
    ceiling: jax.Array  # The logarithm of the scale, but for the dip.
    dip: jax.Array
    pace: jax.Array
    warmth: jax.Array  # From 0 to 1 over the warm-up.
    age: jax.Array  # Steps since the loss responded.
    window: _Window
    record: _Record


def _observe(window: _Window, value: jax.Array) -> _Window:
    size, first = window.size + 1, window.size == 0
    mean = jnp.where(first, value, window.mean + (value - window.mean) / size)
    jitter = jnp.where(first, 0, jnp.hypot(window.jitter, value - window.last))
    return _Window(size, mean, value, jitter)


def _review(record: _Record, window: _Window) -> tuple[_Record, jax.Array]:
    """Takes in a full window, and says whether the loss has risen."""
    info = jnp.finfo(window.mean.dtype)
    known, opening = record.weight > 0, (record.weight == 0) & ~record.responded
    own = window.jitter / jnp.sqrt(2 * jnp.maximum(window.size - 1, 1))
    # Steps that are too long add noise, which must not excuse them. But a false alarm before the
    # loss has responded would end the fast growth, so until then the larger estimate counts.
    noise = jnp.where(
        record.responded, (3 * record.noise + own) / 4, jnp.maximum(record.noise, own)
    )

    def excess(mean: jax.Array, steps: Any) -> jax.Array:
        error = noise * jnp.sqrt(1 / window.size + 1 / jnp.maximum(steps, 1))
        return (window.mean - mean) / jnp.maximum(error, info.eps * jnp.abs(mean) + info.tiny)

    first = jnp.where(opening, window.mean, record.first)
    rise, drift = jnp.where(known, excess(record.level, record.weight), 0), excess(first, _WINDOW)

    rises = jnp.where(record.responded, jnp.maximum(record.rises + rise - _SLACK, 0), 0)
    alarm = jnp.where(record.responded, rises > _ALARM, drift > _RESPONSE)
    weight = jnp.where(rise < -1, 0, record.weight) + window.size
    level = record.level + (window.mean - record.level) * (window.size / weight)
    record = _Record(
        first=first + (window.mean - first) / 8,  # One unlucky window must not mislead for long.
        level=jnp.where(weight == window.size, window.mean, level),
        weight=jnp.where(alarm, 0, weight),
        noise=jnp.where(known, (record.noise + own) / 2, own),
        rises=jnp.where(alarm, 0, rises),
        responded=record.responded | (jnp.abs(drift) > _RESPONSE),
        noiseless=rise < -_NOISELESS,
    )
    return record, alarm


@jax.jit  # One call and not a hundred outside `jit`.
def _advance(state: MinibatchExpGDState, value: jax.Array) -> MinibatchExpGDState:
    window = _observe(state.window, value)
    full = window.size >= jnp.maximum(_WINDOW, state.age / _WINDOW_SHARE)
    record, alarm = _review(state.record, window)
    # An unstable optimizer can wreck the parameters within a window, so this does not wait.
    excess = jnp.minimum(value, state.window.last) - state.record.level
    rounding = jnp.finfo(value.dtype).eps * jnp.abs(value)
    burst = state.record.responded & (excess > _BURST * jnp.maximum(state.record.noise, rounding))
    record, alarm = trees.where(full, record, state.record), full & alarm
    alarm |= burst & (state.dip < _DEEP_DIP - _DIP)
    dip = jnp.maximum(state.dip - _FAST, jnp.where(burst, _DEEP_DIP, jnp.where(alarm, _DIP, 0)))
    slow = state.pace * _SLOW / (1 + state.age / _HALVED)
    growth = state.warmth * jnp.where(record.responded, slow, _FAST)
    ceiling = state.ceiling + growth - jnp.where(alarm, _CUT, 0)
    return state._replace(
        restarts=jnp.where(alarm, optax.safe_increment(state.restarts), state.restarts),
        ceiling=jnp.clip(ceiling, -_LIMIT, _LIMIT),
        dip=dip,
        pace=jnp.where(alarm, jnp.maximum(_DAMPING * state.pace, _LEAST_PACE), state.pace),
        warmth=jnp.minimum(state.warmth + 1 / _WARM_UP, 1),
        age=jnp.where(record.responded & ~record.noiseless, state.age + 1, state.age),
        window=window._replace(size=jnp.where(full, 0, window.size)),
        record=record,
    )


def minibatch_expgd(
    base_optimizer: optax.GradientTransformation,
) -> optax.GradientTransformationExtraArgs:
    """Finds the scale for an optimizer whose learning rate is too small, from minibatch losses.

    This is an extension of the paper, and its theorem does not cover it. The updates of the base
    optimizer are multiplied by a scale that starts at 1 and, after a warm-up, grows by 4% a step.
    Once the loss responds, the growth slows. The losses are averaged over windows, and a rise that
    their noise cannot explain is a restart: the scale dips, returns to 0.6 of what it was, and
    grows more slowly still. The windows lengthen with the run, so ever smaller rises are seen. A
    sudden burst restarts at once, with a deeper dip.

    `update` needs `value=`, whose scale and offset do not matter; other extra arguments reach the
    base optimizer. A step whose loss or update is not finite is skipped and counts as a restart,
    with a dip but no lasting cut. A step whose update is zero, as in `optax.MultiSteps`, is not
    counted. Differentiation treats the scale as a constant.

    Args:
        base_optimizer: A complete optimizer, with its sign and a learning rate of any size up to
            the best one. Put clipping, weight decay and a decay schedule inside it.

    Returns:
        A transformation whose state is a `MinibatchExpGDState`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax
        >>> from optax_expgd import minibatch_expgd
        >>> optimizer = minibatch_expgd(optax.adam(1e-8))
        >>> def step(carry, batch):
        ...     x, state = carry
        ...     value, grad = jax.value_and_grad(lambda x: jnp.mean((x - batch) ** 2))(x)
        ...     updates, state = optimizer.update(grad, state, value=value)
        ...     return (optax.apply_updates(x, updates), state), None
        >>> batches = 5 + jax.random.normal(jax.random.key(0), (3000, 32))
        >>> (x, state), _ = jax.lax.scan(step, (0.0, optimizer.init(0.0)), batches)
        >>> print(f"{x:.0f}", state.scale > 1e5)
        5 True
    """
    checks.transformation("base_optimizer", base_optimizer)
    base = with_extra_args(base_optimizer)

    def init_fn(params: optax.Params) -> MinibatchExpGDState:
        dtype = trees.scalar_dtype(params)
        zero, one, no = jnp.zeros((), dtype), jnp.ones((), dtype), jnp.zeros((), bool)
        window, record = _Window(*[zero] * 4), _Record(zero, zero, zero, zero, zero, no, no)
        count = jnp.zeros((), jnp.int32)
        state = MinibatchExpGDState(one, count, None, zero, zero, one, zero, zero, window, record)
        # This also gives each scalar a buffer of its own, so that the state can be donated.
        return mesh.on_mesh(state)._replace(inner_state=base.init(params))

    @trees.mixing_dtypes
    def update_fn(
        updates: optax.Updates,
        state: MinibatchExpGDState,
        params: optax.Params | None = None,
        *,
        value: chex.Numeric | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, MinibatchExpGDState]:
        if value is None:
            raise ValueError("`minibatch_expgd` needs `value`: pass `update(..., value=loss)`.")
        loss = jax.lax.stop_gradient(checks.scalar("value", value)).astype(state.scale.dtype)
        updates, inner = base.update(updates, state.inner_state, params, value=value, **extra_args)
        length = safe_norm(jax.lax.stop_gradient(updates))
        # Larger losses would overflow the sums.
        finite = (jnp.abs(loss) < jnp.finfo(loss.dtype).max / 2**20) & jnp.isfinite(length)
        inner = trees.where(finite, inner, state.inner_state)

        old = state._replace(inner_state=None)
        # The cause may be one bad batch, which says nothing about the ceiling.
        skipped = old._replace(
            dip=jnp.full_like(old.dip, _DIP), restarts=optax.safe_increment(old.restarts)
        )
        state = trees.where(finite, trees.where(length > 0, _advance(old, loss), old), skipped)
        scale = jnp.exp(state.ceiling - state.dip)
        updates = jax.tree.map(lambda u: jnp.where(finite, u, 0), trees.scale(scale, updates))
        return updates, state._replace(scale=scale, inner_state=inner)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
