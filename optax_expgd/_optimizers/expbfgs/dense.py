"""The inverse Hessian of BFGS as a full matrix, for problems that are one flat block."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from optax_expgd._jax import xla
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Flag
from optax_expgd._numerics import blocks, jacobian
from optax_expgd._numerics.blocks import Blocks

_OVERSTATED = 3.0  # The first matrix is this much too large, as a first step sees stiff directions.


class Dense(NamedTuple):
    matrix: jax.Array

    @classmethod
    def identity(cls, like: Blocks) -> "Dense":
        return cls(xp.eye(like[0].size, dtype=like[0].dtype))

    def times(self, vector: Blocks) -> Blocks:
        return (blocks.times(self.matrix, vector[0]),)

    def learn(
        self, when: jax.Array, s: Blocks, y: Blocks, sy: jax.Array, first: jax.Array
    ) -> "Dense":
        """Takes in a step, the change of the gradient over it, and their inner product."""
        image = self.times(y)
        size = blocks.dot(y, image)
        # BFGS soon corrects a matrix that is too large, but hardly one that is too small.
        factor = xp.where(first, _OVERSTATED * sy / size, xp.maximum(sy / size, 1))
        along = (1 + factor * size / sy) / 2
        half = xla.once((along * s[0] - factor * image[0]) / sy)
        matrix = factor * self.matrix + (s[0][:, None] * half[None] + half[:, None] * s[0][None])
        return Dense(xp.where(when & (size > 0) & xp.isfinite(size), matrix, self.matrix))

    def restart(self, when: Flag, diagonal: Blocks) -> "Dense":
        """Forgets all, and starts from a diagonal matrix."""
        fresh = xp.where(xp.eye(len(self.matrix), dtype=bool), diagonal[0][None], 0)
        return Dense(xp.where(when, fresh, self.matrix))

    def main_diagonal(self) -> Blocks:
        return (jacobian.diagonal(self.matrix),)

    def without_history(self) -> tuple["Dense", Callable[..., "Dense"]]:
        """The part that a restart changes, and the way back to the whole."""
        return self, lambda changed: changed
