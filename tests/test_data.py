"""Data and bounds as people have them."""

import collections
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize

from optax_expgd import expbfgs, least_squares, minimize, profile_intervals, trajectory, uncertainty
from optax_expgd._inputs import data, read_bounds

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
T = np.arange(0.0, 600, 10)
Y = 3 * np.exp(-T / 120) + 0.01 * RNG.normal(size=60)
TAU = scipy.optimize.curve_fit(lambda t, a, tau: a * np.exp(-t / tau), T, Y, [3, 100])[0][1]


def decay(p, t, y):
    return p[0] * jnp.exp(-(t - t[0]) / p[1]) - y


def cost(p, t, y):
    return jnp.sum(decay(p, t, y) ** 2)


ENTRY_POINTS = {
    "least_squares": lambda args: least_squares(decay, [3, 100], args),
    "minimize": lambda args: minimize(cost, [3, 100], args),
    "uncertainty": lambda args: uncertainty(cost, [3, TAU], args),
    "profile_intervals": lambda args: profile_intervals(decay, [3, TAU], args),
    "trajectory": lambda args: trajectory(cost, [3, 100], optax.sgd(0.1), 1, args=args),
}


@pytest.mark.parametrize("call", ENTRY_POINTS.values(), ids=ENTRY_POINTS)
def test_every_entry_point_reads_and_checks_its_data(call):
    def trace(t):
        return jax.eval_shape(lambda: call((t, Y.copy())))

    for kind in [np.array, pd.Series, np.ndarray.tolist]:
        with pytest.warns(UserWarning, match=r"`args\[0\]`.*origin.*x64") as caught:
            trace(kind(1.7e9 + T))
        assert [warning.filename for warning in caught] == [__file__]
        with pytest.raises(ValueError, match=r"`args\[0\]`.*wrap.*origin.*x64"):
            trace(kind(1_700_000_000_000 + T.astype(int)))
    with pytest.raises(ValueError, match=r"`args\[0\]`.*wrap"):
        trace(np.int64(2**31))
    with pytest.raises(ValueError, match=r"`args\[0\]` is masked.*filled"):
        trace(np.ma.masked_less(T, 20))


def test_columns_and_lists_give_the_fit():
    expected = least_squares(decay, [3, 100], (T, Y)).x
    assert expected[1] == pytest.approx(TAU, 1e-5)
    shuffled = pd.Series(T, index=RNG.permutation(60) + 5)
    for args in [(shuffled, pd.Series(Y, dtype="Float64")), (T.tolist(), Y.tolist())]:
        np.testing.assert_array_equal(least_squares(decay, [3, 100], args).x, expected)


def test_a_function_that_wants_a_column_or_a_list_gets_it():
    def fun(p, t, y, parts):
        assert isinstance(parts, list)
        return decay(p, t.values - t.values[0], y.to_numpy()) * sum(parts)

    with warnings.catch_warnings(action="error"):
        fit = least_squares(fun, [3, 100], (pd.Series(1.7e9 + T), pd.Series(Y), [0.5, 0.5]))
    assert fit.x[1] == pytest.approx(TAU, 1e-5)
    with pytest.raises(TypeError, match="broadcast"):
        least_squares(lambda p, t: p * t.values, [1, 2], (pd.Series(T),))
    with pytest.raises(TypeError, match="broadcast"):
        least_squares(lambda p, t: p * t, [1, 2], (pd.Series(T),))


