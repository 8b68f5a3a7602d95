"""Whether two runs ended in the same minimum, on numbers written by hand."""

import numpy as np
import pytest

from optax_expgd._results import endpoints
from tests.by_hand import EPS, vector

pytestmark = pytest.mark.usefixtures("in_numpy")


def same(first, second, width=10):
    """Each is a point, a value and a gradient norm."""

    def end(x, value, grad_norm):
        return endpoints.endpoint(vector(x), np.float64(value), grad_norm, vector(width), EPS)

    return endpoints.same_minimum(end(*first), end(*second), vector(width))


SAME = {
    "values that differ by rounding": ((1, 5, 0), (1.01, 5 + 1e-12, 0)),
    "a loose tolerance": ((1, 0, 0), (1.01, 1e-4, 2e-2)),
    "terms that cancel": ((1, 1e-7, 0), (1 + 1e-9, 1.1e-7, 0)),
    "an exact fit at the origin": ((1e-9, 1e-18, 2e-9), (-2e-9, 4e-18, 4e-9)),
    "the same, with no range": (([1e-9, 1e-20], 1e-18, 2e-9), ([0, 1e-20], 0, 0), [1, np.inf]),
    "a variable with no range": (([1, 3], 5, 0), ([1, -3], 5, 0), [10, np.inf]),
}
DISTINCT = {
    "equal values far apart": ((1, 5, 0), (1.2, 5, 0)),
    "neighbours with other values": ((1, 5, 1e-6), (1.01, 5.001, 1e-6)),
    "the gradient of a tiny variable": (
        ([1, 1e-9], 5, 1e3),
        ([1.01, 1e-9], 5.001, 1e3),
        [10, np.inf],
    ),
    "points in units far below the width": ((1e-9, 5, 1e2), (2e-9, 6, 1e2), 1e-4),
}


@pytest.mark.parametrize("case", SAME)
def test_one_minimum(case):
    assert same(*SAME[case])


@pytest.mark.parametrize("case", DISTINCT)
def test_two_minima(case):
    assert not same(*DISTINCT[case])
