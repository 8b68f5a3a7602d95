"""The inverse Hessian of BFGS from the last few steps, in memory linear in the parameters.

With the steps in the rows of S, the changes of the gradient in those of Y, and R the upper triangle
of SYᵀ, the compact form of Byrd, Nocedal and Schnabel (1994) is, for pairs with s·y = 1,

    H = (I - SᵀR⁻ᵀY) D (I - YᵀR⁻¹S) + SᵀR⁻ᵀR⁻¹S

The diagonal D is updated as by Gilbert and Lemaréchal (1989), so it learns each variable's units.
Where the variables are coupled and their units are right already, that update only makes D drift.
So whenever a pair fits a multiple of the identity better than it fits D, D goes halfway back.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._jax import mesh
from optax_expgd._jax.types import Flag
from optax_expgd._numerics import blocks
from optax_expgd._numerics.blocks import Blocks, each

_SLOW = 100  # After this many pairs, the units are probably wrong...
_HASTE = 0.3  # ...and each entry of D also moves by up to this share towards what a pair shows.
_ORDINARY_SHARE = 20  # That applies in full to a variable with this many times its share in a pair.
_CLEARLY_WORSE = 1.001  # The least ratio of two misfits that rounding cannot have made.
_EXACT = jax.lax.Precision.HIGHEST


def _project(history: Blocks, vector: Blocks) -> jax.Array:
    """The inner product of each row with `vector`."""

    def product(rows: jax.Array, block: jax.Array) -> jax.Array:
        if mesh.is_spread(block):  # Plain sums suit any sharding, and send only scalars.
            return jnp.stack([jnp.sum(row * block) for row in blocks.rows(rows)])
        return jnp.tensordot(rows, block, block.ndim, precision=_EXACT)

    first, *rest = each(product, history, vector)
    return sum(rest, first)


def _combine(weights: jax.Array, history: Blocks) -> Blocks:
    return each(lambda rows: jnp.tensordot(weights, rows, 1, precision=_EXACT), history)


class Limited(NamedTuple):
    steps: Blocks
    changes: Blocks
    diagonal: Blocks
    inverse_r: jax.Array  # A slot that is not in use has zeros in its row and column.
    pairs: jax.Array  # How many so far. Each takes the slot of the oldest.

    @classmethod
    def identity(cls, like: Blocks, memory: int) -> "Limited":
        def history() -> Blocks:
            return each(lambda b: jnp.broadcast_to(jnp.zeros_like(b), (memory, *b.shape)), like)

        inverse_r = jnp.zeros((memory, memory), like[0].dtype)
        return cls(history(), history(), each(jnp.ones_like, like), inverse_r, jnp.int32(0))

    def times(self, vector: Blocks) -> Blocks:
        weights = jnp.sum(self.inverse_r * _project(self.steps, vector)[None], 1)
        rest = _combine(weights, self.changes)
        middle = each(lambda d, v, r: d * (v - r), self.diagonal, vector, rest)
        weights = jnp.sum((weights - _project(self.changes, middle))[:, None] * self.inverse_r, 0)
        return each(jnp.add, middle, _combine(weights, self.steps))

    def learn(
        self, when: jax.Array, s: Blocks, y: Blocks, sy: jax.Array, first: jax.Array
    ) -> "Limited":
        """Takes in a step, the change of the gradient over it, and their inner product."""
        del first  # The diagonal is rescaled by every pair.
        root = jax.lax.rsqrt(sy)
        s, y = (each(lambda v: v * root, vector) for vector in (s, y))
        size, length, yy, ss = blocks.totals(
            lambda d, s, y: (d * y * y, s * s / d, y * y, s * s), self.diagonal, s, y
        )
        # Each product is at least 1, and is 1 if its matrix maps y along s. For a uniform
        # diagonal they are equal, and rounding must not decide.
        drifted = (size * length > _CLEARLY_WORSE * yy * ss) & (yy * ss > 0)
        when &= (size > 0) & jnp.isfinite(size) & jnp.isfinite(length)

        slot, haste = self.pairs % len(self.inverse_r), jnp.where(self.pairs > _SLOW, _HASTE, 0)
        ordinary = _ORDINARY_SHARE / blocks.real_size(s)

        def renew(d: jax.Array, s: jax.Array, y: jax.Array) -> jax.Array:
            # Each variable's share of the change, and of the step. They agree if `d` is right.
            u, v = d * y * y / size, s * s / d / length
            renewed = d / size / (jnp.maximum(1 - v, jnp.finfo(d.dtype).eps) + u)
            # That alone needs about as many pairs as there are variables.
            excess = haste * (u - v) / (u + v + ordinary)
            renewed *= (1 - excess) / (1 + excess)
            renewed = jnp.where(drifted, jnp.sqrt(renewed) * jax.lax.rsqrt(yy), renewed)
            return jnp.where(when, renewed, d)

        def store(rows: jax.Array, row: jax.Array) -> jax.Array:
            old = jax.lax.dynamic_index_in_dim(rows, slot, keepdims=False)
            return jax.lax.dynamic_update_index_in_dim(rows, jnp.where(when, row, old), slot, 0)

        steps, changes = each(store, self.steps, s), each(store, self.changes, y)
        # Dropping the oldest pair leaves the rest of R⁻¹ as it is; the newest adds a column.
        new = jnp.arange(len(self.inverse_r), dtype=self.pairs.dtype) == slot
        kept = jnp.where(new[:, None] | new[None], 0, self.inverse_r)
        column = jnp.where(new, 1, -jnp.sum(kept * _project(steps, y)[None], 1))
        return Limited(
            steps,
            changes,
            each(renew, self.diagonal, s, y),
            jnp.where(when, jnp.where(new[None], column[:, None], kept), self.inverse_r),
            jnp.where(when, self.pairs + 1, self.pairs),
        )

    def restart(self, when: Flag, diagonal: Blocks) -> "Limited":
        """Forgets all, and starts from a diagonal matrix."""
        return self._replace(
            diagonal=each(lambda new, old: jnp.where(when, new, old), diagonal, self.diagonal),
            inverse_r=jnp.where(when, 0, self.inverse_r),
        )

    def main_diagonal(self) -> Blocks:
        """An estimate of that of the whole matrix."""
        return self.diagonal

    def without_history(self) -> tuple["Limited", Callable[..., "Limited"]]:
        """The part that a restart changes, and the way back to the whole."""
        history = {"steps": self.steps, "changes": self.changes}
        return self._replace(steps=(), changes=()), lambda changed: changed._replace(**history)
