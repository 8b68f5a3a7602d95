"""Profile intervals, against MINOS, lmfit and closed forms."""

import pickle

import chex
import iminuit
import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.stats
from jax.sharding import PartitionSpec

from optax_expgd import least_squares, minimize, profile_intervals, uncertainty
from optax_expgd._inference import threshold

slow = pytest.mark.slow
T = np.linspace(0, 6, 25)
Y = 3 * np.exp(-0.8 * T) + 0.5 + 0.25 * np.random.default_rng(0).normal(size=25)
COUNTS = np.random.default_rng(1).poisson(12 * np.exp(-0.8 * T) + 1).astype(float)
START = {"floor": 1.0, "height": 3.0, "rate": 1.0}
Z = scipy.stats.norm.isf((1 - 0.6827) / 2)


def model(p, t, xp=jnp):
    return p["height"] * xp.exp(-p["rate"] * t) + p["floor"]


def residuals(p, t, y):
    return model(p, t) - y


def poisson(p, t, counts, xp=jnp):
    return xp.sum(model(p, t, xp) - counts * xp.log(model(p, t, xp)))


def arms(found):
    return np.array([[found.lower[k] - found.x[k], found.upper[k] - found.x[k]] for k in START])


def test_a_count_has_the_ends_of_its_closed_form():
    found = profile_intervals(lambda mean: mean - 3 * jnp.log(mean), 3.0)
    rise = 1 + Z**2 / 6
    ends = [-3 * scipy.special.lambertw(-np.exp(-rise), k).real for k in (0, -1)]
    np.testing.assert_allclose([found.lower, found.upper], ends, rtol=1e-4)
    assert found.summary().splitlines()[1].split() == ["x", "3.0", "1.6", "5.1"]
    chex.assert_trees_all_equal(found, pickle.loads(pickle.dumps(found)))


@slow
@pytest.mark.parametrize("confidence", [0.6827, 0.95])
def test_a_likelihood_agrees_with_minos(rtol, confidence):
    minuit = iminuit.Minuit(
        lambda p: poisson(dict(zip(START, p, strict=True)), T, COUNTS, np), [1, 12, 1], name=START
    )
    minuit.errordef, minuit.tol = 0.5, 1e-5
    minuit.migrad().minos(cl=confidence)
    result = minimize(poisson, START, (T, COUNTS))
    found = profile_intervals(poisson, result, (T, COUNTS), confidence=confidence)
    expected = [[minuit.merrors[name].lower, minuit.merrors[name].upper] for name in START]
    np.testing.assert_allclose(arms(found), expected, rtol=5e-3)


@slow
@pytest.mark.parametrize("confidence", [0.6827, 0.95])
def test_residuals_agree_with_lmfit(rtol, confidence):
    minimizer = lmfit.Minimizer(lambda p: model(p, T, np) - Y, lmfit.create_params(**START))
    ends = lmfit.conf_interval(minimizer, result := minimizer.leastsq(), sigmas=[confidence])
    expected = [[ends[k][i][1] - result.params[k].value for i in (0, 2)] for k in START]
    fit = least_squares(residuals, START, (T, Y))
    found = profile_intervals(residuals, fit, (T, Y), confidence=confidence)
    np.testing.assert_allclose(arms(found), expected, rtol=1e-3)


def line(p, t, y, known):
    return known * (p[0] + p[1] * t - y)


@slow
@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (2000, 1), (0, 1e-22), (0, 1e15)])
def test_a_line_has_the_intervals_of_student_and_of_gauss(origin, unit):
    t, known = 5 * T + origin, np.arange(25) % 5 > 0
    best, covariance = np.polyfit(t[known], Y[known], 1, cov="unscaled")
    best, errors = best[::-1] * unit, np.diagonal(covariance)[::-1] ** 0.5 * unit
    noise = np.std(best[0] + best[1] * t[known] - Y[known] * unit, ddof=2) / unit
    student = scipy.stats.t.isf((1 - 0.6827) / 2, 18) * noise
    for absolute_sigma, factor in [(False, student), (True, Z)]:
        args = t, Y * unit, known / unit
        found = profile_intervals(line, best, args, absolute_sigma=absolute_sigma)
        np.testing.assert_allclose(found.upper - best, factor * errors, rtol=2e-3)
        np.testing.assert_allclose(best - found.lower, factor * errors, rtol=2e-3)


