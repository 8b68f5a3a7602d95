"""Success means a minimum, and `message` says what happened."""

import operator
import types

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from benchmarks.harness.decrement import decrements
from benchmarks.problems.model_problems import local_level
from benchmarks.problems.nist import REGRESSIONS
from optax_expgd import Status, auto_expgd, expbfgs, least_squares, minimize
from tests import hard_fits
from tests.hard_fits import squares
from tests.helpers import compiled_only, descend

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("rtol", "form")]


@pytest.fixture(params=["minimize", "least_squares"])
def fit(request):
    """Either solver, as a function of residuals."""
    if request.param == "least_squares":
        return least_squares
    return lambda fun, *args, **options: minimize(squares(fun), *args, **options)


@pytest.fixture
def lanes(form):
    """The verdicts of a batch. Python runs only the first few lanes, one at a time."""
    fields = operator.attrgetter("x", "status", "success")

    def run(solve, *inputs, few=50):
        if form == "compiled":  # No other field is compiled.
            x, status, success = jax.jit(jax.vmap(lambda *lane: fields(solve(*lane))))(*inputs)
        else:
            runs = [fields(solve(*lane)) for lane in list(zip(*inputs, strict=True))[:few]]
            x, status, success = map(np.array, zip(*runs, strict=True))
        return types.SimpleNamespace(x=x, status=status, success=success)

    return run


def test_a_maximum_is_left(fit, rtol):
    for result, expected in [
        (fit(hard_fits.width, 0), 1.3),
        (fit(hard_fits.width, 0, bounds=(0, None)), 1.3),
        (fit(hard_fits.width_and_amplitude, [0, 1]), [1.3, 2]),
    ]:
        assert result.success
        np.testing.assert_allclose(abs(result.x), expected, rtol=rtol)


def test_saddles_at_zero_are_left(fit, rtol):
    result = fit(hard_fits.factors, np.zeros(7))
    assert result.success
    np.testing.assert_allclose(np.outer(result.x[:3], result.x[3:]), hard_fits.FACTORS, rtol=rtol)

    # This one has no curvature either, and its last variable is unused.
    result = fit(lambda p: jnp.array([p[0] * p[1] * p[2] - 2, p[3] - 1]), np.zeros(5))
    assert result.success
    np.testing.assert_allclose([np.prod(result.x[:3]), *result.x[3:]], [2, 1, 0], rtol=rtol)


def test_a_saddle_among_many_variables_is_left(rtol):
    matrix = np.outer(np.linspace(1, 2, 50), np.linspace(-3, -1, 40))
    result = minimize(lambda p: jnp.sum((jnp.outer(p[:50], p[50:]) - matrix) ** 2), np.zeros(90))
    assert result.success
    np.testing.assert_allclose(np.outer(result.x[:50], result.x[50:]), matrix, rtol=rtol)


def test_an_inflection_is_no_minimum(lanes):
    starts = np.array([[0, 1], [1, 1], [0.3, -2], [0, 0]])
    assert not lanes(lambda x0: minimize(lambda p: p[0] ** 3 + p[1] ** 2, x0), starts).success.any()


def test_a_symmetric_start_is_no_trap(fit, rtol):
    def decays(rates):
        t = np.linspace(0, 5, 30)
        return jnp.exp(-rates[:, None] * t).sum(0) - np.exp(-t / 2) - np.exp(-3 * t)

    result = fit(decays, [1, 1])
    assert result.success
    np.testing.assert_allclose(np.sort(result.x), [0.5, 3], rtol=rtol)

    def between(p):  # Half-way between two peaks, the centre has an effect but no gradient.
        u = np.linspace(-6, 6, 61)
        return p[0] * jnp.exp(-((u - p[1]) ** 2)) - np.exp(-((abs(u) - 2) ** 2))

    result = fit(between, [1, 0])
    assert result.success
    np.testing.assert_allclose(abs(result.x), [1, 2], rtol=1e-2)  # The far peak pulls a little.


def test_a_start_where_nothing_has_any_effect_stalls(fit):
    result = fit(hard_fits.far_peak, [1, 1, 1])
    assert result.status == Status.STALLED
    assert "No variable has any effect" in result.message
    np.testing.assert_array_equal(result.x, 1)


def test_a_descent_that_leads_into_a_saddle_leaves_it_again():
    for start in 3 * np.random.default_rng(0).normal(size=(150, 2)):
        fit = least_squares(lambda p: jnp.prod(p, keepdims=True) - 3, start)
        assert np.prod(fit.x) == pytest.approx(3, 1e-4)
        assert abs(fit.x).max() < 1e3  # From the saddle itself, a step would go anywhere.


