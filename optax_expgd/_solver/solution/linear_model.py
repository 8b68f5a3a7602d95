"""The residuals and their Jacobian at a point, in a form that no choice of units can spoil.

Every column of the Jacobian, and the residuals, are *equilibrated*: divided by their own norms. All
that is kept of them is the triangle of a QR factorization, which has the same inner products.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._inputs import residuals
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax import xla
from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, orthogonal
from optax_expgd._numerics.blocks import Layout
from optax_expgd._numerics.box import Box
from optax_expgd._verification.thresholds import TYPICAL_ROUNDING


class Model(NamedTuple):
    x: jax.Array
    rows: jax.Array  # For the columns of the Jacobian, each of norm 1 or 0; then the residuals.
    column_norms: jax.Array  # For the variables x/scale.
    jac_scale: jax.Array  # The change of each variable that is 1 when equilibrated, or else 0.
    norm: jax.Array  # Of the residuals.
    unit: jax.Array  # What they are divided by: their norm, or their rounding if that is more.
    roundings: jax.Array  # What its last place does to all residuals, for each variable.
    residual_rounding: jax.Array  # What all of those do to one residual. Both are equilibrated.
    nearly_constant: jax.Array  # Whether each column varies, but in less than half its digits.
    points: jax.Array  # The residuals that are not missing.
    finite: jax.Array

    @property
    def cost(self) -> jax.Array:
        return xp.square(self.norm / self.unit) / 2

    @property
    def grad(self) -> jax.Array:
        return blocks.times(self.rows[:-1], self.rows[-1])

    @property
    def rounding(self) -> jax.Array:
        """The sum of squares that comes of moving every variable by its last place."""
        return blocks.dot((self.roundings,), (self.roundings,))

    def equilibrated(self, change: jax.Array) -> jax.Array:
        return xp.where(self.jac_scale > 0, change / self.jac_scale, 0)

    def image(self, step: jax.Array) -> jax.Array:
        """What an equilibrated step adds to the last of `rows`."""
        return blocks.times(step, self.rows[:-1])

    def equilibrate_rows(self, secant_rows: jax.Array) -> jax.Array:
        limit = 1 / jnp.finfo(secant_rows.dtype).eps
        equilibrated = xp.where(
            (self.jac_scale > 0)[:, None], secant_rows / self.column_norms[:, None], 0
        )
        return equilibrated.clip(-limit, limit)

    def residual_curvature(self, squared: jax.Array) -> jax.Array:
        """The curvature that the Jacobian lacks for a variable that enters as its square."""
        curvature = self.grad / self.equilibrated(self.x)
        return xp.where(squared & (curvature > 0) & xp.isfinite(curvature), curvature, 0)

    def system(self, secant_rows: jax.Array, free: jax.Array, fixed: Any = None) -> jax.Array:
        """The `rows` and the secant rows of the `free` variables, after a step of `fixed`."""
        whole = xp.concatenate(
            [self.rows, xp.pad(self.equilibrate_rows(secant_rows), ((0, 1), (0, 0)))], 1
        )
        target = whole[-1] if fixed is None else whole[-1] + blocks.times(fixed, whole[:-1])
        last = (xp.arange(len(whole)) == len(free))[:, None]
        return xp.where(last, target[None], xp.where(xp.pad(free, (0, 1))[:, None], whole, 0))


class Memory(NamedTuple):
    """What the steps have shown of the residuals, beyond the model at one point."""

    largest: jax.Array  # The greatest norm that each column has had.
    secant_rows: jax.Array  # Further rows of the Jacobian, as columns, for the variables x/scale.
    squared: jax.Array  # Whether each column has been in proportion to its variable.


def unknown(x: jax.Array) -> Model:
    """A stand-in for the model at a point that has yet to be evaluated."""
    one, zeros, no = xp.ones((), x.dtype), xp.zeros_like(x), xp.zeros((), bool)
    rows, none = xp.full((len(x) + 1, len(x) + 1), xp.nan, x.dtype), xp.zeros_like(x, bool)
    return Model(x, rows, zeros, zeros, one * xp.nan, one, zeros, one, none, xp.int32(0), no)


def _divide(top: jax.Array, bottom: jax.Array) -> jax.Array:
    return top / jnp.where(bottom > 0, bottom, 1)


def _by_qr(stack: jax.Array) -> Any:
    """The unit rows of the triangle; each 1-norm, and each 2-norm over that; the relative
    variation within each row; and the count of the residuals that are not missing.
    """
    sums = xla.once(blocks.times(jnp.abs(stack), jnp.ones_like(stack[0])))
    triangle = orthogonal.r_factor(_divide(stack, sums[:, None]))  # Now the squares are in range.
    norms = jnp.sqrt(jnp.sum(triangle**2, 1))
    present, sizes = jnp.any(stack != 0, 0), jnp.abs(stack)
    most, least = jnp.max(sizes, 1), jnp.min(jnp.where(present[None], sizes, jnp.inf), 1)
    variation, points = _divide(most - least, most), jnp.sum(present, dtype=jnp.int32)
    return _divide(triangle, norms[:, None]), sums, norms, variation, points


def _with_differences(
    stack: jax.Array,
    objective: Objective,
    layout: Layout,
    x: jax.Array,
    scale: jax.Array,
    box: Box | None,
) -> jax.Array:
    """Puts a difference quotient in place of each derivative that is not finite.

    The rule of a power or a root gives NaN at 0, even where the true derivative exists.
    """

    def fun(x: jax.Array) -> jax.Array:
        return residuals.ravel(objective.value_and_aux(layout.unpack((x,)))[1][0]).astype(x.dtype)

    step = layout.precision(objective.dtype).coarse ** 0.5 * jnp.maximum(jnp.abs(x), scale)
    beside = x + step if box is None else box.clip(x + jnp.where(x + step > box.upper, -step, step))
    index = jnp.arange(len(stack), dtype=jnp.int32)

    def column(k: jax.Array, stack: jax.Array) -> jax.Array:
        near = jnp.where(index[:-1] == k, beside, x)
        moved = jnp.sum((near - x) / scale)
        slopes = jnp.where(moved == 0, 0, (fun(near) - stack[-1]) / moved)
        return jnp.where((index == k)[:, None] & ~jnp.isfinite(stack), slopes[None], stack)

    broken = xla.any_lane(~jnp.all(jnp.isfinite(stack)) & jnp.all(jnp.isfinite(stack[-1])))
    return jax.lax.fori_loop(jnp.int32(0), jnp.where(broken, jnp.int32(len(x)), 0), column, stack)


def linearize(
    objective: Objective, layout: Layout, x: jax.Array, scale: jax.Array, box: Box | None
) -> jax.Array:
    """The columns of the Jacobian in x/scale, finite wherever the residuals are; then those."""
    stack = objective.linearize(layout.unpack((x,)), scale)
    return _with_differences(stack, objective, layout, x, scale, box)


def of(stack: jax.Array, x: jax.Array, scale: jax.Array, eps: float) -> Model:
    """From the result of `linearize`."""
    triangle, sums, norms, variation, points = _by_qr(stack)
    column_norms, norm = sums[:-1] * norms[:-1], sums[-1] * norms[-1]
    roundings = eps * jnp.abs(x) / scale * column_norms
    unit = jnp.maximum(norm, blocks.largest((roundings,)))
    unit = jnp.where(unit > 0, unit, 1)
    jac_scale = scale * (unit / column_norms)
    last = jnp.arange(len(triangle)) == len(x)
    # The 2-norm over the 1-norm is the size of a typical entry, where a column has its weight.
    residual_rounding = TYPICAL_ROUNDING * jnp.sqrt(
        blocks.total(jnp.square, (roundings / unit * norms[:-1],))
    )
    return Model(
        x=x,
        rows=triangle * jnp.where(last, norm / unit, 1)[:, None],
        column_norms=column_norms,
        jac_scale=jnp.where(jnp.isfinite(jac_scale), jac_scale, 0),
        norm=norm,
        unit=unit,
        roundings=roundings / unit,
        residual_rounding=residual_rounding,
        nearly_constant=(variation[:-1] > 0) & (variation[:-1] < eps**0.5),
        points=points,
        finite=blocks.every(jnp.isfinite, (sums,)) & jnp.isfinite(unit),
    )


def evaluate(
    objective: Objective, layout: Layout, x: jax.Array, scale: jax.Array, box: Box | None
) -> Model:
    eps = layout.precision(objective.dtype).coarse
    return of(linearize(objective, layout, x, scale, box), x, scale, eps)
