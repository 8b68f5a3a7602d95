"""Only a point that the user has masked is missing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from scipy.optimize import LinearConstraint

from optax_expgd import least_squares, profile_intervals

T, Y = np.arange(6.0), np.array([0, 1.1, 1.9, 3.2, 3.9, 5.1])
(SLOPE,), ((VARIANCE,),) = scipy.optimize.curve_fit(lambda t, a: a * t, T, Y)
KNOWN = T != 3


def through_zero(a):
    return a * T - Y


def test_a_point_at_the_origin_counts(form):
    fit = least_squares(through_zero, 1.0)
    assert fit.dof == 5
    np.testing.assert_allclose(fit.stderr**2, VARIANCE, rtol=1e-4)
    squares = np.sum(through_zero(SLOPE) ** 2)
    np.testing.assert_allclose(fit.aic, 6 * np.log(squares / 6) + 2, rtol=1e-4)


def test_it_counts_for_profiles_constraints_and_robust_losses():
    arm = scipy.stats.t.isf(0.025, 5) * VARIANCE**0.5
    ends = profile_intervals(through_zero, SLOPE, confidence=0.95)
    np.testing.assert_allclose(ends.upper - SLOPE, arm, rtol=1e-3)
    held = least_squares(through_zero, 1.0, constraints=LinearConstraint(1, 0, 9))
    np.testing.assert_allclose([held.dof, held.stderr**2], [5, VARIANCE], rtol=1e-4)
    assert least_squares(through_zero, 1.0, loss="huber").dof == 5


def point(a, t, y, known):
    return jnp.where(known, a * t - y, 0)


@pytest.mark.parametrize(
    "masked",
    [
        lambda a: jnp.where(KNOWN, a * T - Y, 0),
        lambda a: (Y - a * T) * (1 - jnp.float32(~KNOWN)),
        lambda a: (a * T - Y) / np.where(KNOWN, 1, np.inf),
        lambda a: jnp.where(KNOWN, (a * T - Y) * (1 + 0j), 0).real,
        lambda a: jax.jit(point)(a, T, Y, KNOWN),
        lambda a: jax.lax.map(lambda row: point(a, *row), (T, Y, KNOWN)),
        lambda a: list(map(point, [a] * 6, T.tolist(), Y.tolist(), KNOWN.tolist())),
    ],
    ids=["where", "weight", "sigma", "complex", "jit", "scan", "list"],
)
def test_a_masked_point_beside_it_does_not(masked):
    _, ((variance,),) = scipy.optimize.curve_fit(lambda t, a: a * t, T[KNOWN], Y[KNOWN])
    fit = least_squares(masked, 1.0)
    assert fit.dof == 4
    np.testing.assert_allclose(fit.stderr**2, variance, rtol=1e-4)


def test_a_penalty_that_is_exactly_zero_counts():
    fit = least_squares(lambda p: (through_zero(p[0]), p[1:]), [1, 0], bounds=(0, None))
    assert "7 points" in fit.summary()


def test_a_fit_without_a_jacobian_knows_its_missing_points():
    known, y = np.arange(3003) % 3 > 0, np.sin(np.arange(3003))
    fit = least_squares(lambda p: jnp.where(known, jnp.repeat(p, 3) - y, 0), np.zeros(1001))
    assert fit.covariance is None
    assert fit.dof == 1001
