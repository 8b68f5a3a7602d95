"""Standard errors from a curvature, and NaN wherever they would mislead.

`least_squares` takes the curvature from the Jacobian, and `uncertainty` from the Hessian. Both
balance it first, so that the units of the variables decide nothing.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._numerics import box, hessian, jacobian
from optax_expgd._numerics.blocks import Layout
from optax_expgd._numerics.box import Box

NO_DERIVATIVE = (
    "`stderr` and `covariance` have no derivative, so it is NaN. Use `lax.stop_gradient`."
)


class Reason(enum.IntEnum):
    """Why a variable has no ordinary error."""

    NONE = 0
    FIXED = 1
    ON_BOUND = 2
    UNDETERMINED = 3
    NO_DEGREES_OF_FREEDOM = 4
    NO_MINIMUM = 5
    FAILED = 6
    NO_CURVATURE = 7


class Inverse(NamedTuple):
    """The inverse of the curvature among the free variables, as far as it exists."""

    matrix: jax.Array
    undetermined: jax.Array  # Whether each variable has a part in a direction without curvature.
    rank: jax.Array


def constraints(limits: Box | None, x: Any) -> jax.Array:
    """For each real variable, the `Reason` that its bounds give."""
    layout = Layout.of(x).flat()
    (at,) = layout.pack(x)
    if limits is None:
        return jnp.zeros_like(at, jnp.int32)
    flat = Box(*(layout.pack(side)[0] for side in box.fill(limits, x)))
    on = jnp.where(flat.on(at), jnp.int32(Reason.ON_BOUND), Reason.NONE)
    return jnp.where(flat.lower == flat.upper, Reason.FIXED, on)


def among(free: jax.Array, matrix: jax.Array) -> jax.Array:
    """The matrix of the free variables, and the identity for the others."""
    return jnp.where(free[:, None] & free[None], matrix, jnp.eye(len(free), dtype=matrix.dtype))


def from_spectrum(
    values: jax.Array, vectors: jax.Array, null: jax.Array, unit: jax.Array, free: jax.Array
) -> Inverse:
    """From the eigenvalues and the eigenvectors, in columns, of a result of `hessian.balance`."""
    halves = vectors * unit[:, None] * jnp.where(null, 0, jax.lax.rsqrt(values))[None]
    share = jnp.sum(jnp.where(null[None], vectors**2, 0), 1)
    return Inverse(
        jnp.matmul(halves, halves.T, precision=jax.lax.Precision.HIGHEST),
        share > jnp.finfo(values.dtype).eps ** (2 / 3),
        jnp.sum(~null, dtype=jnp.int32) - jnp.sum(~free, dtype=jnp.int32),
    )


def from_normal_matrix(
    normal: jax.Array, scale: jax.Array, free: jax.Array
) -> tuple[Inverse, jax.Array]:
    """From JᵀJ in scaled variables. Also says whether that has kept half of the digits."""
    balanced, unit = hessian.balance(among(free, normal))
    eps = jnp.finfo(normal.dtype).eps
    inverse, pivot = hessian.modified_inverse(balanced, eps)
    accurate = (pivot > eps**0.5) & jnp.all(jacobian.diagonal(inverse) < eps**-0.5)
    unit *= scale
    rank = jnp.sum(free, dtype=jnp.int32)
    return Inverse(inverse * unit[:, None] * unit[None], jnp.zeros_like(free), rank), accurate


def from_jacobian(columns: jax.Array, free: jax.Array) -> Inverse:
    """From a factorization of J, which does not square its errors. Its columns are rows here."""
    columns = jnp.where(free[:, None], columns, 0)
    peak = jnp.max(jnp.abs(columns), 1, initial=0)
    peak = jnp.where(peak > 0, peak, 1)
    length = peak * jnp.linalg.norm(columns / peak[:, None], axis=1)
    unit = jnp.where(length > 0, 1 / length, 1)
    held = jnp.where(jnp.eye(len(free), dtype=bool) & ~free, 1, 0).astype(columns.dtype)
    tall = jnp.concatenate([(columns * unit[:, None]).T, held])
    # LAPACK may not return from NaN.
    triangle = jnp.linalg.qr(jnp.where(jnp.isfinite(tall), tall, 0), mode="r")
    _, singular, rows = jnp.linalg.svd(triangle)
    null = singular <= jnp.finfo(columns.dtype).eps ** (2 / 3) * jnp.max(singular, initial=0)
    return from_spectrum(singular**2, rows.T, null, unit, free)


def report(
    inverse: Inverse, variance: Any, reasons: jax.Array, overall: Any, x: Any
) -> tuple[Any, jax.Array, jax.Array]:
    """The errors in the shape of `x`, the covariance, and the reasons. `overall` holds for all."""
    reasons = jnp.where(
        (reasons == Reason.NONE) & inverse.undetermined, Reason.UNDETERMINED, reasons
    )
    spared = (reasons == Reason.FIXED) & (overall == Reason.NO_DEGREES_OF_FREEDOM)
    reasons = jnp.where((overall == Reason.NONE) | spared, reasons, overall).astype(jnp.int32)
    factor = jnp.where(reasons == Reason.NONE, 1, jnp.where(reasons == Reason.FIXED, 0, jnp.nan))
    factor = (factor[:, None] * factor[None]).astype(inverse.matrix.dtype)
    covariance = jnp.where(factor == 1, variance * inverse.matrix, factor).astype(factor.dtype)
    return (
        Layout.of(x).flat().unpack((jnp.sqrt(jacobian.diagonal(covariance)),)),
        covariance,
        reasons,
    )


def without_curvature(x: Any) -> tuple[Any, None, jax.Array]:
    """Like `report`, where no matrix is formed."""
    unknown = jax.tree.map(lambda leaf: leaf * jnp.nan, x)
    return unknown, None, jnp.full((), Reason.NO_CURVATURE, jnp.int32)
