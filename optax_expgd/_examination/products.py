"""The gradient of a function or of its Lagrangian, and products with its Hessian."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._inputs import cache
from optax_expgd._jax import arrays, xla
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Flag
from optax_expgd._loop.problem import Function
from optax_expgd._numerics import blocks, hessian
from optax_expgd._numerics.blocks import Blocks, each
from optax_expgd._numerics.box import Box
from optax_expgd._verification.thresholds import half_digits

_Linearized = tuple[Blocks, Callable[[Blocks], Blocks]]
_T = TypeVar("_T")


class Weights(NamedTuple):
    """The Lagrangian is the function, less the constraints times their multipliers."""

    multipliers: jax.Array
    with_function: Flag = True


def gradient(function: Function, x: Blocks, weights: Weights | None) -> Blocks:
    grad = function.gradient(x)
    if weights is None:
        return grad
    pull = function.constraints.weighted_gradient(x[0], weights.multipliers)
    return (jnp.where(weights.with_function, grad[0], 0) - pull,)


def _gradient_and_product(
    function: Function, x: Blocks, weights: Weights | None, v: Blocks
) -> tuple[Blocks, Blocks]:
    grad, product = hessian.linearize(lambda x: gradient(function, x, weights), x)
    return grad, product(v)


def compiled(fun: Callable[..., _T], function: Function, x: Blocks) -> Callable[..., _T]:
    """`fun(function, *args)`, at points like `x`. Outside a trace it is compiled alone, and returns
    NumPy.
    """
    if not arrays.is_numpy():
        return jax.jit(functools.partial(fun, function))
    objective, point = function.objective, function.layout.unpack(x)
    with arrays.using(jnp):
        key = objective.rules(2, point)
    options = xla.QUICK_TO_COMPILE if objective.function.program.is_small else None
    bound = cache.bind(fun, function, key, options, None)
    return lambda *args: jax.tree.map(np.asarray, bound(*args))


class Hessians:
    """Those of one function at any point near `x`.

    If the function has no second derivative, products are differences of gradients over about the
    `spacing`, within the box. Without a spacing, the caller must know that it has one.
    """

    def __init__(
        self, function: Function, x: Blocks, box: Box | None, spacing: Blocks | None = None
    ) -> None:
        self._function, self._x, self.box, point = function, x, box, function.layout.unpack(x)
        with arrays.using(jnp):
            exact = spacing is None or function.objective.without_hessian(point) is None
        self._spacing = None if exact else spacing
        self.eps = function.precision.coarse
        self.resolution = self.eps if exact else half_digits(self.eps)  # Of the products.

    def clip(self, x: Blocks) -> Blocks:
        return x if self.box is None else self.box.clip(x)

    @functools.cached_property
    def _gradient(self) -> Callable[..., Blocks]:
        return compiled(gradient, self._function, self._x)

    @functools.cached_property
    def _with_product(self) -> Callable[..., tuple[Blocks, Blocks]]:
        return compiled(_gradient_and_product, self._function, self._x)

    def at(self, x: Blocks, weights: Weights | None = None) -> _Linearized:
        """The gradient, and the product with the Hessian."""
        if self._spacing is not None:
            return self._by_differences(x, weights, self._spacing)
        if arrays.is_numpy():  # A compiled call cannot return a function.
            both = functools.partial(self._with_product, x, weights)
            return both(x)[0], lambda v: both(v)[1]
        return hessian.linearize(lambda x: self._gradient(x, weights), x)

    def _by_differences(self, x: Blocks, weights: Weights | None, spacing: Blocks) -> _Linearized:
        grad = self._gradient(x, weights)

        def difference(v: Blocks) -> Blocks:
            length = blocks.largest(each(lambda v, p: xp.abs(v) / p, v, spacing))
            length = xp.where(length > 0, length, 1)
            ahead = each(lambda a, v: a + v / length, x, v)
            length = xp.where(blocks.every(xp.equal, ahead, self.clip(ahead)), length, -length)
            beside = self._gradient(self.clip(each(lambda a, v: a + v / length, x, v)), weights)
            return each(lambda h, g: (h - g) * length, beside, grad)

        return grad, difference
