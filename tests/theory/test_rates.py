"""The formulas, against mpmath and against simulation."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import optax
import pytest

from benchmarks.problems.functions import measured_rate
from optax_expgd import expgd, theory, trajectory


def phi(y):
    return mpmath.re(mpmath.polylog(2, y))


def exact(lambda_max, lambda_min, tau):
    """x and c, straight from the Theorem and its correction."""
    stiff, soft = mpmath.mpf(tau) * lambda_max, mpmath.mpf(tau) * lambda_min

    def imbalance(x):
        return phi(stiff * mpmath.exp(x)) - phi(stiff) - phi(soft * mpmath.exp(x)) + phi(soft)

    x = mpmath.log(2 / stiff)
    if stiff == soft or imbalance(x) <= 0:
        return x, (phi(2) - phi(stiff)) / x
    x = mpmath.findroot(imbalance, (x, mpmath.log(13 / stiff)), solver="anderson")
    return x, (phi(soft * mpmath.exp(x)) - phi(soft)) / x


@pytest.mark.parametrize("condition", [1, 1.03, 2, 100, 1e12])
def test_x_and_c_match_mpmath(x64, condition):
    taus = np.array([1e-40, 1e-6, 0.5, 0.95]) / 7
    with mpmath.workdps(30):
        expected = np.array([exact(7, 7 / condition, tau) for tau in taus], float)
    for formula, column in [(theory.cycle_exponent, 0), (theory.convergence_rate, 1)]:
        np.testing.assert_allclose(formula(7, 7 / condition, taus), expected[:, column], rtol=1e-12)


@pytest.mark.parametrize(
    "point", [(200, 2, 1e-3), (1, 0.97, 0.5), (1, 0.5, 0.95), (1, 1e-12, 1e-40)]
)
def test_gradients_match_differences_in_mpmath(x64, point):
    point = np.array(point, float)
    jacobian = [
        jax.grad(f, (0, 1, 2))(*point) for f in (theory.cycle_exponent, theory.convergence_rate)
    ]
    with mpmath.workdps(40):
        base, h = exact(*point), mpmath.mpf(10) ** -15
        for i in range(3):
            moved = exact(*(value * (1 + h * (i == j)) for j, value in enumerate(point.tolist())))
            for ours, new, old in zip(jacobian, moved, base, strict=True):
                elasticity = ours[i] * point[i] / float(old)
                assert elasticity == pytest.approx(float((new / old - 1) / h), abs=1e-10)


def test_broadcasting_jit_and_vmap_agree_in_float32():
    soft, taus = np.array([[1.0], [20.0], [200.0]]), np.array([1e-3, 1e-30])
    expected = [[float(exact(200, s, tau)[1]) for tau in taus] for s in soft[:, 0]]
    mapped = jax.jit(jax.vmap(lambda s: theory.convergence_rate(200, s, taus)))(soft)
    for ours in [theory.convergence_rate(200, soft, taus), mapped]:
        np.testing.assert_allclose(ours, expected, rtol=1e-5)


@jax.jit
def simulate(hessian, x0, tau, r):
    return trajectory(lambda x: x @ hessian @ x / 2, x0, expgd(tau, r), 8_000)


def random_quadratic(seed, rotated):
    rng = np.random.default_rng(seed)
    stiff, condition = 10 ** rng.uniform(-2, 3), 10 ** rng.uniform(1.5, 2.5)
    eigenvalues = stiff / condition ** np.append([0, 1], rng.uniform(size=6))
    basis = np.linalg.qr(rng.normal(size=(8, 8)))[0] if rotated else np.eye(8)
    spectrum = stiff, stiff / condition, 10 ** rng.uniform(-3, -0.3) / stiff
    return basis * eigenvalues @ basis.T, 1e150 * rng.normal(size=8), spectrum


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("rotated", "r"), [(False, 0.03), (True, 0.1)])
def test_theory_matches_simulation_on_random_quadratics(x64, seed, rotated, r):
    hessian, x0, spectrum = random_quadratic(seed, rotated)
    run = simulate(hessian, x0, spectrum[2], r)
    # The Theorem is a limit, with an error of order r.
    rate, density = theory.convergence_rate(*spectrum), theory.restart_density(*spectrum, r)
    np.testing.assert_allclose(measured_rate(run.iterates, 2_000), rate, rtol=r)
    np.testing.assert_allclose(
        1 / np.diff(np.flatnonzero(run.restarts))[3:].mean(), density, rtol=r
    )


def test_rounding_costs_half_the_rate_when_r_is_small(x64):
    hessian, x0, spectrum = random_quadratic(0, rotated=True)
    rate = measured_rate(simulate(hessian, x0, spectrum[2], 0.03).iterates, 2_000)
    assert 0.5 < rate / theory.convergence_rate(*spectrum) < 0.6


@pytest.mark.parametrize("tau", [0.01, 0.199])
def test_descent_rate_matches_simulation(x64, tau):
    run = trajectory(lambda x: 5 * x[0] ** 2 + x[1] ** 2 / 2, [1, 1], optax.sgd(tau), 500)
    assert measured_rate(run.iterates, 300) == pytest.approx(float(theory.descent_rate(10, 1, tau)))


@pytest.mark.parametrize(
    ("q", "r", "n"),
    [(0.1, 0.02, 149), (0.1, 1e-12, 10), (0.9, 0.01, 2), (1e-40, 0.1, 100), (0.5, 1, 1e4)],
)
def test_log_product_matches_mpmath(x64, q, r, n):
    with mpmath.workdps(40):
        expected = float((phi(q) - phi(q * mpmath.exp(mpmath.mpf(r) * n))) / r)
    assert theory.log_product(q, r, n) == pytest.approx(expected, rel=1e-12, abs=0)


def test_the_lower_bound_holds_on_all_its_range(x64):
    ratios, taus = np.geomspace(1e-12, 0.01, 30)[:, None], np.geomspace(1e-40, 0.1098, 60)
    bound = theory.rate_lower_bound(5, 5 * ratios, taus / 5)
    np.testing.assert_allclose(bound, 12 / np.log(13 / taus) * ratios)
    assert np.all(bound <= theory.convergence_rate(5, 5 * ratios, taus / 5))


@pytest.mark.parametrize(
    ("formula", "args", "name"),
    [
        (theory.convergence_rate, (200, 0, 1e-3), "lambda_min"),
        (theory.convergence_rate, (2, 200, 1e-3), "lambda_min"),
        (theory.convergence_rate, (np.nan, 2, 1e-3), "lambda_max"),
        (theory.convergence_rate, (200, 2, 1e-50), "learning_rate"),
        (theory.cycle_exponent, (256, 2, 1 / 256), "learning_rate"),
        (theory.cycle_exponent, (200, 2, -1e-3), "learning_rate"),
        (theory.restart_density, (200, 2, 1e-3, 0), "growth_rate"),
        (theory.descent_rate, (200, 2, 0.02), "learning_rate"),
        (theory.rate_lower_bound, (200, 3, 1e-4), "lambda_min"),
        (theory.rate_lower_bound, (200, 2, 1e-3), "learning_rate"),
        (theory.log_product, (1, 0.1, 5), "q"),
        (theory.log_product, (0.1, -0.1, 5), "growth_rate"),
        (theory.log_product, (0.1, 0.1, -1), "n"),
    ],
)
def test_outside_the_domain(formula, args, name):
    with pytest.raises(ValueError, match=f"^`{name}`"):
        formula(*args)
    assert jnp.isnan(jax.jit(formula)(*map(float, args)))


def test_a_bad_lane_spoils_only_itself():
    taus = jnp.array([1e-3, 1.0])
    both = jax.vmap(jax.value_and_grad(lambda tau: theory.convergence_rate(200, 2, tau)))(taus)
    np.testing.assert_array_equal(np.isnan(both), [[False, True]] * 2)
