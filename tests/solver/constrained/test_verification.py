"""Points that look like minima and are not, and problems that have none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from benchmarks.problems import nist
from optax_expgd import Status, least_squares, minimize
from tests.solver.constrained.problems import SLOPE, on_circle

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
        (lambda x: -x[0], "ran off"),
        (lambda x: 1 + jnp.exp(-x[2]) + x[0] ** 2, "ran off"),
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
    fit = least_squares(
        lambda p: p[0] + p[1] * t - y, [1, 1], constraints=LinearConstraint([0, 1], ub=9)
    )
    assert not fit.success
    assert "Rounding hides the minimum" in fit.message


@pytest.mark.parametrize(("unit", "span"), [(1e-22, 1), (1, 1e-25)], ids=["residuals", "column"])
def test_a_fit_whose_squares_underflow_is_refused(unit, span):
    t, y = np.linspace(0, 1, 20), 1 + np.random.default_rng(0).normal(size=20)
    fit = least_squares(
        lambda p, t, y: p[0] + p[1] * t - y,
        [unit, unit],
        (span * t, unit * (y + t)),
        constraints=LinearConstraint([1, 0], -9, 9),
    )
    assert not fit.success
    assert "jax_enable_x64" in fit.message


def test_a_curved_valley_gives_no_success_beyond_half_an_error():
    """NIST's Bennett5, along which float32 can only creep."""
    problem, slack = nist.REGRESSIONS["Bennett5"], LinearConstraint([0, 0, 1], 0, 9)
    starts = problem.starts[1] * np.random.default_rng(0).lognormal(0, 0.05, (12, 3))
    fits = [least_squares(problem.residuals, x, constraints=slack, max_steps=300) for x in starts]
    near = np.array([(2 * fit.cost / problem.rss - 1) * 151 < 0.5**2 for fit in fits])
    success = np.array([fit.success for fit in fits])
    assert near[success].all()
    assert near.sum() >= 4  # Rounding decides which of these succeed.
    jax.config.update("jax_enable_x64", True)
    assert least_squares(problem.residuals, starts[0], constraints=slack).success


def test_a_fit_whose_jacobian_is_singular_at_the_minimum(rtol):
    """The function of Jennrich and Sampson."""
    k = np.arange(1.0, 11)
    fit = least_squares(
        lambda x: 2 + 2 * k - jnp.exp(k * x[0]) - jnp.exp(k * x[1]),
        [0.3, 0.4],
        constraints=LinearConstraint([1, 1], ub=9),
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
