import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.datasets import load_diabetes

from benchmarks.problems import models
from benchmarks.problems.functions import circle, himmelblau, rosenbrock
from optax_expgd import Status, auto_expgd, expbfgs, expgd, minimize, theory, trajectory
from tests.helpers import barrier, bowl, valley, without_second_derivative


def assert_consistent(result, fun):
    value, grad = jax.value_and_grad(fun)(result.x)
    np.testing.assert_allclose(result.fun, value, rtol=1e-5)
    np.testing.assert_allclose(result.grad_norm, optax.tree.norm(grad), rtol=1e-4)


def test_a_float32_logistic_fit_matches_newton_in_numpy():
    fit = models.logistic()
    result = minimize(fit.loss, np.zeros(fit.size), fit.args)
    features, labels = (np.asarray(data, float) for data in fit.args)
    w = np.zeros(fit.size)
    for _ in range(20):
        p = 1 / (1 + np.exp(-features @ w))
        hessian = features.T * (p * (1 - p)) @ features / len(p) + models.RIDGE * np.eye(fit.size)
        w -= np.linalg.solve(hessian, features.T @ (p - labels) / len(p) + models.RIDGE * w)
    assert result.success
    assert result.grad_norm <= result.tol
    # The ridge makes the loss strongly convex, which bounds the error by the exact gradient.
    rounding = np.finfo("float32").eps * np.linalg.norm(abs(features.T) @ abs(p - labels)) / len(p)
    assert np.linalg.norm(result.x - w) <= (result.tol + rounding) / models.RIDGE


def test_a_float32_fit_with_a_large_residual_succeeds():
    features, targets = load_diabetes(return_X_y=True)
    features = np.c_[features, np.ones(len(features))]
    result = minimize(lambda w: jnp.sum((features @ w - targets) ** 2), np.zeros(11))
    assert result.success
    np.testing.assert_allclose(result.fun, np.linalg.lstsq(features, targets)[1][0], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("wide", "error"), [(False, 1e-2), (True, 1e-7)])
def test_the_default_tolerance_follows_the_scale(wide, error):
    jax.config.update("jax_enable_x64", wide)
    results = jax.vmap(lambda s: minimize(valley, [-1.2, 1], s))(jnp.array([1e-9, 1, 1e9]))
    assert results.success.all()
    assert (results.grad_norm <= results.tol).all()
    np.testing.assert_allclose(results.x, 1, atol=error)


def test_a_warm_start_succeeds():
    first = minimize(valley, np.zeros(5))
    assert minimize(valley, first.x).success


def test_a_huge_first_gradient_buys_nothing():
    funs = [lambda x: jnp.cosh(x - 1), lambda x: (x - 1) ** 2 + (x - 1) ** 8]
    for index in range(len(funs)):
        result = minimize(lambda x, i: jax.lax.switch(i, funs, x), 60.0, index)
        assert result.success
        assert abs(result.x - 1) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        expgd(1e-12, growth_rate=0.02),
        optax.sgd(0.02),
        optax.chain(optax.clip_by_global_norm(1.0), auto_expgd()),
        optax.chain(optax.clip_by_global_norm(1.0), expbfgs()),
        optax.GradientTransformation(*optax.scale(-0.02)),
    ],
)
def test_other_optimizers(optimizer):
    result = minimize(bowl, {"w": np.full(3, 3.0)}, optimizer=optimizer, tol=1e-4, max_steps=30_000)
    assert result.success
    np.testing.assert_allclose(result.x["w"], 1, atol=1e-4)


def test_lanes_keep_their_own_count_and_status(x64):
    starts = np.vstack([circle(10, 6), [3, 2], [np.nan, 0]])
    results = jax.jit(jax.vmap(lambda x0: minimize(himmelblau, x0, tol=1e-8)))(starts)
    np.testing.assert_array_equal(results.status, [Status.CONVERGED] * 7 + [Status.NONFINITE])
    np.testing.assert_array_equal(results.nit[-2:], 0)
    assert len(set(results.nit.tolist())) > 2
    assert results.fun[:7].max() < 1e-16
    assert results.message == [jax.tree.map(lambda a, i=i: a[i], results).message for i in range(8)]
    assert results.message[-1].startswith("The start is NaN or infinite in `x[0]`.")


def test_many_datasets_with_aux():
    def loss(mean, data):
        return jnp.mean((data - mean) ** 2), {"residuals": data - mean}

    data = np.random.default_rng(0).normal(size=(4, 20))
    results = jax.vmap(lambda rows: minimize(loss, 0, rows, has_aux=True))(data)
    assert results.success.all()
    np.testing.assert_allclose(results.x, data.mean(axis=1), atol=1e-5)
    np.testing.assert_allclose(results.aux["residuals"], data - results.x[:, None], atol=1e-6)


