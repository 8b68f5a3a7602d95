"""The Hessian of the Lagrangian in variables without units, and along the active rows."""

import types
from typing import NamedTuple

import jax
import scipy.linalg

from optax_expgd._jax import arrays, xla
from optax_expgd._jax.arrays import xp
from optax_expgd._methods.sqp.point import Point
from optax_expgd._numerics import cholesky, jacobian
from optax_expgd._numerics.blocks import times
from optax_expgd._numerics.orthogonal import finite, gather, normalized
from optax_expgd._verification.thresholds import SOFT, cancellation, half_digits

_IDLE = 1e-2  # A variable without curvature is given this share of the scale of the others.


def least_angle(eps: float) -> float:
    """A row that is closer than this to the span of others depends on them."""
    return cancellation(eps)


def _diagonal(entries: jax.Array) -> jax.Array:
    return xp.where(xp.eye(len(entries), dtype=bool), entries[None], 0)


def _invert(triangle: jax.Array) -> jax.Array:
    """The inverse of an upper triangle, with 1 in place of any 0 on its diagonal."""
    triangle = finite(triangle)
    empty = (jacobian.diagonal(triangle) == 0).astype(triangle.dtype)
    linalg: types.ModuleType = scipy.linalg if arrays.is_numpy() else jax.scipy.linalg
    return linalg.solve_triangular(triangle + _diagonal(empty), _diagonal(xp.ones_like(empty)))


def pseudo_inverse(normals: jax.Array, active: jax.Array) -> tuple[jax.Array, ...]:
    """That of the `active` rows, transposed, with 0 for the others. They must be independent.

    Also returns an orthogonal matrix, and marks its first columns, which span those rows.
    """
    picker = gather(active, normals[0])
    across = xp.any(picker != 0, 1)
    q, r = xp.linalg.qr(finite(times(picker, normals).T))
    return times(picker.T, times(_invert(r), xp.where(across[:, None], q.T, 0))), q, across


class Scaled(NamedTuple):
    """The Hessian and the rows in terms of v, where `basis`·v is a change of the variables."""

    basis: jax.Array
    hessian: jax.Array
    normals: jax.Array  # Each has a norm of 1, or is 0.
    norms: jax.Array  # What they were divided by.
    unit: jax.Array  # The change of each variable that is 1 when equilibrated.


def model(
    at: Point,
    gradient: jax.Array,
    curvature: jax.Array,
    factor: jax.Array | None,
    held: jax.Array,
    active: jax.Array,
    size: jax.Array,
) -> Scaled:
    """Equilibrates the Hessian `factor`ᵀ·`factor` + `curvature`. The factor may be None.

    A linear program has no curvature to go by. So `held`, as from `Point.held`, counts as some.
    """
    own = xp.abs(jacobian.diagonal(curvature))
    own = own if factor is None else own + xp.sum(factor**2, 0)
    scale = xp.max((xp.abs(gradient) + held) * size)
    scale = xp.where(scale > 0, scale, xp.max(own * size * size))
    scale = xp.where(scale > 0, scale, xp.abs(at.value) + (at.value == 0))
    lent = xp.where(own > 0, 0, xp.sqrt(_IDLE * scale) / size)
    unit = 1 / xp.hypot(xp.sqrt(own + held / size), lent)
    hessian, normals = unit[:, None] * curvature * unit[None], at.normals * unit[None]
    if factor is None:
        return Scaled(_diagonal(unit), hessian, *normalized(normals), unit)

    # The factor's product with itself would square its condition number. So the variables change
    # once more, to ones in which it is nearly orthogonal.
    factor, ridge = factor * unit[None], xp.full_like(unit, half_digits(xp.finfo(unit.dtype).eps))
    stack = [factor, times(gather(active, unit), normalized(normals)[0]), _diagonal(ridge)]
    change = _invert(xp.linalg.qr(finite(xp.concatenate(stack)))[1])
    factor = times(factor, change)
    hessian = times(factor.T, factor) + times(change.T, times(hessian, change))
    normals = times(normals, change)
    return Scaled(unit[:, None] * change, hessian, *normalized(normals), unit)


def _reduced_axes(model: Scaled, active: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Orthonormal axes in columns, and their curvatures.

    They are the eigenvectors of the reduced Hessian, and others across the rows that are given 1.
    """
    _, q, across = pseudo_inverse(model.normals, active)
    reduced = xp.where(across[:, None] | across[None], 0, times(q.T, times(model.hessian, q)))
    # The axes across get an eigenvalue above all others, so that they do not mix with those.
    above = xp.where(across, 1 + 2 * xp.max(xp.sum(xp.abs(reduced), 1)), 0)
    curvatures, vectors = xp.linalg.eigh(finite(reduced + _diagonal(above)))
    return times(q, vectors), xp.where(across[::-1], 1, curvatures)


def whitening(model: Scaled, damping: jax.Array, active: jax.Array) -> jax.Array:
    """Columns in which a positive definite stand-in for the damped Hessian is the identity.

    It adds a curvature of 1 across each active row, which changes no step that keeps them active.
    If that is not enough, it takes the reduced Hessian, and reflects its negative eigenvalues.
    """
    eps, held = xp.finfo(damping.dtype).eps, xp.where(active[:, None], model.normals, 0)
    added = times(model.basis.T * damping[None], model.basis) + times(held.T, held)
    matrix = model.hessian + added + _diagonal(xp.full_like(damping, eps))
    whole = cholesky.factor(matrix, xp.ones_like(damping, bool), in_kernel=False).inverse.T
    definite = xp.all(xp.isfinite(whole))

    def reflected() -> jax.Array:
        axes, curvatures = _reduced_axes(model, active)
        added = times(damping, xp.square(times(model.basis, axes))) + SOFT * eps
        return xp.where(definite, whole, axes / xp.sqrt(xp.abs(curvatures) + added)[None])

    return xla.if_any_lane(~definite, reflected, whole)
