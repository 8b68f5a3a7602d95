"""The `Covariance` of a solution, with NaN and a reason wherever an error would mislead.

Errors may be in the range of a dtype where their products are not. So a covariance is held as the
standard errors and the correlations. A solver gives a root of those, and a result has their table.
"""

from typing import NamedTuple, Protocol

import jax

from optax_expgd._covariance import correlations
from optax_expgd._covariance.inverse import Inverse
from optax_expgd._covariance.reasons import Reason
from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks
from optax_expgd._numerics.blocks import times
from optax_expgd._numerics.box import Box
from optax_expgd._verification.findings import Finding

_MARGIN = 4  # A variance below this many roundings of its terms is not right to 30%.
_CONSTANT = 8  # From a root, an error below this many roundings of its terms is 0.


class Covariance(Protocol):
    """For the variables as one real vector. It is a pytree of arrays."""

    @property
    def stderr(self) -> jax.Array: ...

    @property
    def reasons(self) -> jax.Array:
        """A `Reason` for each variable."""

    def correlations(self) -> jax.Array:
        """Their matrix. It is NaN for a variable without an error, and where one has been lost."""

    def spread(self, terms: jax.Array) -> jax.Array:
        """The standard deviations of some sums of the variables; NaN where rounding hides one.

        Each column of `terms` weighs the variables over their errors, and has a 1-norm of 1 or 0.
        """

    def dense(self) -> jax.Array:
        """The covariance matrix."""


def _pairs(stderr: jax.Array) -> jax.Array:
    return (stderr > 0)[:, None] & (stderr > 0)[None]


class Rooted(NamedTuple):
    stderr: jax.Array
    reasons: jax.Array
    root: jax.Array  # Its Gram matrix has the correlations. It is 0 for a variable without any.

    @classmethod
    def restored(cls, stderr: jax.Array, reasons: jax.Array, square: jax.Array) -> "Rooted":
        """From a `square_root`."""
        return cls(stderr, reasons, xp.where((stderr > 0)[:, None], square / stderr[:, None], 0))

    def _products(self) -> jax.Array:
        return xp.where(xp.eye(len(self.root), dtype=bool), 1, blocks.gram(self.root))

    def correlations(self) -> jax.Array:
        return xp.where(_pairs(self.stderr), self._products(), xp.nan)

    def spread(self, terms: jax.Array) -> jax.Array:
        """Along constraints it may be 0. A root has the digits to tell that."""
        spread = xp.linalg.norm(times(terms.T, self.root), axis=1)
        return xp.where(spread > _CONSTANT * xp.finfo(spread.dtype).eps, spread, 0)

    def dense(self) -> jax.Array:
        products = self._products()
        matrix = products * self.stderr[:, None] * self.stderr[None]
        return correlations.keep(matrix, self.stderr, products)

    def square_root(self) -> jax.Array:
        """A square matrix whose Gram matrix is the covariance, with 0 in place of NaN."""
        root, size = self.root, len(self.root)
        if root.shape[1] != size:  # That of the sandwich has a column for each residual.
            root = xp.linalg.qr(xp.pad(root, ((0, 0), (0, size))).T)[1].T
        return xp.where((self.stderr > 0)[:, None], self.stderr[:, None] * root, 0)


class Tabulated(NamedTuple):
    stderr: jax.Array
    reasons: jax.Array
    matrix: jax.Array

    @classmethod
    def restored(cls, stderr: jax.Array, reasons: jax.Array, matrix: jax.Array) -> "Tabulated":
        """The variances keep more digits than errors in half precision."""
        variances = xp.diagonal(matrix)
        return cls(xp.where(variances > 0, xp.sqrt(variances), stderr), reasons, matrix)

    def correlations(self) -> jax.Array:
        return correlations.read(self.matrix, self.stderr)

    def spread(self, terms: jax.Array) -> jax.Array:
        identity, matrix = xp.eye(len(terms), dtype=bool), self.correlations()
        pairs = _pairs(self.stderr) & ~identity
        lost = pairs & xp.isnan(matrix)
        matrix = xp.where(pairs & ~lost, matrix, identity).astype(terms.dtype)
        variance = xp.sum(terms * times(matrix, terms), 0)
        doubt = xp.sum(xp.abs(terms) * times(lost.astype(terms.dtype), xp.abs(terms)), 0)
        hidden = xp.any(terms != 0, 0) & (variance < _MARGIN * (xp.finfo(terms.dtype).eps + doubt))
        return xp.where(hidden, xp.nan, xp.sqrt(variance))

    def dense(self) -> jax.Array:
        return self.matrix


def _reasons(
    inverse: Inverse, x: jax.Array, box: Box | None, finding: jax.Array, refusal: jax.Array
) -> jax.Array:
    own = inverse.reasons
    if box is not None:
        own = xp.where(box.on(x), Reason.ON_BOUND, own)
        own = xp.where(box.lower == box.upper, Reason.FIXED, own)
    imprecise = finding == Finding.IMPRECISE
    refusal = xp.where(imprecise & (refusal != Reason.FAILED), Reason.IMPRECISE, refusal)
    refusal = xp.where(imprecise & inverse.blamed, Reason.OFF_CENTRE, refusal)
    refusal = xp.where((finding == Finding.DIVERGED) & inverse.blamed, Reason.DIVERGING, refusal)
    refusal = xp.where((refusal == Reason.FAILED) & ~xp.isfinite(x), Reason.NOT_FINITE, refusal)
    no_noise = (refusal == Reason.NO_DEGREES_OF_FREEDOM) | (refusal == Reason.SMALL_SCALE)
    spared = no_noise & ((own == Reason.FIXED) | (own == Reason.NO_EFFECT))
    return xp.where((refusal == Reason.NONE) | spared, own, refusal).astype(xp.int32)


@jax.named_scope("standard_errors")
def of(
    inverse: Inverse, x: jax.Array, box: Box | None, finding: jax.Array, refusal: jax.Array
) -> Rooted:
    """At a point with this `finding`. `refusal` is any reason to give no errors at all."""
    reasons = _reasons(inverse, x, box, finding, refusal)
    # No error is finer than the spacing of the floats at its value.
    spacing = xp.abs(xp.nextafter(x, xp.zeros_like(x)) - x)
    stderr = xp.maximum(inverse.errors, spacing)
    constant = (reasons == Reason.FIXED) | (reasons == Reason.PINNED)
    stderr = xp.where(reasons == Reason.NONE, stderr, xp.where(constant, 0, xp.nan * spacing))
    root = xp.where((stderr > 0)[:, None], inverse.root * (inverse.unit / stderr)[:, None], 0)
    return Rooted(stderr, reasons, root)
