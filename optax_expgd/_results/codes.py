"""Saved files fix the fields of a result, so its integer fields hold more than their names say."""

from typing import NamedTuple

import jax
import numpy as np

from optax_expgd._inputs import checks
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Count, Flag
from optax_expgd._loop.problem import Resumption
from optax_expgd._numerics import trees
from optax_expgd._verification.verdict import Stop

# `Fit.finding`, an int32. From its lowest bit, it holds the four fields of `Details`.

_FINDINGS, _COUNTS = 2**4, 2**26
_ROBUST = _FINDINGS * _COUNTS


class Details(NamedTuple):
    finding: jax.Array
    missing: Count  # How many residuals are missing.
    robust: Flag  # Whether the loss is.
    absolute_sigma: Flag  # The sign bit.

    def pack(self) -> jax.Array:
        packed = self.finding + _FINDINGS * xp.clip(self.missing, 0, _COUNTS - 1)
        sign = xp.where(self.absolute_sigma, xp.int32(-(2**31)), 0)
        return (packed + _ROBUST * self.robust + sign).astype(xp.int32)


def details(code: jax.Array) -> Details:
    packed = checks.module_for(code).asarray(code)
    missing = packed // _FINDINGS % _COUNTS
    return Details(packed % _FINDINGS, missing, packed & _ROBUST != 0, packed < 0)


# A result with no `opt_state`. After `max_steps`, its codes would say nothing that its status does
# not. So they hold a `Resumption`, as a negative number: the `reasons` of a `Fit`, and the
# `finding` of a `ConstrainedResult`.

_LEVELS = 16  # For each factor of 2 in the damping.
_LEAST_EXPONENT = -128


def with_resumption(codes: jax.Array, stop: jax.Array, resumption: Resumption) -> jax.Array:
    exponent = xp.maximum(xp.log2(resumption.damping) - _LEAST_EXPONENT, 0)
    level = xp.round(_LEVELS * exponent).astype(xp.int32)
    packed = 4 * level + 2 * xp.int32(resumption.by_sqp) + xp.int32(resumption.descended)
    return xp.where(stop == Stop.MAX_STEPS, -1 - packed, codes)


@trees.mixing_dtypes
def resumption(codes: jax.Array, dtype: np.dtype) -> Resumption:
    """After a run that was not cut short, its damping is NaN."""
    module = checks.module_for(codes)
    packed = -1 - module.asarray(codes).min(initial=0)
    damping = module.exp2((packed // 4).astype(dtype) / _LEVELS + _LEAST_EXPONENT)
    descended, by_sqp = ((packed >= 0) & (packed & bit != 0) for bit in (1, 2))
    return Resumption(module.where(packed < 0, np.nan, damping), descended, by_sqp)


# `ConstrainedResult.worst` is the index of a constraint, or -1. Below that, it holds the positions
# of the first few variables that diverge, each plus 1, as digits.

_NAMED, _BASE = 3, 1024


def with_diverging(worst: jax.Array, diverging: jax.Array) -> jax.Array:
    ranks = xp.cumsum(diverging, dtype=xp.int32) - 1
    digits = xp.arange(1, len(diverging) + 1, dtype=xp.int32) * _BASE ** xp.clip(
        ranks, 0, _NAMED - 1
    )
    packed = xp.sum(xp.where(diverging & (ranks < _NAMED), digits, 0), dtype=xp.int32)
    return xp.where(packed > 0, -1 - packed, worst)


def diverging(worst: jax.Array, size: int) -> np.ndarray:
    """Marks them, among this many variables."""
    digits = np.maximum(-1 - np.asarray(worst), 0)[..., None] // _BASE ** np.arange(_NAMED) % _BASE
    return (digits[..., None] == np.arange(1, size + 1)).any(-2)