def test_out_of_steps_returns_the_best_iterate(x64):
    values = trajectory(valley, [-1.2, 1], optax.adam(0.5), 5).values
    assert values.argmin() < 5
    result = minimize(valley, [-1.2, 1], optimizer=optax.adam(0.5), max_steps=5)
    assert (result.status, result.nit, result.success) == (Status.MAX_STEPS, 5, False)
    np.testing.assert_allclose(result.fun, values.min())
    assert_consistent(result, valley)
    assert "max_steps" in result.message


@pytest.mark.parametrize("optimizer", [optax.sgd(0.1), expgd(1e-3)])
def test_an_unreachable_tolerance_stalls(optimizer):
    def fun(x):
        return jnp.sum(jnp.exp(x) - jnp.linspace(1.1, 3.3, 20) * x)

    result = minimize(fun, np.zeros(20), optimizer=optimizer, tol=1e-12)
    assert (result.status, result.success) == (Status.STALLED, False)
    np.testing.assert_allclose(result.x, np.log(np.linspace(1.1, 3.3, 20)), atol=3e-3)


def test_a_tiny_step_is_no_success():
    assert not minimize(rosenbrock, [-1.2, 1], optimizer=optax.sgd(1e-12)).success


def test_a_kink_is_no_success():
    assert not minimize(lambda x: jnp.sum(jnp.abs(x - 0.3) + 0.1 * x), [1.0, -2.0]).success


def test_a_diverging_optimizer_loses_nothing():
    result = minimize(rosenbrock, [-1.2, 1], optimizer=optax.sgd(1.0))
    assert result.status == Status.NONFINITE
    np.testing.assert_allclose(result.x, [-1.2, 1])
    assert_consistent(result, rosenbrock)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, auto_expgd(), optax.MultiSteps(expbfgs(), 1)])
def test_steps_out_of_the_domain_are_retried(optimizer):
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x)
        return barrier(x)

    result = minimize(fun, [100, 1e-3, 30], optimizer=optimizer)
    jax.effects_barrier()
    assert np.min(seen) < 0
    assert result.success
    np.testing.assert_allclose(result.x, [1, 1 / 2, 1 / 3], rtol=1e-3)


def test_steps_into_overflow_are_retried():
    results = jax.vmap(lambda x0: minimize(lambda x: jnp.exp(x) - 2 * x, x0))(
        -jnp.logspace(1, 4, 9)
    )
    assert results.success.all()
    assert results.nit.max() < 100
    np.testing.assert_allclose(results.x, np.log(2), atol=1e-4)


@pytest.mark.parametrize("optimizer", [None, auto_expgd()])
def test_an_unbounded_objective_is_no_success(optimizer):
    funs = [lambda x: -x, lambda x: -(x**2), lambda x: -jnp.exp(x), lambda x: -jnp.log(x), jnp.log]
    for index, fun in enumerate(funs):
        result = minimize(lambda x, i: jax.lax.switch(i, funs, x), 1.0, index, optimizer=optimizer)
        assert not result.success
        assert np.isfinite([result.x, result.fun]).all()
        assert result.fun < fun(1.0)


def test_a_resumed_run_of_another_optimizer_equals_an_unbroken_one(x64):
    optimizer = expgd(1e-3)
    whole = minimize(rosenbrock, [-1.2, 1], optimizer=optimizer)
    part = minimize(rosenbrock, [-1.2, 1], optimizer=optimizer, max_steps=17)
    resumed = minimize(rosenbrock, part, optimizer=optimizer)
    assert not part.success
    assert resumed.success
    assert resumed.nit == whole.nit
    chex.assert_trees_all_close(resumed.x, whole.x, rtol=0, atol=1e-12)
    with pytest.raises(ValueError, match="optimizer"):
        minimize(rosenbrock, part, optimizer=optax.adam(0.1))


@pytest.mark.slow
@pytest.mark.parametrize(("size", "tol"), [(3, None), (3, 0.0), (70, None)])
def test_one_step_at_a_time_equals_an_unbroken_run(rtol, form, size, tol):
    def fun(x):  # The small first entry makes the descent terminate and restart on its way.
        return jnp.sum(jnp.exp(x) - jnp.linspace(1.1, 3.3, size) * x) + (x[0] - x[1]) ** 2

    x0 = np.r_[1e-20, np.ones(size - 1)]
    whole, part = (minimize(fun, x0, tol=tol, max_steps=steps) for steps in (10_000, 0))
    with pytest.raises(ValueError, match="optimizer"):
        minimize(fun, part, optimizer=optax.adam(0.1))
    while part.status == Status.MAX_STEPS:
        part = minimize(fun, part, tol=tol, max_steps=1)
    chex.assert_trees_all_equal(part, whole)