def test_unused_variables_singular_hessians_and_exact_fits_succeed(lanes, fit, rtol):
    def residuals(p, floor):
        return jnp.array([p[0] * p[1] - 3, floor])

    starts = 3 * np.random.default_rng(0).normal(size=(40, 3))
    results = lanes(lambda *lane: fit(residuals, *lane), starts, np.resize([0.0, 1.0], 40))
    assert results.success.all()
    np.testing.assert_allclose(results.x[:, 0] * results.x[:, 1], 3, rtol=rtol)
    np.testing.assert_array_equal(results.x[:, 2], jnp.asarray(starts[:, 2]))
    assert abs(results.x).max() < 1e3


@pytest.mark.parametrize("schools", [8, 80])
def test_a_posterior_with_no_lower_bound_is_never_a_success(lanes, schools):
    starts = np.random.default_rng(0).normal(size=(40, 2 + schools))
    assert not lanes(lambda x0: minimize(hard_fits.schools, x0), starts, few=5).success.any()


@compiled_only  # It takes thousands of long runs.
def test_the_way_back_from_a_perturbation_excuses_no_slope(lanes):
    # In the neck of the funnel a perturbation can add 1e8. Many then run down to the overflow.
    starts = np.random.default_rng(0).normal(size=(2_000, 10))
    results = lanes(lambda x0: minimize(hard_fits.schools, x0), starts)
    overflowed = -2 * results.x[:, 1] > 0.9 * np.log(np.finfo(results.x.dtype).max)
    assert overflowed.any()
    assert not results.success[overflowed].any()


def test_a_bound_that_is_not_finite_is_approached_from_inside(rtol):
    def solve(scale):
        return minimize(lambda m: hard_fits.poisson(m / scale), np.full(5, 50), bounds=(0, None))

    result, eps = solve(1.0), jnp.finfo(jnp.result_type(float)).eps
    assert result.success
    assert 0 < result.x[1] <= eps
    np.testing.assert_allclose(result.x, hard_fits.COUNTS, rtol=rtol, atol=eps)
    slopes = jax.jacfwd(lambda scale: solve(scale).x)(1.0)
    np.testing.assert_allclose(slopes, hard_fits.COUNTS, rtol=10 * rtol)


def test_residuals_that_are_not_finite_on_a_bound(rtol):
    def residuals(p):
        return jnp.array([p[0] - 3, 2 - p[1] + 0 * jnp.log(1 - p[1]), p[2] - p[0]])

    result = least_squares(residuals, [9, 0.5, 9], bounds=(0, np.array([99, 1, 99])))
    assert result.success
    assert result.x[1] < 1
    np.testing.assert_allclose(result.x, [3, 1, 3], rtol=rtol)


def assert_ran_off(result):
    assert result.status == Status.STALLED
    assert result.nit <= 150
    assert abs(result.x).max() < 150
    assert "diverges" in result.message
    assert "NaN" not in result.message


def test_a_variable_that_runs_off_is_named_as_the_cause(fit, rtol):
    result = fit(lambda p: jnp.array([1, jnp.exp(p[0] / 2), p[1] - 1]), [0, 0])
    assert_ran_off(result)
    np.testing.assert_allclose(result.x[1], 1, rtol=rtol)


def test_a_log_variance_that_runs_off():
    series = np.resize([1.0, -1.0], 200) * np.random.default_rng(0).uniform(0.5, 1.5, 200)
    result = minimize(local_level, [0, 0], series)
    assert_ran_off(result)
    # With no drift, the noise is the variance about the mean.
    np.testing.assert_allclose(np.exp(result.x[1]), series.var(ddof=1), rtol=1e-3)


def test_a_value_with_small_jumps_ends_soon(lanes, fit):
    options = {"adjoint": diffrax.ForwardMode()} if fit is least_squares else {}
    residuals = hard_fits.ode_fit(hard_fits.chain, [1, 0, 0], [1, 0.5, 0.2], **options)
    noise = 0.01 * np.random.default_rng(1).normal(size=(10, 40, 3))
    results = lanes(lambda noise: fit(residuals, [0.5, 0.3, 0.4], noise, max_steps=250), noise)
    assert np.isin(results.status, [Status.CONVERGED, Status.STALLED]).all()
    np.testing.assert_allclose(results.x, np.tile([1, 0.5, 0.2], (10, 1)), rtol=0.05)


