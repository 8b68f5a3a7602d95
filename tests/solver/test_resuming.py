"""A run that is cut short again and again still gets there."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import NonlinearConstraint

from optax_expgd import Status, least_squares, minimize
from tests import format3

DISC = NonlinearConstraint(lambda p: p @ p, 0, 1)


def rosenbrock(p):
    return jnp.array([10 * (p[1] - p[0] ** 2), 1 - p[0]])


def in_pieces(solver, fun, x, steps, **options):
    for _ in range(100):
        x = solver(fun, x, max_steps=steps, **options)
        if x.status != Status.MAX_STEPS:
            break
        assert "used up `max_steps`" in x.summary()
    assert x.success
    return x


@pytest.mark.parametrize("steps", [1, 2])
def test_a_fit_keeps_its_damping(form, steps):
    fit = in_pieces(least_squares, rosenbrock, [-1.2, 1], steps)
    assert fit.nit <= steps
    np.testing.assert_allclose(fit.x, 1, rtol=1e-4)


def test_a_fit_with_noise_knows_that_it_has_descended(rtol):
    tight = {"ftol": 1e-14, "xtol": 1e-14}
    expected, _ = scipy.optimize.curve_fit(format3.decay_for_scipy, format3.T, format3.Y, **tight)
    fit = in_pieces(least_squares, format3.decay, format3.START | {"rate": 5.0}, 1)
    np.testing.assert_allclose(list(fit.x.values()), expected, rtol=100 * rtol)


def test_a_constrained_run_keeps_its_trust_region():
    def squares(p):
        return jnp.sum(rosenbrock(p) ** 2)

    for solver, fun in [(least_squares, rosenbrock), (minimize, squares)]:
        found = in_pieces(solver, fun, [-1.2, 1], 2, constraints=DISC)
        np.testing.assert_allclose(found.x, [0.786415, 0.617698], rtol=1e-4)  # As by SLSQP.


@pytest.mark.parametrize("start", [1e-41, 1e-36])
def test_a_variable_that_had_ended_at_about_zero_moves_again(start):
    fit = least_squares(lambda p: 1e-3 * (p[0] * format3.T + p[1] - format3.Y), [1, start])
    assert fit.success
    np.testing.assert_allclose(fit.x, np.polyfit(format3.T, format3.Y, 1), rtol=1e-4)
