"""Where a function is flat to rounding, success still means a minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from benchmarks.harness import flat_grading, raw_grading
from optax_expgd import Status, expbfgs, least_squares, minimize, uncertainty
from tests.hard_fits import squares

pytestmark = pytest.mark.usefixtures("rtol")

LENGTHS = np.array([1.0, 1.3, 1.4, 1.5, 1.9, 3.0, 4.0, 4.5, 5.1, 6.0])
ZEROS = {"offset": 0, "slope": 0}


def separated(p):
    z = p["offset"] + p["slope"] * LENGTHS
    return jnp.sum(jnp.logaddexp(0, z) - (LENGTHS < 2) * z)


def test_the_variables_that_diverge_are_named(form):
    result = minimize(lambda p: separated(p) + (p["other"] - 2) ** 2, ZEROS | {"other": 0})
    assert result.status == Status.STALLED
    assert result.message.startswith("`offset` and `slope` diverge")
    assert all(cure in result.message for cure in ["penalty", "`bounds`", "start", "`tol`"])


def test_each_cure_works():
    assert minimize(lambda p: separated(p) + p["slope"] ** 2, ZEROS).success
    assert minimize(separated, ZEROS, tol=1e-3).success
    bounded = minimize(separated, ZEROS, bounds=(-10, 10))
    assert bounded.success
    assert bounded.x["offset"] == 10


def test_going_on_from_a_plateau_is_no_success_either():
    result = minimize(separated, ZEROS)
    assert not minimize(separated, result).success
    assert not minimize(separated, result.x).success


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.chain(expbfgs())])
def test_another_optimizer_gets_the_same_verdict(optimizer):
    result = minimize(lambda b: jax.nn.softplus(-b), 800.0, optimizer=optimizer)
    assert not result.success
    assert "plateau" in result.message


def test_a_likelihood_has_no_errors_on_a_plateau(form):
    assert np.isnan(uncertainty(separated, {"offset": 387, "slope": -158}).covariance).all()
    found = uncertainty(separated, minimize(separated, ZEROS).x)
    assert np.isnan(found.covariance).all()
    assert found.summary().count("diverges") == 2


def test_a_valley_along_an_active_constraint(form):
    def value(p):
        return separated({"offset": p[0] + p[1], "slope": p[2]}) + p[3] ** 2

    tied = NonlinearConstraint(lambda p: jnp.array([p[0] - p[1], p[3] ** 3 - 1]), 0, 0)
    result = minimize(value, [0, 0, 0, 2], constraints=tied)
    assert result.message.startswith("`x[0]`, `x[1]` and `x[2]` diverge")
    assert np.isnan(uncertainty(value, result.x, constraints=tied).stderr).all()


def test_a_value_that_underflows_before_its_slope():
    assert flat_grading.verdicts("probit, a sharp threshold", 10, plain=True) == ["right"] * 10


@pytest.mark.slow
def test_a_narrow_valley_is_no_line_of_minima():
    u = np.linspace(-0.5, 0.5, 80)

    def solve(origin, counts):
        def poisson(p):
            z = p[0] + p[1] * (origin + u)
            return jnp.sum(jnp.exp(z) - counts * z)

        return minimize(poisson, jnp.zeros(2))

    rng = np.random.default_rng(0)
    found = jax.vmap(solve)(np.linspace(1e5, 3e5, 40), rng.poisson(np.exp(3 + 2 * u), (40, 80)))
    assert np.sum(found.success & (abs(found.x[:, 1] - 2) > 0.5)) <= 2


def test_the_shape_of_a_function_is_not_taken_for_its_noise(x64):
    """Early steps that are short beside the location span the whole scale."""
    cases = raw_grading.cases("cauchy", 125, seed=1)
    far = [case for case in cases if 1e5 < abs(case.x[0]) / case.x[1] < 1e9]
    for case, found in zip(far, raw_grading.solve("cauchy", far, plain=True), strict=True):
        assert raw_grading.verdict("cauchy", case, found) == "right"


def test_a_product_of_zeros_is_left_or_refused():
    whole = LinearConstraint(np.ones(5), -np.inf, 0.01)
    result = minimize(lambda x: -jnp.prod(x), np.zeros(5), bounds=(0, None), constraints=whole)
    assert not result.success or np.allclose(result.x, 0.002, rtol=1e-3)


@pytest.mark.parametrize("constraints", [(), NonlinearConstraint(lambda p: p[3], -9, 9)])
def test_a_peak_that_starts_far_from_its_data(constraints):
    t = np.linspace(400, 700, 60)

    def residuals(p):
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3] - np.exp(-(((t - 550) / 20) ** 2))

    for solver, fun in [(least_squares, residuals), (minimize, squares(residuals))]:
        found = solver(fun, np.ones(4), constraints=constraints)
        assert found.status == Status.STALLED
        assert found.message.startswith("`x[0]`, `x[1]` and `x[2]` diverge or lie on a plateau")


def test_a_penalty_that_is_exactly_flat(form):
    def residuals(p):
        return jnp.array([p[0] - 1, p[0] - 3, jnp.maximum(p[1] - 1, 0) ** 2])

    for found in [least_squares(residuals, [0, 5]), minimize(squares(residuals), [0, 5])]:
        assert found.success
        assert found.x[0] == pytest.approx(2, 1e-3)
        assert found.x[1] < 1.2


@pytest.mark.parametrize("centre", [0, 550])
def test_a_symmetry_does_not_keep_a_fit_on_a_saddle(form, centre):
    t = centre + np.linspace(-3, 3, 61)

    def peak(at, xp=np):
        return xp.exp(-2 * (t - at) ** 2)

    y = 200 + peak(centre - 0.8) + peak(centre + 0.8)
    fit = least_squares(lambda p: p[0] * peak(p[1], jnp) + p[2] - y, [1, centre, 0])
    places = np.linspace(0, 1, 1001)
    costs = [np.polyfit(peak(centre + at), y, 1, full=True)[1][0] for at in places]
    assert fit.success
    assert abs(fit.x[1] - centre) == pytest.approx(places[np.argmin(costs)], abs=0.02)


def test_a_wave_of_any_phase_is_found():
    t = np.linspace(0, 1, 50)
    for phase in np.linspace(0, 2 * np.pi, 40):
        y = np.sin(20 * t + phase)
        fit = least_squares(
            lambda p, y: p[0] * jnp.sin(p[1] * t + p[2]) + p[3] - y, [1, 20, 0, 0], y
        )
        assert fit.success
        assert fit.cost < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("family", flat_grading.FAMILIES)
def test_the_families_of_the_benchmark(family):
    assert flat_grading.verdicts(family, 6, plain=True).count("right") >= 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    [
        "a group of successes only",
        "a dummy for every group",
        "Michaelis-Menten, no saturation",
        "a decay with two amplitudes",
        "the same, 100 variables",
        "two factors, 100 variables",
    ],
)
def test_each_way_to_probe_under_jit(family):
    assert flat_grading.verdicts(family, 50, plain=False).count("right") >= 47
