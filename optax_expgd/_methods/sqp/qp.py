"""A quadratic program whose Hessian is the identity, by a dual active-set method.

It minimizes g·z + |z|²/2 subject to lower ≤ rows·z ≤ upper, after Goldfarb and Idnani. At all times
z = rowsᵀ·multipliers − g, and the rows in the *working set* are on a limit and independent. A row
whose multiplier has a finite `cap` is elastic: it may be violated, at that price for each unit.

In place of a factorization, the pseudo-inverse of the working rows is updated, by Greville's rules.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, cholesky, trees
from optax_expgd._numerics.blocks import inner, times
from optax_expgd._numerics.orthogonal import gather
from optax_expgd._verification.thresholds import ROUNDING_MARGIN, digits

_DEPENDENT = 16  # A row is dependent if all but this many roundings of it lie in the working rows.
_WELL_INDEPENDENT = 0.4  # The squared sine between a guessed row and the rest is above ε to this.
_CHANGES = 10  # The most changes of the working set, for each row.


class QuadraticProgram(NamedTuple):
    rows: jax.Array  # Each has a norm of 1, or is 0.
    lower: jax.Array
    upper: jax.Array
    tolerance: jax.Array  # A violation below this is ignored.
    excusable: jax.Array  # One below this is, if the row depends on others that forbid any better.
    caps: jax.Array
    plain: jax.Array  # The rows in variables that the Hessian has not distorted.
    angles: jax.Array  # How far each of those may be from being parallel, and yet count as such.


class Solution(NamedTuple):
    z: jax.Array
    multipliers: jax.Array  # Positive on a lower limit, and negative on an upper one.
    working: jax.Array
    solved: jax.Array


class _Working(NamedTuple):
    z: jax.Array
    multipliers: jax.Array
    side: jax.Array  # 1 for a working row on its lower limit, -1 on its upper one, and else 0.
    inverse: jax.Array  # The transposed pseudo-inverse. It is 0 for the other rows.
    entering: jax.Array  # The direction in which one multiplier is being moved, and else 0.
    excused: jax.Array
    changes: jax.Array
    stuck: jax.Array


def _eps(state: _Working) -> float:
    return float(jnp.finfo(state.z.dtype).eps)


def _range(program: QuadraticProgram, side: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The values that a multiplier may have while its row is on that side."""
    either = program.lower == program.upper
    least = xp.where(either | (side < 0), -program.caps, 0)
    return least, xp.where(either | (side > 0), program.caps, 0)


def _gaps(program: QuadraticProgram, state: _Working, side: jax.Array) -> jax.Array:
    """How far each row is below its limit on that side."""
    limit = xp.where(side > 0, program.lower, program.upper)
    return xp.where(side != 0, limit - times(program.rows, state.z), 0)


def _move(
    program: QuadraticProgram,
    state: _Working,
    side: jax.Array,
    rates: jax.Array,
    dz: jax.Array,
    full: jax.Array,
) -> tuple[_Working, jax.Array]:
    """Goes the `full` length, unless a multiplier reaches the end of its range. Marks that one."""
    least, most = _range(program, side)
    ends = xp.where(rates > 0, most, least)
    lengths = xp.where(rates != 0, xp.maximum((ends - state.multipliers) / rates, 0), xp.inf)
    length = xp.minimum(xp.min(lengths), full)
    blocked = blocks.is_first((lengths == length) & (length < full))
    endless = ~(length < xp.inf)
    length = xp.where(endless, 0, length)
    multipliers = xp.where(blocked, ends, state.multipliers + length * rates)
    moved = state._replace(z=state.z + length * dz, multipliers=multipliers, stuck=endless)
    return moved._replace(changes=state.changes + 1), blocked


