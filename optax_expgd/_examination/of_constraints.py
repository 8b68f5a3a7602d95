"""Puts a model along the active constraints, and brings its errors back to all variables.

A function is measured by its Lagrangian, whose Hessian includes the curvature of the constraints.
The errors of a fit come from its Jacobian alone, as they do without constraints.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax

from optax_expgd._covariance.inverse import Inverse
from optax_expgd._covariance.reasons import Reason
from optax_expgd._examination.directions import Directions
from optax_expgd._examination.local_model import LocalModel
from optax_expgd._examination.products import Hessians, Weights
from optax_expgd._examination.quadratic import Quadratic
from optax_expgd._jax.arrays import xp
from optax_expgd._linearization.triangle import Triangle
from optax_expgd._numerics import blocks, orthogonal
from optax_expgd._numerics.blocks import Blocks, times
from optax_expgd._verification.thresholds import ROUNDING_MARGIN, rank_tolerance, third_of_digits


class Lagrangian(NamedTuple):
    """What is known of it at a point, with the doubt that rounding leaves."""

    weights: Weights
    doubts: jax.Array  # How far each multiplier may be off.
    grad: jax.Array
    terms: jax.Array  # For each entry of that, the sum of the sizes of the terms that cancel in it.


class Reduced(Quadratic):
    """The Lagrangian as a function of the free variables."""

    def __init__(
        self,
        hessians: Hessians,
        x: jax.Array,
        size: jax.Array | None,
        lagrangian: Lagrangian,
        directions: Directions,
    ) -> None:
        self._lagrangian, self._directions = lagrangian, directions
        super().__init__(hessians, (x,), None if size is None else (size,))

    def _linearize(
        self, x: Blocks, moved: bool
    ) -> tuple[Blocks, Callable[[Blocks], Blocks], Blocks]:
        (weights, doubts, grad, terms), along = self._lagrangian, self._directions
        if moved:
            x = self._hessians.clip((self.x[0] + times(along.basis, x[0] - self.x[0]),))
            # As with the last places of the point, curvature that is made of rounding then changes.
            shifts = blocks.uneven((doubts,))[0] * doubts
            weights = weights._replace(multipliers=weights.multipliers + shifts)
        _, product = self._hessians.at(x, weights)
        noise = ROUNDING_MARGIN * self.eps * times(orthogonal.finite(terms), xp.abs(along.basis))
        slopes = along.reduce(grad)
        slopes = xp.sign(slopes) * xp.maximum(xp.abs(slopes) - noise, 0)

        def reduced(v: Blocks) -> Blocks:
            return (along.reduce(*product((times(along.basis, v[0]),))),)

        return (slopes,), reduced, (~along.free,)


def reduced_fit(
    model: Triangle, largest: jax.Array, scale: jax.Array, along: Directions, eps: float
) -> tuple[Triangle, jax.Array]:
    """The Jacobian in the free variables, and the greatest norm that each column has had."""
    basis = xp.where(along.basis != 0, along.basis * (scale[None] / scale[:, None]), 0)
    terms = times(model.column_norms, xp.abs(basis))
    shares = xp.where(terms[None] > 0, basis * (model.column_norms[:, None] / terms[None]), 0)
    rows, left = orthogonal.normalized(times(shares.T, model.rows[:-1]))
    # Columns that cancel leave rounding, which must not pass for an effect.
    real = xp.any(rows != 0, 1) & (left > ROUNDING_MARGIN * rank_tolerance(eps))
    norms = xp.where(real, left * terms, 0)
    reduced = model._replace(
        rows=xp.concatenate([xp.where(real[:, None], rows, 0), model.rows[-1:]]),
        column_norms=norms,
        jac_scale=orthogonal.finite(scale * (model.unit / norms)),
    )
    return reduced, xp.where(real | (terms == 0), left, 0) * times(largest, xp.abs(basis))


def inverse(reduced: LocalModel, along: Directions, eps: float) -> Inverse:
    """That of a model in the free variables, for all variables."""
    own, null = reduced.inverse(), reduced.null_directions()
    scaled = along.basis * own.unit[None]
    unit = xp.where(along.basic, xp.sum(xp.abs(scaled), 1), own.unit)
    root = times(xp.where(unit[:, None] > 0, scaled / unit[:, None], 0), own.root)
    # Free variables that are not determined may yet determine a basic one, as their sum.
    whole, terms = times(along.basis, null), times(xp.abs(along.basis), xp.abs(null))
    undetermined = xp.any(xp.abs(whole) > third_of_digits(eps) * terms, 1)
    reasons = xp.where(undetermined, Reason.UNDETERMINED, Reason.NONE)
    reasons = xp.where(along.basic, xp.where(along.pinned, Reason.PINNED, reasons), own.reasons)
    return own._replace(unit=unit, root=root, reasons=reasons.astype(xp.int32))
