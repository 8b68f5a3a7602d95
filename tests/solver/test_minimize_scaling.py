"""With no settings, `minimize` is right on badly scaled fits, and success means a solution."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.problems import models
from benchmarks.problems.nist import REGRESSIONS
from optax_expgd import Status, auto_expgd, minimize
from tests.helpers import valley


def assert_solves(result, expected, rtol):
    assert result.success
    np.testing.assert_allclose(result.x, expected, rtol=rtol)


@pytest.mark.slow
@pytest.mark.parametrize("name", REGRESSIONS)
def test_nist(x64, name):
    fit = REGRESSIONS[name]
    for start in fit.starts:
        result = minimize(fit.loss, start)
        assert result.success
        np.testing.assert_allclose(fit.matched(result.x)[0], fit.certified, rtol=1e-6)
        np.testing.assert_allclose(result.fun, fit.rss, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Misra1a", "Rat42"])
def test_units_change_neither_the_verdict_nor_the_accuracy(rtol, name):
    fit = REGRESSIONS[name]

    @given(st.integers(-12, 12), st.integers(-6, 6), st.integers(0, 1), st.integers(0, 1))
    def holds(value_power, variable_power, variable, start):
        units = np.ones(len(fit.certified))
        units[variable] = 10.0**variable_power
        result = minimize(
            lambda b, factor: factor * fit.loss(b / units),
            fit.starts[start] * units,
            10.0**value_power,
        )
        assert_solves(result, fit.certified * units, rtol)

    holds()


@pytest.mark.slow
def test_a_tiny_function(rtol):
    def fun(x):
        return 1e-12 * jnp.sum((x - 3) ** 4 + (x - 3) ** 2)

    assert_solves(minimize(fun, [500, 500]), 3, rtol)
    assert_solves(minimize(fun, [500, 500], optimizer=auto_expgd()), 3, rtol**0.5)


def test_a_narrow_peak_far_from_zero(rtol):
    def model(p, u, xp):
        return p[0] * xp.exp(-(((u - p[1]) / p[2]) ** 2) / 2)

    u, truth = np.linspace(6560, 6570, 200, dtype=np.float32), np.array([4e4, 6564.6, 0.7])
    y = model(truth, u.astype(float), np) + 30 * np.random.default_rng(0).normal(size=200)
    expected = scipy.optimize.least_squares(
        lambda p: model(p, u.astype(float), np) - y, truth, jac="cs", xtol=1e-15, ftol=1e-15
    ).x
    result = minimize(lambda p: jnp.sum((model(p, u, jnp) - y) ** 2), [2e4, 6565, 1])
    assert_solves(result, expected, rtol)


@pytest.mark.slow
def test_logistic_regression_on_raw_features(rtol):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(2_000, 4)) * [1, 10, 50, 0.1]
    labels = 1.0 * (rng.random(2_000) < scipy.special.expit(features @ [1, 0.1, -0.02, 5]))
    w = np.zeros(4)
    for _ in range(20):
        p = scipy.special.expit(features @ w)
        w -= np.linalg.solve(features.T * (p * (1 - p)) @ features, features.T @ (p - labels))
    result = minimize(
        lambda w: optax.sigmoid_binary_cross_entropy(features @ w, labels).mean(), np.zeros(4)
    )
    assert_solves(result, w, rtol)
    assert result.nit < 100


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 100])
def test_starts_whose_size_misleads(rtol, size):
    rng = np.random.default_rng(0)
    starts = [np.full(size, 1e-12), np.full(size, 1e7), 1e-3 * rng.normal(size=size)]
    starts += [np.resize(start, size) for start in ([1e-12, 1, 1e7], [1e-30, 0, 1])]

    def fun(x):
        return 5 + jnp.sum((x - 2) ** 2) + jnp.sum(jnp.diff(x) ** 2)

    for start in starts:
        assert_solves(minimize(fun, start), 2, rtol)


@pytest.mark.slow
def test_a_random_start_costs_about_as_much_as_zeros():
    fit = models.logistic()
    zeros, random = (
        minimize(fit.loss, start, fit.args, tol=1e-4) for start in (np.zeros(31), fit.starts(1)[0])
    )
    assert random.success
    assert random.nit < 1.5 * zeros.nit


@pytest.mark.slow
@pytest.mark.parametrize("size", [150, 1_000])
def test_the_learned_units_do_not_drift_on_a_chain(rtol, size):
    values = []

    def recorded(x):
        values.append(scipy.optimize.rosen(x))
        return values[-1], scipy.optimize.rosen_der(x)

    scipy.optimize.minimize(recorded, np.zeros(size), jac=True, method="L-BFGS-B")
    needed = np.flatnonzero(np.array(values) < 1e-6)[0]
    assert minimize(valley, np.zeros(size), max_steps=int(1.15 * needed)).fun < 1e-6


@pytest.mark.slow
def test_many_variables_still_learn_their_units(rtol):
    units = 10 ** np.random.default_rng(0).uniform(-2, 2, 200)
    features = np.random.default_rng(1).normal(size=(800, 200))
    result = minimize(lambda x: jnp.mean((features @ (x / units - 1)) ** 2), np.zeros(200))
    assert_solves(result, units, rtol)
    assert result.nit < 450  # Without the faster update it takes 600, and L-BFGS-B over 30,000.


def test_an_offset_that_hides_every_change_of_the_value():
    assert_solves(minimize(lambda x: 1e8 + valley(x), [-1.2, 1]), 1, 1e-4)


@pytest.mark.filterwarnings(r"ignore:.*`x\[1\]` never had an effect")  # True of the third.
def test_minima_that_are_not_regular_are_successes():
    data = np.array([1e3, -7e2, -3e2 + 0.1, -0.1], np.float32)
    funs = [
        lambda x: jnp.sum((x - 1) ** 4) + 1,
        lambda x: (x[0] * x[1] - 3) ** 2 + 1,
        lambda x: (x[0] - 3) ** 2 + 1,
        lambda x: jnp.sum(jax.nn.relu(x - 1) ** 2),
        lambda x: jnp.sum((x[:, None] - data) ** 2) / 3.16e6,
    ]
    for index, least in enumerate([1, 1, 1, 0, np.sum(data**2.0) * 2 / 3.16e6]):
        result = minimize(lambda x, i: jax.lax.switch(i, funs, x), [5, 2], index)
        assert result.success
        np.testing.assert_allclose(result.fun, least, rtol=1e-6)


def test_a_plateau_is_left_or_reported():
    fit = REGRESSIONS["BoxBOD"]
    for rate in [10, 30, 80]:  # exp(-rate·x) is all but lost beside 1.
        assert_solves(minimize(fit.loss, [100, rate]), fit.certified, 1e-4)
    # The peak leaves the data for good, and its gradient underflows.
    lost = minimize(lambda x: 1 + jnp.exp(-(x[0] ** 2)) * 1e3 + (x[1] - 1e3) ** 2, [1, 0])
    assert lost.status == Status.STALLED


@pytest.mark.slow
def test_a_stall_is_noticed_in_tens_of_steps(rtol):
    def fun(x):
        return jnp.sum(jnp.exp(x) - jnp.linspace(1.1, 3.3, 20) * x)

    solved, stalled = (minimize(fun, np.zeros(20), tol=tol) for tol in (None, 1e-30))
    assert (solved.status, stalled.status) == (Status.CONVERGED, Status.STALLED)
    assert stalled.nit - solved.nit < 60
    np.testing.assert_allclose(stalled.x, np.log(np.linspace(1.1, 3.3, 20)), rtol=rtol)