def _removal(state: _Working, blocked: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The two vectors whose outer product takes a working row out of the pseudo-inverse."""
    row = times(blocked.astype(state.z.dtype), state.inverse)
    square = inner(row, row)
    return xp.where(blocked, -1, -times(state.inverse, row) / xp.where(square > 0, square, 1)), row


def _settle(program: QuadraticProgram, state: _Working) -> _Working:
    """Brings the working rows onto their limits, or drops the first that is in the way."""
    dz = times(_gaps(program, state, state.side), state.inverse)
    state, blocked = _move(
        program, state, state.side, times(state.inverse, dz), dz, xp.ones_like(dz[0])
    )
    left, right = _removal(state, blocked)
    return state._replace(
        side=xp.where(blocked, 0, state.side),
        inverse=state.inverse + left[:, None] * right[None],
        stuck=~xp.any(blocked),
    )


def _choose(program: QuadraticProgram, state: _Working) -> _Working:
    """Unless a row is entering already, picks the one that is farthest from where it belongs."""
    values, multipliers = times(program.rows, state.z), state.multipliers
    low = xp.where(multipliers >= 0, program.lower, program.upper) - values
    high = values - xp.where(multipliers <= 0, program.upper, program.lower)
    low = xp.where(multipliers < program.caps, low, 0)
    high = xp.where(multipliers > -program.caps, high, 0)
    rounding = ROUNDING_MARGIN * _eps(state) * times(xp.abs(program.rows), xp.abs(state.z))
    gaps, outside = xp.maximum(low, high), (state.side == 0) & ~state.excused
    gaps = xp.where(outside & (gaps > program.tolerance + rounding), gaps, 0)
    # An equality joins first, and even if it holds already.
    waiting = outside & (xp.abs(multipliers) < program.caps)
    gaps = xp.where(waiting & (program.lower == program.upper), xp.inf, gaps)
    worst = blocks.is_first((gaps > 0) & (gaps == xp.max(gaps)))
    chosen = xp.where(worst, xp.copysign(1, low - high), 0)
    return state._replace(entering=xp.where(xp.any(state.entering != 0), state.entering, chosen))


def _enter(program: QuadraticProgram, state: _Working) -> _Working:
    """Moves the multiplier of the entering row, while the working rows stay on their limits."""
    is_entering = state.entering != 0
    own_side = xp.where(state.multipliers == 0, state.entering, xp.sign(state.multipliers))
    own_side = xp.where(is_entering, own_side, 0)
    dz, rates = times(state.entering, program.rows), state.entering
    for _ in range(2):  # The second projection removes the rounding of the first.
        shares = times(state.inverse, dz)
        dz, rates = dz - times(shares, program.rows), rates - shares
    square, rounding = inner(dz, dz), _DEPENDENT * _eps(state) * xp.sum(xp.abs(rates))
    independent = square > rounding**2
    dz = xp.where(independent, dz, 0)
    rates = xp.where(independent | is_entering | (xp.abs(rates) > rounding), rates, 0)
    gap = inner(state.entering, _gaps(program, state, own_side))
    full = xp.where(independent, xp.maximum(gap, 0) / square, xp.inf)

    # The tolerances of the rows that it depends on add up to its own.
    slack = inner(xp.abs(rates), program.tolerance) + rounding * xp.sum(xp.abs(state.z))
    moved, blocked = _move(program, state, state.side + own_side, rates, dz, full)
    allowed = slack + xp.sum(xp.where(is_entering, program.excusable, 0))
    apart, lengths = times(rates, program.plain), xp.sum(xp.square(program.plain), 1)
    parallel = inner(apart, apart) <= inner(xp.square(rates * program.angles), lengths)
    unused = xp.all(xp.where(is_entering, state.multipliers, 0) == 0)
    redundant = parallel & unused & (xp.abs(gap + inner(dz, state.z)) <= allowed)
    excused = redundant | moved.stuck & (gap <= allowed)
    moved = trees.where(excused, state._replace(changes=moved.changes, stuck=excused), moved)
    blocked &= ~excused
    joins = ~xp.any(blocked) & ~moved.stuck
    left, right = trees.where(joins, (rates, dz / square), _removal(state, blocked))
    done = joins | moved.stuck | xp.any(blocked & is_entering)
    moved = moved._replace(
        side=xp.where(blocked, 0, state.side + xp.where(joins, own_side, 0)),
        inverse=state.inverse + left[:, None] * right[None],
        entering=xp.where(done, 0, state.entering),
        excused=xp.where(excused, state.excused | is_entering, state.excused & ~xp.any(blocked)),
        stuck=moved.stuck & ~excused,
    )
    return _choose(program, moved)


def _begin(
    program: QuadraticProgram, residual: jax.Array, guess: jax.Array, working: jax.Array
) -> _Working:
    """With the guessed working set, if its rows are well independent, and else with none."""
    side = xp.where(working, xp.copysign(1, guess), 0)
    side = xp.where(xp.isfinite(xp.where(side > 0, program.lower, program.upper)), side, 0)
    picker = gather(side != 0, residual)
    rows, used = times(picker, program.rows), xp.any(picker != 0, 1)
    factor = cholesky.factor(times(rows, rows.T), used, in_kernel=False)
    inverse = times(picker.T, times(factor.inverse.T, times(factor.inverse, rows)))
    angle = xp.max(xp.where(side != 0, program.angles, 0))
    least = xp.maximum(angle**2, digits(jnp.finfo(residual.dtype).eps, _WELL_INDEPENDENT))
    usable = xp.all(factor.variances * least < 1)
    usable &= xp.sum(side != 0) <= len(residual)
    return _Working(
        z=-xp.where(usable, residual, residual + times(guess, program.rows)),
        multipliers=xp.where(usable, guess, 0),
        side=xp.where(usable, side, 0),
        inverse=xp.where(usable, inverse, 0),
        entering=xp.zeros_like(side),
        excused=xp.zeros_like(side, bool),
        changes=xp.int32(0),
        stuck=xp.zeros((), bool),
    )


def solve(
    program: QuadraticProgram, residual: jax.Array, guess: jax.Array, working: jax.Array
) -> Solution:
    """`residual` is g − rowsᵀ·guess. Near a solution it is small, and so then is all rounding."""
    like, most = (program, residual), _CHANGES * len(guess)
    state = _begin(program, residual, guess, working)
    state = blocks.while_loop(lambda s: ~s.stuck, lambda s: _settle(program, s), state, like)
    state = blocks.while_loop(
        lambda s: xp.any(s.entering != 0) & ~s.stuck & (s.changes < most),
        lambda s: _enter(program, s),
        _choose(program, state._replace(stuck=xp.zeros((), bool))),
        like,
    )
    # One step of iterative refinement.
    dz = times(_gaps(program, state, state.side), state.inverse)
    least, greatest = _range(program, state.side)
    multipliers = xp.clip(state.multipliers + times(state.inverse, dz), least, greatest)
    working, z = state.side != 0, state.z + dz
    solved = ~state.stuck & (state.changes < most) & xp.all(xp.isfinite(z))
    return Solution(z, xp.where(working, multipliers, state.multipliers), working, solved)