def test_a_jump_is_no_minimum(lanes, fit):
    adjoint = diffrax.ForwardMode()
    residuals = hard_fits.ode_fit(hard_fits.lotka_volterra, [1, 1], [1.5, 1, 3, 1], adjoint=adjoint)
    noise = 0.03 * np.random.default_rng(1).normal(size=(10, 40, 2))
    start, seen = [1.3, 1.2, 2.7, 0.8], {}

    # In float32, rounding decides which steps the integrator takes, so another program would give
    # other residuals at the same point.
    def note(x, lane, values):
        seen[int(lane), np.asarray(x, float).tobytes()] = np.ravel(values)

    @jax.jit  # A new callback at every call would be new code.
    def recorded(x, lane):
        values = residuals(x, jnp.asarray(noise)[lane])
        jax.debug.callback(note, x, lane, values)
        return values

    results = lanes(lambda lane: fit(recorded, start, lane, max_steps=2_000), np.arange(10))
    assert np.isin(results.status, [Status.CONVERGED, Status.STALLED]).all()
    jax.effects_barrier()
    jacobian = jax.jit(jax.jacfwd(residuals))
    # The value alone can hardly tell such a jump from a slope, so `minimize` may refuse them all.
    assert results.success.any() or fit is not least_squares
    np.testing.assert_allclose(results.x, np.tile([1.5, 1, 3, 1], (10, 1)), rtol=0.05)
    for lane in np.flatnonzero(results.success):
        x = np.asarray(results.x[lane])
        matrix, values = np.reshape(jacobian(x), (80, 4)), seen[lane, x.astype(float).tobytes()]
        assert np.sum((matrix @ np.linalg.lstsq(matrix, values)[0]) ** 2) < 1e-3 * values @ values


@compiled_only
@pytest.mark.parametrize("rtol", [False], indirect=True)
def test_a_minimum_is_examined_again_after_polishing_in_noise(lanes):
    def fun(x):
        # Each point has an offset and a centre of its own, which its bits choose.
        bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x).astype("float32"), "uint32")
        jumps = jax.random.normal(jax.random.key(bits.sum(dtype="uint32")), (3,), "float32")
        return 1 + 0.001 * jumps[0] + jnp.sum((x - 1 - 0.02 * jumps[1:]) ** 2) / 2

    starts = np.random.default_rng(0).uniform(-9, 9, (2_000, 2))
    results = lanes(lambda x0: minimize(fun, x0, max_steps=500), starts)
    values, grads = jax.vmap(jax.value_and_grad(fun))(results.x)
    # The Hessian is the identity, so the Newton decrement is the square of the gradient.
    early = np.sum(grads**2, 1) > np.finfo(grads.dtype).eps ** 0.5 * values
    assert results.success.sum() > 500
    # The noise is an estimate, so a rare run misses it. With no second examination, 1 in 20 would.
    assert np.mean(early & results.success) < 0.005


def test_messages_name_only_what_happened():
    def fun(x):
        return jnp.sum(jnp.exp(x) - jnp.linspace(1.1, 3.3, 9) * x)

    def kink(x):
        return jnp.sum(jnp.abs(x - 0.3) + 0.1 * x)

    for optimizer in [None, auto_expgd(), optax.chain(expbfgs())]:
        for f in [fun, kink]:
            message = minimize(f, np.ones(9), optimizer=optimizer).message
            assert not any(word in message for word in ["NaN", "`tol`"])
    assert "kink" in minimize(kink, np.ones(9)).message
    assert "`tol`" in minimize(fun, np.ones(9), tol=0).message
    assert "NaN" in minimize(lambda x: x + 0 * jnp.sqrt(x - 1), 3.0).message
    assert "diverges" in minimize(lambda x: -jnp.exp(x), 3.0).message


@compiled_only
def test_expbfgs_gives_the_same_verdicts_in_a_plain_loop(rtol):
    end, state = descend(squares(hard_fits.width), jnp.zeros(()), expbfgs(), 100, ["value"])
    assert state.solved
    np.testing.assert_allclose(abs(end), 1.3, rtol=rtol)
    _, state = descend(squares(hard_fits.far_peak), jnp.ones(3), expbfgs(), 100, ["value"])
    assert state.finished & ~state.solved


@pytest.mark.parametrize("rtol", [True], indirect=True)
def test_every_success_from_a_random_start_has_a_small_newton_decrement(lanes, fit):
    # Many of these starts are on a plateau. `certified.py` counts for all of NIST's fits.
    problem = REGRESSIONS["Eckerle4"]
    starts = problem.random_starts(50)
    results = lanes(lambda x0: fit(problem.residuals, x0), starts)
    assert results.success.sum() > 10
    assert decrements(problem.loss, results.x, starts)[results.success].max() < 1e-8


