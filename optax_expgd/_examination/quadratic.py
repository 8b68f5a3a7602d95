"""A function's gradient and Hessian at a point, for the variables over their sizes.

No matrix is formed here. A variable that is not free has no gradient, and a curvature of 1.
"""

import functools
from collections.abc import Callable

import jax

from optax_expgd._examination.products import Hessians
from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks
from optax_expgd._numerics.blocks import Blocks, each

# With no size given, a variable below 1 has this power of its magnitude. It may have small units,
# or be 0 but for rounding, and this keeps both in range.
_SIZE_POWER = 0.75
_LAST_PLACES = 8  # The width of the range, in roundings, within which `beyond` moves each variable.


class Quadratic:
    def __init__(self, hessians: Hessians, x: Blocks, size: Blocks | None = None) -> None:
        self.x, self._hessians = x, hessians
        self.size = size or each(lambda a: xp.maximum(abs(a), abs(a) ** _SIZE_POWER) + (a == 0), x)
        self.eps, self.resolution = hessians.eps, hessians.resolution
        grad, product, self.active = self._linearize(x, moved=False)
        self.grad = each(lambda h, g, w: xp.where(h, 0, g * w), self.active, grad, self.size)
        self.product = functools.partial(self._scaled, product)

    def _linearize(
        self, x: Blocks, moved: bool
    ) -> tuple[Blocks, Callable[[Blocks], Blocks], Blocks]:
        """The gradient, the product with the Hessian, and marks on the variables that are held."""
        x, box = self._hessians.clip(x) if moved else x, self._hessians.box
        grad, product = self._hessians.at(x)
        return grad, product, each(lambda a: a < a, x) if box is None else box.holds(x, grad)

    def _scaled(self, product: Callable[[Blocks], Blocks], v: Blocks) -> Blocks:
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
        _, product, active = self._linearize(end, moved=True)
        return self._scaled(product, v), blocks.every(xp.equal, active, self.active)
