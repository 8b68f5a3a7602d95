"""Points that look like minima and are not, and problems that have none."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

from benchmarks.harness import raw_grading
from benchmarks.problems import nist
from optax_expgd import Status, least_squares, minimize, uncertainty
from tests.solver.constrained.problems import SLOPE, on_circle, tied

DIAGONAL = LinearConstraint([1, -1], 0, 0)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("gap", [1, 1e-3])
def test_linear_constraints_that_contradict_each_other(unit, gap, rtol):
    constraints = [
        LinearConstraint([1, 0], -9, 9),
        LinearConstraint([[0, 1], [unit, unit]], [-9, (2 + gap) * unit]),
    ]
    result = minimize(lambda x: x @ x, [0, 0], bounds=(None, 1), constraints=constraints)
    assert result.status == Status.INFEASIBLE
    assert not result.success
    assert "The worst constraint is `constraints[1][1]`" in result.message
    np.testing.assert_allclose(result.violation, gap * unit, rtol=10 * rtol)
    assert np.isnan(result.multipliers[1]).all()


def test_curved_constraints_that_cannot_be_met(form):
    assert on_circle(lower=-1.0, upper=-1.0).status == Status.INFEASIBLE
    discs = NonlinearConstraint(lambda x: [x @ x, jnp.sum((x - SLOPE / 2) ** 2)], -np.inf, 1)
    assert least_squares(jnp.sin, [1, 1], constraints=discs).status == Status.INFEASIBLE


def test_a_far_start_does_not_excuse_a_violation():
    apart = LinearConstraint([[1], [1]], [1, -np.inf], [np.inf, 0.999])
    assert minimize(lambda x: x @ x, [1e6], constraints=apart).status == Status.INFEASIBLE


def test_any_feasible_point_minimizes_a_constant(rtol):
    result = on_circle((3.0, 4.0), slope=np.zeros(2))
    assert result.success
    np.testing.assert_allclose(result.x @ result.x, 1, rtol=rtol / 100)
    assert "singular" in result.message


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_way_down_from_a_weakly_active_bound(unit, rtol):
    """Problem 33 of Hock and Schittkowski, where SLSQP stops on a saddle at -4."""

    def cones(x, unit):
        squares = (x / unit) ** 2
        return [squares[2] - squares[0] - squares[1], squares.sum() - 4]

    result = minimize(
        lambda x: jnp.prod(x[0] - jnp.arange(1, 4)) + x[2],
        [0, 0, 3],
        bounds=(0, np.array([5, 5 * unit, 5])),
        constraints={"type": "ineq", "fun": cones, "args": (np.array([1.0, unit, 1]),)},
    )
    assert result.success
    np.testing.assert_allclose(result.fun, 2**0.5 - 6, rtol=rtol)


def test_negative_curvature_that_the_constraints_block():
    result = minimize(jnp.prod, [0, 0], constraints=LinearConstraint(np.eye(2), 0))
    assert result.success
    assert result.fun == 0


@pytest.mark.parametrize("sign", [1, -1])
def test_an_inflection_is_left(sign, rtol):
    result = minimize(
        lambda x, s: 1 + s * x[0] ** 3, [sign, sign], (sign,), bounds=(-2, 2), constraints=DIAGONAL
    )
    assert result.success
    np.testing.assert_allclose(result.x, -2 * sign, rtol=rtol)


@pytest.mark.parametrize("centre", [0, 3])
def test_a_minimum_without_curvature(centre, rtol):
    result = minimize(lambda x, c: jnp.sum((x - c) ** 4), [1, 2], (centre,), constraints=DIAGONAL)
    assert result.success
    np.testing.assert_allclose(result.x, centre, atol=3 * np.finfo(result.x.dtype).eps ** 0.4)


@pytest.mark.parametrize(
    ("fun", "words"),
    [
        (lambda x: -x[0], "diverges"),
        (lambda x: 1 + jnp.exp(-x[2]) + x[0] ** 2, "diverges"),
        (lambda x: jnp.abs(x[0] - 0.3) + jnp.abs(x[2] - x[1]), "kink"),
        (lambda x: jnp.sqrt(x[0]) + x[2] ** 2, "NaN or infinite"),
    ],
)
def test_a_failure_gives_its_cause(fun, words, rtol):
    result = minimize(fun, [1, 2, 3], constraints=LinearConstraint([1, -1, 0], 0, 0))
    assert not result.success
    assert words in result.message


def test_a_start_that_is_not_finite():
    norm = NonlinearConstraint(lambda x: [x[0], jnp.log(x[1])], 0, 1)
    result = minimize(lambda x: x @ x, [1, -1], constraints=norm)
    assert result.status == Status.NONFINITE
    assert result.message.startswith("`constraints[0][1]` or its gradient is NaN")
    assert "The start is NaN" in on_circle((np.nan, 0.0)).message
    with pytest.warns(RuntimeWarning, match="holds NaN"):
        assert "`fun` is NaN" in on_circle(slope=[np.nan, 0]).message


def test_a_line_whose_data_are_too_far_from_their_origin():
    t = 1e7 + np.arange(20, dtype=np.float32)
    y = 0.5 * (t - 1e7) + np.random.default_rng(0).normal(size=20).astype(np.float32)

    def solve(t):
        return tied(least_squares, lambda p, t: p[0] + p[1] * t - y, [1, 1], (t,))

    assert "Rounding hides the minimum" in jax.jit(solve)(t).message
    assert solve(t).x[1] == pytest.approx(np.polyfit(np.arange(20), y, 1)[0], 1e-4)


@pytest.mark.parametrize(("unit", "span"), [(1e-22, 1), (1, 1e-25)], ids=["residuals", "column"])
def test_a_line_whose_squares_underflow(unit, span):
    t, y = np.linspace(0, 1, 20), 1 + np.random.default_rng(0).normal(size=20)
    data = span * t, unit * (y + t)
    fit = tied(least_squares, lambda p, t, y: p[0] + p[1] * t - y, [unit, unit], data)
    line, units = scipy.stats.linregress(t, y + t), np.array([unit, unit / span])
    errors = np.array([line.intercept_stderr, line.stderr])
    assert np.all(abs(fit.x[:2] / units - np.array([line.intercept, line.slope])) < errors / 2)
    np.testing.assert_allclose(fit.stderr[:2] / units, errors, rtol=1e-3)


def test_a_decay_whose_squares_underflow_is_right():
    t, rng = np.linspace(0, 4, 20), np.random.default_rng(0)
    y = np.exp(-t) + 0.01 * rng.normal(size=20)
    best, covariance = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y)

    def residuals(p, unit):
        return unit * (p[0] * jnp.exp(-p[1] * t) - y)

    units = np.logspace(-20, -16, 40)
    fits = [tied(least_squares, residuals, rng.lognormal(0, 1, 2), unit) for unit in units]
    for fit in fits:
        assert fit.success
        assert np.all(abs(fit.x[:2] - best) < np.diag(covariance) ** 0.5 / 2)
    assert 5 <= sum(fit.x.dtype == np.float32 for fit in fits) <= 35


def test_a_fit_goes_on_where_the_trust_region_has_hidden_a_reduction(x64):
    """The cubic term starts 1e16 times too small."""
    case = raw_grading.cases("degree 3", 10, seed=1)[9]
    residuals = functools.partial(raw_grading.residuals, "degree 3")
    fit = tied(least_squares, residuals, case.start, (case.t, case.y))
    assert case.is_right(fit.x[:-1], fit.stderr[:-1])


def test_a_curved_valley_gives_no_success_beyond_half_an_error():
    """NIST's Bennett5, along which float32 can only creep."""
    problem = nist.REGRESSIONS["Bennett5"]
    starts = problem.starts[1] * np.random.default_rng(0).lognormal(0, 0.05, (12, 3))
    fits = [tied(least_squares, problem.residuals, x, max_steps=300) for x in starts]
    near = np.array([(2 * fit.cost / problem.rss - 1) * 151 < 0.5**2 for fit in fits])
    success = np.array([fit.success for fit in fits])
    assert near[success].all()
    assert near.sum() >= 4  # Rounding decides which of these succeed.
    jax.config.update("jax_enable_x64", True)
    assert tied(least_squares, problem.residuals, starts[0]).success


