"""Without x64, a plain call that needs float64 gets it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from benchmarks.harness import raw_grading
from optax_expgd import (
    least_squares,
    minimize,
    multistart,
    profile_intervals,
    propagate,
    uncertainty,
)

pytestmark = pytest.mark.usefixtures("no_warnings")

STEPS, NOISE = np.arange(50), 0.1
Y = 2 + 0.06 * STEPS + NOISE * np.random.default_rng(0).normal(size=50)
TIMES = {
    "Unix time": 1.7e9 + 12.3 * STEPS,
    "Julian dates": 2_460_000.5 + 0.37 * STEPS,
    "milliseconds": 1_700_000_000_000 + 100_000 * STEPS,
}


@pytest.fixture(params=TIMES)
def t(request):
    return TIMES[request.param].copy()


def line(p, t, y):
    return p[0] + p[1] * t - y


def likelihood(p, t, y):
    return jnp.sum((line(p, t, y) / NOISE) ** 2) / 2


def reference(t):
    """The values, and their errors for the known noise."""
    fit = scipy.stats.linregress(t - t[0], Y)
    slope_error = NOISE / np.std(t) / np.sqrt(len(t))
    errors = np.hypot(slope_error * np.mean(t), NOISE / np.sqrt(len(t))), slope_error
    return np.array([fit.intercept - fit.slope * t[0], fit.slope]), np.array(errors)


@pytest.mark.parametrize("closed_over", [False, True])
def test_a_line_through_raw_times(t, closed_over):
    x, errors = reference(t)
    for solver, fun in [(least_squares, line), (minimize, likelihood)]:
        given = (lambda p, fun=fun: fun(p, t, Y), ()) if closed_over else (fun, (t, Y))
        found = solver(given[0], [0, 0], given[1])
        assert found.success
        assert "made in float64" in found.message
        assert isinstance(found.x, np.ndarray)
        assert np.all(abs(found.x - x) < 0.01 * errors)
        assert not jax.config.jax_enable_x64
        # No trace in float64 may outlive the call, or JAX would give its precision to these data.
        assert jax.jit(lambda p, fun=fun: fun(p, t, Y))(jnp.ones(2)).dtype == np.float32


def test_what_follows_from_such_a_result(t):
    (x, errors), args = reference(t), (t, Y)
    fit = least_squares(lambda p: line(p, t, Y) / NOISE, [0, 0], absolute_sigma=True)
    result = pickle.loads(pickle.dumps(minimize(likelihood, [0, 0], args)))
    np.testing.assert_allclose(fit.stderr, errors, rtol=1e-3)
    for point in [result, result.x]:
        np.testing.assert_allclose(uncertainty(likelihood, point, args).stderr, errors, rtol=1e-2)
    ends = profile_intervals(likelihood, result, args)
    np.testing.assert_allclose(ends.upper - x, errors, rtol=2e-2)
    value, error = propagate(lambda p: p[0] + p[1] * np.mean(t), fit)
    np.testing.assert_allclose([value, error], [Y.mean(), NOISE / np.sqrt(50)], rtol=3e-2)
    assert "48 degrees of freedom" in fit.summary()


def test_such_a_run_can_be_resumed():
    t = TIMES["Unix time"]
    for solver, fun in [(least_squares, line), (minimize, likelihood)]:
        short = solver(fun, [0, 0], (t, Y), max_steps=2)
        assert not short.success
        np.testing.assert_allclose(solver(fun, short, (t, Y)).x, reference(t)[0], rtol=1e-3)


@pytest.mark.slow
def test_multistart():
    t = TIMES["Unix time"]
    found = multistart(lambda x0: least_squares(line, x0, (t, Y)), [0, 0], (-1, 1), max_starts=32)
    np.testing.assert_allclose(found.best.x, reference(t)[0], rtol=1e-3)
    assert "made in float64" in found.summary()


def test_a_fit_that_float32_refuses_though_it_holds_the_data():
    years = jnp.arange(1990.0, 2026)
    trend = 354 + 1.4 * (years - 1990) + jnp.sin(years)
    fit = least_squares(lambda p: jnp.polyval(p, years) - trend, jnp.ones(4))
    expected = np.polyfit(np.float64(years) - 2000, np.float64(trend), 3)[0]
    assert fit.x[0] == pytest.approx(expected, 1e-3)


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_data_beyond_the_range_of_float32():
    fit = least_squares(line, [0, 0], (STEPS, 1e50 * Y))
    np.testing.assert_allclose(fit.x, 1e50 * np.polyfit(STEPS, Y, 1)[::-1], rtol=1e-5)


def test_a_slope_that_a_stiff_penalty_hides():
    result = minimize(lambda x: 1e9 * (x[0] - x[1]) ** 2 + (x[0] + x[1] - 6) ** 2 + 1, [1, 0])
    assert result.success
    np.testing.assert_allclose(result.x, 3, rtol=1e-3)


@pytest.mark.parametrize(
    ("family", "number"),
    [("cauchy", 17), ("poisson", 83), ("decay", 40)],
    ids=["huge variables", "a soft curvature", "data that are coarse beside the errors"],
)
def test_a_success_that_float32_has_spoiled(family, number):
    case = raw_grading.cases(family, number + 1, seed=1)[number]
    if family == "decay":  # In moderate units.
        unit = np.array([1e27, 1e27, 1])
        case = case._replace(
            start=case.start / unit, y=case.y / 1e27, x=case.x / unit, stderr=case.stderr / unit
        )
    (found,) = raw_grading.solve(family, [case], plain=True)
    assert raw_grading.verdict(family, case, found) == "right"


def test_a_first_answer_that_the_second_confirms_stands():
    for found in [
        least_squares(lambda p: (p[0] + p[1]) * STEPS + p[2] - Y, [1, 1, 1]),
        minimize(lambda p: (p[0] * p[1] - 3) ** 2 + 1, [1, 1]),
        minimize(lambda b: jax.nn.softplus(-b), 0),
    ]:
        assert isinstance(found.x, jax.Array)
        assert found.x.dtype == np.float32
        assert "made in float64" not in found.message


def test_an_ordinary_call_is_traced_in_float32_alone():
    seen = set()

    def fun(p):
        seen.add(p.dtype)
        return line(p, STEPS, Y)

    assert least_squares(fun, [0, 0]).success
    assert minimize(lambda p: jnp.sum(fun(p) ** 2), [0, 0]).success
    assert seen == {np.dtype(np.float32)}


def test_a_function_that_traces_only_in_float32_fails_or_is_refused():
    def scanned(p, t):
        return jax.lax.scan(lambda _, t: (p[0] + p[1] * t,) * 2, jnp.float32(0), t)[1] - Y

    assert not least_squares(scanned, [0, 0], np.float32(2**23 + STEPS)).success
    with pytest.raises(ValueError, match=r"`args\[0\]`.*origin"):
        least_squares(scanned, [0, 0], TIMES["Unix time"])


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_under_a_trace_spoiled_data_are_refused(transform):
    t, x0 = TIMES["Unix time"].copy(), np.zeros((2, 2) if transform is jax.vmap else 2)
    with pytest.raises(ValueError, match=r"`args\[0\]`.*origin"):
        transform(lambda x0: least_squares(line, x0, (t, Y)))(x0)
    with pytest.raises(ValueError, match=r"in `fun`.*origin"):
        transform(lambda x0: least_squares(lambda p: line(p, t, Y), x0))(x0)
