"""From `ranges` to starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from optax_expgd import multistart
from optax_expgd._inputs import start
from optax_expgd._multistart import ranges

X0 = {"a": 7.0, "b": [1.0, 2.0]}


def start_at(share, given, x0=X0):
    cube = ranges.read(given, start.split("x0", x0)[0])
    return cube.start(jnp.full(len(cube.sampled), share))


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ((0, 4), [1, 1, 1]),
        (scipy.optimize.Bounds(0, 4), [1, 1, 1]),
        ({"b": (0, 4)}, [7, 1, 1]),
        ({"a": None, "b": (np.array([0, -np.inf]), np.array([8, np.inf]))}, [7, 2, 2]),
        (({"a": 0, "b": None}, {"a": 8, "b": None}), [2, 1, 2]),
        ({"a": (3, 3)}, [3, 1, 2]),
        ({"a": (1, 100)}, [25.75, 1, 2]),
        ({"a": (1, 1e4)}, [10, 1, 2]),
        ({"a": (1e-30, 1e30)}, [1e-15, 1, 2]),
        ({"a": (-1e4, -1)}, [-7500.25, 1, 2]),
        ({"a": (-3e38, 3e38)}, [-1.5e38, 1, 2]),
    ],
)
def test_a_quarter_of_the_way_through_each_form(given, expected):
    np.testing.assert_allclose(start_at(0.25, given), expected, rtol=1e-5)


def test_a_start_leads_back_to_its_point():
    cube = ranges.read({"a": (1e-3, 1e3), "b": (-1, 3)}, start.split("x0", X0)[0])
    point = jnp.array([0.1, 0.5, 0.9])
    np.testing.assert_allclose(cube.point(cube.start(point)), point, rtol=1e-5)
    np.testing.assert_allclose(cube.width(jnp.array([2.0, 0, 0])), [2 * np.log(1e6), 4, 4], 1e-6)


def test_traced_ranges_that_are_not_valid_give_nan():
    ends = jnp.array([[0, 4], [1, 1e4], [4, 0], [0, np.inf], [np.nan, 1], [-np.inf, np.inf]])
    starts = jax.vmap(lambda pair: start_at(0.25, {"a": (pair[0], pair[1])}))(ends)
    np.testing.assert_allclose(starts[:2], [[1, 1, 2], [10, 1, 2]], rtol=1e-5)
    assert np.isnan(starts[2:]).all()


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        (None, TypeError, "must be a tuple"),
        ({"a": (0, None)}, ValueError, r"two finite ends.*x0\['a'\]"),
        ({"b": (0, np.array([1, np.inf]))}, ValueError, r"x0\['b'\]\[1\]"),
        ((-np.inf, np.inf), ValueError, "some variable"),
        ({}, ValueError, "some variable"),
        ((1, 0), ValueError, "lower <= upper"),
        ((0, np.nan), ValueError, "NaN"),
        ({"c": (0, 1)}, ValueError, "names"),
        ({"b": (np.zeros(3), 1)}, ValueError, "shape"),
        ([(0, 1), (0, 1), (0, 1)], ValueError, "pairs"),
        (("low", "high"), TypeError, "real numbers"),
    ],
)
def test_a_bad_range_is_named(given, error, words):
    with pytest.raises(error, match=words) as raised:
        multistart(lambda start: None, X0, given)
    assert "`ranges`" in str(raised.value)
    assert "`bounds` must" not in str(raised.value)
