"""The errors of quantities that are derived from a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from optax_expgd import Uncertainty, least_squares, minimize, propagate, uncertainty
from tests.straight_line import BEST, COVARIANCE, T, Y, fit_line, line

slow = pytest.mark.slow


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
