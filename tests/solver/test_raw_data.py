"""On data as people have it, a success is right, and a refusal gives the cure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.polynomial import Polynomial

from benchmarks.harness import plain_grading, raw_grading
from benchmarks.problems import raw_problems
from benchmarks.problems.nist import REGRESSIONS
from benchmarks.problems.raw_problems import Case
from optax_expgd import Status, least_squares, minimize, uncertainty

pytestmark = pytest.mark.slow

YEARS = np.arange(1990.0, 2026)
# Longley (1967), in the public domain: employment, and six series that explain it.
LONGLEY = np.array(
    [
        [60323, 83, 234289, 2356, 1590, 107608, 1947],
        [61122, 88.5, 259426, 2325, 1456, 108632, 1948],
        [60171, 88.2, 258054, 3682, 1616, 109773, 1949],
        [61187, 89.5, 284599, 3351, 1650, 110929, 1950],
        [63221, 96.2, 328975, 2099, 3099, 112075, 1951],
        [63639, 98.1, 346999, 1932, 3594, 113270, 1952],
        [64989, 99, 365385, 1870, 3547, 115094, 1953],
        [63761, 100, 363112, 3578, 3350, 116219, 1954],
        [66019, 101.2, 397469, 2904, 3048, 117388, 1955],
        [67857, 104.6, 419180, 2822, 2857, 118734, 1956],
        [68169, 108.4, 442769, 2936, 2798, 120445, 1957],
        [66513, 110.8, 444546, 4681, 2637, 121950, 1958],
        [68655, 112.6, 482704, 3813, 2552, 123366, 1959],
        [69564, 114.2, 502601, 3931, 2514, 125368, 1960],
        [69331, 115.7, 518173, 4806, 2572, 127852, 1961],
        [70551, 116.9, 554894, 4007, 2827, 130081, 1962],
    ]
)


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def polynomial(p, t, y):
    return raw_problems.polynomial(p, t, jnp) - y


def by_polyfit(t, y, degree):
    """Fitted on [-1, 1], and then carried to the raw powers."""
    centred = np.polynomial.polyutils.mapdomain(t, (t.min(), t.max()), (-1, 1))
    x, covariance = np.polyfit(centred, y, degree, cov=True)
    bases = [Polynomial.basis(k, (t.min(), t.max())).convert().coef for k in range(degree, -1, -1)]
    matrix = np.transpose([np.pad(basis, (0, degree + 1 - len(basis))) for basis in bases])
    return Case(None, t, y, matrix @ x, np.diagonal(matrix @ covariance @ matrix.T) ** 0.5, None)


def by_scipy(residuals, start, units=1.0):
    """For a function of the variables, in units near 1, and of an array module."""
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    fit = scipy.optimize.least_squares(residuals, start, "3-point", args=(np,), **tight)
    variance = 2 * fit.cost / (len(fit.fun) - len(start))
    stderr = np.diagonal(variance * np.linalg.inv(fit.jac.T @ fit.jac)) ** 0.5
    return Case(None, None, None, fit.x * units, stderr * units, None)


def assert_right(fit, case):
    assert fit.success
    assert fit.nit < 100
    assert case.is_right(fit.x, fit.stderr)


def assert_refused(fit, name):
    assert fit.status == Status.STALLED
    assert fit.nit < 100
    assert np.isnan(jax.tree.leaves(fit.stderr)).all()
    assert "jax_enable_x64" in fit.message
    assert f"centre `{name}" in fit.message
    assert "centre this variable" in fit.summary()


def wide():
    return jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("t", "trend", "degree", "in_float32"),
    [
        (YEARS, [354, 1.4, 0.016], 2, True),
        (YEARS, [354, 1.4, 0.016], 3, False),
        (1.7e9 + np.arange(0, 600, 10), [20, 0.01], 1, False),
        (np.arange(0.0, 4096, 16), [3, 0.02, 1e-6, -1e-10], 5, True),
    ],
    ids=["quadratic in years", "cubic in years", "line in Unix time", "quintic in channels"],
)
def test_polynomials_in_raw_units(rtol, t, trend, degree, in_float32):
    def solve(t, y):
        return least_squares(polynomial, np.ones(degree + 1), (t, y))

    compiled = jax.jit(solve)
    for seed in range(20):
        y = Polynomial(trend)(t - t[0]) + 0.3 * noise(len(t), seed)
        assert_right(fit := solve(t, y), by_polyfit(t, y, degree))
        assert (fit.x.dtype == np.float32) == (in_float32 and not wide())
        if not (wide() or in_float32):
            assert_refused(compiled(t, y), "x[")


@pytest.mark.parametrize("points", [10**5, 10**6, 3 * 10**6, 10**7])
def test_the_rounding_of_long_sums_is_not_taken_for_curvature(points):
    for origin in [20, 30, 100]:
        t = np.float32(origin + np.linspace(0, 1, points))
        y = np.float32(1 + 2 * t + 100 * noise(points, 0))
        fit = least_squares(polynomial, np.zeros(2), (t, y))
        assert_right(fit, by_polyfit(np.float64(t), np.float64(y), 1))


def dip(u, xp):
    return xp.exp(-(u**2) / 2)


def resonance(u, xp):
    return 1 / (1 + u**2)


@pytest.mark.parametrize(
    ("shape", "centre", "width", "height", "sigma"),
    [(dip, 2459005, 0.8, -0.01, 1e-3), (resonance, 5e9 + 3e3, 1e4, 1, 0.01)],
)
def test_a_line_narrower_than_the_digits_of_its_centre(rtol, shape, centre, width, height, sigma):
    u = np.linspace(-6, 6, 400)
    y = height * shape(u, np) + sigma * noise(400)
    t, start = centre + width * u, {"a": 0.8 * height, "t0": centre, "w": 1.25 * width}

    def solve(t):
        return least_squares(lambda p: p["a"] * shape((t - p["t0"]) / p["w"], jnp) - y, start)

    if not wide():
        assert_refused(jax.jit(solve)(t), "t0")
    fit = solve(t)
    case = by_scipy(
        lambda p, xp: p[0] * shape((u - p[1]) / p[2], xp) - y, [height, 0, 1], [1, width, width]
    )
    x, stderr = (np.array(jax.tree.leaves(tree)) for tree in (fit.x, fit.stderr))
    assert_right(fit._replace(x=x - [0, centre, 0], stderr=stderr), case)


@pytest.mark.parametrize("flux", [1e-30, 1e-20, 1e30])
def test_the_units_of_residuals_and_variables_are_never_squared(flux):
    u = np.linspace(-5, 5, 60)
    y = 2 * dip(u, np) + 0.1 * noise(60)
    case = by_scipy(lambda p, xp: p[0] * dip((u - p[1]) / p[2], xp) - y, [2, 0, 1], flux)

    def line(p, t, y, sigma):
        return (p[0] * dip((t - p[1]) / p[2], jnp) - y) / sigma

    for sigma in [1.0, 0.1 * flux]:
        start, data = flux * np.array([1, 0.3, 1.5]), (flux * u, flux * y, sigma)
        assert_right(least_squares(line, start, data), case)


@pytest.mark.parametrize(
    ("model", "truth", "start"),
    [
        (lambda p, t, xp: p[0] * xp.exp(-((t / p[1]) ** p[2])), [3, 2, 0.7], [2, 1, 0.9]),
        (lambda p, t, xp: xp.sqrt(2 * p[0] * t) + p[1], [0.4, 1], [1, 0]),
        (lambda p, t, xp: p[0] / (1 + (p[1] / t) ** p[2]), [3, 2, 1.5], [2, 1, 1]),
    ],
    ids=["stretched exponential", "diffusion", "Hill"],
)
def test_a_derivative_that_is_nan_at_zero(rtol, model, truth, start):
    t = np.linspace(0, 8, 40)
    with np.errstate(divide="ignore"):
        y = model(truth, t, np) + 0.03 * noise(40)
        case = by_scipy(lambda p, xp: model(p, t, xp) - y, truth)
    fit = least_squares(lambda p: model(p, t, jnp) - y, start)
    assert fit.success
    np.testing.assert_allclose([fit.x, fit.stderr], [case.x, case.stderr], rtol=100 * rtol)


def test_a_corner_can_be_a_minimum(rtol):
    t = np.linspace(0, 10, 50)
    data = 1 + 0.8 * np.maximum(t - 4, 0) + 0.3 * noise((200, 50))

    def solve(y):
        return least_squares(lambda p: p[0] + p[1] * jnp.maximum(t - p[2], 0) - y, [0, 1, 5])

    def least(y, corner):
        return np.linalg.lstsq(np.c_[np.ones(50), np.maximum(t - corner, 0)], y)[1][0] / 2

    fits = jax.device_get(jax.jit(jax.vmap(solve))(data))
    assert fits.success.all()
    assert np.median(fits.nit) < 10
    assert fits.nit.max() < 1_000
    assert np.sum(abs(fits.x[:, 2:] - t).min(1) < 1e-3) > 5
    for y, corner, cost in zip(data, fits.x[:, 2], fits.cost, strict=True):
        # A quarter of an error is a sixteenth of the variance, on 47 degrees of freedom.
        lowest = min(least(y, corner + shift) for shift in [-1e-4, 0, 1e-4])
        assert cost <= lowest * (1 + 1 / 16 / 47)


def test_squared_variables_may_end_at_zero(rtol):
    matrices, targets = noise((30, 60, 12)), noise((30, 60), 1)
    expected = np.array(
        [scipy.optimize.nnls(*lane)[0] for lane in zip(matrices, targets, strict=True)]
    )
    assert np.mean(expected == 0) > 0.3
    solve = jax.vmap(lambda a, y: least_squares(lambda p: a @ p**2 - y, np.ones(12)))
    fits = jax.jit(solve)(matrices, targets)
    assert fits.success.all()
    np.testing.assert_allclose(fits.x**2, expected, atol=rtol)


def test_longley(rtol):
    y, matrix = LONGLEY[:, 0], np.c_[np.ones(16), LONGLEY[:, 1:]]
    root = np.linalg.pinv(matrix / matrix.max(0)) / matrix.max(0)[:, None]
    stderr = np.linalg.norm(root, axis=1) * np.linalg.norm(matrix @ (root @ y) - y) / 3
    fit = least_squares(lambda p: matrix @ p - y, np.ones(7))
    assert_right(fit, Case(None, None, None, root @ y, stderr, None))


@pytest.mark.parametrize("name", ["Bennett5", "Lanczos3", "MGH17"])
def test_a_curved_valley_is_no_minimum_in_float32(name):
    problem = REGRESSIONS[name]
    starts = problem.random_starts(20)[1::2]  # Around the nearer of NIST's two.
    fits = jax.device_get(jax.jit(jax.vmap(lambda x: least_squares(problem.residuals, x)))(starts))
    assert fits.success.sum() >= 5
    case = Case(None, None, None, problem.certified, problem.std, None)
    for x, stderr in zip(fits.x[fits.success], fits.stderr[fits.success], strict=True):
        twin, order = problem.matched(x)
        assert case.is_right(twin, stderr[order])


def test_a_poisson_regression_on_the_year(rtol):
    years = np.arange(2000.0, 2026)
    counts = np.random.default_rng(0).poisson(np.exp(3 + 0.04 * (years - 2000)))
    centred, x = np.c_[np.ones(26), years - 2000], np.array([3, 0.04])
    for _ in range(10):
        covariance = np.linalg.inv(centred.T * np.exp(centred @ x) @ centred)
        x += covariance @ centred.T @ (counts - np.exp(centred @ x))
    shift = np.array([[1, -2000], [0, 1]])
    case = Case(None, None, None, shift @ x, np.diagonal(shift @ covariance @ shift.T) ** 0.5, None)

    def fun(p):
        return jnp.sum(jnp.exp(p[0] + p[1] * years) - counts * (p[0] + p[1] * years))

    result = minimize(fun, np.zeros(2))
    assert result.success
    assert case.is_right(result.x, uncertainty(fun, result).stderr)


def test_minimize_names_the_variable_that_lacks_digits():
    def fun(p, t, y):
        return jnp.sum((p["offset"] + p["slope"] * t - y) ** 2)

    # The last place of the offset, 1/16, is above the noise.
    t, data = np.linspace(0, 1, 20), 1e6 + 0.03 * noise((20, 20))
    results = jax.vmap(lambda y: minimize(fun, {"offset": 1e6, "slope": 2}, (t, y)))(data + t)
    assert results.nit.max() < 100
    assert sum("`jax_enable_x64`, or centre `offset`" in text for text in results.message) >= 10


@pytest.mark.parametrize(("name", "size"), [("logistic", 100), ("Rayleigh quotient", 80)])
def test_plain_models_succeed_in_float32(name, size):
    assert set(plain_grading.verdicts(name, size, 30)) == {"right"}


def condition(family, case):
    """That of the Jacobian with equilibrated columns."""
    matrix = np.asarray(raw_grading.linearize(family, case.x, case.t, case.y)[1])
    return np.linalg.cond(matrix / abs(matrix).max(0))


@pytest.mark.parametrize("family", raw_problems.FAMILIES)
def test_random_fits_are_right_or_refused(rtol, family):
    cases = raw_grading.cases(family, 30)
    fits = raw_grading.solve(family, cases)
    verdicts = [raw_grading.verdict(family, *pair) for pair in zip(cases, fits, strict=True)]
    assert "wrong" not in verdicts
    assert verdicts.count("right") >= 5
    assert max(fit.nit for fit in fits) < 200
    # Within the last three digits, it is for rounding to decide which solver is right.
    for case, fit in zip(cases, fits, strict=True):
        if wide() and not fit.success and condition(family, case) < 1e13:
            with np.errstate(all="ignore"):
                assert not raw_grading.peer_is_right(family, case)


def test_a_step_that_is_tiny_beside_the_start_is_still_taken():
    """The answer is 1e-21 and less, at the end of a valley that float32 can hardly follow."""
    case = raw_grading.cases("degree 2", 125, seed=7)[94]
    starts = np.random.default_rng(0).uniform(0.5, 2, (300, 3))
    fits = raw_grading.solve("degree 2", [case._replace(start=start) for start in starts])
    verdicts = [raw_grading.verdict("degree 2", case, fit) for fit in fits]
    assert set(verdicts) <= {"right", "refused"}
    jax.config.update("jax_enable_x64", True)
    fit = least_squares(polynomial, starts[0], (case.t.copy(), case.y.copy()))
    assert_right(fit, case)


@pytest.mark.parametrize("family", raw_grading.LIKELIHOODS)
def test_the_errors_of_random_likelihoods_are_right_or_nan(rtol, family):
    cases = raw_grading.cases(family, 30)
    pairs = zip(cases, raw_grading.solve(family, cases), strict=True)
    verdicts = [raw_grading.verdict(family, *pair) for pair in pairs if pair[1].stderr.min() > 0]
    assert "wrong" not in verdicts
    assert verdicts.count("right") >= 5
