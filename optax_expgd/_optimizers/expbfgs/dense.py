"""The inverse Hessian of BFGS as a full matrix, for problems that are one flat block."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._jax import xla
from optax_expgd._numerics import blocks
from optax_expgd._numerics.blocks import Blocks


class Dense(NamedTuple):
    matrix: jax.Array

    @classmethod
    def identity(cls, like: Blocks) -> "Dense":
        return cls(jnp.eye(like[0].size, dtype=like[0].dtype))

    def times(self, vector: Blocks) -> Blocks:
        terms = self.matrix * vector[0][:, None]
        if blocks.is_tiny(terms):
            return (functools.reduce(operator.add, blocks.rows(terms)),)
        return (terms.sum(0),)

    def learn(
        self, when: jax.Array, s: Blocks, y: Blocks, sy: jax.Array, first: jax.Array
    ) -> "Dense":
        """Takes in a step, the change of the gradient over it, and their inner product."""
        bent = self.times(y)
        size = blocks.dot(y, bent)
        # BFGS soon corrects a matrix that is too large, but hardly one that is too small.
        rescale = first | (size < sy)
        factor = jnp.where(rescale, sy / size, 1)
        along = (1 + jnp.where(rescale, 1, size / sy)) / 2
        half = xla.once((along * s[0] - factor * bent[0]) / sy)
        matrix = factor * self.matrix + (s[0][:, None] * half[None] + half[:, None] * s[0][None])
        return Dense(jnp.where(when & (size > 0) & jnp.isfinite(size), matrix, self.matrix))

    def restart(self, when: jax.Array, diagonal: Blocks) -> "Dense":
        """Keeps only the diagonal, and of that only the entries where `diagonal` is 0."""
        entries = jnp.where(diagonal[0][None] > 0, diagonal[0][None], jnp.abs(self.matrix))
        kept = jnp.where(jnp.eye(len(entries), dtype=bool), entries, 0)
        return Dense(jnp.where(when, kept, self.matrix))
