"""Standard errors are right, or NaN with a reason."""

import pickle

import chex
import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from flax import serialization

from optax_expgd import least_squares, minimize, uncertainty
from tests.helpers import compiled_only, without_second_derivative

pytestmark = pytest.mark.usefixtures("form")

T = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(size=30)
Y = 1 + 2 * T + 0.3 * T**2 + NOISE
POWERS = T[:, None] ** np.arange(3)


def parabola(p):
    return POWERS @ p - Y


def linear_covariance(matrix):
    return np.linalg.inv(matrix.T @ matrix)


@pytest.fixture(params=["least_squares", "uncertainty"])
def errors(request):
    """The errors by either way, for residuals with a standard deviation of 1."""

    def by_likelihood(residuals, x0, **bounds):
        def fun(p):
            return jnp.sum(residuals(p) ** 2) / 2

        return uncertainty(fun, minimize(fun, x0, **bounds), **bounds)

    if request.param == "uncertainty":
        return by_likelihood
    return lambda *args, **bounds: least_squares(*args, absolute_sigma=True, **bounds)


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_the_covariance_is_that_of_curve_fit(rtol, absolute_sigma):
    sigma = np.linspace(0.05, 0.2, 30)
    y = 3 * np.exp(-T) + sigma * NOISE

    def slopes(t, a, k):
        return np.c_[np.exp(-k * t), -a * t * np.exp(-k * t)]

    options = {"sigma": sigma, "absolute_sigma": absolute_sigma, "ftol": 1e-15, "xtol": 1e-15}
    _, expected = scipy.optimize.curve_fit(
        lambda t, a, k: a * np.exp(-k * t), T, y, jac=slopes, **options
    )
    fit = least_squares(
        lambda p: (p["a"] * jnp.exp(-p["k"] * T) - y) / sigma,
        {"k": 2, "a": 1},
        absolute_sigma=absolute_sigma,
    )
    np.testing.assert_allclose(fit.covariance, expected, rtol=100 * rtol)
    np.testing.assert_allclose(fit.stderr["k"], expected[1, 1] ** 0.5, rtol=100 * rtol)


@pytest.mark.slow
def test_units_a_value_of_zero_and_an_exact_fit_change_nothing(errors, rtol):
    units = np.array([1e-6, 1, 1e5])
    found = errors(lambda p: POWERS @ (p / units) - 2 * T, units)
    expected = linear_covariance(POWERS) * np.outer(units, units)
    np.testing.assert_allclose(found.covariance, expected, rtol=10 * rtol)


@pytest.mark.slow
def test_an_ill_conditioned_jacobian_is_not_squared():
    matrix = np.linspace(1, 2, 30)[:, None] ** np.arange(5)  # Its condition number is 2e4.
    fit = least_squares(lambda p: matrix @ (p - 1), np.zeros(5), absolute_sigma=True)
    np.testing.assert_allclose(fit.stderr, np.diagonal(linear_covariance(matrix)) ** 0.5, rtol=1e-2)


@pytest.mark.slow
def test_fixed_and_held_variables(errors, rtol):
    expected = np.diagonal(linear_covariance(POWERS[:, :2])) ** 0.5
    for upper, own, note in [(1, 0, "fixed"), (9, np.nan, "held by a bound")]:
        bounds = np.array([-99, -99, 1]), np.array([99, 99, upper])
        found = errors(parabola, np.ones(3), bounds=bounds)
        np.testing.assert_allclose(found.stderr, [*expected, own], rtol=rtol)
        np.testing.assert_array_equal(found.covariance[2], own)
        assert note in found.summary()


@pytest.mark.slow
def test_only_free_variables_and_real_points_count_for_the_noise(rtol):
    kept = np.arange(30) % 4 > 0
    _, (rss,), *_ = np.linalg.lstsq(POWERS[kept, :2], (Y - T**2)[kept])
    expected = linear_covariance(POWERS[kept, :2]) * rss / (kept.sum() - 2)
    bounds = np.array([-99, -99, 1]), np.array([99, 99, 1])
    fit = least_squares(lambda p: jnp.where(kept, parabola(p), 0), np.ones(3), bounds=bounds)
    np.testing.assert_allclose(fit.covariance[:2, :2], expected, rtol=10 * rtol)


