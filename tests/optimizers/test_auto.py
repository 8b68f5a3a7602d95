"""`auto_expgd` on its own, without the safety net of `minimize`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.problems import models
from benchmarks.problems.functions import quadratic, rosenbrock
from optax_expgd import auto_expgd, trajectory
from tests.helpers import descend, huber, saddle


def steps_to(tol, fun, x0, budget, args=()):
    reached = trajectory(fun, x0, auto_expgd(), budget, args=args).grad_norms <= tol
    return jnp.where(reached.any(), reached.argmax(), jnp.inf)


def test_steps_on_a_quadratic_are_those_of_barzilai_and_borwein(x64):
    eigenvalues = np.array([1.0, 3.0, 10.0, 30.0])
    run = trajectory(quadratic, np.ones(4), auto_expgd(), 30, args=(eigenvalues,))
    s = np.diff(np.asarray(run.iterates), axis=0)
    y = eigenvalues * s
    long, short = (s * s).sum(1) / (s * y).sum(1), (s * y).sum(1) / (y * y).sum(1)
    for n in range(15, 30):  # By now the radius no longer binds.
        choices = short[n - 4 : n] if short[n - 1] < long[n - 1] / 2 else long[n - 1]
        assert np.isclose(run.step_sizes[n], choices, rtol=1e-6, atol=0).any()


def test_the_first_steps_grow_fourfold(x64):
    run = trajectory(rosenbrock, [3.0, 4.0], auto_expgd(), 6)
    np.testing.assert_allclose(run.step_sizes * run.grad_norms[:-1], 6e-6 * 4.0 ** np.arange(6))


@pytest.mark.parametrize("wide", [False, True])
def test_huber_and_the_saddle_take_under_100_steps(wide):
    jax.config.update("jax_enable_x64", wide)
    starts = np.append([50, 333], np.geomspace(2, 1e4, 30))
    assert jax.vmap(lambda x0: steps_to(1e-5, huber, x0, 99))(starts).max() < 100
    run = trajectory(saddle, [1e-3, 1.0], auto_expgd(), 99)
    np.testing.assert_allclose(abs(run.x), [1, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("fun", "x0", "solution"), [(saddle, [1e-3, 1.0], [1, 0]), (rosenbrock, [-1.2, 1.0], [0, 0])]
)
def test_works_without_the_value(fun, x0, solution):
    end, _ = descend(fun, jnp.array(x0), auto_expgd(), 300)
    np.testing.assert_allclose(abs(end), solution, atol=1e-5)


@pytest.mark.parametrize("wide", [False, True])
def test_the_scale_of_the_function_hardly_matters(wide):
    jax.config.update("jax_enable_x64", wide)

    def steps(scale):
        return steps_to(1e-5 * scale, lambda x: scale * rosenbrock(x), [-1.2, 1.0], 200)

    counts = jax.vmap(steps)(jnp.array([1, 1e-9, 1e9]))
    assert counts[0] < 200
    np.testing.assert_allclose(counts, counts[0], rtol=0.25)


@pytest.mark.parametrize("cancelling", [False, True])
def test_steps_grow_like_the_root_of_the_condition_number(x64, cancelling):
    rng = np.random.default_rng(0)
    basis, x0 = np.linalg.qr(rng.normal(size=(50, 50)))[0], rng.normal(size=50)

    def fun(x, eigenvalues):
        if cancelling:  # These values drown in rounding long before the gradient does.
            return x @ (basis * eigenvalues @ basis.T) @ x / 2 - x.sum()
        return quadratic(x, eigenvalues)

    conditions = np.logspace(2, 5, 4)
    spectra = np.geomspace(1, conditions, 50, axis=1)
    counts = jax.vmap(lambda spectrum: steps_to(1e-6, fun, x0, 20_000, (spectrum,)))(spectra)
    assert np.polyfit(np.log(conditions), np.log(counts), 1)[0] < 0.75


def test_a_float32_fit_stays_converged():
    fit = models.logistic()
    run = trajectory(
        fit.loss, fit.starts(1)[0], auto_expgd(), 20_000, args=fit.args, keep_iterates=False
    )
    assert np.ptp(run.values[2_000:]) <= 2 * np.finfo(np.float32).eps


def test_restarts_are_recorded():
    run = trajectory(huber, 50.0, auto_expgd(), 30)
    restarts = np.flatnonzero(run.restarts)
    assert restarts.size
    assert np.all(run.values[restarts] > run.values[restarts - 1])


def test_a_value_that_is_no_scalar_is_refused():
    with pytest.raises(ValueError, match="value"):
        auto_expgd().update(jnp.ones(2), auto_expgd().init(jnp.ones(2)), value=jnp.ones(2))
