"""The free directions under active constraints, by elimination (N&W, section 15.3).

Each active constraint determines one variable, which is then *basic*. A free direction moves one of
the other variables, and the basic ones follow. So what is examined is the problem with its
constraints built in; and with none active, it is the very problem without them.
"""

import functools
from typing import NamedTuple

import jax

from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, orthogonal
from optax_expgd._numerics.blocks import inner, times
from optax_expgd._verification.thresholds import FAINT_EFFECT


class Directions(NamedTuple):
    basis: jax.Array  # Column i is the change of all variables if variable i moves by 1; or is 0.
    free: jax.Array
    basic: jax.Array
    inverse: jax.Array  # For each active constraint, a change that raises it alone by 1.

    @property
    def pinned(self) -> jax.Array:
        """Marks the basic variables that no free direction moves."""
        return self.basic & xp.all(self.basis == 0, 1)

    def reduce(self, slopes: jax.Array) -> jax.Array:
        """Along the free directions. A slope that is not finite belongs to a held variable."""
        return times(orthogonal.finite(slopes), self.basis)


class _Elimination(NamedTuple):
    done: jax.Array
    rows: jax.Array
    mixing: jax.Array  # The combinations of the first rows that give the present ones.
    pivots: jax.Array  # Marks the variable that each row has determined.


def _eliminate(e: _Elimination, eps: float) -> _Elimination:
    """One step of Gauss and Jordan, by the largest entry of the next row."""
    row, here = blocks.row(e.rows, e.done), xp.arange(len(e.rows), dtype=xp.int32) == e.done
    pivot = (blocks.is_first(xp.abs(row) == xp.max(xp.abs(row))) & (row != 0)).astype(row.dtype)
    column, largest = times(e.rows, pivot), inner(row, pivot)
    factors = xp.where(largest != 0, xp.where(here, 0, column / largest), 0)

    def reduced(matrix: jax.Array) -> jax.Array:
        own = blocks.row(matrix, e.done)
        scaled = xp.where(largest != 0, own / largest, 0)
        return xp.where(here[:, None], scaled[None], matrix - factors[:, None] * own[None])

    # What is left of a cancellation is rounding, and would hide that a variable is pinned.
    rows = reduced(e.rows)
    rows = xp.where(xp.abs(rows) > FAINT_EFFECT * eps * xp.abs(e.rows), rows, 0)
    pivots = xp.where(here[:, None], pivot[None], e.pivots)
    return _Elimination(e.done + 1, rows, reduced(e.mixing), pivots)


def of(
    jacobian: jax.Array, active: jax.Array, held: jax.Array, unit: jax.Array, eps: float
) -> Directions:
    """The `active` constraints must be independent, once bounds have fixed the `held` variables.

    Of the variables x/unit, one that a constraint depends on the most becomes basic.
    """
    scaled = xp.where(active[:, None] & ~held[None], jacobian * unit[None], 0)
    normals, norms = orthogonal.normalized(orthogonal.finite(scaled))
    picker = orthogonal.gather(active, unit[: len(active)])
    rows, count = times(picker, normals), xp.minimum(xp.sum(active, dtype=xp.int32), len(picker))
    first = _Elimination(
        xp.int32(0), rows, xp.eye(len(rows), dtype=unit.dtype), xp.zeros_like(rows)
    )
    _, rows, mixing, pivots = blocks.while_loop(
        lambda e: e.done < count, functools.partial(_eliminate, eps=eps), first, rows
    )
    basic = xp.any(pivots != 0, 0)
    free, follows = ~basic & ~held, -times(pivots.T, rows)
    follows = xp.where(follows != 0, follows * (unit[:, None] / unit[None]), 0)
    basis = xp.where(free[None], xp.where(xp.eye(len(unit), dtype=bool), 1, follows), 0)
    inverse = times(picker.T, times(mixing.T, pivots)) * unit[None] / norms[:, None]
    return Directions(basis, free, basic, inverse)
