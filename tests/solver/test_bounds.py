import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from optax_expgd import Status, auto_expgd, expbfgs, minimize, trajectory
from tests.helpers import bowl


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "optimizer"), [(10, None), (100, None), (10, auto_expgd()), (10, optax.sgd(1e-2))]
)
def test_bounded_least_squares_matches_an_active_set_method(x64, size, optimizer):
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(2 * size, size)), 3 * rng.normal(size=2 * size)
    lower, upper = np.resize([-0.1, -np.inf, 0], size), np.resize([0.2, np.inf], size)
    expected = scipy.optimize.lsq_linear(matrix, target, (lower, upper), "bvls", tol=1e-14)
    result = minimize(
        lambda x: jnp.sum((matrix @ x - target) ** 2) / 2,
        np.full(size, 5),
        optimizer=optimizer,
        bounds=scipy.optimize.Bounds(lower, upper),
    )
    assert result.success
    assert result.grad_norm < 1e-7
    assert 0 < np.count_nonzero(expected.active_mask) < size
    np.testing.assert_allclose(result.x, expected.x, atol=1e-8)


def test_a_bound_keeps_a_run_from_crossing_a_pole():
    result = minimize(lambda x: x + 1 / x, 1500, bounds=(1e-12, np.inf))
    assert result.success
    np.testing.assert_allclose(result.x, 1, rtol=1e-5)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ((1, 2), [1, 1]),
        ([1, None], [1, 1]),
        (([1, 1], [2, 2]), [1, 1]),
        (scipy.optimize.Bounds(1, 2), [1, 1]),
        ((np.array([1, -3]), np.array([1, -2])), [1, -2]),
        ((None, np.array([-1, np.inf])), [-1, 0]),
    ],
)
def test_the_forms_of_bounds(bounds, expected):
    result = minimize(lambda x: x @ x, [1.5, 1.5], bounds=bounds)
    assert result.success
    np.testing.assert_allclose(result.x, expected, atol=np.finfo(np.float32).eps)


def test_scipy_bounds_on_a_tuple_of_numbers():
    result = minimize(bowl, (0, 0), bounds=scipy.optimize.Bounds([2, -9], [9, 0.5]))
    np.testing.assert_array_equal(result.x, [2, 0.5])


def test_a_traced_bound_is_rounded_inwards_and_keeps_its_derivative():
    def solve(lower):
        return minimize(jnp.square, jnp.float16(1), bounds=(lower, None)).x.astype(float)

    assert jax.value_and_grad(solve)(0.1) == (np.nextafter(np.float16(0.1), np.float16(1)), 1)


def test_a_prefix_and_the_bounds_of_the_optimizer_both_hold():
    start = {"a": (np.zeros(2), 0), "b": np.full((2, 2), 3), "z": 0j}
    lower, upper = {"a": None, "b": np.array([0, 2]), "z": None}, {"a": (0.5, 7), "b": 9, "z": None}
    result = minimize(bowl, start, optimizer=expbfgs(bounds=(lower, None)), bounds=(None, upper))
    assert result.success
    ends = np.concatenate(list(map(np.ravel, jax.tree.leaves(result.x))))
    np.testing.assert_allclose(ends, [0.5, 0.5, 1, 1, 2, 1, 2, 1], atol=1e-5)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()])
def test_the_function_is_never_evaluated_outside(optimizer):
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.asarray(x, float)), x)
        return jnp.sum((x - jnp.array([-5, 5, 0.3])) ** 2)

    # Float32 rounds the first bound down and the second up.
    lower, upper = np.array([0.7, -1, -1]), np.array([1, 0.1, 1])
    result = minimize(fun, [9, -9, 0.5], optimizer=optimizer, bounds=(lower, upper))
    jax.effects_barrier()
    assert result.success
    assert np.all((lower <= seen) & (seen <= upper))
    np.testing.assert_allclose(result.x, [0.7, 0.1, 0.3], rtol=1e-4)


@jax.jit
def _iterates(x0, lower, upper):
    def fun(x):
        return x[0] - x[1] + x[2] ** 2

    return trajectory(fun, x0, expbfgs(bounds=(lower, upper)), 60).iterates


@given(st.integers(0, 999))
def test_no_update_rounds_past_a_bound(seed):
    rng = np.random.default_rng(seed)
    ends = rng.normal(size=(2, 3)) * 10 ** rng.uniform(-8, 3, (2, 3))
    lower, upper = np.sort(ends.astype(np.float32), axis=0)
    iterates = _iterates(rng.normal(size=3), lower, upper)
    assert np.all((lower <= iterates) & (iterates <= upper))
    np.testing.assert_array_equal(iterates[-1, :2], [lower[0], upper[1]])


def test_each_lane_has_its_own_bounds_and_bad_ones_fail_alone():
    lower = jnp.array([-1, 2, 3, 4, jnp.nan])
    results = jax.jit(jax.vmap(lambda lower: minimize(jnp.square, 9, bounds=(lower, 3))))(lower)
    np.testing.assert_array_equal(results.status, [0, 0, 0, Status.NONFINITE, Status.NONFINITE])
    np.testing.assert_allclose(results.x[:3], [0, 2, 3], atol=1e-8)
    assert ["`bounds`" in text for text in results.message] == [False] * 3 + [True] * 2
    assert np.isnan(_iterates(np.ones(3), np.ones(3), np.zeros(3))[1]).all()


def test_widened_bounds_free_a_resumed_run():
    first = minimize(lambda x: x @ x, [1.5, 1.5], bounds=(1, 2))
    np.testing.assert_array_equal(minimize(lambda x: x @ x, first, bounds=(0.5, 2)).x, 0.5)


@pytest.mark.parametrize(
    "pairs",
    [
        [(0, 1), (2, 3)],
        ((0, 0), (1, 1)),
        [[0, 1], [2, 3]],
        ([0, 1], [2, 3]),
        ((0, None), (None, 3)),
        np.array([[0, 1], [2, 3]]),
        [np.array([0, 1]), np.array([2, 3])],
        [(0, 1)],
        [(0, 1)] * 3,
    ],
)
def test_pairs_are_never_taken_for_sides(pairs):
    for start in [np.ones(2), (1.0, 1.0)]:
        with pytest.raises(ValueError, match=r"\(min, max\) pairs"):
            minimize(bowl, start, bounds=pairs)


@pytest.mark.parametrize(
    ("lower", "error", "message"),
    [
        ({"w": 2, "z": None}, ValueError, r"x0\['w'\].*lower <= upper"),
        ({"w": np.nan, "z": None}, ValueError, r"x0\['w'\].*NaN"),
        ({"w": np.zeros(2), "z": None}, ValueError, r"x0\['w'\].*shape"),
        ({"w": "low", "z": None}, TypeError, r"x0\['w'\].*real"),
        (0, TypeError, r"x0\['z'\].*complex"),
        ({"w": 0}, ValueError, "prefix"),
    ],
)
def test_bad_bounds_name_the_leaf(lower, error, message):
    with pytest.raises(error, match=message):
        minimize(bowl, {"w": np.zeros(3), "z": 1j}, bounds=(lower, {"w": 1, "z": None}))
