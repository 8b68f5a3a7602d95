"""What `minimize` takes from an examination."""

import numpy as np
import pytest

from optax_expgd._methods.quasi_newton import method
from optax_expgd._verification import findings
from optax_expgd._verification.findings import Finding
from tests.by_hand import run_at, vector

pytestmark = pytest.mark.usefixtures("in_numpy")


def informed(finding, x, step, error):
    signs = findings.signs_for(np.int32(finding))
    found = method._Examination(signs, True, (vector(step),), (vector(error),), (), np.eye(1))
    return method._informed(run_at(x=x)[0]._replace(scale=(vector(x),)), found)


def test_the_descent_goes_on_with_the_curvature_that_was_measured():
    np.testing.assert_allclose(informed(Finding.MINIMUM, 1, 0, error=0.1).inverse.matrix, 0.01)


def test_a_step_with_something_to_gain_gives_the_scale():
    assert informed(Finding.NOT_STATIONARY, 1, step=1e6, error=1e6).scale[0] == 1e6


def test_any_other_step_widens_the_scale_up_to_1():
    assert informed(Finding.DIVERGED, 1e-9, step=1e6, error=1e6).scale[0] == 1