@pytest.mark.parametrize("tail", [0.9, 0.3173, 0.05, 1e-3])
def test_the_threshold_of_the_f_test(tail):
    freedom = np.array([1, 2, 3, 10, 40, 41, 1000, 10**6, 10**8])
    found = jax.vmap(threshold.fisher, (None, 0))(jnp.float32(tail), freedom)
    np.testing.assert_allclose(found, scipy.stats.f.isf(tail, 1, freedom), rtol=1e-3)


def counting(p, on, off):
    """A signal over a background, which a second count measures."""
    means = jnp.stack([p["signal"] + p["background"], p["background"]])
    return jnp.sum(means - jnp.stack([on, off]) * jnp.log(means))


@slow
def test_bounds_cut_off_an_end_and_give_an_upper_limit():
    start, bounds = {"signal": 1, "background": 5}, {"signal": (0, None), "background": (0, None)}

    def intervals(on):
        result = minimize(counting, start, (on, 9.0), bounds=bounds)
        return profile_intervals(counting, result, (on, 9.0), bounds=bounds)

    def profile(signal, on):
        def value(b):
            return signal + 2 * b - on * np.log(signal + b) - 9 * np.log(b)

        return scipy.optimize.minimize_scalar(value, bounds=(0.1, 50), method="bounded").fun

    ons = np.array([4.0, 9.0, 11.0])
    found = jax.jit(jax.vmap(intervals))(ons)
    assert found.lower["signal"].tolist() == [0, 0, 0]
    for on, upper in zip(ons, found.upper["signal"].tolist(), strict=True):
        assert profile(upper, on) - profile(max(on - 9, 0), on) == pytest.approx(Z**2 / 2, 2e-3)
    assert "lower: cut off by a bound" in jax.tree.map(lambda a: a[0], found).summary()
    assert "9 found, 3 cut off by a bound" in found.summary()


@slow
def test_a_fixed_variable_has_no_width_and_uses_no_degree_of_freedom():
    bounds = np.array([0.5, -np.inf]), np.array([0.5, np.inf])
    slope = T @ (Y - 0.5) / (T @ T)
    found = profile_intervals(line, [0.5, slope], (T, Y, np.ones(25)), bounds=bounds)
    error = np.linalg.norm(0.5 + slope * T - Y) / np.sqrt(24 * T @ T)
    arm = scipy.stats.t.isf((1 - 0.6827) / 2, 24) * error
    expected = [[0.5, slope - arm], [0.5, slope + arm]]
    np.testing.assert_allclose([found.lower, found.upper], expected, atol=1e-3 * arm)


@slow
def test_an_end_that_is_never_reached_is_infinite(rtol):
    def saturating(p):
        return (0.8 - 1 / p[0]) ** 2 / 2 + (p[1] - p[0] ** -2) ** 2 + 0 * p[2]

    found = profile_intervals(saturating, [1.25, 0.64, 1])
    np.testing.assert_allclose(found.lower[::2], [1 / (0.8 + Z), -np.inf], rtol=1e-3)
    assert found.upper[::2].tolist() == [np.inf, np.inf]
    assert "upper: never reached" in found.summary()

    def redundant(p):
        return p[0] + p[1] + p[2] * T - Y

    found = profile_intervals(redundant, least_squares(redundant, [1, 2, 3]))
    assert found.lower[:2].tolist() == [-np.inf] * 2
    assert found.upper[:2].tolist() == [np.inf] * 2
    (slope, _), covariance = np.polyfit(T, Y, 1, cov=True)
    arm = scipy.stats.t.isf((1 - 0.6827) / 2, 23) * covariance[0, 0] ** 0.5
    assert found.upper[2] - slope == pytest.approx(arm, 1e-3)


def wells(p, wall, depth):
    """A parabola, which is NaN left of a wall and has a second well on the right."""
    well = depth * jnp.exp(-(((p[0] - 0.9) / 0.2) ** 2))
    return p[0] ** 2 / 2 - well + 0 * jnp.sqrt(p[0] - wall) + (p[1] - p[0]) ** 2


