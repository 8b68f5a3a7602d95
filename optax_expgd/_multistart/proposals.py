"""The starts of a round, as points of the unit cube."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

ROUND = 32  # Starts that run together.
_EXPLORERS = 8  # Those of them that follow the Sobol sequence, after the first round.

# Beyond this many points the sequence begins again, with another shift.
_SOBOL_POINTS = 1024
# So few points gain nothing in more dimensions than this. The others are plain random numbers.
_SOBOL_AXES = 1024

# The shares of the children whose changed variables are drawn afresh, or come from another parent.
# The rest only jitter their own.
_FRESH, _DONATED = 0.4, 0.25
_JITTER = 2e-3, 0.5  # The least and the greatest reach of a jitter, over the width of a range.
_CHOICES = 5  # The random numbers that a child takes as a whole.


@functools.lru_cache(8)
def sobol(axes: int) -> np.ndarray:
    """The first points of the sequence, as fractions of 2³²."""
    from scipy.stats import qmc  # It takes a while to import.

    points = qmc.Sobol(min(axes, _SOBOL_AXES), scramble=False).random(_SOBOL_POINTS)
    return (points * 2**32).astype(np.uint32)


def _fraction(bits: jax.Array, dtype: np.dtype) -> jax.Array:
    return (bits >> 8).astype(dtype) / 2**24


def _children(
    numbers: jax.Array, fresh: jax.Array, parents: jax.Array, count: jax.Array
) -> jax.Array:
    """Each is one of the first `count` parents, with a random part of its variables changed."""
    first, second, share, kind, spread = numbers[:, :_CHOICES].T[..., None]
    order, noise = jnp.split(numbers[:, _CHOICES:], 2, 1)

    def pick(number: jax.Array) -> jax.Array:
        return parents[(number[:, 0] * count).astype(jnp.int32)]

    parent, donor = pick(first**3), pick(second)  # The better, the likelier.
    # From one variable to all of them, and mostly few.
    chance = parents.shape[1] ** (share**2 - 1)
    changed = (order < chance) | (order == order.min(1, keepdims=True))
    low, high = _JITTER
    jitter = low * (high / low) ** spread * (2 * noise - 1)
    new = jnp.where(kind < _FRESH + _DONATED, donor, parent) + jitter
    new = jnp.where(kind < _FRESH, fresh, new)
    child = jnp.where(changed, new, parent)
    # A minimum may lie outside the ranges, and a search may have found none.
    return jnp.where((child >= 0) & (child <= 1), child, fresh)


def propose(
    key: jax.Array, table: jax.Array, starts: jax.Array, parents: jax.Array, count: jax.Array
) -> jax.Array:
    """The round that follows so many `starts`. `parents` are the best minima in order, or NaN."""
    rounds, axes, dtype = starts // ROUND, parents.shape[1], parents.dtype
    first = jnp.where(rounds == 0, 0, ROUND + _EXPLORERS * (rounds - 1))
    shift_key, round_key = jax.vmap(jax.random.fold_in, (None, 0))(
        key, jnp.stack([2 * (first // len(table)), 2 * rounds + 1])
    )
    # One draw serves all, since each takes a while to compile.
    numbers = _fraction(jax.random.bits(round_key, (ROUND, 3 * axes + _CHOICES), "uint32"), dtype)
    fresh, numbers = numbers[:, :axes], numbers[:, axes:]

    # A random digital shift keeps the sequence as even as it is, and its key may be traced.
    points = table[(first + jnp.arange(ROUND, dtype=first.dtype)) % len(table)]
    points = _fraction(points ^ jax.random.bits(shift_key, table.shape[1:], "uint32"), dtype)
    explorers = fresh.at[:, : table.shape[1]].set(points)
    explores = (rounds == 0) | (jnp.arange(ROUND) < _EXPLORERS)
    return jnp.where(explores[:, None], explorers, _children(numbers, fresh, parents, count))
