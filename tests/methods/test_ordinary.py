"""Where the ordinary attempt of `least_squares` does not trust itself."""

import jax.numpy as jnp
import numpy as np
import pytest

from optax_expgd import least_squares
from optax_expgd._loop.method import STEP
from optax_expgd._loop.problem import Problem
from optax_expgd._methods.levenberg_marquardt import damping
from optax_expgd._methods.levenberg_marquardt.ordinary import OrdinaryFit
from optax_expgd._numerics.blocks import Layout
from tests.by_hand import LINE


def test_it_leaves_a_maximum_whose_jacobian_is_regular(rtol):
    fit = least_squares(lambda x: jnp.array([x, 2 - x**2]), 0.0)
    assert fit.success
    np.testing.assert_allclose(abs(fit.x), 1.5**0.5, rtol=rtol)


def test_it_hands_over_at_a_bound_that_is_not_finite():
    fit = least_squares(lambda x: jnp.array([2 - x + 0 * jnp.log(1 - x), 1]), 0.5, bounds=(0, 1))
    assert fit.success
    assert fit.nit < 10


@pytest.mark.parametrize(("angle", "goes_on"), [(1e-3, True), (5e-8, False)])
def test_it_stops_when_the_normal_equations_have_no_digits_left(in_numpy, angle, goes_on):
    attempt = OrdinaryFit(Layout.of(np.zeros(())), np.dtype(float))
    problem = Problem(None, (np.ones(2),), max_steps=99)
    state, _ = attempt.begin(problem, None)
    state = state._replace(stepper=state.stepper._replace(damping=damping.start(1e-30, float)))
    ones, slope = LINE
    stack = np.array([ones, ones + angle * slope / 5**0.5, ones])
    assert (attempt.stages[STEP].advance(problem, state, stack).stage == STEP) == goes_on
