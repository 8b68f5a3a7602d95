"""What a known number of steps adds to the rule: a quick search, a gate on growth, and a decay."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from optax_expgd._numerics import trees
from optax_expgd._optimizers.minibatch import losses, spikes

# Growth and cuts are of the logarithm of the scale.
_LISTEN, _FEWEST = 5, 3  # Steps at the base rate, to hear the noise; and those without spikes.
_SEARCH = 0.5  # Growth per step of the search.
_AUDIBLE = 0.05  # The search ends where a step promises this much of the noise of one loss.
_QUIETEST = 1e3  # The least noise, in last places of the loss, so that such a step can be checked.
_KEPT = 0.1  # A promise that comes true to this share shows a loss with no noise.
_MOVED, _OVERSHOOT = 4.0, 3.0  # Deviations of the loss that no promise foretold, and their cut.
_GROWTH, _SHORT = 0.04, 600  # Growth per step after the search, and a run that needs it faster.
_MEMORY = 5  # The gate is a mean over about this many steps.
_RAMP = 1.2  # An update that lengthens by more in one step shows a spike, not a warm-up.


class Budget(NamedTuple):
    """How far a run with `total_steps` has come."""

    spent: jax.Array  # Steps taken or skipped (int32).
    promise: jax.Array  # The fall of the loss that the gradient foretold for the last update.
    agreement: jax.Array  # From -1 to 1: whether going on along `path` has lately looked good.
    peak: jax.Array  # The length of the longest update of the base optimizer.
    path: optax.Updates  # The sum of all updates.


class Step(NamedTuple):
    """What the rule needs to know of one step, beside its loss."""

    total: jax.Array
    length: jax.Array  # Of the base optimizer's update.
    promise: jax.Array  # Of that update, before it is scaled.
    onward: jax.Array  # The promise of taking `path` once more.


def init(params: optax.Params) -> Budget:
    """A budget with nothing spent."""
    zero = jnp.zeros((), trees.scalar_dtype(params))
    return Budget(jnp.zeros((), jnp.int32), zero, zero, zero, optax.tree.zeros_like(params))


def measure(
    budget: Budget,
    total: chex.Numeric,
    grad: optax.Updates,
    update: optax.Updates,
    length: jax.Array,
) -> Step:
    """Sums up an `update` of the base optimizer."""
    dtype = budget.peak.dtype
    falls = (_fall(grad, move, dtype) for move in (update, budget.path))
    return jax.lax.stop_gradient(Step(jnp.asarray(total, dtype), length.astype(dtype), *falls))


def _fall(grad: optax.Updates, move: optax.Updates, dtype: jnp.dtype) -> jax.Array:
    """By how much `move` lowers the loss, to first order. It is always finite."""

    def term(g: jax.Array, m: jax.Array) -> jax.Array:
        wide = jnp.result_type(g, m, dtype)
        return jnp.sum((jnp.conj(g).astype(wide) * jnp.asarray(m, wide)).real).astype(dtype)

    terms = jax.tree.leaves(jax.tree.map(term, grad, move))
    return jnp.nan_to_num(-sum(terms, jnp.zeros((), dtype)))


def search(
    budget: Budget, seen: spikes.Screened, value: jax.Array, promise: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Whether the search ends at this loss, and its growth."""
    window = seen.window
    rounding = _QUIETEST * jnp.finfo(value.dtype).eps * jnp.abs(value)
    noise = jnp.maximum(losses.deviation(window), rounding)
    # Several spikes in a short window may yet prove to be its noise.
    needed = jnp.where(seen.recent > 1, losses.WINDOW, _FEWEST)
    ready = (budget.spent >= _LISTEN) & (window.size >= needed) & ~seen.left_out
    audible = promise > _AUDIBLE * noise
    # One large gradient must not end the search, so it waits for the last promise to agree.
    sure = budget.promise > _AUDIBLE * noise
    kept = jnp.abs(window.last - value - budget.promise) < _KEPT * budget.promise
    # Clipping earlier in a chain shrinks the promise, and then only the losses can tell.
    moved = jnp.minimum(jnp.abs(value - window.mean), jnp.abs(window.last - window.mean))
    overshot = ready & (window.size >= losses.WINDOW) & ~audible & (moved > _MOVED * noise)
    found = ready & audible & sure & ~kept
    grows = ready & (~audible | kept)
    return found | overshot, jnp.where(overshot, -_OVERSHOOT, jnp.where(grows, _SEARCH, 0))


def is_spike(budget: Budget, step: Step) -> jax.Array:
    """Whether the update of the base optimizer is far longer than any before it."""
    return (budget.peak > 0) & (step.length > spikes.HEIGHT * budget.peak)


def steer(budget: Budget, step: Step) -> tuple[Budget, jax.Array, jax.Array]:
    """After the search: the growth that the gate allows, and a cut that undoes a warm-up."""
    # Prodigy's sign. The losses show too late that a pretrained model is being worn down.
    agreement = budget.agreement + (jnp.sign(step.onward) - budget.agreement) / _MEMORY
    growth = _GROWTH * jnp.maximum(agreement, 0) * jnp.maximum(_SHORT / step.total, 1)
    # The search outruns a warm-up of the base optimizer, which must not then raise the rate.
    ramp = jnp.clip(step.length / jnp.where(budget.peak > 0, budget.peak, 1), 1, _RAMP)
    # The first update had none before it to show that it was a spike.
    stale = (budget.spent == 1) & (budget.peak > spikes.HEIGHT * step.length)
    peak = jnp.maximum(jnp.where(stale, 0, budget.peak), step.length)
    budget = budget._replace(agreement=agreement, peak=peak)
    return budget, jnp.where(decay(budget, step.total) < 1, 0, growth), jnp.log(ramp)


def decay(budget: Budget, total: jax.Array) -> jax.Array:
    """1 for half of the budget, and then a line down to 0."""
    return jnp.clip(2 * (total - budget.spent) / total, 0, 1)


def spend(budget: Budget, counts: jax.Array, updates: optax.Updates) -> Budget:
    """Books a step, whose `updates` are zero if it was skipped."""
    path = jax.tree.map(
        lambda p, u: (p + u).astype(p.dtype), budget.path, jax.lax.stop_gradient(updates)
    )
    spent = jnp.where(counts, optax.safe_increment(budget.spent), budget.spent)
    return budget._replace(spent=spent, path=path)