def test_a_term_that_a_bound_switches_off_has_not_run_off(fit, rtol):
    t = np.linspace(0, 3, 20)
    y = 2 - 0.1 * np.exp(-t)  # A positive term cannot help, at any rate.
    bounds = np.array([-9, 0, 0.5]), np.array([9, 9, 9])
    result = fit(lambda p: p[0] + p[1] * jnp.exp(-p[2] * t) - y, [1, 1, 1], bounds=bounds)
    assert result.success
    np.testing.assert_allclose(result.x[:2], [y.mean(), 0], rtol=rtol)


def test_a_tolerance_that_is_met_away_from_a_minimum_gives_no_errors():
    t = np.linspace(0, 4, 30)
    y = 3 * np.exp(-t) + 0.01 * np.random.default_rng(0).normal(size=30)
    found = least_squares(lambda p: 1e-4 * (p[0] * jnp.exp(-p[1] * t) - y), [1, 2], tol=1e-6)
    assert found.success
    assert found.nit == 0
    assert np.isnan(found.stderr).all()
    assert np.isnan(found.covariance).all()
    assert "no minimum" in found.summary()


def test_a_variable_runs_off_under_a_wrapped_expbfgs_too():
    result = minimize(
        lambda p: 1 + jnp.exp(p[0]) + (p[1] - 1) ** 2, [0, 0], optimizer=optax.chain(expbfgs())
    )
    assert_ran_off(result)


@compiled_only
@pytest.mark.parametrize("size", [2, 100])
def test_no_optimizer_succeeds_on_a_saddle(size):
    def fun(p):
        return jnp.cos(p[0]) + jnp.sum(jnp.linspace(1, 3, size - 1) * (p[1:] - 1) ** 2)

    for optimizer in [auto_expgd(), optax.sgd(0.1)]:
        result = minimize(fun, np.zeros(size), optimizer=optimizer)
        assert result.status == Status.STALLED
        assert "saddle" in result.message
        assert minimize(fun, np.full(size, 0.5), optimizer=optimizer).success


@compiled_only
def test_no_optimizer_succeeds_on_a_maximum():
    assert not minimize(jnp.cos, 0.0, optimizer=auto_expgd()).success


@pytest.mark.parametrize("size", [5, 20, 100])
def test_a_stiff_penalty_that_hides_the_curvature_is_named(size):
    variances = 1e-4 * np.random.default_rng(0).uniform(0.5, 2, size)

    def risk(w, stiffness):
        return jnp.sum(variances * w**2) + stiffness * (jnp.sum(w) - 1) ** 2

    for stiffness in [1e9, 1e-3]:
        result = minimize(risk, np.full(size, 1 / size), stiffness)
        best = 1 / variances / (np.sum(1 / variances) + 1 / stiffness)
        right = np.allclose(result.x, best, rtol=1e-2)
        assert right or not result.success or "singular to rounding" in result.message
    assert right
    assert result.message == "The run converged to a minimum."


@pytest.mark.parametrize("rtol", [True], indirect=True)
def test_a_gain_that_the_ridge_of_the_examination_hides_is_named():
    def risk(w, variances, stiffness):
        return jnp.sum(variances * w**2) + stiffness * (jnp.sum(w) - 1) ** 2

    for variances in 1e-4 * np.random.default_rng(0).uniform(0.5, 2, (8, 100)):
        result = minimize(risk, np.full(100, 0.01), (variances, 1e9))
        excess = result.fun * (np.sum(1 / variances) + 1e-9) - 1
        assert excess < 1e-7 or not result.success or "singular to rounding" in result.message
        assert minimize(risk, np.full(100, 0.01), (variances, 1.0)).success


def test_no_error_is_finer_than_the_floats():
    t = np.arange(50.0)
    y = 2452826.628 + 3.5 * t + 3e-4 * np.random.default_rng(0).normal(size=50)
    found = least_squares(lambda p: p[0] + p[1] * t - y, [2452826.0, 3.0])
    assert found.success or not jax.config.jax_enable_x64
    assert not found.success or found.stderr[0] >= np.spacing(np.asarray(found.x[0]))
    exact = least_squares(lambda p: p[0] + p[1] * t - (2 + 3 * t), [1, 1])
    assert exact.success
    assert np.all(exact.stderr >= np.spacing(np.asarray(exact.x)) / 2)