@slow
def test_failures_are_nan_and_say_why():
    found = profile_intervals(wells, [0, 0], (-0.5, 0.0))
    np.testing.assert_allclose([found.lower[0], found.upper[0]], [np.nan, Z], rtol=1e-3)
    assert "lower: the solves failed" in found.summary()
    # A wall beyond the end is no trouble.
    assert profile_intervals(wells, [0, 0], (-1.01, 0.0)).lower[0] == pytest.approx(-Z, 1e-3)

    cut_short = minimize(wells, [0.1, 0], (-9.0, 0.0), max_steps=0)
    for x, depth, note in [
        ([0, 0], 2, "lower min"),
        ([2, 2], 0, "lower"),
        (cut_short, 0, "failed"),
    ]:
        found = profile_intervals(wells, x, (-9.0, float(depth)))
        assert np.isnan([found.lower, found.upper]).all()
        assert note in found.summary()


@slow
def test_no_noise_or_no_digits_give_no_interval():
    for y, known, note in [(1 + 2 * T, T < 9, "rounding"), (Y, T < 0.3, "degrees of freedom")]:
        args = T, y, 1.0 * known
        found = profile_intervals(line, least_squares(line, [0, 0], args), args)
        assert np.isnan([found.lower, found.upper]).all()
        assert note in found.summary()
    assert profile_intervals(lambda x: 1e7 + x**2, 0.0).upper == pytest.approx(0.5**0.5, 1e-3)
    assert "rounding" in profile_intervals(lambda x: 1e16 + x**2, 0.0).summary()


@slow
def test_many_variables_and_one_solver():
    def bowl(x, matrix):
        return x @ matrix @ x / 2

    def loops(size):
        lowered = jax.jit(lambda m: profile_intervals(bowl, jnp.zeros(size), (m,))).lower(
            np.eye(size)
        )
        return lowered.as_text().count("stablehlo.while")

    assert loops(3) == loops(9)
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(200, 70)) * rng.lognormal(size=70)
    found = profile_intervals(bowl, np.zeros(70), (columns.T @ columns,))
    errors = np.diagonal(np.linalg.inv(columns.T @ columns)) ** 0.5
    np.testing.assert_allclose([-found.lower, found.upper], [Z * errors] * 2, rtol=2e-3)


@slow
def test_lanes_on_devices_with_complex_variables_and_aux():
    def fun(p, centre):
        return (p["z"] - centre) * jnp.ones(4), p["name"] == "probe"

    def upper(centre):
        x = {"z": centre, "name": "probe"}
        return profile_intervals(fun, x, (centre,), absolute_sigma=True, has_aux=True).upper["z"]

    centres, rows = jnp.arange(4) * (1 + 2j), PartitionSpec("rows")
    mesh = jax.sharding.Mesh(jax.devices()[:2], "rows")
    found = jax.jit(jax.shard_map(jax.vmap(upper), mesh=mesh, in_specs=rows, out_specs=rows))(
        centres
    )
    np.testing.assert_allclose(found, centres + Z / 2 * (1 + 1j), rtol=1e-4)


@pytest.mark.parametrize("confidence", [0, 1, 95, np.nan])
def test_a_confidence_is_a_probability(confidence):
    with pytest.raises(ValueError, match="`confidence`"):
        profile_intervals(jnp.square, 0.0, confidence=confidence)


@slow
def test_the_intervals_follow_how_the_fit_was_made():
    def fun(p, y):
        return p - y  # Its scatter is a fifth of the noise that `absolute_sigma` states.

    y = 0.2 * np.random.default_rng(0).normal(size=25)
    known, estimated = Z / 5, scipy.stats.t.isf((1 - 0.6827) / 2, 24) * scipy.stats.sem(y)
    for absolute_sigma, arm in [(True, known), (False, estimated)]:
        fit = least_squares(fun, 1, y, absolute_sigma=absolute_sigma)
        for run in [profile_intervals, jax.jit(profile_intervals, static_argnums=0)]:
            assert run(fun, fit, y).upper - y.mean() == pytest.approx(arm, 1e-3)
        told = profile_intervals(fun, fit, y, absolute_sigma=not absolute_sigma)
        assert told.upper - y.mean() == pytest.approx(known + estimated - arm, 1e-3)
        assert "25 points, 24 degrees" in fit.summary()

    robust = least_squares(fun, 1, y, loss="huber", f_scale=0.3)
    with pytest.raises(ValueError, match="`x` was fitted with a robust loss"):
        profile_intervals(fun, robust, y)
    traced = jax.jit(lambda fit: profile_intervals(fun, fit, y))(robust)
    assert np.isnan([traced.lower, traced.upper]).all()
    assert "robust loss" in traced.summary()
    own = profile_intervals(lambda p: jnp.sum(optax.huber_loss(p - y, delta=0.3)), robust)
    assert own.lower < robust.x < own.upper


