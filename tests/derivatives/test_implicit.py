"""Derivatives of the solution, against closed forms."""

import warnings

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import optax
import pytest

from benchmarks.problems.nist import REGRESSIONS
from optax_expgd import auto_expgd, expbfgs, least_squares, minimize
from tests.helpers import valley, without_second_derivative


@pytest.mark.parametrize(("starts", "optimizer"), [([4.0, -30.0], None), ([1.0], auto_expgd())])
def test_every_mode_and_order(x64, starts, optimizer):
    def solve(a, start):  # The minimum is at a², and its value is sin a.
        def fun(x, b):
            return jnp.cosh(x - a * b) - 1 + jnp.sin(b), a * x

        result = minimize(fun, start, (a,), has_aux=True, optimizer=optimizer)
        return jnp.stack([result.x, result.fun, result.aux])

    both = jax.jit(lambda *args: [d(solve)(*args) for d in (jax.jacrev, jax.hessian)])
    expected = [[4, np.cos(2), 12], [2, -np.sin(2), 12]]
    for start in starts:
        np.testing.assert_allclose(both(2.0, start), expected, rtol=1e-7)


@pytest.mark.slow
def test_active_bounds_in_each_lane(x64):
    def solve(p):
        centre, lower = p

        def fun(x):
            return (x[0] - centre) ** 2 + (x[1] - x[0]) ** 2 + x[1] ** 2

        result = minimize(fun, [9, 9], bounds=(jnp.array([lower, -jnp.inf]), None))
        return jnp.append(result.x, result.fun)

    free, held = jax.jit(jax.vmap(jax.jacfwd(solve)))(jnp.array([[3.0, 0.0], [3.0, 5.0]]))
    np.testing.assert_allclose(free, [[2 / 3, 0], [1 / 3, 0], [2, 0]], atol=1e-9)
    np.testing.assert_allclose(held, [[0, 1], [0, 1 / 2], [-4, 9]], atol=1e-9)


@pytest.mark.slow
def test_one_solve_inside_another(x64):
    def outer(target):
        def miss(a):
            return (minimize(lambda x: jnp.exp(x) - a * x, 0.0).x - target) ** 2

        return minimize(miss, 1.0, bounds=(1e-3, None)).x

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(outer))(0.5), np.exp(0.5), rtol=1e-8)


@pytest.mark.slow
def test_a_tree_with_complex_leaves():
    def solve(a):
        def fun(p):
            return jnp.abs(p["z"] - 1j * a) ** 2 + (p["x"] - p["z"].imag) ** 2 + p["x"] ** 2

        x = minimize(fun, {"z": 1 + 0j, "x": 1}).x
        return jnp.stack([x["z"].real, x["z"].imag, x["x"]])

    np.testing.assert_allclose(jax.jit(jax.jacrev(solve))(3.0), [0, 2 / 3, 1 / 3], atol=1e-6)


def test_a_badly_scaled_fit_matches_mpmath(x64):
    fit = REGRESSIONS["Misra1a"]

    def exact(shift):
        def gradient(b, rate):
            rows = [(mpmath.exp(-rate * x), x, y) for x, y in zip(fit.x, fit.y, strict=True)]
            rows = [(e, x, b * (1 - e) - y - shift) for e, x, y in rows]
            return sum(r * (1 - e) for e, _, r in rows), sum(r * x * e for e, x, r in rows)

        return mpmath.findroot(gradient, tuple(fit.certified))

    def solve(shift):
        return minimize(lambda b: jnp.sum((fit.residuals(b) - shift) ** 2), fit.starts[0]).x

    with mpmath.workdps(50):
        step = mpmath.mpf(10) ** -15
        expected = [float(entry) for entry in (exact(step) - exact(-step)) / (2 * step)]
    np.testing.assert_allclose(jax.jit(jax.jacfwd(solve))(0.0), expected, rtol=1e-8)


