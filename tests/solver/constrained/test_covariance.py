"""Errors along constraints equal those of a model that has the constraints built in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from optax_expgd import least_squares, minimize, profile_intervals, propagate, uncertainty
from tests.solver.constrained.problems import MIXTURE, SPECTRA, WHOLE, unmix, unmixed


@pytest.mark.parametrize("copies", [1, 2])
def test_fractions_that_sum_to_one(copies, form, rtol):
    fit, (x, covariance, squares) = unmix(constraints=[WHOLE] * copies), unmixed()
    np.testing.assert_allclose(fit.x, x, rtol=rtol)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=rtol)
    assert fit.dof == 28
    np.testing.assert_allclose(fit.aic, 30 * np.log(squares / 30) + 2 * 2, rtol=rtol)
    total, difference = propagate(lambda w: (w.sum(), w[0] - w[1]), fit)[1]
    assert total == 0
    np.testing.assert_allclose(difference**2, [1, -1, 0] @ covariance @ [1, -1, 0], rtol=rtol)


def test_an_inequality_counts_only_where_it_is_active(rtol):
    free = least_squares(lambda w: SPECTRA @ w - MIXTURE, [1, 1, 1])
    loose = unmix(constraints=LinearConstraint(np.ones(3), ub=2))
    np.testing.assert_allclose(loose.covariance, free.covariance, rtol=rtol)
    tight = unmix(1.1 * MIXTURE, LinearConstraint(np.ones(3), ub=1))
    np.testing.assert_allclose(tight.covariance, unmixed(1.1 * MIXTURE)[1], rtol=rtol)
    assert (loose.dof, tight.dof) == (27, 28)
    np.testing.assert_allclose(tight.aic, 30 * np.log(2 * tight.cost / 30) + 2 * 3, rtol=rtol)


def test_an_equality_counts_though_the_start_is_an_exact_fit(rtol):
    truth = np.array([0.25, 0.25, 0.5])
    fit = unmix(SPECTRA @ truth, start=truth, absolute_sigma=True)
    _, covariance, squares = unmixed()
    np.testing.assert_allclose(fit.covariance, covariance * 28 / squares, rtol=rtol)


def test_variables_that_are_pinned_or_on_a_bound():
    pinned = unmix(constraints=[WHOLE, LinearConstraint([1, 0, 0], 0.2, 0.2)])
    assert pinned.stderr[0] == 0
    np.testing.assert_allclose(pinned.stderr[1], pinned.stderr[2], rtol=1e-5)
    assert "fixed by the constraints" in str(pinned)
    held = unmix(SPECTRA @ [-0.2, 0.7, 0.5], bounds=(0, 1))
    assert held.x[0] == 0
    assert np.isnan(held.stderr[0])
    assert propagate(jnp.sum, held)[1] == 0
    assert pinned.dof == held.dof == 29


def test_a_constraint_can_make_a_model_identifiable(rtol):
    def residuals(p):
        return p["scale"] * (SPECTRA @ p["w"]) - 1e6 * MIXTURE

    whole = NonlinearConstraint(lambda p: p["w"].sum(), 1, 1)
    fit = least_squares(residuals, {"scale": 1, "w": [1, 1, 1]}, constraints=whole)
    amounts, (squares,), *_ = np.linalg.lstsq(SPECTRA, 1e6 * MIXTURE)
    variance = squares / 27 * np.linalg.inv(SPECTRA.T @ SPECTRA).sum()
    np.testing.assert_allclose(fit.x["scale"], amounts.sum(), rtol=rtol)
    np.testing.assert_allclose(fit.stderr["scale"] ** 2, variance, rtol=10 * rtol)


def test_what_the_constraints_leave_undetermined_has_no_error():
    last = LinearConstraint([0, 0, 1, -1], 0, 0)
    fit = least_squares(
        lambda p: SPECTRA[:, :2] @ jnp.array([p[0] + p[1], p[2]]) - MIXTURE,
        [1, 1, 1, 1],
        constraints=last,
    )
    assert fit.success
    assert np.isnan(fit.stderr).tolist() == [True, True, False, False]
    assert fit.dof == 28


def test_a_curved_constraint_and_a_robust_loss(form, x64):
    y = SPECTRA[:, :2] @ [0.6, 0.8] + 0.01 * np.random.default_rng(1).standard_t(2, 30)
    circle, options = NonlinearConstraint(lambda w: w @ w, 1, 1), {"loss": "huber", "f_scale": 0.03}

    def point(angle):
        return jnp.array([jnp.cos(angle), jnp.sin(angle)])

    fit = least_squares(lambda w: SPECTRA[:, :2] @ w - y, [1, 1], constraints=circle, **options)
    by_angle = least_squares(lambda angle: SPECTRA[:, :2] @ point(angle) - y, 1.0, **options)
    np.testing.assert_allclose((fit.x, fit.stderr), propagate(point, by_angle), rtol=1e-5)
    assert propagate(jnp.linalg.norm, fit)[1] == 0


def test_a_quadratic_in_raw_years_keeps_its_digits_in_float32():
    """The square of this Jacobian's condition number is beyond float32."""
    t = np.arange(1900.0, 2021, 4)
    design = np.stack([t**0, t, t**2], 1)
    y = 1e-3 * (t - 1950) ** 2 + np.random.default_rng(0).normal(size=len(t))
    fit = least_squares(
        lambda p: design @ p[:3] - y, np.ones(4), constraints=LinearConstraint([0, 0, 1, -1], 0, 0)
    )
    expected, covariance = np.polyfit(t, y, 2, cov=True)
    assert fit.success
    np.testing.assert_allclose(fit.stderr[:3], np.diag(covariance)[::-1] ** 0.5, rtol=0.02)
    assert np.all(abs(fit.x[:3] - expected[::-1]) < 0.1 * fit.stderr[:3])


