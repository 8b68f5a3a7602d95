"""Each rule of the descent, on one step from x = 1, where the value is 1 and the slope -1."""

import numpy as np
import pytest

from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs import descent
from optax_expgd._optimizers.expbfgs.dense import Dense
from tests.by_hand import run_at, trial_at, vector

pytestmark = pytest.mark.usefixtures("in_numpy")


def after(step, change, slope, **state):
    d, _ = run_at(**state)
    return descent.observe(d, trial_at(1 + step, d.value + change, slope), None)


def test_an_accepted_step_triples_the_radius():
    d = after(1, -0.75, -0.5)
    assert (d.anchor[0], d.radius, d.rejected) == (2, 3, False)


def test_a_rejected_step_is_cut_to_the_minimum_of_its_parabola():
    d = after(1, 1.5, 4)  # The function is 1 - s + 2.5s².
    assert (d.anchor[0], d.radius, d.rejected) == (1, 0.2, True)


def test_a_rejected_step_that_looks_quadratic_gives_the_curvature():
    np.testing.assert_allclose(after(1, 1.5, 4).inverse.matrix, 1 / 5)


def test_a_step_up_a_wall_gives_none():
    np.testing.assert_array_equal(after(1, 1.5, 1_000).inverse.matrix, 1)


def test_the_slopes_decide_where_rounding_hides_the_change():
    assert not after(1, 0, -0.5, value=1e20).rejected
    assert after(1, 0, 2, value=1e20).rejected


def test_an_offset_does_not_terminate_the_descent():
    assert after(1, 0, -0.5, value=1e20).descending


def test_noise_is_what_the_slopes_cannot_explain():
    np.testing.assert_allclose(after(5e-4, -5e-4 + 1e-3, -1).noise, 1e-3)


@pytest.mark.parametrize(("step", "change"), [(1e-9, 0.5), (0.1, -0.099)], ids=["jump", "long"])
def test_a_jump_or_a_long_step_shows_no_noise(step, change):
    assert after(step, change, -1).noise == 0


def test_old_noise_is_forgotten():
    assert after(1, -0.75, -0.5, noise=1e-3).noise < 1e-3


def test_steep_steps_are_boosted():
    assert after(1, -0.995, -0.99).boost == 3
    assert after(1, -0.75, -0.5, boost=9.0).boost == 1


def test_a_steep_step_never_terminates_the_descent():
    assert not after(1e-14, 0, -0.5).descending
    assert after(1e-14, 0, -1).descending


def test_ten_idle_steps_terminate_the_descent():
    assert after(1e-9, 0, 9, idle=8).descending
    assert not after(1e-9, 0, 9, idle=9).descending


def test_a_long_run_has_more_patience():
    assert after(1e-9, 0, 9, idle=9, steps=100).descending


def test_a_long_step_is_not_idle():
    assert after(1, 0, -0.5, value=1e20).idle == 0


def test_a_huge_radius_terminates_the_descent():
    assert not after(1e15, -1e15, -1).descending


def test_a_variable_that_stays_on_its_bound_teaches_nothing():
    d, _ = run_at(x=[1, 0], grad=[-1, 0])
    box = Box((vector([-9, 0]),), (vector([9, 9]),))
    d = descent.observe(d, trial_at([2, 0], 0.5, [0, 7]), box)
    np.testing.assert_allclose(d.inverse.matrix, np.eye(2))


def learned(curvature, first):
    s = vector([1, 0])
    return Dense(np.eye(2)).learn(True, (s,), (curvature * s,), np.float64(curvature), first).matrix


def test_the_first_matrix_errs_on_the_large_side():
    np.testing.assert_allclose(learned(10, first=True), np.diag([0.1, 0.3]))


def test_a_matrix_that_proves_too_small_is_scaled_up():
    np.testing.assert_allclose(learned(0.1, first=False), 10 * np.eye(2))
    np.testing.assert_allclose(learned(10, first=False), np.diag([0.1, 1]))