@pytest.mark.slow
def test_20_000_badly_scaled_variables_need_no_matrix(x64):
    units = 10 ** np.random.default_rng(0).uniform(-3, 3, 20_000)

    def total(target, ridge):
        def fun(x):
            u = x / units
            return ridge * jnp.sum((u - target) ** 2) + jnp.sum((u - jnp.roll(u, 1)) ** 2)

        return jnp.sum(minimize(fun, units * (1 + target), max_steps=5_000).x / units * target)

    # A wave is an eigenvector of the smoothing, which shrinks it by a known factor.
    wave = np.cos(np.pi * np.arange(20_000) / 2) / 2
    compiled = jax.jit(jax.grad(total)).lower(wave, 1.0).compile()
    np.testing.assert_allclose(compiled(wave, 1.0), 2 * wave / 3, atol=1e-8)
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * 8 * 20_000


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 600])
def test_a_singular_hessian_is_nan_in_its_own_lane(x64, size):
    def solve(a, weight):
        def fun(x):  # With no weight, the minima form a hyperbola.
            return (x[0] * x[1] - a) ** 2 + weight * (x[0] - 1) ** 2 + jnp.sum((x[2:] - 1) ** 2)

        result = minimize(fun, np.full(size, 2.0), tol=1e-7)
        return jnp.stack([result.x[1], result.fun])

    found = jax.jit(jax.vmap(jax.jacrev(solve), (None, 0)))(3.0, jnp.array([1.0, 0.0]))
    np.testing.assert_allclose(found, [[1, 0], [np.nan, 0]], atol=1e-6)


@pytest.mark.slow
def test_failed_runs_are_nan_and_can_be_masked():
    def solve(a, slope):
        result = minimize(lambda x: (x - a) ** 2 + slope * jnp.abs(x - 0.3), 5.0, tol=1e-4)
        return result.x + result.fun, result.success

    def masked(a):
        values, success = jax.vmap(solve, (None, 0))(a, slopes)
        return jnp.sum(jnp.where(success, values, 0))

    slopes = jnp.array([0, 10, jnp.nan])  # Solved, stalled at the kink, and not finite.
    lanes, _ = jax.jit(jax.vmap(jax.jacfwd(solve, has_aux=True), (None, 0)))(1.0, slopes)
    np.testing.assert_allclose(lanes, [1, np.nan, np.nan], atol=1e-3)
    np.testing.assert_allclose(jax.jit(jax.grad(masked))(1.0), 1, atol=1e-3)


def test_a_tolerance_out_of_reach_keeps_its_derivative():
    def solve(a):
        result = minimize(
            lambda x: jnp.sum(jnp.exp(x) - a * x * 1.1 ** jnp.arange(9)), np.ones(9), tol=0
        )
        return result.x[0], result.success

    slope, success = jax.jit(jax.grad(solve, has_aux=True))(2.0)
    assert not success
    np.testing.assert_allclose(slope, 1 / 2, rtol=1e-5)


def test_a_run_cut_short_applies_the_formula_where_it_stands():
    def solve(a):
        def fun(x):  # The last variable is on a straight slope, with no curvature to go by.
            return valley(x[:2] - a) + optax.huber_loss(x[2] - 100 * a)

        return minimize(fun, [-1.2, 1, 0], max_steps=3).x

    np.testing.assert_allclose(jax.jit(jax.jacfwd(solve))(1.0), [1, 1, 0], atol=1e-3)


@pytest.mark.slow
def test_the_value_needs_no_solve_and_a_plain_call_no_derivative():
    def solve(a):
        return minimize(lambda x: without_second_derivative(x, a) + x**2, 0.0)

    np.testing.assert_allclose(jax.grad(lambda a: solve(a).fun)(3.0), 3, rtol=1e-5)

    def solves(fun):
        def smooth(a):
            return minimize(lambda x: jnp.sum(jnp.cosh(x - a) + x), [0, 0])

        lowered = jax.jit(lambda a: fun(smooth, a)).lower(1.0)
        return "hessian_solve" in lowered.as_text(debug_info=True)

    assert not solves(lambda solve, a: solve(a))
    assert not solves(lambda solve, a: jax.grad(lambda a: solve(a).fun)(a))
    assert solves(lambda solve, a: jax.grad(lambda a: solve(a).x[0])(a))


