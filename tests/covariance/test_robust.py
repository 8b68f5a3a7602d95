"""Robust losses, against SciPy and a literal sandwich formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

from optax_expgd import Status, least_squares

slow = pytest.mark.slow
LOSSES = ["huber", "soft_l1", "cauchy", "arctan"]
T = np.linspace(0, 6, 60)
TRUTH = np.array([3, 0.8, 0.5])
SLOPES = np.array([np.exp(-0.8 * T), -3 * T * np.exp(-0.8 * T), T**0])
LEAST_ERRORS = 0.05 * np.diag(np.linalg.inv(SLOPES @ SLOPES.T)) ** 0.5  # For noise without tails.


def residuals(p, t, y, xp=jnp):
    return p[0] * xp.exp(-p[1] * t) + p[2] - y


def noisy(seed, shape=()):
    noise = np.random.default_rng(seed).standard_t(2, (*shape, len(T)))
    return residuals(TRUTH, T, 0, np) + 0.05 * noise


def by_scipy(y, loss, f_scale, start=TRUTH, **options):
    tight = {"ftol": None, "xtol": 1e-14, "gtol": 1e-14, "args": (T, y, np), **options}
    return scipy.optimize.least_squares(residuals, start, "cs", loss=loss, f_scale=f_scale, **tight)


@pytest.mark.parametrize(
    "loss", [pytest.param(loss, marks=[slow] * (loss != "huber")) for loss in LOSSES]
)
def test_values_and_cost_agree_with_scipy(loss):
    for seed, f_scale in enumerate([0.03, 0.1, 0.1, 0.3, 10.0]):
        y = noisy(seed)
        fit = least_squares(residuals, [2, 1, 1], (T, y), loss=loss, f_scale=f_scale)
        expected = by_scipy(y, loss, f_scale, np.asarray(fit.x, float) + 0.01)
        assert fit.success
        np.testing.assert_allclose(
            (fit.x - expected.x) / np.fmin(fit.stderr, LEAST_ERRORS), 0, atol=0.01
        )
        assert fit.cost == pytest.approx(expected.cost, 1e-5)
        np.testing.assert_allclose(fit.residuals, residuals(fit.x, T, y, np), atol=1e-6)


@slow
def test_the_errors_are_the_sandwich_formula(rtol):
    y = noisy(0)
    fit = least_squares(residuals, [2, 1, 1], (T, y), loss="cauchy", f_scale=0.1)
    a, k, _ = x = by_scipy(y, "cauchy", 0.1).x
    jacobian, r = np.c_[np.exp(-k * T), -a * T * np.exp(-k * T), T**0], residuals(x, T, y, np)
    z = (r / 0.1) ** 2
    weighted = jacobian * (np.sqrt(z / np.log1p(z)) / (1 + z))[:, None]
    leverage = np.diagonal(weighted @ np.linalg.pinv(weighted))
    bread = np.linalg.inv(jacobian.T * (1 - z) / (1 + z) ** 2 @ jacobian)
    meat = jacobian.T * (r / (1 + z) / (1 - leverage)) ** 2 @ jacobian
    np.testing.assert_allclose(fit.x, x, rtol=10 * rtol)
    np.testing.assert_allclose(fit.covariance, bread @ meat @ bread, rtol=100 * rtol)


@slow
@pytest.mark.parametrize("loss", LOSSES)
def test_the_errors_cover_the_truth_under_heavy_tails(loss):
    def fit(y):
        return least_squares(residuals, [2, 1, 1], (T, y), loss=loss, f_scale=0.1)

    fits = jax.vmap(fit)(noisy(1, (4000,)))
    assert fits.success.mean() > 0.995
    np.testing.assert_allclose((abs(fits.x - TRUTH) < fits.stderr).mean(0), 0.68, atol=0.04)


@slow
def test_the_solution_has_derivatives_in_the_data_and_the_scale(x64):
    y = noisy(0)

    def rate(shift, f_scale):
        data = y + shift * np.sin(T)
        return least_squares(residuals, TRUTH, (T, data), loss="soft_l1", f_scale=f_scale).x[1]

    def gradient(p, data, f_scale):
        decay, r = np.exp(-p[1] * T), residuals(p, T, data, np)
        return np.array([decay, -p[0] * T * decay, T**0]) @ (r / np.hypot(1, r / f_scale))

    # A minimizer that watches the cost finds half the digits, too few for a difference quotient.
    def difference(shift, change):
        start = by_scipy(y, "soft_l1", 0.1).x
        cases = [(y + s * shift * np.sin(T), 0.1 + s * change) for s in (1, -1)]
        ends = [scipy.optimize.root(gradient, start, case, tol=1e-13) for case in cases]
        return (ends[0].x[1] - ends[1].x[1]) / 2e-4

    expected = difference(1e-4, 0), difference(0, 1e-4)
    np.testing.assert_allclose(jax.grad(rate, (0, 1))(0.0, 0.1), expected, rtol=1e-4)


@slow
@pytest.mark.parametrize("loss", LOSSES)
def test_a_gross_outlier_gives_the_answer_or_a_failure(loss):
    for size in [1e2, 1e4, 1e8, 1e12, 1e20, 1e30]:
        y, mild = (
            np.where(np.arange(60) == 7, value, noisy(2)) for value in (size, min(size, 1e4))
        )
        fit = least_squares(residuals, [2, 1, 1], (T, y), loss=loss, f_scale=0.1)
        assert fit.success or loss in ["huber", "soft_l1"] and size > 1e4
        if fit.success:
            assert np.all(abs(fit.x - by_scipy(mild, loss, 0.1).x) < fit.stderr / 2)
        else:
            assert np.isnan(fit.stderr).all()


@slow
def test_bounds_missing_points_and_aux():
    y, known = noisy(3), np.arange(60) % 4 > 0

    def masked(p):
        return {"r": jnp.where(known, residuals(p[:3], T, y) + 0 * p[3], 0)}, p[0]

    bounds = np.array([0, 1, 0, 0]), None
    fit = least_squares(
        masked, [2, 2, 1, 1], bounds=bounds, loss="huber", f_scale=0.1, has_aux=True
    )
    fewer = least_squares(
        lambda p: residuals([p[0], 1, p[1]], T[known], y[known]), [2, 1], loss="huber", f_scale=0.1
    )
    assert (fit.x[1], fit.aux) == (1, fit.x[0])
    expected = [fewer.stderr[0], np.nan, fewer.stderr[1], np.nan]
    np.testing.assert_allclose(fit.stderr, expected, rtol=1e-3)
    assert "45 points, 43 degrees" in fit.summary()
    assert fit.residuals["r"].shape == (60,)


@slow
def test_exact_data_and_data_that_are_not_finite():
    y = residuals(TRUTH, T, 0, np)
    for spoiled, status in [
        (0, Status.CONVERGED),
        (50, Status.CONVERGED),
        (np.inf, Status.NONFINITE),
    ]:
        data = np.where(np.arange(60) == 9, y + spoiled, y)
        fit = least_squares(residuals, [2, 1, 1], (T, data), loss="arctan", f_scale=0.1)
        assert fit.status == status
        np.testing.assert_allclose(fit.x, TRUTH if fit.success else [2, 1, 1], rtol=1e-4)


@pytest.mark.parametrize(
    "options", [{"loss": "l1"}, {"loss": jnp.abs}, {"f_scale": 0}, {"f_scale": np.inf}]
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        least_squares(residuals, TRUTH, (T, T), **options)


@slow
@pytest.mark.parametrize("loss", LOSSES)
def test_a_scale_far_below_the_noise_gives_no_errors_but_a_better_scale(loss):
    def fit(y, f_scale):
        return least_squares(
            residuals, 1000 * TRUTH * [1, 1e-3, 1], (T, y), loss=loss, f_scale=f_scale
        )

    many = jax.jit(jax.vmap(fit))
    for noise in [10, 100]:
        data = 1000 * residuals(TRUTH, T, 0, np) + np.random.default_rng(0).normal(
            0, noise, (400, 60)
        )
        fits = many(data, scales := np.ones(400))
        assert np.isnan(fits.stderr).all()
        advice = [message for message in fits.message if "f_scale=" in message]
        assert len(advice) == fits.success.sum() > 350
        better = np.array([float(message.split("=")[-1].strip("`.")) for message in advice])
        left = residuals(np.asarray(fits.x, float).T[..., None], T, data, np)
        spread = np.median(abs(left), axis=1) / scipy.stats.norm.ppf(0.75)
        assert np.median(better) == pytest.approx(2.5 * np.median(spread), rel=0.05)
        if (loss, noise) != ("arctan", 100):  # That ends in local minima, with larger residuals.
            assert np.median(better) == pytest.approx(2.5 * noise, rel=0.15)
        scales[advised := np.array(fits.success)] = better
        again = many(data, scales)
        covered = abs(again.x - 1000 * TRUTH * [1, 1e-3, 1]) < 1.96 * again.stderr
        assert covered[advised].mean() == pytest.approx(0.95, abs=0.03)
    first = jax.tree.map(lambda leaf: leaf[np.argmax(fits.success)], fits)
    assert "`f_scale` is too small" in first.summary()


@slow
@pytest.mark.parametrize("loss", ["cauchy", "arctan"])
def test_a_redescending_loss_near_the_noise_gives_errors_that_cover_or_none(loss):
    t, data = np.linspace(-1, 1, 30), np.random.default_rng(0).normal(size=(2000, 30))

    def fit(y, f_scale):
        return least_squares(
            lambda p: jnp.polyval(p, t) - y, np.zeros(3), loss=loss, f_scale=f_scale
        )

    many = jax.jit(jax.vmap(fit, (0, None)))
    for f_scale in [0.5, 1.0, 1.5, 2.5]:
        fits = many(data, f_scale)
        assert np.mean(abs(fits.x) > 1.96 * fits.stderr) < 0.08
        given = np.isfinite(fits.stderr).mean()
        assert given > 0.99 if f_scale > 2 else given < 0.3 or f_scale > 1
