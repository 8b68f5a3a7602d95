"""The residuals and their Jacobian at a point, in a form that no choice of units can spoil.

Every column of the Jacobian, and the residuals, are divided by their own lengths. All that is kept
of them is a triangle with the same inner products. That comes from a QR factorization.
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

TYPICAL = 0.35  # The usual rounding of a term of the model, in units of eps times its size.


def resolution(eps: float) -> float:
    """A direction in which balanced columns differ by less than this has no curvature."""
    return eps**0.9


def least_gain(eps: float) -> float:
    """A step is not taken if its squared change of the residuals, over the cost, is less."""
    return max(1e-17, 100 * eps**2)


class Model(NamedTuple):
    """Balanced variables and residuals are those in which `rows` is written."""

    x: jax.Array
    rows: jax.Array  # For the columns of the Jacobian, each of length 1 or 0; then the residuals.
    column_norms: jax.Array  # Of the columns, for the variables x/scale.
    jac_scale: jax.Array  # The change of each variable that is 1 when balanced.
    norm: jax.Array  # Of the residuals.
    unit: jax.Array  # The length of residuals that is 1 when balanced: their norm, unless about 0.
    roundings: jax.Array  # What a relative change of eps in each variable does to the residuals.
    residual_rounding: jax.Array  # The rounding of one residual. Both are balanced.
    nearly_constant: jax.Array  # Whether each column varies, but only in its last places.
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
        """What a balanced step adds to the last of `rows`."""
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
        """The `rows` with their bends, after a step of `fixed`, for the variables still free."""
        whole = xp.concatenate(
            [self.rows, xp.pad(self.equilibrate_rows(secant_rows), ((0, 1), (0, 0)))], 1
        )
        target = whole[-1] if fixed is None else whole[-1] + blocks.times(fixed, whole[:-1])
        last = (xp.arange(len(whole)) == len(free))[:, None]
        return xp.where(last, target[None], xp.where(xp.pad(free, (0, 1))[:, None], whole, 0))


class Memory(NamedTuple):
    """What the steps have shown of the residuals, beyond the model at one point."""

    largest: jax.Array  # The greatest length that each column has had.
    secant_rows: jax.Array  # Further rows of the Jacobian, as columns, for the variables x/scale.
    squared: jax.Array  # Whether each column has been in proportion to its variable.


def _divide(top: jax.Array, bottom: jax.Array) -> jax.Array:
    return top / jnp.where(bottom > 0, bottom, 1)


def _by_qr(stack: jax.Array) -> Any:
    sums = xla.once(blocks.times(jnp.abs(stack), jnp.ones_like(stack[0])))
    triangle = orthogonal.r_factor(_divide(stack, sums[:, None]))  # Now the squares are in range.
    norms = jnp.sqrt(jnp.sum(triangle**2, 1))
    present, sizes = jnp.any(stack != 0, 0), jnp.abs(stack)
    most, least = jnp.max(sizes, 1), jnp.min(jnp.where(present[None], sizes, jnp.inf), 1)
    ripple, points = _divide(most - least, most), jnp.sum(present, dtype=jnp.int32)
    return _divide(triangle, norms[:, None]), sums, norms, ripple, points


def _mend(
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
    return _mend(objective.linearize(layout.unpack((x,)), scale), objective, layout, x, scale, box)


def evaluate(
    objective: Objective, layout: Layout, x: jax.Array, scale: jax.Array, box: Box | None
) -> Model:
    eps = layout.precision(objective.dtype).coarse
    triangle, sums, norms, ripple, points = _by_qr(linearize(objective, layout, x, scale, box))
    column_norms, norm = sums[:-1] * norms[:-1], sums[-1] * norms[-1]
    roundings = eps * jnp.abs(x) / scale * column_norms
    unit = jnp.maximum(norm, blocks.largest((roundings,)))
    unit = jnp.where(unit > 0, unit, 1)
    jac_scale = scale * (unit / column_norms)
    last = jnp.arange(len(triangle)) == len(x)
    # The 2-norm over the 1-norm is the size of a typical entry, where a column has its weight.
    residual_rounding = TYPICAL * jnp.sqrt(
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
        nearly_constant=(ripple[:-1] > 0) & (ripple[:-1] < eps**0.5),
        points=points,
        finite=blocks.every(jnp.isfinite, (sums,)) & jnp.isfinite(unit),
    )
