"""Problems that have a minimum, which must be found."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint
from sklearn.linear_model import Lasso

from optax_expgd import Status, least_squares, minimize
from tests.helpers import without_second_derivative
from tests.solver.constrained.problems import SLOPE, on_circle, tied

slow = pytest.mark.slow


def test_problem_71_of_hock_and_schittkowski(form, x64):
    def fun(x):
        return x[0] * x[3] * x[:3].sum() + x[2], {"total": x.sum()}

    constraints = [
        NonlinearConstraint(jnp.prod, 25, np.inf),
        {"type": "eq", "fun": lambda x: x @ x - 40},
    ]
    result = minimize(fun, [1, 5, 5, 1], bounds=(1, 5), constraints=constraints, has_aux=True)
    assert result.success
    np.testing.assert_allclose(result.x, [1, 4.7429996, 3.8211500, 1.3794083], rtol=1e-7)
    np.testing.assert_allclose(result.multipliers, [0.5522937, -0.1614686], rtol=1e-6)
    np.testing.assert_allclose(result.aux["total"], result.x.sum())
    assert result.violation < 1e-13
    assert result.grad_norm == result.tol < 1e-12
    assert result.nit < 15


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
def test_the_units_of_the_functions_do_not_matter(scale, unit, rtol):
    result = on_circle(slope=scale * SLOPE, unit=unit)
    assert result.success
    np.testing.assert_allclose(result.x, [-0.6, -0.8], rtol=rtol / 100)
    np.testing.assert_allclose(result.multipliers[0], -2.5 * scale / unit, rtol=rtol / 10)
    assert result.nit < 20


@pytest.mark.parametrize("start", [0, 1e-17, 1])
@pytest.mark.parametrize("units", [(1e-9, 1), (1, 1e9), (1e-12, 1e9)])
def test_variables_in_raw_units(start, units, rtol):
    units = jnp.array(units)
    total = NonlinearConstraint(lambda x: jnp.sum(x / units), 3, 3)
    result = minimize(
        lambda x: jnp.sum((x / units - jnp.array([1, 4])) ** 2), [start] * 2, constraints=total
    )
    assert result.success
    np.testing.assert_allclose(result.x / units, [0, 3], atol=rtol / 10)


@pytest.mark.parametrize("unit", [1e6, 1e12, np.logspace(-6, 12, 6)])
def test_variables_at_zero_that_must_become_large(unit, rtol):
    """From a corner, where nothing but their slopes shows the units of the others."""
    for rng in map(np.random.default_rng, range(4)):
        rows, (costs, feasible) = rng.uniform(size=(3, 6)), rng.uniform(size=(2, 6))
        supply = LinearConstraint(rows / unit, *[rows @ feasible] * 2)
        start, args = np.eye(6)[0] * unit, (costs / unit,)
        result = minimize(jnp.dot, start, args, bounds=(0, None), constraints=supply)
        assert result.success
        expected = scipy.optimize.linprog(costs, A_eq=rows, b_eq=rows @ feasible)
        np.testing.assert_allclose(result.fun, expected.fun, rtol=rtol)


@pytest.mark.parametrize("start", [(0.0, 0.0), (0.6, 0.8), (1e4, -1e3)])
def test_from_the_centre_from_the_maximum_and_from_afar(start, form):
    result = on_circle(start)
    assert result.success
    np.testing.assert_allclose(result.x, [-0.6, -0.8], rtol=1e-5)


def test_a_multiplier_has_the_sign_of_its_limit():
    def nearest(target):
        ring = NonlinearConstraint(lambda x: x @ x, 1, 4)
        return minimize(lambda x, t: jnp.sum((x - t) ** 2), [1, 1], (target,), constraints=ring)

    # With the limit r² and the target at a distance a, the least value is (r - a)².
    for a, expected in [(0.5, 1 - 0.5 / 1), (1.5, 0), (3, 1 - 3 / 2)]:
        np.testing.assert_allclose(nearest(a * SLOPE / 5).multipliers[0], expected, rtol=1e-5)


def test_a_curved_constraint_does_not_force_short_steps(x64):
    """The example of Maratos."""
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    result = minimize(lambda x: 100 * (x @ x - 1) - x[0], [0.6, 0.8], constraints=circle)
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-10)
    assert result.nit < 50


def test_restoration_breaks_its_ties_by_the_function(x64):
    """Problem 61 of Hock and Schittkowski. At 0 the linearized constraints are inconsistent."""
    rows = NonlinearConstraint(
        lambda x: [3 * x[0] - 2 * x[1] ** 2, 4 * x[0] - x[2] ** 2], [7, 11], [7, 11]
    )
    linear, squares = np.array([-33, 16, -24]), np.array([4, 2, 2])
    result = minimize(lambda x: linear @ x + squares @ x**2, [0, 0, 0], constraints=rows)
    np.testing.assert_allclose(result.fun, -143.6461422)


@pytest.mark.parametrize("size", [5, pytest.param(300, marks=slow)])
def test_linear_programs(size, rtol):
    for rng in map(np.random.default_rng, range(3)):
        rows, costs = rng.normal(size=(2 * size, size)), rng.normal(size=size)
        most = rows @ rng.uniform(size=size) + rng.uniform(size=2 * size)
        constraints = LinearConstraint(rows, ub=most)
        result = minimize(jnp.dot, 0 * costs, (costs,), bounds=(-5, 5), constraints=constraints)
        assert result.success
        expected = scipy.optimize.linprog(costs, rows, most, bounds=(-5, 5))
        np.testing.assert_allclose(result.fun, expected.fun, rtol=rtol)
        np.testing.assert_allclose(
            result.multipliers[0], expected.ineqlin.marginals, atol=10 * rtol
        )


def test_an_isotonic_regression_of_many_variables(form, rtol):
    y = np.linspace(100, 103, 80) + np.random.default_rng(0).normal(size=80)
    rising = NonlinearConstraint(jnp.diff, 0, np.inf)
    fit = least_squares(jnp.subtract, 0 * y, (y,), constraints=rising)
    expected = scipy.optimize.isotonic_regression(y)
    np.testing.assert_allclose(fit.x, expected.x, rtol=rtol / 10)
    assert fit.dof == 80 - len(expected.weights)


def test_a_function_that_is_not_finite_on_its_bounds(rtol):
    """The distribution of greatest entropy for a mean energy is Boltzmann's."""
    energies = np.linspace(0, 10, 12)
    expected = scipy.special.softmax(-energies)
    moments = LinearConstraint([energies**0, energies], *[[1, energies @ expected]] * 2)
    result = minimize(
        lambda p: p @ jnp.log(p), np.full(12, 0.1), bounds=(0, 1), constraints=moments
    )
    assert result.success
    np.testing.assert_allclose(result.x, expected, rtol=rtol)


