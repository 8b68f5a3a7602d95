"""The one way in which the solvers perturb a point.

A method chooses a length for each variable. That is multiplied by a factor between 1 and 2 that
follows no pattern, which breaks any symmetry that has kept a descent on a saddle. The variable then
moves towards 0, unless it is on a bound that forbids this.
"""

import jax

from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks
from optax_expgd._numerics.blocks import Blocks, each
from optax_expgd._numerics.box import Box

LONG = 1 / 8  # The length, over its size, for a variable that must go far to show any effect.


def uneven(lengths: Blocks) -> Blocks:
    return each(xp.multiply, lengths, blocks.uneven(lengths))


def directed(lengths: Blocks, x: Blocks, box: Box | None) -> Blocks:
    """What to subtract from `x`."""
    signs = each(lambda a: xp.copysign(1, a), x)
    if box is not None:
        signs = each(lambda sign, active: xp.where(active, -sign, sign), signs, box.holds(x, signs))
    return each(xp.multiply, lengths, signs)


def nearby(x: jax.Array, lengths: jax.Array, box: Box | None) -> jax.Array:
    """The perturbed point, for a problem and a box of single vectors."""
    sides = box and Box((box.lower,), (box.upper,))
    moved = x - directed(uneven((lengths,)), (x,), sides)[0]
    return moved if box is None else box.clip(moved)