@pytest.mark.slow
def test_undetermined_variables_leave_the_others_their_errors(errors, rtol):
    found = errors(lambda p: p[0] + p[1] * p[2] * T - Y, [1, 2, 3, 4])
    expected = linear_covariance(POWERS[:, :2])[0, 0] ** 0.5
    np.testing.assert_allclose(found.stderr, [expected, np.nan, np.nan, np.nan], rtol=10 * rtol)
    assert found.summary().count("not determined") == 3


@pytest.mark.slow
@compiled_only
@pytest.mark.parametrize(("others", "uneven"), [(1, 0), (1, 0.01), (40, 0)])
def test_two_offsets_are_redundant_however_they_round(rtol, others, uneven):
    rng = np.random.default_rng(0)
    columns, sigma = rng.normal(size=(100, others)), 0.3 * np.exp(uneven * rng.normal(size=100))
    ys, starts = 2 + rng.normal(size=(200, 100)), 3 * rng.normal(size=(200, others + 2))

    def fit(start, y):
        return least_squares(lambda p: (p[0] + 3 * p[1] + columns @ p[2:] - y) / sigma, start)

    fits = jax.vmap(fit)(starts, ys)
    assert fits.success.all()
    assert np.isnan(fits.stderr[:, :2]).all()
    matrix = np.column_stack([np.ones(100), columns]) / sigma[:, None]
    squares = np.linalg.lstsq(matrix, (ys / sigma).T)[1]
    variances = np.outer(squares / (99 - others), np.diagonal(linear_covariance(matrix))[1:])
    np.testing.assert_allclose(fits.stderr[:, 2:], variances**0.5, rtol=10 * rtol)


@pytest.mark.slow
def test_two_offsets_are_redundant_beside_an_active_bound():
    t = np.linspace(0, 4, 49)

    def residuals(p, y):
        return p[0] * jnp.exp(-p[1] * t) + p[2] + p[3] - y

    for y in 3 * np.exp(-2 * t) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=(100, 49)):
        fit = least_squares(residuals, np.ones(4), (y,), bounds=(-9, 2.5))
        assert "Rounding" not in fit.message
        offset = np.mean(y - 2.5 * np.exp(-float(fit.x[1]) * t))
        np.testing.assert_allclose([fit.x[0], fit.x[2:].sum()], [2.5, offset], rtol=1e-4)


@pytest.mark.slow
def test_the_rate_of_a_term_that_has_vanished_is_undetermined(x64):
    fit = least_squares(
        lambda p: p[0] + p[1] * jnp.exp(-p[2] * T) - 5, [1, 1, 1], absolute_sigma=True
    )
    assert fit.success
    assert np.isnan(fit.stderr[2])


@pytest.mark.slow
@compiled_only
def test_a_loose_solution_beside_a_curve_of_minima_has_no_huge_errors(x64):
    def fun(p):
        return (p[0] * p[1] - 3) ** 2 + 2 * (p[2] - 1) ** 2

    points = jnp.array([[1, 3 + 1e-5, 1], [1, 3 - 1e-5, 1]])
    found = jax.jit(jax.vmap(lambda x: uncertainty(fun, x)))(points)
    np.testing.assert_allclose(found.stderr, [[np.nan, np.nan, 0.5]] * 2)


@pytest.mark.slow
def test_no_degrees_of_freedom():
    def line(p):
        return p[0] + p[1] * jnp.arange(2) - jnp.array([1, 3])

    fit = least_squares(line, [0, 0])
    assert fit.success
    assert np.isnan(fit.stderr).all()
    assert "degrees of freedom" in fit.summary()
    np.testing.assert_allclose(
        least_squares(line, [0, 0], absolute_sigma=True).stderr, [1, 2**0.5], rtol=1e-5
    )


@pytest.mark.slow
def test_points_that_are_no_minimum():
    def fun(p):
        return jnp.cos(p[0]) + p[1] ** 2 / 2

    points = jnp.array([[np.pi, 0], [0, 0], [np.pi, 1], [np.nan, 0]])
    found = jax.vmap(lambda x: uncertainty(fun, x))(points)
    np.testing.assert_allclose(found.stderr, [[1, 1]] + [[np.nan] * 2] * 3, rtol=1e-5)
    assert "no minimum" in uncertainty(fun, points[1]).summary()
    assert "4 points: 3 without, 1 with errors" in found.summary()
    for bounds in [(4, None), (np.array([0, -1]), None)]:  # Outside; and on one that does not hold.
        assert np.isnan(uncertainty(fun, [np.pi, -1], bounds=bounds).stderr).all()
    failed = uncertainty(fun, minimize(fun, [np.pi, 1e-3], max_steps=0))
    assert np.isnan(failed.covariance).all()
    assert "failed" in failed.summary()


