"""A function's gradient and Hessian at a point, for the variables over their sizes.

No matrix is formed here. A variable on an active bound has no gradient, and a curvature of 1.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._inputs import cache, checkify
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax import arrays, xla
from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, hessian
from optax_expgd._numerics.blocks import Blocks, Layout, each
from optax_expgd._numerics.box import Box

# With no size given, a variable below 1 has this power of its magnitude. It may have small units,
# or be 0 but for rounding, and this keeps both in range.
_SIZE_POWER = 0.75
_LAST_PLACES = 8  # The width of the range, in roundings, within which `beyond` moves each variable.


def _gradient(function: tuple[Objective, Layout], x: Blocks) -> Blocks:
    objective, layout = function
    return layout.pack(checkify.unchecked(objective, layout.unpack(x))[1])


def _gradient_and_product(function: tuple[Objective, Layout], x: Blocks, v: Blocks) -> Any:
    grad, product = hessian.linearize(functools.partial(_gradient, function), x)
    return grad, product(v)


class Model:
    """With a `spacing`, products with the Hessian are differences of gradients over about that."""

    def __init__(
        self,
        objective: Objective,
        layout: Layout,
        x: Blocks,
        box: Box | None,
        size: Blocks | None = None,
        spacing: Blocks | None = None,
    ) -> None:
        self.x, self.box, self._spacing = x, box, spacing
        self.size = size or each(lambda a: xp.maximum(abs(a), abs(a) ** _SIZE_POWER) + (a == 0), x)
        self.eps = layout.precision(objective.dtype).coarse
        self.resolution = self.eps if spacing is None else self.eps**0.5  # Of the products.
        self._function = objective, layout
        grad, product = self._linearize(x)
        self.active = self._holds(x, grad)
        self.grad = each(lambda h, g, w: xp.where(h, 0, g * w), self.active, grad, self.size)
        self.product = functools.partial(self._scaled, product)

    def _holds(self, x: Blocks, grad: Blocks) -> Blocks:
        return each(lambda a: a < a, x) if self.box is None else self.box.holds(x, grad)

    def _clip(self, x: Blocks) -> Blocks:
        return x if self.box is None else self.box.clip(x)

    def _compiled(self, fun: Callable[..., Any]) -> Callable[..., Any]:
        """`fun` for the function. Outside a trace it is compiled alone, and returns NumPy."""
        (objective, layout), x = self._function, self.x
        if not arrays.is_numpy():
            return jax.jit(functools.partial(fun, self._function))
        point = layout.unpack(x)
        with arrays.using(jnp):
            key = objective.rules(2, point)
        options = xla.QUICK_TO_COMPILE if objective.function.program.is_small else None
        bound = cache.bind(fun, self._function, key, options, None)
        return lambda *args: jax.tree.map(np.asarray, bound(*args))

    @functools.cached_property
    def _gradient(self) -> Callable[..., Any]:
        return self._compiled(_gradient)

    @functools.cached_property
    def _with_product(self) -> Callable[..., Any]:
        return self._compiled(_gradient_and_product)

    def _linearize(self, x: Blocks) -> tuple[Blocks, Callable[[Blocks], Blocks]]:
        if (spacing := self._spacing) is None and arrays.is_numpy():
            return self._with_product(x, x)[0], lambda v: self._with_product(x, v)[1]
        if spacing is None:
            return hessian.linearize(self._gradient, x)
        grad = self._gradient(x)

        def difference(v: Blocks) -> Blocks:
            length = blocks.largest(each(lambda v, p: xp.abs(v) / p, v, spacing))
            length = xp.where(length > 0, length, 1)
            ahead = each(lambda a, v: a + v / length, x, v)
            length = xp.where(blocks.every(xp.equal, ahead, self._clip(ahead)), length, -length)
            beside = self._gradient(self._clip(each(lambda a, v: a + v / length, x, v)))
            return each(lambda h, g: (h - g) * length, beside, grad)

        return grad, difference

    def _scaled(self, product: Any, v: Blocks) -> Blocks:
        image = product(each(lambda h, v, w: xp.where(h, 0, v * w), self.active, v, self.size))
        return each(lambda h, v, y, w: xp.where(h, v, y * w), self.active, v, image, self.size)

    def rounding(self, unit: Blocks) -> Blocks:
        """The change of each variable by its last place, in the given units."""
        return each(
            lambda x, w, u: xp.where(u > 0, self.eps * abs(x) / w / u, 0), self.x, self.size, unit
        )

    def beyond(self, step: Blocks, v: Blocks) -> tuple[Blocks, jax.Array]:
        """The product with `v` after a step, and whether the same bounds are active there.

        The point also moves by its last places, so that curvature made of rounding changes.
        """
        end = each(
            lambda a, s, w, uneven: a + s * w + _LAST_PLACES * self.eps * (uneven - 1.5) * a,
            *(self.x, step, self.size, blocks.uneven(step)),
        )
        end = each(lambda h, a, e: xp.where(h | ~xp.isfinite(e), a, e), self.active, self.x, end)
        end = self._clip(end)
        grad, product = self._linearize(end)
        return self._scaled(product, v), blocks.every(xp.equal, self._holds(end, grad), self.active)


def of(
    objective: Objective, layout: Layout, x: Blocks, box: Box | None, size: Blocks, spacing: Blocks
) -> Model:
    """The exact model if the function has a second derivative, and else one by differences."""
    point = layout.unpack(x)
    with arrays.using(jnp):
        exact = objective.without_hessian(point) is None
    return Model(objective, layout, x, box, size, None if exact else spacing)
