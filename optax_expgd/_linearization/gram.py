"""The `Linearization` by the normal equations, which is the cheapest.

The Gram matrix JᵀJ squares the condition number, and its entries may overflow where those of J do
not.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Flag, Number
from optax_expgd._linearization.interface import Forecast, Move
from optax_expgd._numerics import blocks, cholesky, jacobian, trees
from optax_expgd._numerics.blocks import inner, times
from optax_expgd._verification.thresholds import ROUNDING_MARGIN, TYPICAL_ROUNDING, twice_the_digits

_NOISE_MARGIN = 16  # On the rounding that a step follows: for its scatter, and that of the sums.
_LEAST_ACCURACY = 100  # A step must be at least this many times as long as its rounding error.


class Products(NamedTuple):
    matrix: jax.Array  # The inner products of the columns of J, for x/scale, and the residuals.
    points: jax.Array

    @classmethod
    def of(cls, stack: jax.Array) -> "Products":
        return cls(blocks.gram(stack), xp.sum(xp.any(stack != 0, 0), dtype=xp.int32))


class Gram(NamedTuple):
    x: jax.Array
    normal: jax.Array  # JᵀJ, equilibrated.
    grad: jax.Array
    cost: jax.Array
    column_norms: jax.Array
    jac_scale: jax.Array
    rounding: jax.Array
    points: jax.Array

    @property
    def unit(self) -> float:
        return 1.0

    @property
    def finite(self) -> jax.Array:
        return xp.isfinite(self.cost + self.rounding)

    @property
    def noise(self) -> jax.Array:
        """A step takes up the share of the rounding that the variables have among the points."""
        dtype = self.cost.dtype
        share = xp.sum(self.jac_scale > 0, dtype=dtype) / self.points.astype(dtype)
        whole = ROUNDING_MARGIN * TYPICAL_ROUNDING**2 * self.rounding
        return whole * xp.minimum(_NOISE_MARGIN * share, 1)

    def cost_in(self, unit: Number) -> jax.Array:
        return self.cost / unit**2

    def damped_step(
        self, weights: jax.Array, free: jax.Array, fixed: jax.Array | None, eps: float
    ) -> tuple[jax.Array, Flag]:
        damped = self.normal + xp.where(xp.eye(len(free), dtype=bool), weights[None], 0)
        grad = self.grad if fixed is None else self.grad + times(self.normal, fixed)
        factor = cholesky.factor(damped, free)
        step = factor.solve(xp.where(free, -grad, 0))
        accurate = factor.variances * jnp.finfo(step.dtype).eps < 1 / _LEAST_ACCURACY
        return step, xp.all(accurate & xp.isfinite(step))

    def predict(self, step: jax.Array) -> Forecast:
        change = inner(step, times(self.normal, step))
        return Forecast(-inner(step, self.grad) - change / 2, change)

    def after(self, trial: Self, move: Move) -> Self:
        return trees.where(move.accepted, trial, self)


def unknown(x: jax.Array) -> Gram:
    """A stand-in for a point that has yet to be evaluated."""
    zeros, nan = xp.zeros_like(x), xp.full((), xp.nan, x.dtype)
    matrix = xp.zeros_like(x, shape=(len(x), len(x)))
    return Gram(x, matrix, zeros, nan, zeros, zeros, nan, xp.zeros((), xp.int32))


def of(sums: Products, x: jax.Array, scale: jax.Array, eps: float) -> Gram:
    products, slopes = sums.matrix[:-1, :-1], sums.matrix[-1, :-1]
    column_norms = xp.sqrt(jacobian.diagonal(products))
    inverses = xp.where(column_norms > 0, 1 / column_norms, 0)
    return Gram(
        x=x,
        normal=products * inverses[:, None] * inverses[None],
        grad=slopes * inverses,
        cost=sums.matrix[-1, -1] / 2,
        column_norms=column_norms,
        jac_scale=scale * inverses,
        rounding=blocks.total(xp.square, (eps * x / scale * column_norms,)),
        points=sums.points,
    )


def is_in_range(square: jax.Array) -> jax.Array:
    """Whether a sum of squares has lost no digit to underflow."""
    info = jnp.finfo(square.dtype)
    return square > info.tiny / twice_the_digits(info.eps)
