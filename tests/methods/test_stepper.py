"""What the stepper and its triangle learn from one step. The Jacobian has a single column."""

import numpy as np
import pytest

from optax_expgd._methods.levenberg_marquardt import stepper
from tests.by_hand import EPS, model_of, vector

pytestmark = pytest.mark.usefixtures("in_numpy")


def after(x, residuals, column=(1, 0), secant_row=0.0):
    """A step from 1, where the column is (1, 0) and the residuals are (-1, 10)."""
    old = model_of([[1, 0]], [-1, 10])._replace(secant_rows=np.full((1, 1), secant_row))
    s = stepper.start(old, vector(1), old.column_norms, 1e-3)
    s = s._replace(fresh=np.False_, predicted=np.float64(1e-6))
    return stepper.observe(s, model_of([column], residuals, x), None, EPS)


def test_a_short_step_that_overshoots_adds_the_missing_curvature():
    # The gradient goes from -1 to 1 over 0.002. The Jacobian explains a curvature of 1.
    d = after(1.002, [-1, 10], column=(-1, 0))
    np.testing.assert_allclose(d.model.secant_rows**2, 2 / 0.002 - 1)


def test_a_secant_row_fades_unless_it_is_confirmed():
    np.testing.assert_allclose(after(1.002, [-0.998, 10], secant_row=8.0).model.secant_rows, 4)


def test_a_long_step_forgets_the_secant_rows():
    assert after(1.5, [-0.5, 10], secant_row=8.0).model.secant_rows == 0


def test_a_jump_of_the_cost_is_no_curvature():
    assert after(1.002, [-1, 11], column=(-1, 0)).model.secant_rows == 0


def test_a_long_step_that_raises_the_cost_calls_for_a_shorter_one():
    assert after(1.5, [-1, 11]).too_far
    assert not after(1.002, [-1, 11]).too_far


def test_a_column_in_proportion_to_its_variable_marks_a_square():
    assert after(0.5, [-1, 9], column=(0.5, 0)).model.squared
    assert not after(0.5, [-1, 9], column=(0.7, 0)).model.squared