@pytest.mark.slow
def test_a_result_resumes_on_new_data_or_with_a_tighter_tolerance(x64):
    def fun(x, centre):
        return jnp.sum(jnp.cosh(x - centre) * jnp.arange(1, 4))

    first = minimize(fun, np.zeros(3), 1.0)
    moved = minimize(fun, first, 5.0)
    assert moved.success
    np.testing.assert_allclose(moved.x, 5, rtol=1e-10)
    assert minimize(fun, moved, 5.0).nit == moved.nit
    assert minimize(fun, moved, 5.0, tol=1e-14).success


@pytest.mark.slow
def test_the_default_needs_a_bounded_amount_of_extra_memory():
    def peak(size):
        solve = jax.jit(lambda x0: minimize(lambda x: jnp.cos(x).sum(), x0))
        memory = solve.lower(jax.ShapeDtypeStruct((size,), "float32")).compile().memory_analysis()
        return memory.temp_size_in_bytes + memory.output_size_in_bytes

    for size in [15 * 10**6, 10**8]:
        assert peak(size) <= 9 * 4 * size + 2**30  # `auto_expgd` needs eight copies.


@pytest.mark.slow
def test_strict_promotion():
    def solve(centre, optimizer):
        def fun(x):
            return jnp.sum((x - centre) ** 2)

        return minimize(fun, [0, 1], optimizer=optimizer, bounds=(-9, 9)).x.sum()

    with jax.numpy_dtype_promotion("strict"):
        np.testing.assert_allclose(jax.value_and_grad(solve)(2.0, None), [4, 2], rtol=1e-5)
        np.testing.assert_allclose(solve(2.0, expgd(0.1)), 4, rtol=1e-4)
        assert trajectory(rosenbrock, [1, 1], auto_expgd(), 3).values[-1] < 1
        assert theory.predict(rosenbrock, [0, 0], 1e-3).in_range
        assert theory.restart_density(jnp.int32(200), 2, 1e-3, 0.1) > 0


@pytest.mark.slow
def test_a_batch_resumes_under_vmap():
    parts = jax.vmap(lambda x0: minimize(himmelblau, x0, max_steps=5))(circle(10, 3))
    assert jax.vmap(lambda part: minimize(himmelblau, part))(parts).success.all()
    with pytest.raises(ValueError, match="vmap"):
        minimize(himmelblau, parts)


def test_starts_of_any_kind():
    start = {"list": [[2, 3], [4, 5]], "int": 7, "numpy": np.arange(3), "complex": (1j, 2.0)}
    result = minimize(bowl, start)
    assert result.success
    assert result.x["list"].shape == (2, 2)
    assert result.x["int"].dtype == result.x["numpy"].dtype == jnp.float32
    assert bowl(result.x) < 1e-9


def test_args_may_hold_objects():
    def fun(x, kind, shift, negate):
        return {"square": jnp.square}[kind](x - shift(-2.0 if negate else 2.0))

    np.testing.assert_allclose(minimize(fun, 0, ("square", lambda v: 2 * v, True)).x, -4, rtol=1e-5)


@pytest.mark.parametrize("optimizer", [None, auto_expgd()])
def test_a_function_without_second_derivatives(optimizer):
    result = minimize(without_second_derivative, 0.0, 2.0, optimizer=optimizer)
    np.testing.assert_allclose(result.x, 2, rtol=1e-5)


def test_a_bad_traced_tolerance_is_no_success():
    results = jax.vmap(lambda tol: minimize(bowl, [0, 0], tol=tol))(jnp.array([1e-3, -1, jnp.nan]))
    np.testing.assert_array_equal(results.success, [True, False, False])


@pytest.mark.parametrize(
    ("change", "error", "name"),
    [
        ({"fun": lambda x: x}, ValueError, "fun"),
        ({"fun": lambda x: (x.sum(), 1)}, TypeError, "has_aux"),
        ({"fun": lambda x: 1j * x.sum()}, TypeError, "fun"),
        ({"fun": 3}, TypeError, "fun"),
        ({"has_aux": True}, TypeError, "has_aux"),
        ({"x0": "start"}, TypeError, "x0"),
        ({"x0": None}, TypeError, "x0"),
        ({"tol": -1.0}, ValueError, "tol"),
        ({"tol": np.nan}, ValueError, "tol"),
        ({"max_steps": -1}, ValueError, "max_steps"),
        ({"max_steps": 1.5}, TypeError, "max_steps"),
        ({"optimizer": optax.adam}, TypeError, "optimizer"),
        ({"progress": "yes"}, TypeError, "progress"),
    ],
)
def test_bad_input_is_named(change, error, name):
    with pytest.raises(error, match=name):
        minimize(**{"fun": bowl, "x0": [0.0, 0.0], **change})
