"""The findings at a point of a fit, on Jacobians written by hand and with no solver."""

import numpy as np
import pytest

from optax_expgd._covariance.reasons import Reason
from optax_expgd._examination import of_residuals
from optax_expgd._numerics.box import Box
from optax_expgd._verification import findings
from optax_expgd._verification.findings import Finding, Sign
from tests.by_hand import EPS, LINE, NOISE, model_of, vector

pytestmark = pytest.mark.usefixtures("in_numpy")

ONES, SLOPE = LINE
OTHER = np.array([-1.0, 3, -3, 1])  # Orthogonal to those two and to the noise.
ZEROS = np.zeros(4)


def measure(columns=LINE, residuals=NOISE, x=None, largest=1, squared=False, lower=None, row=0):
    """`largest` is the greatest norm that each column has had, and `row` a secant row."""
    model, ones = model_of(columns, residuals, x), np.ones(len(columns))
    model = model._replace(secant_rows=(row * ones)[:, None], squared=ones * squared > 0)
    box = None if lower is None else Box(vector(lower), np.inf * ones)
    return of_residuals.measure(
        model, np.maximum(model.column_norms, largest), ones, box, False, EPS
    )


def finding_of(model):
    return findings.decide(model.signs())


MINIMA = {
    "a regular fit": {},
    "a step of a tenth of an error": {"columns": 1e3 * LINE, "residuals": NOISE + 0.007},
    "a long step that is rounding": {
        "columns": [ONES, 1e-3 * SLOPE],
        "residuals": NOISE + 1e-4 * SLOPE,
        "x": [1e13, 1],
    },
    "a long step that is too slight to take": {
        "columns": [ONES, 1e-9 * SLOPE],
        "residuals": NOISE + 1e-10 * SLOPE,
        "largest": 0,
    },
    "a decrement that is rounding": {
        "columns": [ONES, SLOPE],
        "residuals": NOISE + 0.015 * ONES + 0.0068 * SLOPE,
        "x": [2.2e14, 1],
    },
    "an exact fit": {"residuals": ZEROS},
    "an exact fit with a variable at 0": {"residuals": ZEROS, "x": [1, 1e-17]},
    "an exact fit that has lost a term": {"columns": [ONES, ZEROS], "residuals": ZEROS},
    "a multiple root": {"columns": [[1, 0], [1, 1e-13]], "residuals": [0, 1e-29], "x": [1e-15] * 2},
    "a redundant variable": {"columns": [ONES, 3 * ONES]},
    "a variable that never had an effect": {"columns": [ONES, ZEROS], "largest": 0},
    "a term that a bound has switched off": {
        "columns": [ONES, ZEROS],
        "residuals": NOISE + 1,
        "lower": [1, -9],
    },
    "a square at 0": {"columns": [ONES, 1e-20 * NOISE], "x": [1, 1e-20], "squared": [0, 1]},
    "a column that is small but has its effect": {
        "columns": 1e-9 * LINE,
        "residuals": 1e-9 * NOISE,
    },
    "a corner": {"columns": [ONES], "residuals": NOISE + 1, "row": 1e6},
}
OTHERS = {
    "no variable has had an effect": ({"columns": 0 * LINE, "largest": 0}, Finding.NO_EFFECT),
    "a step of an error": (
        {"columns": 1e3 * LINE, "residuals": NOISE + 0.1},
        Finding.NOT_STATIONARY,
    ),
    "a step within the errors that is long": ({"residuals": NOISE + 0.01}, Finding.NOT_STATIONARY),
    "rounding excuses no step beyond an error": (
        {"columns": [ONES, 1e3 * SLOPE], "residuals": NOISE + 0.012 * SLOPE, "x": [2.2e14, 1]},
        Finding.NOT_STATIONARY,
    ),
    "a bound that does not hold": (
        {"residuals": NOISE - 1, "lower": [1, -9]},
        Finding.NOT_STATIONARY,
    ),
    "a long step that gains nothing": (
        {"columns": [ONES, 1e-7 * SLOPE], "residuals": NOISE + 1e-7 * SLOPE},
        Finding.DIVERGED,
    ),
    "a slight step along a column that has shrunk": (
        {"columns": [ONES, 1e-9 * SLOPE], "residuals": NOISE + 1e-10 * SLOPE},
        Finding.DIVERGED,
    ),
    "rounding above the noise": ({"x": [1e16, 1]}, Finding.IMPRECISE),
    "a root without digits": (
        {"columns": [[1, 1], [1, 1 + 1e-13]], "residuals": [0, 0]},
        Finding.IMPRECISE,
    ),
    "singular values without a gap": (
        {"columns": [ONES, ONES + 1e-8 * SLOPE, ONES + 2e-8 * SLOPE]},
        Finding.IMPRECISE,
    ),
    "a column that varies in its last places": (
        {"columns": [ONES, ONES + EPS * SLOPE]},
        Finding.IMPRECISE,
    ),
}


@pytest.mark.parametrize("name", MINIMA)
def test_a_minimum(name):
    assert finding_of(measure(**MINIMA[name])) == Finding.MINIMUM


@pytest.mark.parametrize("name", OTHERS)
def test_no_minimum(name):
    case, finding = OTHERS[name]
    assert finding_of(measure(**case)) == finding


@pytest.mark.parametrize("column", [ZEROS, 1e-15 * NOISE, 1e-7 * SLOPE, ONES])
def test_a_variable_that_could_double_at_no_cost_needs_the_probe(column):
    assert findings.has(measure(columns=[ONES, column]).signs(), Sign.FLAT)
    assert not findings.has(measure().signs(), Sign.FLAT)


def test_a_regular_fit_has_the_textbook_errors():
    found = measure().inverse()
    errors = found.unit * np.linalg.norm(found.root, axis=1)
    np.testing.assert_allclose(errors, np.sqrt(NOISE @ NOISE / 2 / np.array([4, 20])))


@pytest.mark.parametrize(
    ("name", "conclusive"),
    [
        ("a regular fit", True),
        ("an exact fit that has lost a term", True),
        ("a redundant variable", False),
        ("a corner", False),
    ],
)
def test_which_minima_need_a_perturbation(name, conclusive):
    assert measure(**MINIMA[name]).is_conclusive() == conclusive


def test_a_small_share_in_a_null_direction_leaves_a_variable_undetermined():
    found = measure([OTHER, SLOPE, ONES, ONES + 1e-4 * SLOPE], NOISE)
    assert (found.inverse().reasons != Reason.NONE).tolist() == [False, True, True, True]
    assert found.degrees_of_freedom == 1


def test_the_variable_to_centre_is_one_that_has_lost_its_rank():
    columns = [[1] * 6, 1 + EPS * np.arange(6), [1, -1] * 3]
    found = measure(columns, [1, 1, -2, -2, 1, 1], x=[1, 2, 1e3])
    assert finding_of(found) == Finding.IMPRECISE
    assert found.inverse().blamed.tolist() == [False, True, False]
