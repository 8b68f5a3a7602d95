"""The `Linearization` by a QR factorization, which no choice of units can spoil.

Every column of the Jacobian, and the residuals, are divided by their own norms. All that is kept of
them is the triangle, which has the same inner products.

JᵀJ lacks the term Σ rᵢ∇²rᵢ of the Hessian. The triangle learns two parts of that from the steps.

- Close to a minimum, a short step that overshoots has met a corner or large residuals. The change
  of the gradient that the model does not explain becomes a further row of J, a *secant row*.
- A variable that enters as its square has the *residual curvature* g/x, in closed form.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from optax_expgd._jax import xla
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Flag, Number
from optax_expgd._linearization import interface
from optax_expgd._linearization.interface import Forecast, Move
from optax_expgd._numerics import blocks, cholesky, orthogonal, trees
from optax_expgd._numerics.blocks import inner, times
from optax_expgd._verification.thresholds import (
    ROUNDING_MARGIN,
    TYPICAL_ROUNDING,
    half_digits,
    rank_tolerance,
)

# A variable enters as its square if, over a step that changes it by this share of itself...
_TELLING_CHANGE = 0.25
_PROPORTIONAL = 0.02  # ...the norm of its column changes in proportion, to within this.


class Triangle(NamedTuple):
    x: jax.Array
    rows: jax.Array  # For the columns of the Jacobian, each of norm 1 or 0; then the residuals.
    column_norms: jax.Array
    jac_scale: jax.Array
    norm: jax.Array  # Of the residuals.
    unit: jax.Array  # That norm, or their rounding if that is more.
    roundings: jax.Array  # What its last place does to all residuals, for each variable.
    residual_rounding: jax.Array  # What all of those do to one residual. Both are equilibrated.
    nearly_constant: jax.Array  # Whether each column varies, but in less than half its digits.
    points: jax.Array
    finite: jax.Array
    secant_rows: jax.Array  # As columns, for the variables x/scale.
    squared: jax.Array  # Whether each column has been in proportion to its variable.

    @property
    def cost(self) -> jax.Array:
        return self.cost_in(self.unit)

    @property
    def grad(self) -> jax.Array:
        return times(self.rows[:-1], self.rows[-1])

    @property
    def rounding(self) -> jax.Array:
        return blocks.dot((self.roundings,), (self.roundings,))

    @property
    def noise(self) -> jax.Array:
        return ROUNDING_MARGIN * len(self.x) * self.residual_rounding**2

    @property
    def residual_curvature(self) -> jax.Array:
        curvature = self.grad / interface.equilibrated(self, self.x)
        return xp.where(self.squared & (curvature > 0) & xp.isfinite(curvature), curvature, 0)

    @property
    def secants(self) -> jax.Array:
        """The secant rows, equilibrated."""
        limit = 1 / jnp.finfo(self.x.dtype).eps
        rows = self.secant_rows / self.column_norms[:, None]
        return xp.where((self.jac_scale > 0)[:, None], rows, 0).clip(-limit, limit)

    def cost_in(self, unit: Number) -> jax.Array:
        return xp.square(self.norm / unit) / 2

    def image(self, step: jax.Array) -> jax.Array:
        """What a step adds to the last of `rows`."""
        return times(step, self.rows[:-1])

    def system(self, free: jax.Array, fixed: jax.Array | None = None) -> jax.Array:
        """The `rows` and the secant rows of the `free` variables, after a step of `fixed`."""
        whole = xp.concatenate([self.rows, xp.pad(self.secants, ((0, 1), (0, 0)))], 1)
        target = whole[-1] if fixed is None else whole[-1] + times(fixed, whole[:-1])
        last = (xp.arange(len(whole)) == len(free))[:, None]
        return xp.where(last, target[None], xp.where(xp.pad(free, (0, 1))[:, None], whole, 0))

    def learned_times(self, step: jax.Array) -> jax.Array:
        """The product with the curvature that has been added to JᵀJ."""
        return times(self.secants, times(step, self.secants)) + self.residual_curvature * step

    def damped_step(
        self, weights: jax.Array, free: jax.Array, fixed: jax.Array | None, eps: float
    ) -> tuple[jax.Array, Flag]:
        system, weights = self.system(free, fixed), weights + self.residual_curvature
        return orthogonal.damped_step(system, weights, free, rank_tolerance(eps)), True

    def predict(self, step: jax.Array) -> Forecast:
        image, learned = self.image(step), inner(step, self.learned_times(step))
        reduction = -inner(image, self.rows[-1] + image / 2) - learned / 2
        return Forecast(reduction, inner(image, image) + learned)

    def after(self, trial: Self, move: Move) -> Self:
        learned = {"secant_rows": _secant_rows(self, move), "squared": _is_squared(self, trial)}
        return trees.where(move.accepted, trial._replace(**learned), self._replace(**learned))


def _with_secant_row(model: Triangle, move: Move) -> jax.Array:
    """The symmetric rank-one update, if that adds curvature."""
    missed = move.grad - model.grad - times(model.rows[:-1], model.image(move.step))
    missed -= model.learned_times(move.step)
    row = missed * blocks.rsqrt(inner(missed, move.step)) * model.column_norms
    updated = xp.concatenate([row[:, None], model.secant_rows[:, :-1]], 1)
    return xp.where(xp.all(xp.isfinite(row)), updated, model.secant_rows)


def _faded(model: Triangle, step: jax.Array) -> jax.Array:
    """The secant rows, halved along a step that has not confirmed them. Stale ones slow it down."""
    image = times(step, model.secants)
    along = xp.where(inner(image, image) > 0, image / inner(image, image), 0)
    return model.secant_rows - times(model.secant_rows, image)[:, None] * along[None] / 2


def _secant_rows(model: Triangle, move: Move) -> jax.Array:
    first_slope, last_slope = inner(model.grad, move.step), inner(move.grad, move.step)
    overshot = move.short & (first_slope < 0) & (last_slope > 0)
    rows = xp.where(overshot, _with_secant_row(model, move), _faded(model, move.step))
    # Secant rows hold only nearby. And across a jump of the cost, the slopes show no curvature.
    jumped = xp.abs(move.fall) > xp.abs(first_slope) + xp.abs(last_slope) + move.error
    return xp.where(move.fresh | xp.where(move.short, jumped, move.accepted), 0, rows)


def _is_squared(old: Triangle, new: Triangle) -> jax.Array:
    """Marks the variables whose columns are in proportion to them. The last long change decides."""
    ratio = xp.abs(new.x / old.x)
    proportional = xp.abs(new.column_norms / old.column_norms / ratio - 1) < _PROPORTIONAL
    telling = (xp.abs(ratio - 1) > _TELLING_CHANGE) & new.finite
    telling &= xp.minimum(new.column_norms, old.column_norms) > 0
    return xp.where(telling, proportional, old.squared)


def unknown(x: jax.Array, learns: bool) -> Triangle:
    """A stand-in for a point that has yet to be evaluated. If it `learns`, it has secant rows."""
    one, zeros, none = xp.ones((), x.dtype), xp.zeros_like(x), xp.zeros_like(x, bool)
    return Triangle(
        x=x,
        rows=xp.full((len(x) + 1, len(x) + 1), xp.nan, x.dtype),
        column_norms=zeros,
        jac_scale=zeros,
        norm=one * xp.nan,
        unit=one,
        roundings=zeros,
        residual_rounding=one,
        nearly_constant=none,
        points=xp.int32(0),
        finite=xp.zeros((), bool),
        secant_rows=xp.zeros((len(x), learns * max(min(len(x), cholesky.SMALL), 1)), x.dtype),
        squared=none,
    )


def _divide(top: jax.Array, bottom: jax.Array) -> jax.Array:
    return top / jnp.where(bottom > 0, bottom, 1)


def _by_qr(stack: jax.Array) -> tuple[jax.Array, ...]:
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


def of(stack: jax.Array, x: jax.Array, scale: jax.Array, eps: float) -> Triangle:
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
    return Triangle(
        x=x,
        rows=triangle * jnp.where(last, norm / unit, 1)[:, None],
        column_norms=column_norms,
        jac_scale=jnp.where(jnp.isfinite(jac_scale), jac_scale, 0),
        norm=norm,
        unit=unit,
        roundings=roundings / unit,
        residual_rounding=residual_rounding,
        nearly_constant=(variation[:-1] > 0) & (variation[:-1] < half_digits(eps)),
        points=points,
        finite=blocks.every(jnp.isfinite, (sums,)) & jnp.isfinite(unit),
        secant_rows=jnp.zeros((len(x), 0), x.dtype),
        squared=jnp.zeros_like(x, bool),
    )