@pytest.mark.slow
def test_nan_for_x_spares_the_value_and_only_x_warns():
    def both(a):
        result = minimize(lambda x: without_second_derivative(x, a) + x**2, 0.0)
        return result.x, result.fun

    with pytest.warns(RuntimeWarning, match="no second derivative"):
        np.testing.assert_allclose(
            jax.jacrev(lambda a: jnp.stack(both(a)))(3.0), [np.nan, 3], rtol=1e-5
        )

    @jax.custom_jvp
    def square(gap):
        return gap**2

    @square.defjvp
    def _(gap, change):  # A callback has no derivative.
        return gap[0] ** 2, 2 * jax.pure_callback(np.positive, *gap, *gap) * change[0]

    def solve(a):
        return minimize(lambda x: square(x - a) + x**2, 0.0)

    with pytest.warns(RuntimeWarning, match="no second derivative"):
        assert np.isnan(jax.jit(jax.jacfwd(lambda a: solve(a).x))(3.0))
    with warnings.catch_warnings(action="error"):
        for mode in [jax.jacfwd, jax.jacrev]:
            slope = mode(lambda a: solve(a).fun)
            np.testing.assert_allclose([slope(3.0), jax.jit(slope)(3.0)], 3, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 600])
def test_rank_promotion_may_be_refused(size):
    def solve(a):
        result = minimize(lambda x: jnp.sum(jnp.cosh(x - a)), np.zeros(size), bounds=(-9, 9))
        return result.x[0] + least_squares(lambda x: x - 2 * a, [0, 0]).x[0]

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(solve)))(jnp.ones(2)), 3, rtol=1e-5)


def test_an_error_of_ours_is_not_taken_for_a_missing_derivative(monkeypatch):
    def broken(*args):
        raise ValueError("a fault in the solve")

    monkeypatch.setattr("optax_expgd._examination.curvature.solve", broken)
    with pytest.raises(ValueError, match="a fault in the solve"):
        jax.grad(lambda a: minimize(lambda x: jnp.cosh(x - a * 1.234), 0.0).x)(1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap",
    [
        optax.chain,
        lambda inner: optax.MultiSteps(inner, 1),
        lambda inner: optax.partition(
            {"fit": inner, "stay": optax.set_to_zero()}, {"x": "fit", "y": "stay"}
        ),
    ],
)
def test_the_bounds_of_a_wrapped_expbfgs_count(wrap):
    def solve(a, upper):
        def fun(p):
            return (p["x"] - a) ** 2 + (p["y"] - 1) ** 2

        result = minimize(fun, {"x": 5, "y": 1}, optimizer=wrap(expbfgs(bounds=(0, upper))))
        return result.x["x"], result

    slopes, result = jax.grad(solve, (0, 1), has_aux=True)(3.0, 2.0)
    assert result.success
    np.testing.assert_array_equal([result.x["x"], result.grad_norm, *slopes], [2, 0, 0, 1])


def test_a_loose_tolerance_short_of_a_bound_gives_no_wrong_slope():
    def solve(centre):
        return minimize(lambda x: 0.01 * (x - centre) ** 2, 0.3, tol=1e-2, bounds=(0, None)).x

    x, slope = jax.vmap(jax.value_and_grad(solve))(jnp.array([-0.02, 0.2]))
    assert (x > 0).all()
    np.testing.assert_allclose(slope, [np.nan, 1], rtol=1e-5)