COUNTS = np.array([10.0, 30, 60])


def multinomial(p):
    return -COUNTS @ jnp.log(p)


def test_the_uncertainty_of_a_multinomial(form, rtol):
    options, p = {"bounds": (0, 1), "constraints": WHOLE}, COUNTS / 100
    for point in [minimize(multinomial, [0.5, 0.5, 0.5], **options), p]:
        found = uncertainty(multinomial, point, **options)
        np.testing.assert_allclose(found.covariance, (np.diag(p) - np.outer(p, p)) / 100, rtol=rtol)
    assert propagate(jnp.sum, found)[1] == 0
    for elsewhere in [np.full(3, 1 / 3), 1.01 * p]:
        assert "no minimum" in str(uncertainty(multinomial, elsewhere, **options))


def test_the_curvature_of_a_constraint_counts_in_a_likelihood(rtol):
    """A von Mises distribution of concentration 5 has the error 1/√5 in its angle."""
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    lowest, highest = (
        uncertainty(lambda x: -5 * x[0], [s, 0], constraints=circle) for s in (1, -1)
    )
    np.testing.assert_allclose(lowest.stderr, [0, 5**-0.5], rtol=rtol)
    assert np.isnan(highest.stderr).all()


def test_what_cannot_take_the_result_says_so():
    with pytest.raises(ValueError, match="Pass them to `uncertainty`"):
        uncertainty(multinomial, unmix())
    with pytest.raises(ValueError, match="`profile_intervals` does not take"):
        profile_intervals(multinomial, unmix())


@pytest.mark.slow
def test_the_errors_cover_the_truth():
    ys = SPECTRA @ [0.2, 0.3, 0.5] + 0.01 * np.random.default_rng(1).normal(size=(1000, 30))
    fits = jax.jit(jax.vmap(unmix))(ys)
    assert fits.success.all() & (fits.dof == 28).all()
    # Student's t with 28 degrees of freedom.
    np.testing.assert_allclose(
        np.std((fits.x - np.array([0.2, 0.3, 0.5])) / fits.stderr, 0), (28 / 26) ** 0.5, rtol=0.07
    )
