"""The rules between the descents of `least_squares`, each on a small fit that needs it."""

import jax.numpy as jnp
import numpy as np
import pytest

from optax_expgd import Status, least_squares
from optax_expgd._loop.method import Outcome
from optax_expgd._loop.problem import Problem, Resumption
from optax_expgd._methods.endings import Ending, Trail
from optax_expgd._methods.levenberg_marquardt import careful
from optax_expgd._numerics.blocks import Layout
from optax_expgd._verification import findings
from optax_expgd._verification.findings import Finding, Sign
from optax_expgd._verification.phases import Phase
from tests.by_hand import LINE, NOISE, model_of, vector

ONES, SLOPE = LINE
METHOD = careful.CarefulFit(Layout.of(np.zeros(())), np.dtype(float))


def review(model, first_norm=9.0, start=1, row=0.0, not_finite=False, **fields):
    """The state after a descent from (`start`, `start`) has terminated with this model."""
    largest, no_marks = np.maximum(model.column_norms, 1), np.zeros(2, bool)
    trail = Trail(largest, first_norm**2 / 2, Resumption(1e-3, False, False), 0)
    problem = Problem(None, (np.full(2, float(start)),), max_steps=99)
    state, _ = METHOD.begin(problem, Outcome((model.x,), 0, 0, 0, 0, Ending(trail, None, no_marks)))
    model = model._replace(secant_rows=row * np.eye(2))
    s = state.stepper._replace(model=model, not_finite=np.bool_(not_finite))
    if fields:  # A point with the same residuals has been examined before.
        point = state.best.point._replace(x=vector([7, 7]), norm=model.norm)
        best = state.best._replace(point=point, signs=Sign.DRIFT, threshold=model.norm / 2)
        state = state._replace(best=best, **fields)
    return METHOD.stages[1].advance(problem, state._replace(stepper=s), None)


def test_a_clear_minimum_ends_the_run(in_numpy):
    assert review(model_of(), start=2).phase == Phase.FINISHED


def test_a_minimum_that_no_descent_has_led_to_is_perturbed(in_numpy):
    assert review(model_of(), first_norm=0.2, start=2).phase == Phase.PERTURBING


def test_so_is_one_with_a_variable_that_has_stayed_at_its_start(in_numpy):
    assert review(model_of(x=[5, 1])).phase == Phase.PERTURBING


def test_a_lack_of_digits_ends_the_run(in_numpy):
    state = review(model_of(x=[1e16, 1]))
    assert (findings.decide(state.best.signs), state.phase) == (Finding.IMPRECISE, Phase.FINISHED)


def test_the_first_polishing_step_is_whole_and_later_ones_are_short(in_numpy):
    model = model_of(residuals=NOISE - 9 * ONES)
    state = review(model)
    assert state.phase == Phase.POLISHING
    np.testing.assert_allclose(state.stepper.trial, [10, 1])
    state = review(model, phase=Phase.POLISHING, polished=1)
    np.testing.assert_allclose(state.stepper.trial, [1.5, 1])
    assert review(model, phase=Phase.POLISHING, polished=3).phase == Phase.PERTURBING


def test_a_variable_on_a_plateau_sets_out_again_near_its_start(in_numpy):
    state = review(model_of([ONES, 0 * SLOPE], x=[1, 50]))
    assert state.phase == Phase.PERTURBING
    assert 0.1 < 1 - state.stepper.trial[1] < 0.3


def test_the_perturbation_follows_a_valley_in_which_the_secant_rows_have_stopped(in_numpy):
    state = review(model_of(residuals=NOISE - 0.3 * ONES), row=1e12)
    np.testing.assert_allclose(state.stepper.trial, [1.3, 1], atol=0.01)


def test_the_examined_point_stands_unless_the_return_finds_a_minimum(in_numpy):
    assert review(model_of(residuals=NOISE + 1), phase=Phase.RETURNING).best.point.x[0] == 7
    assert review(model_of(), phase=Phase.RETURNING).best.point.x[0] == 1


def test_a_slope_towards_nan_is_named(in_numpy):
    state = review(model_of(residuals=NOISE + 1), not_finite=True)
    assert findings.decide(state.best.signs) == Finding.UNDEFINED


def test_a_symmetric_start_is_no_trap_in_units_too_small_for_the_ordinary_attempt():
    u = np.linspace(-6, 6, 61)

    def between(p):  # Half-way between two peaks, the centre has an effect but no gradient.
        return 1e-25 * (p[0] * jnp.exp(-((u - p[1]) ** 2)) - np.exp(-((abs(u) - 2) ** 2)))

    np.testing.assert_allclose(abs(least_squares(between, [1, 0]).x), [1, 2], rtol=1e-2)


def test_a_fraction_that_goes_to_zero_diverges_and_needs_no_centring(rtol):
    rng = np.random.default_rng(0)
    matrix, noise = rng.normal(size=(50, 3)), 0.02 * rng.normal(size=50)

    def residuals(p, y):
        return matrix @ (jnp.exp(p) / jnp.exp(p).sum()) - y

    for start in rng.normal(size=(5, 3)):
        fit = least_squares(residuals, start, matrix @ [0.6, 0.5, -0.1] + noise)
        assert fit.status == Status.STALLED
        assert "entre" not in fit.message


@pytest.mark.slow
def test_an_exact_fit_may_switch_a_harmonic_off(rtol, form):
    t = np.linspace(0, 10, 50)

    def residuals(p):
        waves = p[0] * jnp.sin(p[1] * t + p[2]) + p[3] * jnp.sin(2 * p[1] * t + p[4])
        return waves - 2 * np.sin(1.1 * t + 0.5)

    bounds = np.array([0, 0, -4, 0, -4]), np.array([9, 9, 4, 9, 4])
    for start in [1.5, 1.1, 0.4, 0.5, 0.3] * np.random.default_rng(0).uniform(0.95, 1.05, (20, 5)):
        fit = least_squares(residuals, start, bounds=bounds)
        assert fit.success
        np.testing.assert_allclose(fit.x[:4], [2, 1.1, 0.5, 0], atol=rtol)


def test_a_multiple_root_is_a_success(rtol):
    def powell(p):
        a, b, c, d = p
        return jnp.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])

    for start in [3, -1, 0.1, 1] * np.random.default_rng(0).uniform(0.5, 2, (5, 4)):
        fit = least_squares(powell, start)
        assert fit.success
        np.testing.assert_allclose(fit.x, 0, atol=rtol)