def test_a_fit_whose_jacobian_is_singular_at_the_minimum(rtol, no_warnings):
    """The function of Jennrich and Sampson."""
    k = np.arange(1.0, 11)
    fit = tied(
        least_squares, lambda x: 2 + 2 * k - jnp.exp(k * x[0]) - jnp.exp(k * x[1]), [0.3, 0.4]
    )
    assert fit.success
    np.testing.assert_allclose(fit.x, 0.2578252, rtol=1e-4)


@pytest.mark.slow
def test_each_lane_has_its_own_verdict():
    lower, upper = jnp.array([[1, 4, -1, 2, jnp.nan], [1, 4, -1, 1, 1]])
    found = jax.jit(jax.vmap(lambda a, b: on_circle(lower=a, upper=b)))(lower, upper)
    assert found.status.tolist() == [0, 0, Status.INFEASIBLE, Status.NONFINITE, Status.NONFINITE]
    np.testing.assert_allclose(found.fun[:2], [-5, -10], rtol=1e-6)
    assert "`constraints[0]`" in found.message[2]
    assert "limits are crossed" in found.message[3]
    assert "2 CONVERGED" in str(found)


@pytest.mark.parametrize("volume", [1e8, 1e9, 1e14])
def test_a_far_feasible_point_is_reached(rtol, volume):
    def area(can):
        return 2 * jnp.pi * can[0] * can.sum()

    def excess(can, least):
        return jnp.pi * can[0] ** 2 * can[1] - least

    radius = (volume / 2 / np.pi) ** (1 / 3)
    for holds in [
        NonlinearConstraint(lambda can: excess(can, 0), volume, np.inf),
        {"type": "ineq", "fun": excess, "args": (volume,)},
    ]:
        result = minimize(area, [1, 1], bounds=(0, None), constraints=holds)
        assert result.success
        np.testing.assert_allclose(result.x, [radius, 2 * radius], rtol=10 * rtol)