def test_the_functions_are_evaluated_within_the_bounds_only():
    seen = []

    def watched(x):
        jax.debug.callback(seen.append, x)
        return x @ x

    circle = NonlinearConstraint(watched, 1, 1)
    result = minimize(jnp.sum, [9, -9], bounds=(0.1, 2), constraints=circle)
    jax.effects_barrier()
    np.testing.assert_allclose(result.x, [0.99**0.5, 0.1], rtol=1e-6)
    assert 0.1 <= np.min(seen) <= np.max(seen) <= 2


@pytest.mark.parametrize(
    "second",
    [
        lambda x: 3 * (x @ x - 4),
        lambda x: jnp.linalg.norm(x) - 2,
        lambda x: (x @ x - 4) * (3 + x[0]),
    ],
    ids=["a multiple", "parallel", "parallel where it holds"],
)
def test_redundant_constraints(second, rtol):
    constraints = [NonlinearConstraint(lambda x: x @ x, 4, 4), {"type": "eq", "fun": second}]
    for slope, start in np.random.default_rng(0).normal(size=(5, 2, 6)):
        result = minimize(jnp.dot, start, (slope,), constraints=constraints)
        assert result.success
        np.testing.assert_allclose(result.x, -2 * slope / np.linalg.norm(slope), atol=rtol)


def test_more_equalities_than_variables(rtol):
    matrix, identity = np.random.default_rng(0).normal(size=(3, 3)), np.eye(3)
    both = NonlinearConstraint(lambda q: [q.T @ q, q @ q.T], identity, identity)
    result = minimize(lambda q: jnp.sum((q - matrix) ** 2), matrix, constraints=both)
    np.testing.assert_allclose(result.x, scipy.linalg.polar(matrix)[0], atol=rtol)