def test_a_normal_sample_has_its_closed_form(rtol):
    def fun(p, y):
        return jnp.sum(jnp.log(p["width"]) + ((y - p["mean"]) / p["width"]) ** 2 / 2), y

    result = minimize(fun, {"mean": 0, "width": 1}, Y, has_aux=True)
    found = uncertainty(fun, result, Y, has_aux=True)
    expected = Y.std() / np.sqrt([30, 60])
    np.testing.assert_allclose([found.stderr["mean"], found.stderr["width"]], expected, rtol=rtol)


def test_agrees_with_hesse(x64):
    counts = np.random.default_rng(0).poisson(5 + 40 * np.exp(-((T - 2) ** 2) / 0.5))

    def fun(p):
        mean = p[0] + p[1] * jnp.exp(-(((T - p[2]) / p[3]) ** 2) / 2)
        return jnp.sum(mean - counts * jnp.log(mean))

    minuit = iminuit.Minuit(jax.jit(fun), np.array([4, 30, 2, 0.6]))
    minuit.errordef, minuit.tol, minuit.strategy = minuit.LIKELIHOOD, 1e-6, 2
    minuit.migrad().hesse()
    found = uncertainty(fun, minimize(fun, [4, 30, 2, 0.6]))
    # HESSE takes differences.
    np.testing.assert_allclose(found.stderr, minuit.errors, rtol=1e-3)
    scale = np.outer(minuit.errors, minuit.errors)
    np.testing.assert_allclose(found.covariance / scale, minuit.covariance / scale, atol=2e-3)


@pytest.mark.slow
@compiled_only
def test_one_standard_error_covers_the_truth_in_68_percent(errors):
    truth = np.array([3, 0.7])
    data = truth[0] * np.exp(-truth[1] * T) + 0.05 * np.random.default_rng(0).normal(
        size=(10_000, 30)
    )
    found = jax.jit(
        jax.vmap(lambda y: errors(lambda p: (p[0] * jnp.exp(-p[1] * T) - y) / 0.05, [1, 1]))
    )(data)
    assert np.isfinite(found.stderr).all()
    # Three standard deviations of a share of 10,000.
    np.testing.assert_allclose(np.mean(abs(found.x - truth) <= found.stderr, 0), 0.6827, atol=0.014)


@pytest.mark.slow
@compiled_only
def test_unused_errors_cost_nothing(errors):
    def computes_errors(field):
        solve = jax.jit(lambda x0: getattr(errors(parabola, x0), field))
        return "standard_errors" in solve.lower(np.ones(3)).compile().as_text()

    assert computes_errors("stderr")
    assert not computes_errors("x")


def test_no_second_derivative_is_nan_with_a_warning():
    with pytest.warns(RuntimeWarning, match="no second derivative"):
        assert np.isnan(uncertainty(without_second_derivative, 2.0, 2.0).stderr)


def test_too_many_variables_for_a_hessian():
    with pytest.raises(ValueError, match="32,766 variables, but `x` has 50,000"):
        uncertainty(lambda x: x @ x, np.zeros(50_000))


def test_the_summary():
    fit = least_squares(
        lambda p: p["offset"] + p["slope"][0] * (T + 9) - Y, {"offset": 0, "slope": [0]}
    )
    (slope, offset), covariance = np.polyfit(T + 9, Y, 1, cov=True)
    words = fit.summary().split()
    rows = [words[words.index(name) + 1 :][:2] for name in ["slope[0]", "offset"]]
    expected = np.c_[[slope, offset], np.diagonal(covariance) ** 0.5]
    places = [1 - int(np.floor(np.log10(error))) for error in expected[:, 1]]
    assert rows == [[f"{v:.{n}f}" for v in row] for row, n in zip(expected, places, strict=True)]
    correlation = covariance[0, 1] / np.prod(expected[:, 1])
    assert f"offset, slope[0]: {correlation:+.3f}" in fit.summary()


def test_results_can_be_saved(errors):
    found = errors(parabola, np.ones(3))
    from_flax = serialization.from_bytes(found, serialization.to_bytes(found))
    chex.assert_trees_all_equal(found, pickle.loads(pickle.dumps(found)), from_flax)
    assert from_flax.summary() == found.summary()
