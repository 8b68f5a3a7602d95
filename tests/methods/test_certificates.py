"""The decisions of the ordinary path, on matrices written by hand and with no solver."""

import types

import numpy as np
import pytest

from optax_expgd._linearization import gram
from optax_expgd._methods.levenberg_marquardt import certificate
from optax_expgd._methods.quasi_newton import probes
from optax_expgd._numerics.blocks import Layout
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs.dense import Dense
from tests.by_hand import EPS, LINE, NOISE

pytestmark = pytest.mark.usefixtures("in_numpy")


def certify_fit(columns=LINE, residuals=NOISE, x=(1.0, 1.0), longest=1, box=None):
    stack, scale = np.vstack([columns, residuals]), np.ones(2)
    model = gram.of(gram.Products(stack @ stack.T, np.int32(4)), np.array(x), scale, EPS)
    return certificate.certify(model, longest * model.column_norms, scale, box, False, EPS)


def test_a_regular_fit_is_accepted_with_the_textbook_errors():
    certain, found = certify_fit()
    assert certain
    errors = found.inverse.unit * np.linalg.norm(found.inverse.root, axis=1)
    np.testing.assert_allclose(errors, np.sqrt(NOISE @ NOISE / 2 / np.array([4, 20])))


def test_an_exact_fit_is_accepted():
    certain, found = certify_fit(residuals=np.zeros(4))
    assert certain
    assert found.exact


def test_a_bound_must_hold_the_variable_that_is_on_it():
    box = Box(np.array([1.0, -9]), np.array([9.0, 9]))
    assert certify_fit(residuals=NOISE + 1, box=box)[0]
    assert not certify_fit(residuals=NOISE - 1, box=box)[0]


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
    assert not certify_fit(**case)[0]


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