@slow
def test_a_variable_whose_estimate_is_zero_has_an_interval(rtol):
    t = T - T.mean()
    data = 2 * t + np.random.default_rng(0).normal(size=(200, 25))
    data -= data.mean(1, keepdims=True)

    def line(p, y):
        return p[0] + p[1] * t - y

    fits = jax.vmap(least_squares, (None, 0, 0))(line, np.ones((200, 2)), data)
    success = jax.vmap(least_squares, (None, 0, 0))(line, fits.x, data).success
    found = jax.vmap(profile_intervals, (None, 0, 0))(line, fits, data)
    errors = [scipy.stats.linregress(t, y).intercept_stderr for y in data]
    arm = scipy.stats.t.isf((1 - 0.6827) / 2, 23) * np.array(errors)
    assert success.all()
    np.testing.assert_allclose([found.lower[:, 0], found.upper[:, 0]], [-arm, arm], rtol=1e-3)


def pulls(p, matrix, level):
    return level + jnp.sum((matrix @ p) ** 2) / 2


@pytest.mark.parametrize("level", [0.0, 5.0])
def test_a_pull_that_ends_at_about_zero(form, level):
    one = np.eye(1), level
    found = profile_intervals(pulls, minimize(pulls, [0.7], one), one)
    np.testing.assert_allclose([found.lower, found.upper], [[-Z], [Z]], rtol=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_variables_at_about_zero_are_still_fitted_again(rtol, seed):
    rng = np.random.default_rng(seed)
    matrix = (np.eye(3) + 0.7 * rng.normal(size=(3, 3))) * 10 ** rng.uniform(-4, 4, 3)
    arm = Z * np.linalg.norm(np.linalg.inv(matrix), axis=1)
    x = arm * 10 ** rng.uniform(-36, -5, 3)
    for found in [
        profile_intervals(pulls, x, (matrix, 0.0)),
        profile_intervals(lambda p, matrix: matrix @ p, x, (matrix,), absolute_sigma=True),
    ]:
        np.testing.assert_allclose([found.lower, found.upper], [-arm, arm], rtol=2e-3)


def test_a_likelihood_whose_terms_cancel_is_right_or_refused(form, rtol):
    def fun(mean, count):
        return -jax.scipy.stats.poisson.logpmf(count, mean)

    def rise(mean, count):
        return mean - count - count * np.log(mean / count) - Z**2 / 2

    given = []
    for count in np.append(np.geomspace(10, 1e8, 15).round(), 4e5):
        found = profile_intervals(fun, count, (count,))
        if "its terms cancel" in found.summary():
            assert np.isnan([found.lower, found.upper]).all()
            continue
        given.append(count)
        ends = [scipy.optimize.brentq(rise, count, far, (count,)) for far in (1, 3 * count)]
        arms = np.array([found.lower, found.upper], float) - count
        np.testing.assert_allclose(arms, np.array(ends) - count, rtol=0.05)
    assert len(given) >= (16 if jax.config.jax_enable_x64 else 7)


def test_a_result_on_a_bound_asks_for_its_bounds(form):
    def gaps(x):
        return x + jnp.array([1.0, 2, 3])

    def squares(x):
        return jnp.sum(gaps(x) ** 2)

    result, fit = minimize(squares, 1.0, bounds=(0, None)), least_squares(gaps, 1.0, bounds=(0, 9))
    for found in [
        profile_intervals(squares, result),
        profile_intervals(gaps, fit),
        uncertainty(squares, result),
        uncertainty(squares, fit),
    ]:
        assert "pass the `bounds` again" in found.summary()
    for found in profile_intervals(squares, 0.0), uncertainty(squares, 0.0):
        assert "minimum" in found.summary()
        assert "bounds" not in found.summary()