def five_steps(rate, start, centre, first=5):
    def fun(x):
        return jnp.sum((x - centre) ** 2) / 2

    result = minimize(fun, start, optimizer=optax.sgd(rate), max_steps=first)
    if first < 5:
        result = minimize(fun, result, optimizer=optax.sgd(rate), max_steps=5 - first)
    return jnp.array([result.x.mean(), result.fun])


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "first"), [(jax.jacfwd, 5), (jax.jacrev, 5), (jax.jacfwd, 2)])
def test_a_run_cut_short_has_the_derivative_of_its_steps(x64, mode, first):
    def closed_form(rate, start):
        gap = (start - 1) * (1 - rate) ** 5
        return jnp.array([1 + gap, gap**2 / 2])

    found = mode(five_steps, (0, 1))(0.1, 3.0, 1.0, first)
    np.testing.assert_allclose(found, jax.jacfwd(closed_form, (0, 1))(0.1, 3.0), rtol=1e-12)
    *others, data = mode(five_steps, (0, 1, 2))(0.1, 3.0, 1.0, first)
    np.testing.assert_allclose(data, [1, -2 * 0.9**5], rtol=1e-12)  # Still the implicit formula.
    np.testing.assert_allclose(others, [found[0], [0, 0]], rtol=1e-12)
    assert others[0][0] == pytest.approx(-6.561, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2_000])
def test_the_start_counts_as_constant_when_data_or_bounds_move(size):
    def one_step(centre, start, rate=0.1, lower=None):
        options = {"optimizer": optax.sgd(rate), "max_steps": 1, "bounds": (lower, None)}
        start = jnp.full(size, start)
        return minimize(lambda x, c: jnp.sum((x - c) ** 2), start, centre, **options).x.mean()

    def ends(a):
        closed_over = minimize(
            lambda x: (x - a) ** 2, a + 1, optimizer=optax.sgd(0.1), max_steps=1
        ).x
        data, rate = one_step(a, a + 1), one_step(a, 3.0, a / 10)
        return jnp.stack([closed_over, data, rate, one_step(0.0, a + 1, lower=a - 9)])

    # The minimum follows the data one to one, and not a bound that is far away. The rate adds
    # the derivative of its step, which is -2·(3 - 1)/10.
    for mode in [jax.jacrev, lambda fun: jax.jit(jax.jacfwd(fun))]:
        np.testing.assert_allclose(mode(ends)(1.0), [1, 1, 0.6, 0], rtol=1e-5)


@pytest.mark.slow
def test_a_finished_run_does_not_depend_on_its_steps_at_any_size():
    def solve(rate, start, steps):
        return minimize(
            lambda x: x @ x / 2, start, optimizer=optax.sgd(rate), tol=1e-3, max_steps=steps
        ).x

    for start in [jnp.ones(2), jnp.ones(2_000)]:
        slopes = jax.grad(lambda *args: solve(*args, 99).sum(), (0, 1))(0.5, start)
        assert not any(slope.any() for slope in slopes)
    _, change = jax.jvp(lambda start: solve(0.5, start, 3), (start,), (start,))
    np.testing.assert_allclose(change, 1 / 8)
    assert np.isnan(jax.grad(lambda start: solve(0.5, start, 3).sum())(start)).all()


def test_complex_residuals_as_the_manual_writes_them():
    def solve(a):
        def fun(z):
            gaps = z - a * jnp.array([1, 2, 3])  # The second is exactly 0 at the minimum.
            return jnp.sum(gaps.real**2 + gaps.imag**2)

        return minimize(fun, 2 + 0j).x.real

    np.testing.assert_allclose(jax.grad(solve)(1.0), 2, rtol=1e-6)


@pytest.mark.slow
def test_steps_with_no_derivative_spoil_only_a_run_cut_short():
    def value(start, steps):
        options = {"optimizer": optax.sgd(0.25), "tol": 1e-3, "max_steps": steps}
        return minimize(without_second_derivative, start, 2.0, **options).fun

    np.testing.assert_array_equal([jax.grad(value)(0.0, steps) for steps in (99, 2)], [0, np.nan])
