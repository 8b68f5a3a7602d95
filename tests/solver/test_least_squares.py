import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.problems.curve_problems import CURVES
from benchmarks.problems.nist import REGRESSIONS
from optax_expgd import Status, least_squares, minimize
from tests import hard_fits
from tests.helpers import compilations

T = np.linspace(0, 4, 25)
Y = 3 * np.exp(-0.7 * T) + 0.05 * np.random.default_rng(0).normal(size=25)


def decay(p, y=Y):
    return p[0] * jnp.exp(-p[1] * T) - y


def by_scipy(fun, x0, **options):
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    with jax.enable_x64(True) if hasattr(jax, "enable_x64") else jax.experimental.enable_x64():
        return scipy.optimize.least_squares(fun, x0, jax.jacfwd(fun), **tight, **options).x


@pytest.mark.slow
@pytest.mark.parametrize("name", REGRESSIONS)
def test_nist(x64, name):
    problem = REGRESSIONS[name]
    for start in problem.starts:
        fit = least_squares(problem.residuals, start)
        assert fit.success
        x, order = problem.matched(fit.x)
        np.testing.assert_allclose(x, problem.certified, rtol=1e-6)
        np.testing.assert_allclose(fit.stderr[order], problem.std, rtol=1e-4)
        np.testing.assert_allclose(2 * fit.cost, problem.rss, rtol=1e-9)


def test_units_change_nothing(rtol):
    problem = REGRESSIONS["Rat42"]

    @given(st.integers(-9, 9), st.lists(st.integers(-9, 9), min_size=3, max_size=3))
    def holds(power, powers):
        units = 10.0 ** np.array(powers)
        fit = least_squares(
            lambda b, factor: factor * problem.residuals(b / units),
            problem.starts[0] * units,
            10.0**power,
        )
        assert fit.success
        assert fit.nit < 25
        np.testing.assert_allclose(fit.x, problem.certified * units, rtol=rtol)
        np.testing.assert_allclose(fit.stderr, problem.std * units, rtol=10 * rtol)

    holds()


@pytest.mark.slow
def test_every_curve_of_a_batch_is_solved_in_a_few_steps(x64):
    curve = CURVES["two peaks"]
    data = curve.data(300)
    fits = jax.vmap(lambda y: least_squares(curve.residuals, curve.start, y))(data)
    assert fits.success.all()
    assert fits.nit.mean() < 8
    expected = by_scipy(lambda p: curve.residuals(p, data[7]), curve.start)
    np.testing.assert_allclose(fits.x[7], expected, rtol=1e-8)


def test_trees_complex_residuals_and_aux():
    def fun(p, target):
        return {"z": p["z"] * jnp.array([1, 2j]) - target, "real": (p["x"] - 2,)}, 3 * p["x"]

    fit = least_squares(fun, {"z": 0j, "x": 0, "name": "kept"}, jnp.array([1j, -4]), has_aux=True)
    assert fit.success
    assert fit.x["name"] == "kept"
    np.testing.assert_allclose(
        [fit.x["z"], fit.x["x"], fit.aux], [1.8j, 2, 6], rtol=1e-5, atol=1e-6
    )
    np.testing.assert_allclose(fit.residuals["z"], [0.8j, 0.4], atol=1e-5)
    np.testing.assert_allclose(fit.cost, 0.4, rtol=1e-5)
    # Five real residuals, and three real variables.
    np.testing.assert_allclose(fit.covariance, 0.4 * np.diag([1, 0.2, 0.2]), atol=1e-6)
    assert "z.imag" in fit.summary()


@pytest.mark.slow
def test_a_whole_model(x64):
    inputs = np.random.default_rng(0).normal(size=(60, 20))
    targets = np.random.default_rng(1).normal(size=(60, 1))
    model = eqx.nn.Linear(20, 1, key=jax.random.key(0))
    fit = least_squares(lambda model: jax.vmap(model)(inputs) - targets, model)
    expected = np.linalg.lstsq(np.c_[inputs, np.ones(60)], targets)[0].ravel()
    np.testing.assert_allclose(np.append(fit.x.weight, fit.x.bias), expected, rtol=1e-7)
    assert fit.stderr.weight.shape == (1, 20)
    assert "weight[0, 19]" in fit.summary()


