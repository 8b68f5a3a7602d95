"""The typical size of each variable, as far as the start shows it."""

from optax_expgd._jax import arrays, xla
from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks
from optax_expgd._numerics.blocks import Blocks, each, total

_CHANCE = 3.0  # A bound on the variance of log|x| among random numbers; 1.23 if they are normal.
_SPREAD = 16  # A variable that is this much above the typical size has other units.
_FEW = 16  # Among up to this many variables, each has a meaning of its own.


@arrays.jit
def from_start(x: Blocks) -> Blocks:
    """The start is the only clue to the units, but some of its entries are small by chance.

    So their sizes are believed only as far as they differ more than random numbers would.
    """
    sizes = each(lambda a: xp.where(xp.isfinite(a), xp.abs(a), 0), x)
    count = xp.maximum(total(xp.sign, sizes), 1)
    logs = xla.once(each(lambda a: xp.log(xp.where(a > 0, a, 1)), sizes))
    mean = total(xp.positive, logs) / count
    logs = each(lambda a, log: xp.where(a > 0, log - mean, 0), sizes, logs)
    belief = xp.maximum(0, 1 - (_CHANCE * count / xp.maximum(blocks.dot(logs, logs), 1)) ** 2)
    scale = each(lambda a, log: xp.maximum(a / _SPREAD, xp.exp(mean + belief * log)), sizes, logs)
    # Among many variables a 0 is like the others. Among few, it says nothing of the units.
    few = blocks.real_size(x) <= _FEW
    return each(lambda a, w: xp.where(few & (a == 0), 1, w), sizes, scale)
