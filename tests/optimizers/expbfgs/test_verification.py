"""Each rule by which `expbfgs` makes sure of a point, on states written by hand."""

import numpy as np
import pytest

from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs import verification
from optax_expgd._optimizers.expbfgs.dense import Dense
from optax_expgd._verification.findings import Finding, Sign
from optax_expgd._verification.phases import Phase
from tests.by_hand import EPS, run_at, trial_at, vector

pytestmark = pytest.mark.usefixtures("in_numpy")


def terminate(d, check, examined=False):
    failed = np.int32(Sign.UNEXAMINED) if examined else None
    return verification.after_termination(d, check, trial_at(*d.anchor, 0, *d.grad), failed)[1]


def finding_after_return(grad, response, examined=False, had_effect=True):
    d, check = run_at(x=np.ones(len(grad)), grad=grad)
    check = check._replace(phase=np.int32(Phase.RETURNING), workspace=(vector(response),))
    check = terminate(d, check._replace(had_effect=(np.full(len(grad), had_effect),)), examined)
    assert check.finished
    return check.finding


def test_a_gradient_that_is_small_beside_its_response_is_a_minimum():
    assert finding_after_return([1e-3], [1]) == Finding.MINIMUM
    assert finding_after_return([1], [2]) == Finding.NOT_STATIONARY  # As at a kink.


def test_a_stiff_variable_does_not_hide_the_slope_of_another():
    assert finding_after_return([0, 1], [1e9, 0]) == Finding.NOT_STATIONARY


def test_no_response_excuses_a_slope_where_the_examination_has_failed():
    assert finding_after_return([1e-3], [1], examined=True) == Finding.NOT_STATIONARY


def test_a_gradient_that_was_always_zero_is_no_minimum():
    assert finding_after_return([0], [0], had_effect=False) == Finding.NO_EFFECT


def test_a_slope_that_overflows_ends_the_run():
    check = terminate(*run_at(x=[1, 1], value=-1e300, grad=[1e308, 1e308]))
    assert (check.finished, check.finding) == (True, Finding.DIVERGED)


def test_a_significant_reduction_takes_half_the_digits_and_exceeds_the_noise():
    np.testing.assert_allclose(1 - terminate(*run_at(grad=0)).threshold, EPS**0.5, rtol=1e-5)
    assert terminate(*run_at(grad=0, noise=0.01)).threshold < 0.99


def test_a_value_that_tends_to_zero_does_not_fall_significantly_for_ever():
    assert terminate(*run_at(value=1e-30, grad=0)).threshold < 0


def test_a_narrow_minimum_gets_a_short_perturbation():
    d, check = run_at(grad=0)
    narrow = d._replace(inverse=Dense(1e-12 * np.eye(1)))
    lengths = [terminate(state, check).perturbation[0] for state in (d, narrow)]
    np.testing.assert_allclose(lengths[1] / lengths[0], 1e-3)


def test_a_variable_without_effect_gets_a_long_perturbation():
    d, check = run_at(x=[1, 1], grad=[0, 0])
    (lengths,) = terminate(d, check._replace(had_effect=(np.array([True, False]),))).perturbation
    assert lengths[0] < 1e-6 < 0.1 < lengths[1]


def perturb(value, grad, had_effect=(True, True), box=None, anchor_grad=(0, 0)):
    """Both variables have moved by 0.001, from a value of 1. One below 0.9 would be significant."""
    d, check = run_at(x=[1, 1], grad=anchor_grad)
    check = check._replace(
        phase=np.int32(Phase.PERTURBING),
        threshold=np.float64(0.9),
        had_effect=(np.array(had_effect),),
        workspace=(np.full(2, 1e-3),),
    )
    return verification.perturbed(d, check, trial_at([1.001, 1.001], value, grad), box)


def test_the_descent_sets_out_from_a_harmless_perturbation():
    d, check = perturb(1.05, [1, 1])
    assert (check.phase, d.descending, d.value) == (Phase.RETURNING, True, 1.05)


def test_the_way_back_is_no_part_of_the_decrease():
    np.testing.assert_allclose(perturb(1.05, [1, 1])[0].decrease, 0.95)


def test_a_perturbation_that_does_harm_is_shortened():
    d, check = perturb(2, [1, 1])
    assert (check.phase, d.value) == (Phase.PERTURBING, 1)
    np.testing.assert_allclose(check.perturbation[0], 1e-3 / 8)


def test_a_variable_that_still_has_no_effect_is_put_back():
    _, check = perturb(1, [1, 0], had_effect=(True, False))
    assert check.perturbing
    np.testing.assert_array_equal(check.perturbation[0], [1e-3, 0])


def test_a_variable_that_presses_back_stays_on_its_bound():
    _, check = perturb(1, [1, 1], box=Box((vector([0, 1]),), (vector([9, 9]),)))
    np.testing.assert_array_equal(check.perturbation[0], [1e-3, 0])


@pytest.mark.parametrize(
    ("value", "finding"), [(np.nan, Finding.UNDEFINED), (-np.inf, Finding.DIVERGED)]
)
def test_the_edge_of_the_domain_is_noted(value, finding):
    assert perturb(value, [1, 1])[1].finding == finding


def test_a_slope_that_does_not_respond_widens_the_scale():
    d, check = run_at(x=1e-9, grad=1)
    check = check._replace(phase=np.int32(Phase.PERTURBING), workspace=(vector(1e-12),))
    d = d._replace(scale=(vector(1e-9),))
    assert verification.perturbed(d, check, trial_at(2e-9, 1, 1), None)[0].scale[0] == 1
