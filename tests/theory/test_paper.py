"""The paper's claims, in the order of docs/theory.md.

The expected values were computed apart from this package, with NumPy and with mpmath.
"""

import jax
import numpy as np
import optax
import pytest
from pytest import approx

from benchmarks.paper import experiments
from benchmarks.problems import functions
from optax_expgd import expgd, theory, trajectory

pytestmark = pytest.mark.usefixtures("x64")


def test_the_product_dips_as_the_lemma_says():
    n = np.arange(251)
    product = np.cumsum(np.log(abs(1 - 0.1 * np.exp(0.02 * n))))
    assert (product.argmin(), product.min()) == (149, approx(-118.53, abs=0.005))
    # A sum and its integral differ by less than the largest term.
    largest = abs(np.diff(product)).max()
    np.testing.assert_allclose(theory.log_product(0.1, 0.02, n), product, atol=largest)


def test_x_and_c_for_rosenbrock_and_the_sign_of_c():
    x, c = theory.cycle_exponent(200, 2, 1e-3), theory.convergence_rate(200, 2, 1e-3)
    assert (x, c) == approx((4.007196160422568, 0.027741534246828632), rel=1e-12)
    assert (theory.spence(0.002) - theory.spence(0.002 * np.exp(x))) / x == approx(-float(c))


@pytest.mark.parametrize(
    ("r", "rate"), [(0.2, 0.0296), (0.1, 0.028), (0.05, 0.0276), (0.025, 0.0273)]
)
def test_the_rate_barely_depends_on_r(r, rate):
    logs = functions.log_distance(experiments.descend(r, functions.circle(1)[4::5]).iterates)
    assert np.mean(logs[:, 2_000] - logs[:, 12_000]) / 10_000 == approx(rate, abs=1e-4)


def test_restart_density():
    restarts = experiments.descend(0.1, functions.circle(1)[4::5]).restarts
    assert restarts[:, 2_000:].mean() == approx(0.0245, abs=1e-4)
    assert theory.restart_density(200, 2, 1e-3, 0.1) == approx(0.1 / 4.007196160422568)


def test_table_one():
    expected = [0.019146125188054967, 0.01418549178628306, 0.01122487065983602]
    assert theory.convergence_rate(200, 2, [1e-4, 1e-5, 1e-6]).tolist() == approx(expected, 1e-12)


def test_a_tiny_step_still_beats_plain_descent():
    assert theory.convergence_rate(200, 2, 1e-26) == approx(0.0021643623727, rel=1e-10)
    assert theory.descent_rate(200, 2, 1e-3) == approx(0.0020020026707, rel=1e-10)


def test_the_fact():
    ratios, taus = np.geomspace(1e-6, 0.5, 40)[:, None], np.linspace(1e-4, 0.9999, 40)
    assert np.all(theory.convergence_rate(1, ratios, taus) >= -1.5 * np.log1p(-taus * ratios))


def test_the_first_restart_in_three_dimensions():
    run = trajectory(
        functions.quadratic, [1, 20, 3], expgd(0.1, 0.01), 250, args=([1.0, 2.0, 3.0],)
    )
    assert theory.cycle_exponent(3, 1, 0.1) / 0.01 == approx(241.82217, abs=1e-5)
    assert np.flatnonzero(run.restarts).tolist() == [243]
    expected = [[-5.51e-83, -2.16e-97, -7.33e-83], [6.86e-84, 2.69e-97, 1.74e-82]]
    np.testing.assert_allclose(run.iterates[242:244], expected, rtol=3e-3)


def test_softplus():
    assert abs(jax.grad(functions.softplus)(np.full(2, functions.SOFTPLUS_MINIMUM))).max() < 1e-16
    errors = experiments.softplus_errors(experiments.sweep(functions.softplus, 20.0))
    assert np.argmax(errors[1:] <= 1e-8, axis=1).tolist() == [68, 31, 36, 32]
    finals = experiments.softplus_errors(experiments.sweep(functions.softplus, 1.0))[:, -1]
    assert finals[1] == approx(2.48, abs=0.005)
    assert finals[2:].max() < 1e-10


def test_himmelblau():
    finals = np.asarray(experiments.sweep(functions.himmelblau, 1e-3).values[..., -1])
    assert np.median(finals[0]) == approx(4e-3, abs=5e-4)
    assert np.all(finals[1] < finals[0])
    assert np.median(finals[2:], axis=1).max() < 1e-28
    assert finals[2:].max(axis=1) == approx([28.2, 20.6, 0.23], rel=5e-3)
    assert not np.isfinite(experiments.sweep(functions.himmelblau, 0.01).values[0, :, -1]).all()


def test_plain_descent_on_rosenbrock_diverges_later_than_stated():
    ends = jax.vmap(lambda tau: experiments.iterates(optax.sgd(tau), 2_000)[:, -1])
    stable, unstable = ends(np.array([0.003, 0.005]))
    assert abs(stable).max() < 1e-4
    assert not np.isfinite(unstable).all()


def test_close_eigenvalues():
    c = theory.convergence_rate(1, 0.97, 0.5)
    assert (theory.cycle_exponent(1, 0.97, 0.5), c) == approx((np.log(4), 1.3599), abs=1e-4)
    x, logs, optimizer = np.ones(2), [], expgd(0.5, 0.003)
    for _ in range(3):  # One cycle at a time, rescaled before it can underflow.
        run = trajectory(functions.quadratic, 1e150 * x, optimizer, 470, args=([1.0, 0.97],))
        length = int(run.restarts.argmax())
        logs.append((functions.log_distance(run.iterates[np.array([0, length])]), length))
        x = np.asarray(run.iterates[length]) / abs(run.iterates[length]).max()
    (first, last), length = logs[-1]
    assert (first - last) / length == approx(float(c), rel=0.01)


def test_the_best_constant_step_does_not_always_win():
    assert theory.descent_rate(200, 2, 2 / 202) == approx(0.0200, abs=5e-5)
    assert theory.descent_rate(200, 2, 2 / 202) < theory.convergence_rate(200, 2, 1e-3)


@pytest.mark.parametrize(("ratio", "holds", "fails"), [(0.01, 0.1098, 0.11), (1e-9, 0.13, 0.135)])
def test_the_range_of_the_corollary(ratio, holds, fails):
    taus = np.array([holds, fails, 0.5])
    stated = 12 / np.log(13 / taus) * ratio
    assert (theory.convergence_rate(1, ratio, taus) >= stated).tolist() == [True, False, False]
    assert theory.convergence_rate(1, 0.01, 0.5) == approx(0.03108, abs=5e-6)


def test_the_exceptional_growth_rate():
    assert theory.convergence_rate(1, 0.2, 0.1) == approx(0.4261203072541447, rel=1e-12)
    rates = []
    for r, smallest in [(0.1, 2.6e-3), (0.1001123878, 1.7e-7)]:
        run = trajectory(functions.quadratic, [1, 1], expgd(0.1, r), 1_000, args=([1.0, 0.2],))
        factors = abs(1 - run.step_sizes[:30])
        assert (factors.argmin(), factors.min()) == (23, approx(smallest, rel=0.03))
        rates.append(functions.measured_rate(run.iterates, 200))
    assert rates[1] > 1.1 * rates[0]


@pytest.mark.parametrize(("tau", "rate"), [(0.1, 0.789), (1e-3, 0.324)])
def test_one_dimension(tau, rate):
    assert theory.convergence_rate(1, 1, tau) == approx(rate, abs=5e-4)
    assert experiments.cycle_rate(tau) == approx(rate, rel=0.02)
