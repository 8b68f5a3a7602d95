"""Data and bounds as people have them."""

import collections
import contextlib
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import polars as pl
import pytest
import scipy.optimize
import scipy.special
from astropy.table import MaskedColumn, QTable

from optax_expgd import expbfgs, least_squares, minimize, profile_intervals, trajectory, uncertainty
from optax_expgd._inputs import objective, read_bounds, start
from tests.helpers import OLD_JAX

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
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
        with pytest.raises(ValueError, match=r"`args\[0\]`.*origin.*x64"):
            trace(kind(1.7e9 + T))
        with pytest.raises(ValueError, match=r"`args\[0\]`.*wrap.*origin.*x64"):
            trace(kind(1_700_000_000_000 + T.astype(int)))
    for masked in [np.ma.masked_less(T, 20), *tabulated(T, T < 20).columns.values()]:
        with pytest.raises(ValueError, match=r"`args\[0\]` is masked.*filled"):
            trace(masked)


def tabulated(values, mask):
    """As a MaskedQuantity and as a MaskedColumn."""
    return QTable([MaskedColumn(values, mask=mask, unit=unit) for unit in ["s", None]])


def test_a_masked_start_is_refused():
    for masked in [np.ma.masked_less(T, 20), *tabulated(T, T < 20).columns.values()]:
        with pytest.raises(ValueError, match="`x0` has masked values"):
            minimize(jnp.sum, masked)


def test_what_people_have_gives_the_fit():
    expected = least_squares(decay, [3, 100], (T, Y)).x
    assert expected[1] == pytest.approx(TAU, 1e-5)
    labels = RNG.permutation(60) + 60
    for args in [
        (pd.Series(T, index=labels), pd.Series(Y, index=labels, dtype="Float64")),
        (T.tolist(), Y.tolist()),
        (pl.Series(T), pl.Series(Y)),
        (T.astype(">f4"), Y.astype(">f8")),
        (pd.Series(T.astype(">f8")), np.ma.array(Y)),
        (tabulated(T, T < 0).columns[0], Y),
    ]:
        np.testing.assert_array_equal(least_squares(decay, [3, 100], args).x, expected)
    start = np.array([3, 100], ">f8")
    np.testing.assert_array_equal(least_squares(decay, start, (T, Y), max_steps=1e4).x, expected)
    bounded = least_squares(decay, start, (T, Y), bounds=(0, start))
    assert bounded.x[1] == 100
    with pytest.raises(TypeError, match="`max_steps`"):
        least_squares(decay, start, (T, Y), max_steps=2.5)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_leaf_that_is_not_used_draws_no_objection(wrap):
    table = {"dates": 1.7e9 + T, "flags": np.ma.masked_less(T, 20), "ids": 2**40 + np.arange(60)}
    fun = wrap(lambda p, table: decay(p, table["t"], table["y"]))
    fit = least_squares(fun, [3, 100], table | {"t": T, "y": Y}, loss="huber")
    assert fit.x[1] == pytest.approx(TAU, 1e-5)


def test_large_integers_that_are_used_give_the_fit():
    milliseconds = 1_700_000_000_000 + 1000 * T.astype(int)
    fit = least_squares(decay, [3, 1e5], (milliseconds, Y))
    assert fit.x[1] == pytest.approx(1000 * TAU, 1e-5)

    def noisy(x, seed):
        return (x - jax.random.normal(jax.random.key(seed))) ** 2

    expected = float(jax.random.normal(jax.random.key(3_000_000_000)))
    with pytest.raises(ValueError, match=r"`args\[0\]`.*wrap"):
        minimize(noisy, 1, np.int64(3e9))  # In float64 it would draw another number.
    assert minimize(noisy, 1, 3_000_000_000).x == pytest.approx(expected, 1e-5)

    def count():
        return minimize(lambda x, count: (x - count) ** 2, 1, 3_000_000_001)

    assert count().x == pytest.approx(3_000_000_001, abs=0.1)
    with pytest.raises(ValueError, match=r"`args\[0\]` is 3000000001.*wrap"):
        jax.jit(count)()


@pytest.mark.parametrize("others", [0, 8])
def test_only_the_columns_that_jax_refuses_become_arrays(others):
    def fun(p, table):
        t, y, dark, weight = (table[name] for name in ["t", "y", "dark", "weight"])
        return p * t, [(y - dark).std(), weight.std()]

    table = {"t": T, "y": Y, "dark": T / 600, "weight": Y} | dict.fromkeys("abcdefgh"[:others], T)
    fit = least_squares(fun, 1, {name: pd.Series(v) for name, v in table.items()}, has_aux=True)
    np.testing.assert_allclose(fit.aux, np.std([Y - T / 600, Y], 1, ddof=1), rtol=1e-6)