def test_errors_give_the_cure():
    frame, masked = pd.DataFrame({"t": T, "y": Y}), np.ma.masked_less(T, 20)
    for fun, args, cure in [
        (lambda p, table: decay(p, table["t"], table["y"]), (frame,), "to_numpy"),
        (lambda p: p[0] * frame.t, (), "to_numpy"),
        (lambda p: p[0] * jnp.exp(frame.t), (), "to_numpy"),
        (lambda p: np.exp(p), (), "jax.numpy"),
        (lambda p: p[0] * masked, (), "filled"),
        (lambda p: masked * p[0], (), "filled"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cure):
            least_squares(fun, [3, 100], args)


GRID = np.linspace(-9, 9, 200)
NIGHTS = 2_459_000 + np.sort(RNG.integers(0, 3000, 20))[:, None] + np.linspace(0, 0.2, 15)
ORDINARY = {
    "fine grid": np.linspace(0, 1, 10**7),
    "normal": RNG.normal(size=10**6),
    "pressure": 1013 + RNG.normal(size=10**6),
    "years": np.arange(1990, 2026, 1 / 365),
    "daily Unix times": 1.7e9 + 86_400 * np.arange(400.0),
    "exact Unix times": 2.0**30 + 128 * np.arange(400.0),
    "integer Unix times": 1_700_000_000 + np.arange(400),
    "wavelengths": np.arange(6500, 6600, 0.01),
    "constant but for rounding": np.diff(np.linspace(0, 10, 1000)),
    "a peak on a floor": 1 + np.exp(-(GRID**2) - GRID[:, None] ** 2),
    "not finite": np.array([np.nan, np.inf, 1, np.nan]),
    "zeros": np.zeros((3, 1, 4)),
    "empty": np.zeros((0, 3)),
    "one number": np.array([1.7e9 + 1]),
}
SPOILED = {
    "Julian dates": 2_459_005 + np.linspace(-5, 5, 400),
    "nights far apart": NIGHTS.ravel(),
    "shuffled": RNG.permutation(1.7e9 + T),
    "gaps": np.where(np.arange(60) % 7, 1.7e9 + T, np.nan),
    "hertz": 5e9 + np.linspace(-3e4, 3e4, 200),
    "a column": np.c_[Y, 1.7e9 + T],
    "a row": np.stack([1.7e9 + T, 1e12 * Y]),
    "one column": 1.7e9 + T[:, None],
}


@pytest.mark.parametrize("name", [*ORDINARY, *SPOILED])
def test_a_warning_comes_only_if_rounding_spoils_the_spacing(name, rtol):
    with warnings.catch_warnings(record=True, action="always") as caught:
        data.trace_with(len, {"t": (ORDINARY | SPOILED)[name]})
    expected = name in SPOILED and not jax.config.jax_enable_x64
    assert [str(w.message).split()[0] for w in caught] == ["`args[0]['t']`"] * expected


Peak = collections.namedtuple("Peak", ["centre", "width"])
START = {"floor": np.zeros(2), "peaks": [Peak(0.0, 1.0), {"width": 1.0}], "rate": 1.0}
INF = np.inf


@pytest.mark.parametrize(
    ("bounds", "lower"),
    [
        ({}, [-INF] * 6),
        ({"rate": (0, None), "floor": None}, [-INF] * 5 + [0]),
        ({"rate": [1, 2], "floor": (np.array([3, 4]), 9)}, [3, 4, -INF, -INF, -INF, 1]),
        (
            {"rate": np.array([1, 2]), "peaks": scipy.optimize.Bounds(2, 3)},
            [-INF] * 2 + [2, 2, 2, 1],
        ),
        ({"peaks": [{"width": (0, 5)}, None]}, [-INF] * 3 + [0, -INF, -INF]),
        ({"peaks": {1: {"width": (0, 5)}}}, [-INF] * 4 + [0, -INF]),
    ],
)
def test_bounds_by_name(bounds, lower):
    found = read_bounds.common(bounds, START, "x0")
    leaves = jax.tree.leaves(jax.tree.map(lambda a, b: a + 0 * b, found.lower, START))
    assert np.hstack(leaves).tolist() == lower


@pytest.mark.parametrize(
    ("bounds", "error", "match"),
    [
        ({"rat": (0, 1)}, ValueError, r"'rat'.*`x0` are \['floor', 'peaks', 'rate'\]"),
        ({"peaks": {0: {"w": (0, 1)}}}, ValueError, r"'w'.*\['centre', 'width'\]"),
        ({"rate": {"lower": 0}}, ValueError, r"x0\['rate'\]` has none"),
        ({"rate": 0}, TypeError, r"x0\['rate'\].*\(lower, upper\)"),
        ({"rate": (2, 1)}, ValueError, r"x0\['rate'\].*lower <= upper"),
        ({"floor": [(0, 1), (0, 1)]}, ValueError, "pairs"),
    ],
)
def test_bad_bounds_by_name(bounds, error, match):
    with pytest.raises(error, match=match):
        minimize(optax.tree.sum, START, bounds=bounds)


@slow
def test_bounds_by_name_serve_every_entry_point():
    def fun(p):
        return (p["a"] + 1) ** 2 / 2 + (p["b"] - p["a"]) ** 2 / 2

    start, bounds = {"a": 3, "b": 0, "unit": "volt"}, {"a": (2, None)}
    for options in [{"bounds": bounds}, {"optimizer": optax.chain(expbfgs(bounds=bounds))}]:
        result = minimize(fun, start, **options)
        np.testing.assert_allclose([result.x["a"], result.x["b"]], 2, rtol=1e-4)
    found = uncertainty(fun, result, bounds=bounds).stderr
    np.testing.assert_allclose([found["a"], found["b"]], [np.nan, 1], rtol=1e-4)
    slope = jax.grad(lambda least: minimize(fun, start, bounds={"a": (least, None)}).x["b"])(2.0)
    assert slope == pytest.approx(1, 1e-4)
