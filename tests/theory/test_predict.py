import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.problems import models
from benchmarks.problems.functions import quadratic, rosenbrock
from optax_expgd import expgd, minimize, theory, trajectory
from tests.helpers import bowl, saddle


@pytest.mark.slow
def test_a_logistic_regression_runs_as_predicted(x64):
    fit = models.logistic()
    solution = minimize(fit.loss, np.zeros(fit.size), fit.args, tol=1e-14).x
    tau, r = 0.1, 0.1
    prediction = theory.predict(fit.loss, solution, tau, r, args=fit.args)

    features = np.asarray(fit.args[0])
    p = 1 / (1 + np.exp(-features @ solution))
    eigenvalues = np.linalg.eigvalsh(features.T * (p * (1 - p)) @ features / len(p)) + models.RIDGE
    np.testing.assert_allclose([prediction.lambda_min, prediction.lambda_max], eigenvalues[[0, -1]])

    def measure(tau, r, steps):
        """Steps per digit, as the error falls from 1e-1 to 1e-5; and steps per cycle."""
        run = trajectory(fit.loss, np.zeros(fit.size), expgd(tau, r), steps, args=fit.args)
        errors = np.linalg.norm(run.iterates - solution, axis=1)
        first, last = np.argmax(errors < 1e-1), np.argmax(errors < 1e-5)
        assert last > first
        return (last - first) / 4, np.diff(np.flatnonzero(run.restarts[:last]))

    per_digit, cycles = measure(tau, r, 1_000)
    np.testing.assert_allclose(per_digit, prediction.steps_per_digit, rtol=0.1)
    np.testing.assert_allclose(cycles.mean(), prediction.steps_per_cycle, rtol=0.1)
    np.testing.assert_allclose(measure(tau, 0, 130_000)[0] / per_digit, prediction.gain, rtol=0.1)
    assert measure(prediction.best_learning_rate, r, 1_000)[0] < per_digit / 1.5
    nearby = prediction.best_learning_rate * np.array([0.98, 1, 1.02])
    assert theory.convergence_rate(*eigenvalues[[-1, 0]], nearby).argmax() == 1
    assert not prediction.rounding_limited
    slow = theory.predict(fit.loss, solution, tau, 0.05, args=fit.args)
    assert "growth_rate" in slow.message
    assert measure(tau, 0.05, 2_000)[0] > 1.3 * slow.steps_per_digit
    assert "steps per digit" in prediction.message


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_a_large_problem_needs_no_dense_hessian(scale):
    eigenvalues = scale * np.linspace(1, 50, 100_000)  # Its Hessian would fill 40 GB.
    x, tau = np.zeros(100_000), 0.01 / scale
    prediction = theory.predict(quadratic, x, tau, args=eigenvalues, max_products=300)
    assert prediction.converged
    ends = [prediction.lambda_min, prediction.lambda_max]
    np.testing.assert_allclose(ends, [scale, 50 * scale], rtol=0.02)


@pytest.mark.parametrize("eigenvalues", [np.full(64, 2.0), np.repeat([1.0, 4.0], 32)])
def test_repeated_eigenvalues(eigenvalues):
    prediction = theory.predict(quadratic, np.zeros(64), 0.1, args=eigenvalues, max_products=20)
    assert prediction.converged
    ends = [prediction.lambda_min, prediction.lambda_max]
    np.testing.assert_allclose(ends, eigenvalues[[0, -1]], rtol=1e-4)


def test_too_few_products_are_reported():
    eigenvalues = np.geomspace(1e-3, 1, 64)
    prediction = theory.predict(quadratic, np.zeros(64), 0.1, args=eigenvalues, max_products=20)
    assert not prediction.converged
    assert np.isnan(prediction.rate)
    assert "max_products" in prediction.message


def test_other_points_are_reported():
    funs = [saddle, rosenbrock, lambda p: p[0] ** 2 + 0 * p[1], lambda p: p[0] ** 4 + p[1] ** 2]
    for index, x in enumerate([[0, 0], [0.5, 0.25], [0, 0], [0.01, 0.01]]):
        prediction = theory.predict(lambda p, i: jax.lax.switch(i, funs, p), x, 1e-3, args=index)
        assert not prediction.is_minimum
        assert np.isnan(prediction.rate)
        assert "not near a non-degenerate minimum" in prediction.message


def test_a_sweep_reports_the_rates_out_of_range():
    x = {"real": np.ones(2), "complex": np.ones(2, np.complex64)}
    sweep = jax.vmap(lambda tau: theory.predict(bowl, x, tau))(jnp.array([0.01, 0.1]))
    np.testing.assert_allclose([sweep.lambda_min, sweep.lambda_max], [[2, 2], [20, 20]], rtol=1e-5)
    np.testing.assert_array_equal(sweep.in_range, [True, False])
    np.testing.assert_array_equal(np.isnan(sweep.rate), [False, True])
    assert "learning_rate" in sweep.message[1]


@pytest.mark.parametrize(
    "change", [{"learning_rate": 0}, {"growth_rate": -1}, {"max_products": 0}, {"x": np.zeros(0)}]
)
def test_bad_input_is_named(change):
    with pytest.raises(ValueError, match=f"`{next(iter(change))}`"):
        theory.predict(**{"fun": bowl, "x": [1, 1], "learning_rate": 0.01, **change})
