"""Ordinary mistakes in a model or a start, which must not end in a confident wrong answer."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

from optax_expgd import Status, least_squares, minimize, profile_intervals, propagate, uncertainty
from tests.hard_fits import squares

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
slow = pytest.mark.slow
RNG = np.random.default_rng(0)
T = np.linspace(0, 10, 20)
Y = 0.5 * T + 1 + 0.1 * RNG.normal(size=20)
IMAGE = RNG.normal(size=(20, 20))


def line(p, t, y):
    return p[0] * t + p[1] - y


def trace(solver, fun, *args):
    return jax.eval_shape(lambda: solver(fun, [1, 1], args))


CROSSED = {
    "data": (line, T, Y[:, None]),
    "model": (line, T[:, None], Y),
    "closed over": (lambda p: line(p, T, Y[:, None]),),
    "jitted": (jax.jit(line), T, Y[:, None]),
    "weighted": (lambda p, t, y: jnp.where(t > 1, line(p, t, y) / t, 0).ravel(), T, Y[:, None]),
    "ratio": (lambda p, t, y: y / line(p, t, 0) - 1, T, Y[:, None]),
    "with a prior": (lambda p, t, y: jnp.r_[line(p, t, y).ravel(), p], T, Y[:, None]),
    "network": (lambda p, t, y: jnp.tanh(t[:, None] * p) @ p[:, None] - y, T, Y),
}
GRIDS = {
    "image": (lambda p, t, z: line(p, t[:, None], t) - z, T, IMAGE),
    "open grid": (lambda p, u, v: line(p, u, v) - IMAGE, T[:, None], T),
    "flat image": (lambda p, u, v: line(p, u, v).ravel() - IMAGE.ravel(), T[:, None], T),
    "as the error advises": (
        lambda p, t, y: line(p, t, jnp.broadcast_to(y, (20, 20))),
        T,
        Y[:, None],
    ),
    "repeats": (line, T, IMAGE),
    "formula": (lambda p, u, v: line(p, u, v) - jnp.sin(u * v), T[:, None], T),
    "kernel": (lambda p, t, y: jnp.exp(-(line(p, t[:, None], t) ** 2)) @ y - y, T, Y),
    "summed kernel": (lambda p, u, t: jnp.exp(-(line(p, u, t) ** 2)).sum(0) - Y, T[:, None], T),
    "pairs of variables": (lambda p: p[:, None] - p - 1,),
}


@pytest.mark.parametrize("case", CROSSED.values(), ids=CROSSED)
def test_a_column_against_a_row_is_refused(case):
    fun, *args = case
    for solver, given in [(least_squares, fun), (minimize, squares(fun))]:
        with pytest.raises(ValueError, match=r"\(20, 1\) and \(20,\).*\(20, 20\).*ravel"):
            trace(solver, given, *args)


def test_a_loss_may_sum_one_axis_at_a_time():
    with pytest.raises(ValueError, match=r"\(20, 1\)"):
        trace(minimize, lambda *args: (line(*args) ** 2).mean(-1).sum(), T, Y[:, None])


def test_the_inference_refuses_it_too():
    for solver, fun in [(uncertainty, squares(line)), (profile_intervals, line)]:
        with pytest.raises(ValueError, match=r"\(20, 1\)"):
            trace(solver, fun, T, Y[:, None])


@pytest.mark.parametrize("case", GRIDS.values(), ids=GRIDS)
def test_a_real_grid_is_accepted(case):
    fun, *args = case
    assert trace(least_squares, fun, *args).x.shape == (2,)
    assert trace(minimize, squares(fun), *args).x.shape == (2,)


def test_a_column_that_fun_makes_is_meant_in_a_loss_but_not_in_residuals():
    def pairs(p, t, y):
        return line(p, t, y[:, None])

    trace(minimize, lambda *args: -jnp.sum(jnp.exp(-(pairs(*args) ** 2))), T, Y)
    with pytest.raises(ValueError, match=r"\(20, 1\)"):
        trace(least_squares, pairs, T, Y)


@pytest.mark.parametrize(
    "change", [lambda g: g.clip(-1, 1), lambda g: g / jnp.linalg.norm(g)], ids=["clip", "normalize"]
)
def test_a_custom_vjp_that_is_not_linear_gives_no_errors(change):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, g: (change(g),))

    def residuals(p):
        return same(line(p, T, Y))

    for solver, fun in [(least_squares, residuals), (uncertainty, squares(residuals))]:
        with pytest.raises(ValueError, match="custom VJP in `fun` is not linear"):
            solver(fun, np.polyfit(T, Y, 1))
    errors = jax.jit(lambda p: uncertainty(squares(residuals), p).stderr)(np.polyfit(T, Y, 1))
    assert np.isnan(errors).all()


WAVES = np.linspace(400, 600, 100)
COUNTS = 5 * np.exp(-(((WAVES - 500) / 10) ** 2) / 2) + 2 + 0.1 * RNG.normal(size=100)
FAR = {"centre": 1, "floor": 1, "height": 1, "width": 1}
NEAR = FAR | {"centre": 490, "width": 20}


def peak(p):
    bump = jnp.exp(-(((WAVES - p["centre"]) / p["width"]) ** 2) / 2)
    return p["height"] * bump + p["floor"] - COUNTS


@slow
@pytest.mark.parametrize(("solver", "fun"), [(least_squares, peak), (minimize, squares(peak))])
def test_variables_that_never_had_an_effect_are_named(solver, fun, rtol):
    advice = "`centre`, `height` and `width` never had an effect.*another start"
    with pytest.warns(RuntimeWarning, match=advice) as caught:
        result = solver(fun, FAR)
    assert [(w.filename, str(w.message)) for w in caught] == [(__file__, result.message)]
    assert result.x["floor"] == pytest.approx(COUNTS.mean(), 1e-4)
    starts = jax.tree.map(lambda *both: jnp.array(both), FAR, NEAR)
    messages = jax.vmap(lambda start: solver(fun, start))(starts).message
    assert messages == [result.message, "The run converged to a minimum."]


@slow
def test_a_variable_that_a_bound_fixes_is_not_named():
    fit = least_squares(lambda p: line(p, T, Y), [1, 1, 1], bounds=([-9, -9, 1], [9, 9, 1]))
    assert fit.message == "The run converged to a minimum."


@slow
def test_a_few_of_many_idle_variables_are_named_in_their_order():
    start = {"a": jnp.ones((40, 500)), "b": jnp.ones(2, complex), "c": jnp.ones(3), "d": "text"}

    def fun(p):
        return jnp.sum(p["a"].ravel()[:-1] ** 2) + jnp.sum(p["b"].real ** 2)

    names = r"`a\[39, 499\]`, `b\[0\].imag`, `b\[1\].imag`, `c\[0\]`, `c\[1\]` and 1 more never"
    with pytest.warns(RuntimeWarning, match=names):
        minimize(fun, start)


SOLVERS = {
    "least_squares": least_squares,
    "minimize": lambda fun, *args: minimize(squares(fun), *args),
    "adam": lambda fun, *args: minimize(squares(fun), *args, optimizer=optax.adam(0.1)),
}


@slow
@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
def test_a_nan_is_traced_to_its_variable_or_argument(solver):
    result = solver(line, [1, np.nan], (T, Y))
    assert result.status == Status.NONFINITE
    assert result.message.startswith("The start is NaN or infinite in `x[1]`.")

    gaps = np.where(np.arange(20) == 3, np.nan, Y)
    for y in [gaps, pd.Series(gaps), gaps.tolist(), np.nan_to_num(gaps, nan=np.inf)]:
        with pytest.warns(RuntimeWarning) as caught:
            result = solver(lambda p, t, y, _: line(p, t, y), [1, 1], (T, y, np.roll(gaps, 1)))
        assert str(caught[-1].message).endswith(
            "start. `args[1]` holds NaN or infinity, first at [3]."
        )
        assert result.status == Status.NONFINITE
        assert "at the start" in result.message and "in the data" in result.message
    with pytest.warns(RuntimeWarning, match=r"An array of shape \(20,\).*\[3\]"):
        solver(lambda p: line(p, T, gaps), [1, 1])


@slow
@pytest.mark.parametrize("optimizer", [None, optax.adam(0.1)], ids=["default", "adam"])
def test_a_nan_that_only_the_gradient_shows_is_traced_too(optimizer):
    def fun(p, t, y):
        return jnp.nansum(line(p, t, y) ** 2)

    with pytest.warns(RuntimeWarning, match=r"`args\[1\]` holds NaN or infinity, first at \[18\]"):
        result = minimize(fun, [1, 1], (T, np.where(T > 9, np.nan, Y)), optimizer=optimizer)
    assert result.status == Status.NONFINITE
    assert result.message.startswith("`fun` is finite at the start, but its gradient is not.")


@pytest.mark.slow
def test_a_fit_shows_where_the_nan_is():
    starts, data = np.array([[1, np.nan], [1, 1]]), np.stack([Y, np.where(T > 9, np.nan, Y)])
    fits = jax.vmap(lambda start, y: least_squares(line, start, (T, y)))(starts, data)
    first, second = (jax.tree.map(lambda a, k=k: a[k], fits).summary() for k in range(2))
    assert "centre" not in first + second
    assert first.endswith("nan  the fit failed: this start is NaN or infinite")
    assert "in `residuals[18]` and `residuals[19]`" in second


SCRIPT = """
import numpy as np

