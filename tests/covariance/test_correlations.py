"""Errors whose products the dtype cannot hold."""

import pickle

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from optax_expgd import least_squares, propagate
from optax_expgd._covariance import correlations
from tests.straight_line import BEST, COVARIANCE, T, Y, line


@pytest.mark.parametrize("unit", [1e-18, 1e-25, 1e22])
def test_a_line_in_extreme_units(form, unit):
    shift = np.array([[1, 0], [-9, 1]])  # The origin of t moves by 9.
    best, covariance = shift @ BEST, shift @ COVARIANCE @ shift.T
    fit = least_squares(line, {"slope": unit, "offset": unit}, (T + 9, unit * Y, 1.0))
    fit = flax.serialization.from_bytes(fit, flax.serialization.to_bytes(fit))
    fit = pickle.loads(pickle.dumps(fit))

    expected, info = covariance[::-1, ::-1] * unit**2, np.finfo(np.float32)
    held = (abs(expected) >= info.tiny) & (abs(expected) <= info.max)
    assert not held.all()
    np.testing.assert_allclose(fit.covariance, np.where(held, expected, np.nan), rtol=1e-3)
    correlation = covariance[0, 1] / np.prod(np.diagonal(covariance)) ** 0.5
    assert f"offset, slope: {correlation:+.3f}" in fit.summary()
    _, error = propagate(lambda p: 9 * p["slope"] + p["offset"], fit)
    np.testing.assert_allclose(error, unit * COVARIANCE[1, 1] ** 0.5, rtol=1e-3)
    squares = np.sum((np.polyval(best, T + 9) - Y) ** 2) * unit**2
    np.testing.assert_allclose(fit.aic, 21 * np.log(squares / 21) + 4, rtol=1e-5)


def test_a_nan_keeps_its_correlation_through_xla(rtol):
    """IEEE 754 asks for that of a copy or a selection, but XLA does not promise it."""
    info = jnp.finfo(jnp.zeros(()).dtype)
    stderr = jnp.full(2, info.tiny**0.75)
    matrices = jnp.array([[[1, c], [c, 1]] for c in [-1, -0.3, 0, 1e-3, 1]])
    kept = jax.jit(jax.vmap(lambda matrix: correlations.keep(0 * matrix, stderr, matrix)))(matrices)
    assert np.isnan(kept).all()
    found = jax.jit(lambda kept: jax.lax.map(lambda c: correlations.read(c, stderr), kept))(kept)
    np.testing.assert_allclose(found, matrices, atol=2 * info.eps)
    assert np.isnan(correlations.read(jnp.full((2, 2), jnp.nan), stderr)).all()
