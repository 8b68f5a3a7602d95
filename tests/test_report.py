"""Derived errors, and what `summary` prints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from optax_expgd import Uncertainty, least_squares, minimize, propagate, uncertainty
from optax_expgd._solver.solution import summary

slow = pytest.mark.slow
T = np.linspace(0, 4, 21)
Y = 1 + 2 * T + 0.3 * np.random.default_rng(0).normal(size=21)
BEST, COVARIANCE = np.polyfit(T, Y, 1, cov=True)


def line(p, t, y, known):
    return known * (p["slope"] * t + p["offset"] - y)


def fit_line(t=T, y=Y, known=T**0, **options):
    return least_squares(line, {"slope": 1, "offset": 1}, (t, y, 1.0 * known), **options)


def band(grid, covariance=COVARIANCE):
    rows = np.c_[grid, grid**0]
    return np.sqrt(np.sum(rows @ covariance * rows, 1))


def test_any_pytree_has_its_errors():
    def derived(p):
        phase = p["slope"] + 1j * p["offset"]
        curve = p["slope"] * T + p["offset"]
        return {"band": curve, "more": [-p["offset"] / p["slope"], phase, 3, 0.5, "label"]}

    fit = fit_line()
    value, error = propagate(derived, fit)
    np.testing.assert_array_equal(value["band"], derived(fit.x)["band"])
    np.testing.assert_allclose(error["band"], band(T), rtol=1e-4)
    slope = np.array([BEST[1] / BEST[0] ** 2, -1 / BEST[0]])
    expected = [(slope @ COVARIANCE @ slope) ** 0.5, np.diagonal(COVARIANCE) ** 0.5 @ [1, 1j], 0, 0]
    np.testing.assert_allclose(error["more"][:4], expected, rtol=1e-4)
    assert error["more"][4] == "label"


@slow
def test_constants_count_as_such_and_undetermined_variables_spoil_only_their_own():
    def fun(p):
        return p["fixed"] * T * p["slope"] + p["a"] + p["b"] + p["held"] * T**2 - Y + 0.01 * T**2

    start = dict.fromkeys(["fixed", "slope", "a", "b", "held"], 1)
    fit = least_squares(fun, start, bounds={"fixed": (2, 2), "held": (0.5, None)})
    _, covariance = np.polyfit(T, Y - 0.51 * T**2, 1, cov=True)

    def derived(p):
        return p["fixed"] * p["slope"] + jnp.sqrt(p["held"] - 0.5), p["a"] * p["slope"], p["held"]

    expected = [covariance[0, 0] ** 0.5, np.nan, 0]
    np.testing.assert_allclose(propagate(derived, fit)[1], expected, rtol=1e-3)
    assert "21 points, 19 degrees of freedom" in fit.summary()


@slow
def test_lanes_likelihoods_and_derivatives():
    def doubled(y):
        def fun(p):
            return jnp.sum(line(p, T, y, 1) ** 2) / 2

        found = uncertainty(fun, minimize(fun, {"slope": 1, "offset": 1}))
        return propagate(lambda p: 2 * p["slope"] + p["offset"], found)

    values, errors = jax.jit(jax.vmap(doubled))(np.stack([Y, Y * np.nan]))
    expected = band(np.array([2.0]), np.polyfit(T, Y, 1, cov="unscaled")[1])[0]
    np.testing.assert_allclose(errors, [expected, np.nan], rtol=1e-4)
    assert values[0] == pytest.approx(BEST @ [2, 1], 1e-5)
    assert jax.grad(lambda shift: doubled(Y + shift)[0])(0.0) == pytest.approx(1, 1e-4)


def known_errors(x, stderr, correlation=0.0):
    stderr = np.array(stderr)
    covariance = np.outer(stderr, stderr) * [[1, correlation], [correlation, 1]]
    return Uncertainty(*map(jnp.float32, (stderr, covariance, np.array(x))), jnp.zeros(2, int))


def test_a_derivative_that_jax_gives_as_nan():
    t = np.array([0.0, 1.0, 2.0])
    _, error = propagate(lambda p: (t / p[0]) ** p[1], known_errors([2, 0.5], [0.1, 0.2]))
    slopes = np.array([-0.25 * 0.1, np.log(0.5) * 0.2]) * 0.5**0.5
    np.testing.assert_allclose(error, [0, np.linalg.norm(slopes), 0.025], rtol=1e-4)


def test_a_covariance_without_the_digits_gives_nan_and_the_cure():
    def derived(p):
        return jnp.stack([p[0], p[0] + p[1]])

    for stderr, correlation in [([1, 1], -1 + 1e-9), ([1e-25, 1e-25], -0.5)]:
        with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
            _, error = propagate(derived, known_errors(stderr, stderr, correlation))
        np.testing.assert_allclose(error, [stderr[0], np.nan], rtol=1e-5)


def test_what_propagate_refuses():
    found = known_errors([1, 1], [1, 1])
    for fit, error, match in [
        (found.x, TypeError, "`fit` must be"),
        (found._replace(covariance=None), ValueError, "no covariance"),
        (jax.tree.map(lambda leaf: leaf[None], found), ValueError, "vmap"),
    ]:
        with pytest.raises(error, match=match):
            propagate(jnp.sum, fit)
    with pytest.raises(TypeError, match="`fun`"):
        propagate(found, jnp.sum)


@pytest.mark.parametrize(
    ("value", "error", "expected"),
    [
        (6562.80134, 0.0001, "6562.80134 0.00010"),
        (212.68, 6.947, "212.7 6.9"),
        (0.51649, 0.0996, "0.52 0.10"),
        (-0.001, 2, "0.0 2.0"),
        (123456, 2345, "123500 2300"),
        (5.000003e9, 45, "5.000003000e+09 45"),
        (1.2346e-20, 7.1e-22, "1.235e-20 7.1e-22"),
        (np.float32(0.1), 0, "0.1 0"),
        (6562.8013, np.nan, "6562.8013 nan"),
        (np.inf, 1, "inf 1.0"),
    ],
)
def test_a_value_has_the_digits_of_its_error(value, error, expected):
    assert f"{summary.digits(value, error)} {summary.digits(error, error)}" == expected


def test_the_summary_counts_points_and_degrees_of_freedom():
    known = T < 3
    squares = np.polyfit(T[known], Y[known], 1, full=True)[1][0]
    expected = f"15 points, 13 degrees of freedom, reduced χ² {squares / 13:.4g}."
    assert expected in fit_line(known=known).summary()
    assert "21 points, 19 degrees" in fit_line(y=T).summary()  # These zeros are not missing.
    assert "2 points, 0 degrees" in fit_line(known=T < 0.3).summary()
    assert "\n21 points.\n" in fit_line(max_steps=0).summary()


@slow
def test_the_summary_shows_data_that_were_broadcast():
    assert "441 points" in fit_line(y=Y[:, None]).summary()


@slow
def test_the_summary_of_a_batch():
    ys = Y + np.r_[np.linspace(0, 100, 101), np.nan][:, None] * T
    fits = jax.vmap(lambda y: fit_line(y=y))(ys)
    text = fits.summary()
    assert "102 fits: 101 CONVERGED, 1 NONFINITE." in text
    assert text.splitlines()[-1].split()[:4] == ["slope", "52", "18", "86"]
    assert float(text.split()[-1]) == pytest.approx(COVARIANCE[0, 0] ** 0.5, 0.05)
    assert jax.tree.map(lambda leaf: leaf.reshape(2, 51, *leaf.shape[1:]), fits).summary() == text
    assert "No lane" in jax.tree.map(lambda leaf: leaf[-1:], fits).summary()
