"""Whole searches. Each function is compiled once, so the tests share a few."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.sharding import PartitionSpec

from benchmarks.problems.sunspots import NUMBERS, YEARS
from optax_expgd import Fit, expgd, least_squares, minimize, multistart
from tests.helpers import compilations

slow = pytest.mark.slow


def wavy(x, tilt):
    return x**2 / 10 + jnp.cos(3 * x) + tilt * x


def minima_of_wavy(tilt):
    """All of them in order, from the roots of the derivative."""

    def slope(x):
        return x / 5 - 3 * np.sin(3 * x) + tilt

    grid = np.linspace(-30, 30, 6001)
    (rises,) = np.nonzero(np.diff(np.sign(slope(grid))) > 0)
    x = np.array([scipy.optimize.brentq(slope, grid[k], grid[k + 1]) for k in rises])
    return x[np.argsort(x**2 / 10 + np.cos(3 * x) + tilt * x)]


def search_wavy(tilt=0.2, x0=5.0, ranges=(-10, 10), steps=10_000, **options):
    def solve(start):
        return minimize(wavy, start, (tilt,), max_steps=steps)

    return multistart(solve, x0, ranges, **options)


def test_the_minima_are_listed_in_order_with_their_counts():
    found = search_wavy()
    np.testing.assert_allclose(found.x[:6], minima_of_wavy(0.2)[:6], atol=1e-4)
    np.testing.assert_allclose(found.values[:6], wavy(found.x[:6], 0.2), atol=1e-5)
    assert found.best.x == found.x[0]
    assert found.best.success & found.settled
    assert found.counts.sum() + found.failures == found.starts <= 384
    assert found.counts[-1] == 0
    assert np.isnan(found.x[-1]) & np.isinf(found.values[-1])


def test_the_key_decides_and_nothing_is_compiled_again():
    first = search_wavy()
    keys = jax.random.key(0), jax.random.key(1), jax.random.PRNGKey(1)
    search_wavy(key=keys[2])
    with compilations() as compiled:
        again = [search_wavy(), *(search_wavy(key=key) for key in keys)]
        moved = search_wavy(tilt=-0.7, x0=1.0, ranges=(-5, 9), max_starts=1000)
    assert not compiled
    chex.assert_trees_all_equal(first, *again[:2])
    chex.assert_trees_all_equal(*again[2:])
    assert np.any(first.counts != again[2].counts)
    np.testing.assert_allclose(moved.best.x, minima_of_wavy(-0.7)[0], atol=1e-4)


def test_x0_is_the_first_start_and_max_starts_is_exact():
    local = minima_of_wavy(0.2)[7]
    found = search_wavy(x0=float(local), ranges=(0, 1), max_starts=1)
    np.testing.assert_allclose(found.best.x, local, atol=1e-4)
    assert found.counts.tolist() == [1] + [0] * 15
    found = search_wavy(max_starts=45)
    assert found.starts == found.counts.sum() == 45
    assert "cut off by `max_starts`" in found.summary()


def test_failures_are_reported():
    found = search_wavy(steps=0)
    assert not found.best.success
    assert found.failures == found.starts == 384
    assert found.best.fun == found.lowest_failure < -1
    assert not found.counts.any()
    assert "None of the 384 runs succeeded" in str(found)
    assert "NaN" in search_wavy(tilt=np.nan).best.message


@slow
def test_a_failed_run_that_is_lower_is_not_the_best():
    def cliff(x):
        return jnp.where(x < 0, -(jnp.abs(x) ** 0.5), (x - 2) ** 2 - 4)

    found = multistart(lambda start: minimize(cliff, start, max_steps=100), 1.0, (-3, 9))
    np.testing.assert_allclose(found.best.x, 2, atol=1e-3)
    assert found.best.success
    assert found.lowest_failure < found.best.fun == found.values[0]
    assert "a failed run ended lower" in found.summary()


@pytest.mark.parametrize(
    ("solve", "options", "error", "words"),
    [
        (3, {}, TypeError, "`solve` must be a function"),
        (lambda start: start, {}, TypeError, "`solve` must return the `Result`"),
        (lambda start: {"x": start}, {}, TypeError, "`solve` must return.*got dict"),
        (lambda s: jax.vmap(lambda s: minimize(jnp.cos, s))(s[None]), {}, ValueError, "`solve`"),
        (abs, {"key": 0}, TypeError, "`key`"),
        (abs, {"key": np.zeros((3, 2), np.uint32)}, TypeError, "`key`"),
        (abs, {"max_starts": 0}, ValueError, "`max_starts`"),
        (abs, {"max_starts": 1.5}, TypeError, "`max_starts`"),
        (abs, {"progress": "yes"}, TypeError, "`progress`"),
    ],
)
def test_a_bad_argument_is_named(solve, options, error, words):
    with pytest.raises(error, match=words):
        multistart(solve, 1.0, (0, 1), **options)


def cycle(p, numbers, unit):
    phase = 2 * np.pi * (YEARS - 1854) / p["period"]
    return (p["mean"] + p["cos"] * jnp.cos(phase) + p["sin"] * jnp.sin(phase)) / unit - numbers


def search_sunspots(numbers=NUMBERS, unit=1.0, **options):
    def solve(start):
        return least_squares(cycle, start, (numbers, unit), bounds={"period": (2, 50)})

    x0 = {"period": 20, "mean": 50 * unit, "cos": 10 * unit, "sin": 10 * unit}
    return multistart(solve, x0, {"period": (2, 50)}, **options)


def periodogram(period):
    phase = 2 * np.pi * YEARS / period
    return np.linalg.lstsq(np.stack([phase**0, np.cos(phase), np.sin(phase)], 1), NUMBERS)[1][0] / 2


@slow
@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_the_sunspot_cycle_in_any_units(unit):
    peaks = [(10.8, 11.2), (9.9, 10.2), (10.4, 10.7)]
    expected = [scipy.optimize.minimize_scalar(periodogram, bounds=peak) for peak in peaks]
    for seed in range(5):
        found = search_sunspots(unit=unit, key=jax.random.key(seed))
        np.testing.assert_allclose(found.x["period"][:3], [e.x for e in expected], atol=1e-3)
        np.testing.assert_allclose(found.values[:3], [e.fun for e in expected], rtol=1e-5)
        assert "Warning" not in found.summary()
    assert isinstance(found.best, Fit)
    assert found.best.residuals.shape == NUMBERS.shape
    assert 0.01 < found.best.stderr["period"] < 0.03


@slow
def test_the_solver_is_traced_once_and_memory_does_not_grow_with_the_starts():
    calls = []

    def search(y, max_starts):
        def solve(start):
            calls.append(None)
            return least_squares(lambda p: jnp.sin(p * y), start)

        return multistart(solve, 1.0, (0, 9), max_starts=max_starts)

    y = np.ones(20_000, np.float32)
    compiled = jax.jit(search, static_argnums=1).lower(y, 10**6).compile()
    assert len(calls) == 1
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * 32 * y.nbytes


@slow
def test_minima_of_equal_value_are_told_apart(rtol):
    def himmelblau(p):
        return (p[0] ** 2 + p[1] - 11) ** 2 + (p[0] + p[1] ** 2 - 7) ** 2

    found = multistart(lambda start: minimize(himmelblau, start), [0, 0], (-5, 5))
    assert np.count_nonzero(found.counts) == 4
    # With y = 11 - x², the second equation is a quartic.
    np.testing.assert_allclose(
        np.sort(found.x[:4, 0]), np.sort(np.roots([1, 0, -22, 1, 114])), 1e-5
    )
    assert found.starts == 64
    assert found.summary().count("as good") == 3


@slow
def test_later_starts_build_on_good_minima():
    """There are 3¹⁰ minima, so starts that are merely random would miss the best."""

    def solve(start):
        return minimize(lambda x: jnp.sum(1 + (x - 1) ** 2 / 5 - jnp.cos(2 * np.pi * x)), start)

    keys = jax.random.split(jax.random.key(0), 5)
    found = [multistart(solve, np.zeros(10), (-1.4, 1.4), key=key) for key in keys]
    assert sum(np.allclose(each.best.x, 1, atol=1e-3) for each in found) >= 4


@slow
def test_the_papers_method_with_a_loose_tolerance():
    optimizer = expgd(1e-3)
    found = multistart(
        lambda x: minimize(wavy, x, (0.2,), optimizer=optimizer, tol=1e-2), 5, (-9, 9)
    )
    np.testing.assert_allclose(found.x[:5], minima_of_wavy(0.2)[:5], atol=5e-3)


@slow
def test_a_solver_that_builds_its_own_start():
    def fun(p, tilt):
        return wavy(p["x"], tilt) + (p["y"] - 1) ** 2, {"twice": 2 * p["x"]}

    def best(tilt):
        def solve(start):
            return minimize(fun, {"x": start, "y": 0}, (tilt,), has_aux=True)

        found = multistart(solve, 5.0, (-10, 10))
        return found.best.aux["twice"], found.x["x"]

    slope, x = jax.jit(jax.grad(best, has_aux=True))(0.2)
    np.testing.assert_allclose(x[:5], expected := minima_of_wavy(0.2)[:5], atol=1e-4)
    np.testing.assert_allclose(slope, -2 / (0.2 - 9 * np.cos(3 * expected[0])), rtol=1e-3)


class Model(eqx.Module):
    x: jax.Array
    z: jax.Array
    shape: object
    key: jax.Array


@slow
def test_a_model_with_other_leaves():
    def loss(model):
        gap = model.z - 1j
        return model.shape(model.x, 0.2) + gap.real**2 + gap.imag**2

    model = Model(jnp.array(5.0), jnp.array(0j), wavy, jax.random.key(3))
    found = multistart(lambda start: minimize(loss, start), model, {"x": (-10, 10)})
    assert found.best.x.shape is found.x.shape is wavy
    assert found.best.x.key == model.key
    np.testing.assert_allclose(found.x.x[:3], minima_of_wavy(0.2)[:3], atol=1e-3)
    np.testing.assert_allclose(found.x.z[:3], 1j, atol=1e-3)
    assert "z.imag" in found.summary()


TILTS = np.array([0.2, -0.7, 1.1, 0.5], np.float32)


@slow
def test_data_sets_under_vmap_with_ranges_of_their_own():
    reach = jnp.array([10, 8, 12, np.nan])
    found = jax.jit(jax.vmap(lambda t, r: search_wavy(t, ranges=(-r, r))))(TILTS, reach)
    expected = [minima_of_wavy(tilt)[0] for tilt in TILTS[:3]]
    np.testing.assert_allclose(found.best.x[:3], expected, atol=1e-4)
    assert found.best.success.tolist() == [True, True, True, False]
    assert "4 searches: 3 stopped by themselves, 1 with no successful run" in str(found)
    chex.assert_trees_all_equal_shapes_and_dtypes(
        jax.tree.map(lambda leaf: leaf[0], found), search_wavy()
    )


@slow
def test_data_on_another_device_compile_one_program_for_all_rounds():
    tilt = jax.device_put(TILTS[0], device := jax.devices()[1])
    search_wavy(tilt, max_starts=1)
    with compilations() as compiled:
        found = search_wavy(tilt)
    assert not compiled
    assert found.starts > 32
    assert found.best.x.devices() == {device}


@slow
def test_data_sets_on_devices():
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), "data")
    spec = PartitionSpec("data")
    search = jax.shard_map(jax.vmap(search_wavy), mesh=mesh, in_specs=spec, out_specs=spec)
    expected = [minima_of_wavy(tilt)[0] for tilt in TILTS]
    np.testing.assert_allclose(jax.jit(search)(TILTS).best.x, expected, atol=1e-4)


@slow
def test_the_derivatives_of_the_best_minimum(x64):
    x = minima_of_wavy(0.2)[0]
    curvature = 0.2 - 9 * np.cos(3 * x)
    np.testing.assert_allclose(jax.grad(lambda t: search_wavy(t).best.fun)(0.2), x, rtol=1e-7)
    second = jax.jit(jax.jacfwd(jax.grad(lambda t: search_wavy(t).best.x)))(0.2)
    np.testing.assert_allclose(second, -27 * np.sin(3 * x) / curvature**3, rtol=1e-5)


@slow
def test_the_list_has_no_derivative_and_says_so():
    with pytest.warns(RuntimeWarning, match="only `best`"):
        assert np.isnan(jax.grad(lambda tilt: search_wavy(tilt).values[0])(0.2))


@slow
def test_the_derivative_of_a_fit_leaves_its_errors_alone(recwarn):
    """Adding a constant to the data adds it to the mean."""
    mean = jax.grad(lambda c: search_sunspots(NUMBERS + c).best.x["mean"])
    np.testing.assert_allclose(jax.jit(jax.vmap(mean))(jnp.array([0.0, 5])), 1, rtol=1e-3)
    assert not [w for w in recwarn if w.category is RuntimeWarning]


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=slow)])
def test_the_progress_bar(traced, capsys):
    def search(tilt):
        return search_wavy(tilt, progress=True)

    found = jax.vmap(search)(TILTS[:2]) if traced else search(0.2)
    jax.effects_barrier()
    last = capsys.readouterr().err.split("\r")[-1]
    assert f"{found.starts.max()}/2048" in last
    assert f"best={found.best.fun.max():.6g}" in last


@slow
def test_the_commonest_failure_is_named():
    def fun(x):
        return x - jnp.log(x)

    found = multistart(lambda start: minimize(fun, start), 1.0, (-100, 1))
    assert found.best.success
    assert found.failures > 0.9 * found.starts
    assert f"The most common failure: {minimize(fun, -1.0).message}" in found.summary()
