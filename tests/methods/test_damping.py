"""Each rule for the damping. The cost of the model is 1/2."""

import numpy as np
import pytest

from optax_expgd._methods.levenberg_marquardt import damping
from optax_expgd._numerics.box import Box
from tests.by_hand import EPS, LINE, model_of, vector

pytestmark = pytest.mark.usefixtures("in_numpy")


def after(*steps, model=None):
    """The damping, from 1, after steps with these actual and predicted reductions."""
    state, model = damping.start(1, float), model or model_of()
    for actual, predicted in np.array(steps, float):
        accepted = damping.is_acceptable(model, actual, predicted, True)
        state = damping.update(state, model, accepted, actual, predicted, EPS)
    return state


def test_the_damping_follows_nielsen():
    assert after((0.05, 0.1)).value == 1
    np.testing.assert_allclose(after((0.075, 0.1)).value, 1 - 0.5**3)
    assert after(*[(-1, 0.1)] * 3).value == 2 * 4 * 8


def test_the_damping_falls_fast_for_a_linear_model():
    np.testing.assert_allclose([after((0.11, 0.1)).value, after((0.1, 0.1)).value], [0.2, 1e-3])


def test_a_bold_step_must_keep_more_of_its_promise():
    assert damping.is_acceptable(model_of(), 0.05, 0.5, short=True)
    assert damping.is_acceptable(model_of(), 0.01, 0.1, short=False)
    assert not damping.is_acceptable(model_of(), 0.05, 0.5, short=False)
    assert damping.is_acceptable(model_of(), 0.25, 0.5, short=False)


def test_the_steps_away_from_a_saddle_are_not_idle():
    assert after(*[(1e-10, 1e-11)] * 20).idle == 0


def test_the_slopes_give_a_reduction_that_rounding_hides():
    assert damping.reduction(model_of(), 0.0, -6e-20, EPS) == 3e-20
    assert damping.reduction(model_of(), 0.25, -6.0, EPS) == 0.25


def test_twenty_idle_steps_are_stagnation():
    assert not after(*[(1e-10, 1e-10)] * 19).has_stagnated
    assert after(*[(1e-10, 1e-10)] * 20).has_stagnated


def test_four_steps_in_rounding_are_stagnation():
    assert after(*[(1e-31, 1e-31)] * 4).has_stagnated


def test_among_many_points_a_small_share_of_the_cost_is_a_gain():
    assert after((1e-10, 1e-10), model=model_of()._replace(points=np.int32(10**9))).idle == 0


def weights(model, largest):
    return damping.weights(damping.start(1, float), model, largest, np.ones(2), None)[0]


def test_a_column_that_has_shrunk_keeps_its_damping():
    model = model_of(100 * LINE)
    np.testing.assert_allclose(weights(model, model.column_norms * [1, 10]), [1, 100])


def test_a_variable_with_little_effect_is_damped_by_its_size():
    model = model_of(LINE * [[100], [1e-6]])
    own = weights(model, model.column_norms) / model.jac_scale**2  # For a step as long as itself.
    np.testing.assert_allclose(own[1], model.cost)


def test_the_others_are_solved_again_when_one_stops_on_a_bound():
    model, box = model_of(), Box(vector([-9, -9]), vector([1.01, 9]))
    step = damping.within(box, model, vector([1, 1]), lambda stopped, fixed: fixed[::-1])
    np.testing.assert_allclose(step[1] * model.jac_scale[0], 0.01)
