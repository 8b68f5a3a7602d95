"""Correlations, also where the covariance leaves the range of its dtype.

Errors of 1e-20 are in the range of float32, but their products are not. Such an entry of the
covariance is NaN. Saved files fix the fields of a result, so its correlation has no place of its
own. It is kept in the sign and the *payload* of that NaN: the bits that IEEE 754 leaves free.
"""

import jax
import numpy as np

from optax_expgd._jax.arrays import xp
from optax_expgd._verification.thresholds import half_digits


def _out_of_range(covariance: jax.Array, stderr: jax.Array) -> jax.Array:
    """Marks the entries that overflow, or whose underflow costs half a correlation's digits."""
    info, products = xp.finfo(covariance.dtype), stderr[:, None] * stderr[None]
    underflows = ~(xp.abs(covariance) >= info.tiny) & (
        products <= info.tiny / half_digits(info.eps)
    )
    return (stderr > 0)[:, None] & (stderr > 0)[None] & (underflows | (products >= info.max))


def _bits(dtype: np.dtype) -> tuple[np.dtype, int]:
    """The integer type of the same width, and the payload for a correlation of 1."""
    return np.dtype(f"int{8 * dtype.itemsize}"), 2 ** (np.finfo(dtype).nmant - 2)


def keep(covariance: jax.Array, stderr: jax.Array, correlation: jax.Array) -> jax.Array:
    """The covariance, with a NaN that holds the correlation for each entry out of range."""
    dtype = covariance.dtype
    whole, one = _bits(dtype)
    # An ordinary NaN has a payload of 0, so these begin at 1.
    payload = xp.round(xp.minimum(xp.abs(correlation), 1) * one).astype(whole) + 1
    nans = np.copysign(np.full(2, np.nan, dtype), np.array([-1, 1], dtype)).view(whole)
    nan = (xp.where(correlation < 0, nans[0], nans[1]) | payload).view(dtype)
    return xp.where(_out_of_range(covariance, stderr), nan, covariance)


def read(covariance: jax.Array, stderr: jax.Array) -> jax.Array:
    """The matrix of correlations. It is NaN where there is none, or where it has been lost."""
    whole, one = _bits(covariance.dtype)
    bits = covariance.view(whole)
    payload = xp.where(xp.isnan(covariance), bits & (2 * one - 1), 0)
    kept = xp.where(payload > 0, (payload - 1).astype(covariance.dtype) / one, xp.nan)
    plain = covariance / (stderr[:, None] * stderr[None])
    return xp.where(_out_of_range(covariance, stderr), xp.where(bits < 0, -kept, kept), plain)