from optax_expgd import least_squares

t = np.linspace(0, 1, 20)


def line(p, t, y):
    return p[0] * (t - t[0]) + p[1] - y


def main():
    least_squares(lambda p: p - 1, 0)  # scalar
    least_squares(line, [1, 1, 1], (t, np.sin(t)))  # idle
    least_squares(line, [1, 1], (t, np.r_[np.nan, t[1:]]))  # NaN
    least_squares(lambda p: np.exp(p), [1, 1])


main()
"""


@slow
@pytest.mark.parametrize("form", ["file", "cell"])
def test_warnings_and_errors_reach_a_real_script(form, tmp_path):
    (path := tmp_path / "analysis.py").write_text(SCRIPT)
    cell = f"exec(compile(open({str(path)!r}).read(), {str(path)!r}, 'exec'), {{}})"
    command = [sys.executable, *([path] if form == "file" else ["-c", cell])]
    output = subprocess.run(command, capture_output=True, text=True, check=False).stderr
    lines = SCRIPT.splitlines()
    for comment, words in [
        ("scalar", "UserWarning: `fun` returns a scalar"),
        ("idle", "RuntimeWarning: The run converged to a minimum. But `x[2]` never"),
        ("NaN", "RuntimeWarning: The run could not start. `args[1]`"),
    ]:
        (number,) = (k for k, text in enumerate(lines, 1) if text.endswith(f"# {comment}"))
        assert f"analysis.py:{number}: {words}" in output
    assert "TracerArrayConversionError: `fun` hands a traced array to NumPy" in output


def test_an_empty_bin_is_named():
    counts = jnp.array([3.0, 0, 2])
    result = minimize(lambda mean: jnp.sum(mean + counts * jnp.log(counts / mean)), 1.0)
    assert "0·log 0" in result.message
    assert "`xlogy(n, n) - xlogy(n, m)`" in result.message


def test_data_that_underflow_raise_no_error_in_numpy():
    t = np.linspace(0, 25, 80)
    y = np.exp(-(t**2)) * (1 + 0.01 * np.sin(37 * t))

    def residuals(p, y):
        return p[0] * jnp.exp(-p[1] * t**2) - y

    def squares(p):
        return jnp.sum(residuals(p, y) ** 2)

    with np.errstate(all="raise"):
        fit = least_squares(residuals, [2, 2], (y,), bounds=(1e-60, None))
        result = minimize(squares, [2, 2])
        reports = [fit, result, uncertainty(squares, fit), profile_intervals(residuals, fit, (y,))]
        assert all("x[1]" in report.summary() for report in reports)
        assert propagate(lambda p: p[0] * y, fit)[1][0] == pytest.approx(fit.stderr[0])
    np.testing.assert_allclose([fit.x, result.x], 1, rtol=0.02)