def test_terms_that_cancel_inside_a_constraint(rtol):
    shifted = {"type": "eq", "fun": lambda x: jnp.exp(x[0]) - 1 - 1e-3 * x[1]}
    result = minimize(lambda x: (x[1] - 0.01) ** 2, [1, 1], constraints=shifted)
    assert result.success
    np.testing.assert_allclose(result.x, [np.log1p(1e-5), 0.01], atol=rtol / 100)


def test_a_constraint_whose_terms_are_all_zero():
    zero = LinearConstraint([[1, 1, 0], [1, -2, 0]], 0, 0)
    result = minimize(
        lambda x: jnp.sum((x - jnp.arange(1, 4)) ** 2 + x * x[::-1]), [1, 1, 1], constraints=zero
    )
    assert result.success
    np.testing.assert_allclose(result.x, [0, 0, 3], rtol=1e-6, atol=np.finfo(np.float32).eps ** 2)


def test_without_a_second_derivative(rtol):
    disc = NonlinearConstraint(lambda x: without_second_derivative(x, 0).sum(), -np.inf, 1)
    result = minimize(lambda x: without_second_derivative(x, SLOPE).sum(), [2, 0], constraints=disc)
    assert result.success
    np.testing.assert_allclose(result.x, SLOPE / 5, rtol=rtol)


def test_a_fit_with_large_residuals_converges_quickly(x64):
    """The function of Brown and Dennis, on which Gauss-Newton steps take hundreds."""
    t = np.arange(1, 21) / 5

    def residuals(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    fit = tied(least_squares, residuals, [25, 5, -5, -1])
    np.testing.assert_allclose(2 * fit.cost, 85822.2016)
    assert fit.nit < 40


def test_a_tolerance_ends_the_run_at_a_feasible_point(form):
    line = LinearConstraint([1, -1], 1, 1)
    result = minimize(lambda x: x[0] ** 4, [3, 0], constraints=line, tol=0.01)
    assert result.success & (result.violation < 1e-6)
    assert 0.001 < result.grad_norm <= result.tol == np.float32(0.01)


def test_max_steps_and_going_on(form):
    full, short = on_circle(), on_circle(max_steps=2)
    assert short.status == Status.MAX_STEPS
    assert short.nit == 2
    assert np.isnan(short.multipliers[0])
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    for start, most in [(short, 20), (full, 3)]:
        resumed = minimize(jnp.dot, start, (SLOPE,), constraints=circle)
        np.testing.assert_allclose(resumed.x, [-0.6, -0.8], rtol=1e-5)
        assert 0 < resumed.nit - start.nit <= most


def test_results_with_and_without_constraints_start_each_other():
    free = minimize(lambda x: jnp.sum((x - 2) ** 2), on_circle())
    np.testing.assert_allclose(free.x, 2, rtol=1e-5)
    fit = least_squares(lambda x: x - 2, free, constraints=LinearConstraint([1, 1], ub=2))
    np.testing.assert_allclose(fit.x, 1, rtol=1e-5)
    np.testing.assert_allclose(least_squares(lambda x: x - 3, fit).x, 3, rtol=1e-5)


def test_the_progress_bar(form, capsys):
    result = on_circle(progress=True)
    jax.effects_barrier()
    assert f"{result.nit}/10000" in capsys.readouterr().err


@pytest.mark.parametrize("features", [10, 50])
def test_the_lasso_matches_scikit_learn(features, rtol):
    """As in the recipe; and with a budget for the weights in place of the penalty."""

    def penalized(parts, x, y):
        return jnp.mean((x @ (parts[0] - parts[1]) - y) ** 2) / 2 + 0.1 * parts.sum()

    for rng in map(np.random.default_rng, range(3)):
        x, start = rng.normal(size=(60, features)), np.zeros((2, features))
        y = x[:, :3] @ [3, -2, 0.5] + 0.5 * rng.normal(size=60)
        expected = Lasso(0.1, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(x, y).coef_
        budget = NonlinearConstraint(jnp.sum, -np.inf, abs(expected).sum())
        for found in [
            minimize(penalized, start, (x, y), bounds=(0, None)),
            least_squares(
                lambda p, x, y: x @ (p[0] - p[1]) - y,
                start,
                (x, y),
                bounds=(0, None),
                constraints=budget,
            ),
        ]:
            assert found.success
            np.testing.assert_allclose(weights := found.x[0] - found.x[1], expected, atol=10 * rtol)
            np.testing.assert_array_equal(weights == 0, expected == 0)
        np.testing.assert_allclose(found.multipliers[0], -0.1 * 60, rtol=10 * rtol)
