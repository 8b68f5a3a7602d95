"""Which rows hold the end of a descent, and with what multipliers.

An active inequality is *strong* if its multiplier is clearly not 0. A weak one may be left at no
cost, so the point is examined as if it were not there.
"""

from typing import NamedTuple

import jax

from optax_expgd._examination import directions
from optax_expgd._examination.directions import Directions
from optax_expgd._examination.of_constraints import Lagrangian
from optax_expgd._examination.products import Weights
from optax_expgd._jax.arrays import xp
from optax_expgd._methods.sqp import geometry
from optax_expgd._methods.sqp.descent import SQPDescent
from optax_expgd._methods.sqp.point import Point
from optax_expgd._numerics import blocks, orthogonal, trees
from optax_expgd._numerics.blocks import times
from optax_expgd._verification.thresholds import ROUNDING_MARGIN, half_digits


class Tangent(NamedTuple):
    """The strong rows, and the directions along them."""

    strong: jax.Array
    multipliers: jax.Array  # Of all rows.
    lagrangian: Lagrangian
    directions: Directions


def _gradient_rounding(d: SQPDescent) -> jax.Array:
    """That of the Lagrangian's gradient."""
    at, x = d.point, xp.abs(d.point.x)
    moved = times(xp.abs(at.hessian) + xp.abs(at.bending), x)
    if (factor := at.factor) is not None:
        moved = moved + times(times(xp.abs(factor), x), xp.abs(factor))
    return ROUNDING_MARGIN * d.eps * (at.pulls(d.multipliers) + moved)


def _strong_rows(d: SQPDescent) -> jax.Array:
    terms = xp.abs(d.multipliers[:, None] * d.point.normals)
    clear = xp.any(terms > _gradient_rounding(d)[None], 1)
    return d.active & (clear | (d.limits.lower == d.limits.upper))


def _explaining(at: Point, along: Directions, slopes: jax.Array) -> jax.Array:
    """The multipliers of the strong rows that explain the slopes of all but the free variables."""
    own = times(along.inverse, slopes)
    left = xp.where(along.free | along.basic, 0, slopes - times(own, at.jacobian))
    return xp.concatenate([own, left])


def _without_function(d: SQPDescent) -> SQPDescent:
    """Restoration as a problem of its own, whose function is 0 and whose rows have multipliers."""
    zero = jax.tree.map(xp.zeros_like, d.point)
    linear = d.point.linear and d.point.linear._replace(triangle=zero.linear.triangle)
    at = d.point._replace(grad=zero.grad, hessian=zero.hessian, linear=linear)
    return d._replace(point=at, last=d.last._replace(restoring=xp.zeros_like(d.ended)))


def tangent(d: SQPDescent) -> Tangent:
    """At a point that restoration has left infeasible, it is that of the violation."""
    restoring, count = d.last.restoring & ~d.is_feasible, len(d.weights)
    d = trees.where(restoring, _without_function(d), d)
    at, strong, former = d.point, _strong_rows(d), d.multipliers
    along = directions.of(at.jacobian, strong[:count], strong[count:], d.step.unit, d.eps)
    refined = former + _explaining(at, along, at.residual(former))
    valid = (d.limits.lower == d.limits.upper) | (xp.sign(refined) == xp.sign(former))
    multipliers = xp.where(valid, refined, former)
    lagrangian = Lagrangian(
        weights=Weights(multipliers[:count], with_function=~restoring),
        doubts=times(xp.abs(along.inverse), _gradient_rounding(d)),
        grad=at.residual(multipliers),
        terms=at.pulls(multipliers),
    )
    return Tangent(strong, multipliers, lagrangian, along)


def redundant_rows(d: SQPDescent, t: Tangent) -> jax.Array:
    """Marks the rows on a limit whose gradients depend on each other."""
    unit = d.step.unit
    normals, norms = orthogonal.normalized(d.point.normals * unit[None])
    along = times(normals, t.directions.basis * (unit[None] / unit[:, None]))
    extra = d.on_limit & ~t.strong & (xp.sum(along**2, 1) <= geometry.least_angle(d.eps) ** 2)
    mixture = times(xp.where(extra, blocks.uneven((norms,))[0], 0), normals) / unit
    shares = xp.abs(_explaining(d.point, t.directions, mixture)) * norms
    return extra | t.strong & (shares > half_digits(d.eps))


def grad_norm(d: SQPDescent, multipliers: jax.Array) -> jax.Array:
    """The norm of the Lagrangian's gradient. A row that is off its limit has no part in it."""
    on_limit = xp.abs(d.point.gaps(multipliers, multipliers != 0, d.limits)) <= d.tolerance
    return blocks.length((d.point.residual(xp.where(on_limit, multipliers, 0)),))
