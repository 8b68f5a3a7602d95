"""The findings at a point of a function, on Hessians written by hand and with no solver."""

import types

import numpy as np
import pytest

from optax_expgd._examination import of_function
from optax_expgd._examination.quadratic import Quadratic
from optax_expgd._numerics.box import Box
from optax_expgd._verification import findings
from optax_expgd._verification.findings import Finding, Sign
from tests.by_hand import EPS, vector

pytestmark = pytest.mark.usefixtures("in_numpy")

REGULAR = [[2, 1], [1, 3]]


def nearly_singular(roundings):
    return [[1, 1], [1, 1 + roundings * EPS]]


def measure(hessian=REGULAR, grad=(0, 0), x=(1, 1), beside=None, lower=None, **history):
    """`beside` is the Hessian at any other point. With `value=None` this is a likelihood."""
    x, ones = vector(x), np.ones(2)

    def at(point):
        matrix = np.array(hessian if beside is None or np.all(point[0] == x) else beside, float)
        return (grad + np.dot(hessian, point[0] - x),), lambda v: (matrix @ v[0],)

    box = None if lower is None else Box((vector(lower),), (np.inf * ones,))
    clip = tuple if box is None else box.clip
    hessians = types.SimpleNamespace(at=at, box=box, clip=clip, eps=EPS, resolution=EPS)
    model = Quadratic(hessians, (x,), (np.maximum(abs(x), 1),))
    known = {"value": 1.0, "decrease": 1.0, "scale": (ones,), "products": 0} | history
    past = None if known["value"] is None else of_function.History(**known)
    return of_function.measure(model, past)


TABLE = {
    "a regular minimum": ({}, Finding.MINIMUM),
    "a gain below half the digits": ({"grad": (1e-5, 0)}, Finding.MINIMUM),
    "a gain above them": ({"grad": (1e-3, 0)}, Finding.NOT_STATIONARY),
    "a slope without curvature": (
        {"hessian": [[1, 0], [0, 0]], "grad": (0, 1e-3)},
        Finding.NOT_STATIONARY,
    ),
    "a saddle": ({"hessian": [[1, 2], [2, 1]]}, Finding.SADDLE),
    "the saddle of a product": ({"hessian": [[0, 1], [1, 0]]}, Finding.SADDLE),
    "an exact fit": ({"value": 0.0, "grad": (1e-9, 0)}, Finding.MINIMUM),
    "an exact fit from a warm start": (
        {"value": 0.0, "decrease": 0.0, "grad": (1e-13, 0)},
        Finding.MINIMUM,
    ),
    "a tiny step that is far above rounding": (
        {"value": 0.0, "decrease": 0.0, "grad": (1e-9, 0)},
        Finding.NOT_STATIONARY,
    ),
    "an exact fit with a variable at 0, which started large": (
        {
            "value": 0.0,
            "decrease": 1e12,
            "x": (1e9, 0),
            "grad": (0, 1e-5),
            "scale": (np.full(2, 1e9),),
        },
        Finding.MINIMUM,
    ),
    "a large start excuses no variable that has an effect": (
        {"value": 0.0, "decrease": 1e12, "grad": (0, 1e-5), "scale": (np.full(2, 1e9),)},
        Finding.NOT_STATIONARY,
    ),
    "a step that is mere rounding": ({"x": (1e16, 1), "grad": (0, 1)}, Finding.IMPRECISE),
    "a long step towards less curvature": (
        {"hessian": [[1, 0], [0, 1e-12]], "grad": (0, 1e-12), "beside": [[1, 0], [0, 4e-13]]},
        Finding.DIVERGED,
    ),
    "a variable without curvature": ({"hessian": [[1, 0], [0, 0]]}, Finding.SINGULAR),
    "rounding in a direction without curvature": (
        {"hessian": nearly_singular(4), "beside": nearly_singular(8), "grad": (0, EPS)},
        Finding.SINGULAR,
    ),
    "a slope in such a direction": (
        {"hessian": nearly_singular(4), "grad": (0, 1e-9)},
        Finding.NOT_STATIONARY,
    ),
    "an overflow": ({"hessian": [[np.inf, 0], [0, 1]]}, Finding.UNTESTED),
    "a likelihood within its errors": ({"value": None, "grad": (0.2, 0)}, Finding.MINIMUM),
    "a likelihood beyond them": ({"value": None, "grad": (1, 0)}, Finding.NOT_STATIONARY),
    "errors that are finer than rounding": ({"value": None, "x": (1e16, 1)}, Finding.IMPRECISE),
}


@pytest.mark.parametrize("name", TABLE)
def test_the_table(name):
    case, finding = TABLE[name]
    assert findings.decide(measure(**case).signs()) == finding


def test_a_regular_minimum_has_the_inverse_hessian():
    found = measure()
    root = found.inverse().unit[:, None] * found.inverse().root
    np.testing.assert_allclose(root @ root.T, np.array([[3, -1], [-1, 2]]) / 5)
    assert found.is_conclusive()


def test_a_soft_curvature_must_not_change_with_the_last_places_of_the_point():
    assert measure(nearly_singular(20)).signs() == Sign.FLAT | Sign.SOFT
    changing = measure(nearly_singular(20), beside=nearly_singular(22))
    assert changing.signs() == Sign.FLAT | Sign.SOFT | Sign.SINGULAR


@pytest.mark.parametrize(("curvature", "flat"), [(0, True), (1e-9, True), (1e-2, False)])
def test_a_variable_that_could_double_at_no_cost_needs_the_probe(curvature, flat):
    found = measure([[1, 0], [0, curvature]])
    assert findings.has(found.signs(), Sign.FLAT) == flat != found.is_conclusive()


def test_a_step_that_changes_the_active_bounds_is_not_conclusive():
    assert measure(grad=(1, 1e-5), lower=(1, -9)).is_conclusive()
    assert not measure(grad=(1e-9, 1e-5), lower=(1, -9)).is_conclusive()