@pytest.mark.parametrize("radius", [1e3, 1e6])
def test_a_large_circle_from_its_centre(form, rtol, radius):
    result = on_circle((0.0, 0.0), lower=radius**2, upper=radius**2)
    assert result.success
    np.testing.assert_allclose(result.x, [-0.6 * radius, -0.8 * radius], rtol=rtol)
    assert on_circle(lower=-(radius**2), upper=-(radius**2)).status == Status.INFEASIBLE


def test_a_stall_is_not_called_infeasible():
    bump = NonlinearConstraint(lambda x: jnp.exp(-x @ x), 0.5, np.inf)
    result = minimize(jnp.sum, [100, 100], constraints=bump)  # It underflows there.
    assert result.status == Status.STALLED
    assert "The worst constraint" in result.message


def test_a_root_on_a_bound_is_not_taken_for_noise():
    roots = NonlinearConstraint(lambda x: jnp.sqrt(x).sum(), 1e-3, np.inf)
    result = minimize(jnp.sum, [1, 1], bounds=(0, None), constraints=roots)
    assert result.success
    np.testing.assert_allclose(result.x, 2.5e-7, rtol=1e-3)


@pytest.mark.parametrize("start", [[1 / 3, 1 / 3, 1 / 3], [0.5, 0.5, 0]])
def test_a_derivative_that_is_nan_on_a_bound_has_its_limit(form, rtol, start):
    def fun(p):
        return -jax.scipy.special.xlogy(jnp.array([5.0, 3, 0]), p).sum()

    result = minimize(fun, start, bounds=(0, 1), constraints=LinearConstraint(np.ones(3), 1, 1))
    assert result.success
    np.testing.assert_allclose(result.x, [5 / 8, 3 / 8, 0], rtol=rtol)
    np.testing.assert_allclose(result.multipliers[0], -8, rtol=rtol)


def test_an_entropy_has_no_such_limit(rtol):
    def free_energy(p):
        return jnp.sum(jax.scipy.special.xlogy(p, p) + jnp.array([0, 1, 9]) * p)

    whole, weights = LinearConstraint(np.ones(3), 1, 1), np.exp([0, -1, -9])
    result = minimize(free_energy, np.ones(3) / 3, bounds=(0, 1), constraints=whole)
    assert result.success
    np.testing.assert_allclose(result.x, weights / weights.sum(), rtol=100 * rtol)


@pytest.mark.parametrize("fun", [lambda x: 0.0, lambda x: (x[0] - 0.7) ** 2], ids=["0", "flat"])
def test_multipliers_of_zero_make_no_saddle(rtol, fun):
    both = NonlinearConstraint(lambda x: [x @ x - 4, x[0] - x[1] ** 2], 0, 0)
    for start in 2 * np.random.default_rng(0).normal(size=(30, 4)):
        result = minimize(fun, start, constraints=both)
        assert result.success
        np.testing.assert_allclose([*both.fun(result.x), result.fun], 0, atol=rtol)


def test_a_long_loop_in_python_is_solved_without_its_hessian(monkeypatch):
    monkeypatch.setattr("optax_expgd._jax.xla._MOST_OPERATIONS", 20)

    def fun(x):
        return sum((x[0] + x[1] * t - t**2) ** 2 for t in range(7))

    result = minimize(fun, [0, 0], constraints=LinearConstraint([1, 0], 0, 0))
    assert result.success
    np.testing.assert_allclose(result.x, [0, 441 / 91], atol=1e-4)
    with pytest.warns(RuntimeWarning, match="operations on arrays"):
        assert np.isnan(uncertainty(fun, [-5, 6]).stderr).all()