@pytest.mark.slow
@pytest.mark.parametrize("size", [6, 30])
def test_bounds_match_an_active_set_method(x64, size):
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(2 * size, size)), 3 * rng.normal(size=2 * size)
    bounds = np.resize([-0.1, -np.inf, 0], size), np.resize([0.2, np.inf], size)
    expected = scipy.optimize.lsq_linear(matrix, target, bounds, "bvls", tol=1e-14)
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x)
        return matrix @ x - target

    fit = least_squares(fun, np.full(size, 5), bounds=bounds)
    jax.effects_barrier()
    assert fit.success
    assert np.all((bounds[0] <= seen) & (seen <= bounds[1]))
    np.testing.assert_allclose(fit.x, expected.x, atol=1e-8)
    np.testing.assert_array_equal(np.isnan(fit.stderr), expected.active_mask != 0)


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 40])
def test_fewer_residuals_than_variables(rtol, size):
    fit = least_squares(lambda x: jnp.array([x @ x - 4, x[0] - 1]), np.full(size, 3))
    assert fit.success
    np.testing.assert_allclose([fit.x @ fit.x, fit.x[0]], [4, 1], rtol=rtol)
    assert np.isnan(fit.stderr).all()


@pytest.mark.slow
def test_a_minimum_where_the_jacobian_is_singular(rtol, form):
    def freudenstein_roth(p):
        x, y = p
        return jnp.array([x - 13 + ((5 - y) * y - 2) * y, x - 29 + ((y + 1) * y - 14) * y])

    y = (2 - 22**0.5) / 3
    minimum = np.array([21 + 8 * y - 3 * y**2, y])
    beside = minimum * np.random.default_rng(0).uniform(0.5, 1.5, (20, 2))
    for start in [np.array([0.5, -2]), minimum, *beside]:
        fit = least_squares(freudenstein_roth, start)
        assert fit.success
        np.testing.assert_allclose(fit.x, minimum, rtol=10 * rtol)


def test_a_step_to_nan_is_undone():
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x)
        return jnp.log(x) + jnp.array([8, 10])

    fit = least_squares(fun, 5.0)
    jax.effects_barrier()
    assert min(seen) < 0
    np.testing.assert_allclose(fit.x, np.exp(-9), rtol=1e-4)


@pytest.mark.slow
def test_bad_lanes_fail_alone():
    data, lower = np.tile(Y, (3, 1)), np.array([0, 0, 99])
    data[1, 3] = np.nan
    fits = jax.vmap(lambda y, lower: least_squares(decay, [1, 1], y, bounds=(lower, 9)))(
        data, lower
    )
    np.testing.assert_array_equal(fits.status, [0, Status.NONFINITE, Status.NONFINITE])
    np.testing.assert_allclose(fits.x[0], by_scipy(decay, [1, 1]), rtol=1e-5)
    np.testing.assert_array_equal(np.isnan(fits.stderr).all(1), [False, True, True])
    assert ["NaN" in message for message in fits.message] == [False, True, True]


def test_a_fit_goes_on_from_its_x(x64):
    part = least_squares(decay, [1, 3], max_steps=2)
    assert (part.status, part.nit) == (Status.MAX_STEPS, 2)
    assert np.isnan(part.stderr).all()
    np.testing.assert_allclose(part.cost, np.sum(decay(part.x) ** 2) / 2)
    whole, expected = least_squares(decay, part), by_scipy(decay, [1, 1])
    for result in [whole, least_squares(decay, whole), minimize(hard_fits.squares(decay), part)]:
        assert result.success
        np.testing.assert_allclose(result.x, expected, rtol=1e-8)


def test_a_tolerance_is_met_or_reported(x64):
    loose, strict = (least_squares(decay, [1, 1], tol=tol) for tol in (1e-2, 1e-30))
    assert loose.success
    assert loose.grad_norm <= 1e-2
    assert strict.status == Status.STALLED
    assert "`tol`" in strict.message


@pytest.mark.slow
def test_derivatives_use_the_true_hessian(x64):
    def solve(a):  # The cost is stationary where 2x³ + (1 - 2a)x = 3, and its residuals are large.
        fit = least_squares(lambda x: jnp.array([x**2 - a, x - 3]), 2.0)
        return jnp.array([fit.x, fit.cost, fit.residuals[1]])

    x = max(np.roots([2, 0, -1, -3]).real)
    slope = 2 * x / (6 * x**2 - 1)
    for mode in [jax.jacfwd, jax.jacrev]:
        np.testing.assert_allclose(jax.jit(mode(solve))(1.0), [slope, 1 - x**2, slope], rtol=1e-7)