def test_series_are_not_paired_by_position_against_their_indices():
    def fun(p, t, y, dark):
        return decay(p, t, jnp.asarray(y - dark))

    t, y, dark = pd.Series(T), pd.Series(Y + T), pd.Series(T)
    assert least_squares(fun, [3, 100], (t, y, dark)).x[1] == pytest.approx(TAU, 1e-5)
    assert least_squares(fun, [3, 100], (T, y, dark[::-1])).x[1] == pytest.approx(TAU, 1e-5)
    with pytest.raises(ValueError, match=r"indices of `args\[0\]` and `args\[2\]` differ.*reindex"):
        least_squares(fun, [3, 100], (t, y, dark[::-1]))
    with pytest.warns(UserWarning, match="indices"):
        least_squares(decay, [3, 100], (t, pd.Series(Y, index=np.arange(60, 120))))
    with pytest.warns(UserWarning, match="indices"):
        lag = least_squares(lambda p, now, later: p * now - later, 1, (t[:-1], t[1:]))
    assert lag.x == pytest.approx(T[1:] @ T[:-1] / (T[:-1] @ T[:-1]), 1e-6)


def test_a_function_that_wants_a_column_or_a_list_gets_it():
    def fun(p, t, y, parts):
        assert isinstance(parts, list)
        return decay(p, t.values - t.values[0], y.to_numpy()) * sum(parts)

    with warnings.catch_warnings(action="error"):
        fit = least_squares(fun, [3, 100], (pd.Series(1.7e9 + T), pd.Series(Y), [0.5, 0.5]))
    assert fit.x[1] == pytest.approx(TAU, 1e-5)
    mixed = least_squares(
        lambda p, t, y: decay(p, t, y.values), [3, 100], (pd.Series(T), pd.Series(Y))
    )
    assert mixed.x[1] == pytest.approx(TAU, 1e-5)
    with pytest.raises(TypeError, match="broadcast"):
        least_squares(lambda p, t: p * t.values, [1, 2], (pd.Series(T),))
    with pytest.raises(TypeError, match="broadcast"):
        least_squares(lambda p, t: p * t, [1, 2], (pd.Series(T),))


def test_errors_give_the_cure():
    frame, masked = pd.DataFrame({"t": T, "y": Y}), np.ma.masked_less(T, 20)
    elsewhere = r"^`fun` hands.*`jax.numpy` and `jax.scipy.special`.*A function that JAX lacks"
    for fun, args, cure in [
        (lambda p, table: decay(p, table["t"], table["y"]), (frame,), "to_numpy"),
        (lambda p: p[0] * frame.t, (), "to_numpy"),
        (lambda p: p[0] * jnp.exp(frame.t), (), "to_numpy"),
        (lambda p: p[0] * pl.Series(T), (), "to_numpy"),
        (lambda p: np.exp(p), (), elsewhere),
        (lambda p, t: np.exp(p[0] * t), (frame.t,), elsewhere),
        (lambda p: scipy.special.erf(p), (), elsewhere),
        (lambda p: math.exp(p[0]) * T, (), elsewhere),
        (lambda p: p[0] * T.astype(">f8"), (), "big-endian.*`args`"),
        (lambda p, t: p[0] * t.filled(0), (masked,), "filled"),
        (lambda p: p[0] * masked, (), "filled"),
        (lambda p: masked * p[0], (), "filled"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cure):
            least_squares(fun, [3, 100], args)


CAST_HIDES_MASK = pytest.mark.xfail(OLD_JAX, reason="Its cast keeps no link to the masked array")


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=CAST_HIDES_MASK)])
def test_a_mask_that_jax_drops_inside_fun_is_refused(dtype):
    table = tabulated(np.where(T == 20, -999, Y).astype(dtype), T == 20)
    table["t"], column = T, table["col0"]

    def trace(fun, *args):
        jax.eval_shape(lambda: least_squares(fun, 1, args))

    for case in [
        (lambda p: p - column,),
        (lambda p: p - column.value[1:],),
        (jax.jit(lambda p: p - jnp.asarray(column)),),
        (lambda p, table: p - table["col0"].value, table),
    ]:
        with pytest.raises(ValueError, match=r"masked array of shape \((59|60),\).*filled"):
            trace(*case)
    trace(lambda p: p - column.value.filled(0))
    trace(lambda p: p - column.value[3:])
    trace(lambda p: p - np.array(column.value.unmasked))
    trace(lambda p: p - column.value[~column.mask])
    trace(lambda p: [p - column.value, p - T][1])
    trace(lambda p, table: p - table["t"].value, table)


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
def test_data_are_refused_only_if_rounding_spoils_the_spacing(name, rtol):
    args, refusal = {"t": (ORDINARY | SPOILED)[name]}, contextlib.nullcontext()
    if name in SPOILED and not jax.config.jax_enable_x64:
        refusal = pytest.raises(ValueError, match=r"`args\[0\]\['t'\]` lies so far")
    with refusal:
        objective.trace(lambda x, d: x * d["t"].sum(), *start.split("x", 1), args, False, False)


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
