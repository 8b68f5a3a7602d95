"""The decisions of the ordinary path, on matrices written by hand and with no solver."""

import types

import numpy as np
import pytest

from optax_expgd import Status
from optax_expgd._numerics.blocks import Layout
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs.dense import Dense
from optax_expgd._solver import verdict
from optax_expgd._solver.solution import gram_model, probes
from optax_expgd._solver.verdict import Stop
from optax_expgd._verification.findings import Finding
from tests.by_hand import EPS, LINE, NOISE

pytestmark = pytest.mark.usefixtures("in_numpy")


def certify_fit(columns=LINE, residuals=NOISE, x=(1.0, 1.0), longest=1, box=None):
    stack, scale = np.vstack([columns, residuals]), np.ones(2)
    model = gram_model.of(gram_model.Gram(stack @ stack.T, np.int32(4)), np.array(x), scale, EPS)
    return gram_model.certify(model, longest * model.column_norms, scale, box, False, EPS)


def test_a_regular_fit_is_accepted_with_the_textbook_errors():
    found = certify_fit()
    assert found.finding == Finding.MINIMUM
    errors = found.error[0] * np.linalg.norm(found.root, axis=1)
    np.testing.assert_allclose(errors, np.sqrt(NOISE @ NOISE / 2 / np.array([4, 20])))


def test_an_exact_fit_is_accepted():
    found = certify_fit(residuals=np.zeros(4))
    assert found.finding == Finding.MINIMUM
    assert found.exact


def test_a_bound_must_hold_the_variable_that_is_on_it():
    box = Box(np.array([1.0, -9]), np.array([9.0, 9]))
    assert certify_fit(residuals=NOISE + 1, box=box).finding == Finding.MINIMUM
    assert certify_fit(residuals=NOISE - 1, box=box).finding == Finding.UNTESTED


@pytest.mark.parametrize(
    "case",
    [
        pytest.param({"residuals": NOISE + 0.01}, id="a step is left"),
        pytest.param({"columns": LINE[[0, 0]] + 1e-6 * LINE[::-1]}, id="nearly parallel columns"),
        pytest.param({"columns": LINE * [[1], [0]]}, id="a variable without effect"),
        pytest.param({"columns": LINE * [[1], [1e-150]]}, id="squares near underflow"),
        pytest.param({"longest": 1e9}, id="faded columns"),
        pytest.param({"x": (1e14, 1.0)}, id="rounding as large as the noise"),
        pytest.param({"residuals": NOISE * np.nan}, id="not finite"),
    ],
)
def test_any_other_fit_is_left_in_doubt(case):
    assert certify_fit(**case).finding == Finding.UNTESTED


def certify_point(fun, gradient, x=(0.0, 0.0)):
    x = np.array(x)
    descent = types.SimpleNamespace(
        anchor=(x,),
        value=fun(x),
        grad=(gradient(x),),
        scale=(np.ones(2),),
        inverse=Dense(np.eye(2)),
        noise=0.0,
        decrease=1.0,
    )
    points = probes.points(descent, None, Layout.of(x), EPS)
    values, grads = (np.array(list(map(f, points))) for f in (fun, gradient))
    return probes.certify(descent, None, points, values, grads, EPS)


def quadratic(hessian):
    return lambda x: 1 + x @ hessian @ x / 2, lambda x: np.array(hessian) @ x


def test_a_regular_minimum_is_accepted_with_its_inverse_hessian():
    found = certify_point(*quadratic([[2, 1], [1, 3]]))
    assert found.minimum
    np.testing.assert_allclose(found.inverse, np.array([[3, -1], [-1, 2]]) / 5)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(quadratic([[1, 2], [2, 1]]), id="a saddle"),
        pytest.param(quadratic([[1, 0], [0, 0]]), id="a flat direction"),
        pytest.param((*quadratic([[2, 1], [1, 3]]), (0.1, 0.0)), id="a slope"),
        pytest.param((lambda x: 1 + abs(x).sum(), np.sign), id="a kink"),
        pytest.param((lambda x: 1 + (x**3).sum(), lambda x: 3 * x**2), id="an inflection"),
    ],
)
def test_any_other_point_is_left_in_doubt(case):
    assert not certify_point(*case).minimum


@pytest.mark.parametrize(
    ("stop", "finding", "status", "has_errors", "has_derivative"),
    [
        (Stop.ENDED, Finding.MINIMUM, Status.CONVERGED, True, True),
        (Stop.ENDED, Finding.SINGULAR, Status.CONVERGED, True, True),
        (Stop.ENDED, Finding.SADDLE, Status.STALLED, False, False),
        (Stop.ENDED, Finding.UNDEFINED, Status.NONFINITE, False, False),
        (Stop.TOLERANCE, Finding.MINIMUM, Status.CONVERGED, True, True),
        (Stop.TOLERANCE, Finding.NOT_STATIONARY, Status.CONVERGED, False, True),
        (Stop.ABOVE_TOLERANCE, Finding.MINIMUM, Status.STALLED, False, True),
        (Stop.MAX_STEPS, Finding.UNTESTED, Status.MAX_STEPS, False, True),
        (Stop.NONFINITE, Finding.UNTESTED, Status.NONFINITE, False, False),
    ],
)
def test_all_follows_from_the_stop_and_the_finding(
    stop, finding, status, has_errors, has_derivative
):
    found = verdict.reach(np.int32(stop), np.int32(finding))
    assert (found.status, found.success) == (status, status == Status.CONVERGED)
    assert (found.has_errors, found.has_derivative) == (has_errors, has_derivative)