@pytest.mark.slow
def test_the_errors_have_no_derivative_and_say_so():
    with pytest.warns(RuntimeWarning, match="stderr"):
        assert np.isnan(jax.grad(lambda y: least_squares(decay, [1, 1], y).stderr[0])(Y)).all()


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [diffrax.RecursiveCheckpointAdjoint(), diffrax.ForwardMode()])
def test_an_ode_with_either_derivative_alone(x64, adjoint):
    y = Y.copy()  # See `hard_fits.integrate`.

    def fun(p):
        return hard_fits.integrate(lambda t, y, k: -k * y, p[0], T, p[1], 1e-9, adjoint=adjoint) - y

    fit, exact = least_squares(fun, [1, 1]), least_squares(decay, [1, 1])
    assert fit.success
    np.testing.assert_allclose(fit.x, by_scipy(decay, [1, 1]), rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, exact.covariance, rtol=1e-5)


@pytest.mark.slow
def test_memory_grows_linearly_also_with_only_a_custom_vjp():
    @jax.custom_vjp
    def exp(x):
        return jnp.exp(x)

    exp.defvjp(lambda x: (jnp.exp(x), jnp.exp(x)), lambda y, weight: (y * weight,))
    t = jnp.linspace(0, 4, 200_000)
    y = 3 * jnp.exp(-0.7 * t)
    for f in [jnp.exp, exp]:
        solve = jax.jit(lambda t, y, f=f: least_squares(lambda p: p[0] * f(-p[1] * t) - y, [1, 1]))
        compiled = solve.lower(t, y).compile()
        assert compiled.memory_analysis().temp_size_in_bytes < 40 * y.nbytes
        fit = compiled(t, y)
        assert fit.success
        assert fit.covariance is not None
        np.testing.assert_allclose(fit.x, [3, 0.7], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "together", "vmap_method"),
    [(30, False, "sequential"), (30, True, None), (2, True, "sequential"), (2, False, None)],
)
def test_a_jvp_that_is_a_callback(size, together, vmap_method):
    def outside(fun, like, *args):
        return jax.pure_callback(fun, like, *args, vmap_method=vmap_method)

    @jax.custom_jvp
    def sin(x):
        return outside(np.sin, x, x)

    @sin.defjvp
    def _(x, change):
        if together:
            return outside(lambda x, t: (np.sin(x), np.cos(x) * t), (*x, *x), *x, *change)
        return sin(*x), outside(lambda x, t: np.cos(x) * t, *x, *x, *change)

    k = np.arange(1.0, 4)
    fit = least_squares(lambda x: sin(k * x.mean()) - np.sin(k * 0.1), np.zeros(size))
    assert fit.success
    assert fit.covariance is not None
    np.testing.assert_allclose(fit.x.mean(), 0.1, rtol=1e-5)


@pytest.mark.slow
def test_a_large_jacobian_is_not_formed():
    target = np.linspace(1, 2, 5_000)
    fit = least_squares(lambda x: x**3 - target, np.ones(5_000))
    assert fit.success
    np.testing.assert_allclose(fit.x, np.cbrt(target), rtol=1e-5)
    assert fit.covariance is None
    assert np.isnan(fit.stderr).all()
    assert "no covariance" in fit.message
    assert len(fit.summary().splitlines()) < 60


def test_new_data_compile_nothing():
    least_squares(decay, [1, 1], Y)
    with compilations() as compiled:
        assert least_squares(decay, [2, 1], 2 * Y).success
    assert not compiled


@pytest.mark.slow
def test_progress(capsys):
    assert jax.vmap(lambda y: least_squares(decay, [1, 1], y, progress=True))(Y[None]).success
    jax.effects_barrier()
    assert "least_squares" in capsys.readouterr().err


def test_a_scalar_loss_is_not_squared_silently():
    for loss in ["linear", "huber"]:
        with pytest.raises(ValueError, match="`minimize`"):
            least_squares(lambda x: jnp.sum((x - 1) ** 2), [3, 3], loss=loss)
    with pytest.warns(UserWarning, match="`minimize`"):
        assert least_squares(lambda x: x**2 - 4, 3).x == pytest.approx(2)


@pytest.mark.parametrize(
    ("change", "error", "name"),
    [
        ({"fun": lambda x: None}, TypeError, "fun"),
        ({"fun": lambda x: (x, 1)}, TypeError, "has_aux"),
        ({"fun": lambda x: x[:0]}, ValueError, "fun"),
        ({"has_aux": True}, TypeError, "has_aux"),
        ({"x0": "start"}, TypeError, "x0"),
        ({"tol": -1.0}, ValueError, "tol"),
        ({"max_steps": 1.5}, TypeError, "max_steps"),
        ({"absolute_sigma": "yes"}, TypeError, "absolute_sigma"),
        ({"bounds": (2, 1)}, ValueError, "bounds"),
    ],
)
def test_bad_input_is_named(change, error, name):
    with pytest.raises(error, match=name):
        least_squares(**{"fun": lambda p: p - 2, "x0": [1, 1], **change})
