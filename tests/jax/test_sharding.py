"""Eight CPU devices give the single-device result."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from benchmarks.problems.functions import circle, himmelblau
from optax_expgd import expbfgs, expgd, least_squares, minimize, trajectory, uncertainty
from tests.helpers import (
    OLD_JAX,
    both_optimizers,
    descend,
    every_optimizer,
    for_optimizers,
    full_batch_optimizers,
    norm_seen,
)

pytestmark = pytest.mark.slow

WEIGHTS = np.linspace(20, 200, 128).reshape(16, 8)


def loss(x):
    return jnp.sum(WEIGHTS * (x - 1) ** 2 + jnp.cos(x)) / 2


def line(axis_type):
    return jax.make_mesh((8,), ("x",), axis_types=(axis_type,))


def shard(array, mesh, *spec):
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec(*spec)))


def assert_only_scalars_travel(compiled):
    text = compiled.as_text()
    assert not re.search("all-gather|all-to-all|collective-permute", text)
    shapes = re.findall(r"= (.*?) all-reduce(?:-start)?\(", text)
    assert shapes
    assert not any(re.search(r"\[\d", shape) for shape in shapes)


def sharded_runs(run, x0, axis_types=(AxisType.Auto, AxisType.Explicit)):
    """For each type of axis, the compiled program and its result with `x0` split over devices."""
    for axis_type in axis_types:
        with jax.set_mesh(mesh := line(axis_type)):
            sharded = shard(x0, mesh, "x")
            compiled = jax.jit(run).lower(sharded).compile()
            result = compiled(sharded)
        yield compiled, result


@both_optimizers
def test_sharded_parameters(x64, optimizer):
    def run(x0):
        return descend(loss, x0, optimizer, 20, ["value", "grad"])

    expected, _ = run(np.zeros((16, 8)))
    for compiled, (end, state) in sharded_runs(run, np.zeros((16, 8))):
        assert_only_scalars_travel(compiled)
        assert end.addressable_data(0).shape == (2, 8)
        np.testing.assert_allclose(end, expected, rtol=1e-8)
        assert all(leaf.sharding.is_fully_replicated for leaf in jax.tree.leaves(state))


@for_optimizers("budget")
def test_a_budget_keeps_its_copy_sharded_as_the_parameters(x64, optimizer):
    def run(x0):
        return descend(loss, x0, optimizer, 20, ["value"])

    expected, _ = run(np.zeros((16, 8)))
    for compiled, (end, state) in sharded_runs(run, np.zeros((16, 8))):
        assert_only_scalars_travel(compiled)
        assert state.warmth.path.addressable_data(0).shape == (2, 8)
        np.testing.assert_allclose([end, state.warmth.path], [expected, expected], rtol=1e-8)
    fresh = optimizer.init(shard(np.zeros((16, 8)), line(AxisType.Auto), "x"))
    assert fresh.warmth.path.addressable_data(0).shape == (2, 8)


def test_minimize_with_sharded_parameters(x64):
    expected = np.ones((16, 8))
    for _ in range(20):  # A contraction towards the zero of the gradient.
        expected = 1 + np.sin(expected) / (2 * WEIGHTS)
    for compiled, result in sharded_runs(lambda x0: minimize(loss, x0), np.zeros((16, 8))):
        assert_only_scalars_travel(compiled)
        assert result.success
        np.testing.assert_allclose(result.x, expected, rtol=1e-9)


@for_optimizers("auto", "expbfgs")
def test_sharded_starts(x64, optimizer):
    solve = jax.vmap(lambda x0: minimize(himmelblau, x0, optimizer=optimizer))
    expected = solve(circle(5, 16))
    # In a batched loop, older JAX leaves constants off an explicit axis.
    axis_types = [AxisType.Auto] if OLD_JAX else [AxisType.Auto, AxisType.Explicit]
    for _, results in sharded_runs(solve, circle(5, 16), axis_types):
        assert len(results.x.sharding.device_set) == 8
        assert np.all(results.success)
        np.testing.assert_allclose(results.x, expected.x, rtol=1e-9)


@every_optimizer
def test_state_types_are_stable_under_explicit_sharding(optimizer):
    def check(params):
        before = optimizer.init(params)
        updates, after = optimizer.update(params, before, params, value=1.0)
        assert jax.typeof(updates) == jax.typeof(params)
        assert jax.tree.map(jax.typeof, after) == jax.tree.map(jax.typeof, before)

    with jax.set_mesh(mesh := line(AxisType.Explicit)):
        params = shard(np.ones((2, 8, 4), jnp.bfloat16), mesh, None, "x")
        check(params)
        jax.jit(check).trace(params)


@full_batch_optimizers
def test_shard_map_over_data_with_an_averaged_gradient(x64, optimizer):
    targets, x0, spec = np.arange(8.0), np.zeros(100), PartitionSpec("x")

    def fit(local, average):
        def fun(x):
            return average(jnp.mean(jnp.sum((x - local[:, None]) ** 2, axis=1)))

        return descend(fun, x0, optimizer, 200, ["value"])[0]

    mapped = jax.shard_map(
        lambda local: fit(local, lambda value: jax.lax.pmean(value, "x")),
        mesh=line(AxisType.Auto),
        in_specs=spec,
        out_specs=PartitionSpec(),
    )
    chex.assert_trees_all_close(jax.jit(mapped)(targets), np.full(100, 3.5), rtol=1e-6)


@both_optimizers
def test_under_shard_map_each_shard_has_its_own_norm(optimizer):
    def local_norm(grad):
        return norm_seen(optimizer, grad)[None]

    spec, grad = PartitionSpec("x"), jnp.arange(800.0).reshape(8, 100)
    mapped = jax.shard_map(local_norm, mesh=line(AxisType.Auto), in_specs=spec, out_specs=spec)
    np.testing.assert_allclose(jax.jit(mapped)(grad), np.linalg.norm(grad, axis=1), rtol=1e-6)


def test_the_history_of_a_tree_is_never_gathered(x64):
    def run(x0):
        def fun(x):
            return loss(x["w"]) + loss(2 * x["b"])

        return descend(fun, x0, expbfgs(bounds=(None, 1.003)), 15, ["value"])

    x0 = {"w": np.zeros((16, 8)), "b": np.zeros((16, 8))}
    expected, _ = run(x0)
    for compiled, (end, state) in sharded_runs(run, x0):
        assert_only_scalars_travel(compiled)
        assert {rows.addressable_data(0).shape for rows in state.inverse.steps} == {(10, 2, 8)}
        chex.assert_trees_all_close(end, expected, rtol=1e-8)


def test_a_small_problem_on_an_explicit_axis_and_its_derivative():
    def solve(centre):
        return minimize(lambda x: jnp.sum(jnp.cosh(x - centre)), 0 * centre, bounds=(None, 5.5)).x

    with jax.set_mesh(mesh := line(AxisType.Explicit)):
        centre = shard(np.arange(8.0), mesh, "x")
        total, grad = jax.jit(jax.value_and_grad(lambda centre: solve(centre).sum()))(centre)
    np.testing.assert_allclose([total, *grad], [26, 1, 1, 1, 1, 1, 1, 0, 0], atol=1e-5)


def mapped(fun, *in_specs, out_specs):
    specs = tuple(PartitionSpec(*spec) for spec in in_specs)
    mesh = line(AxisType.Auto)
    return jax.jit(
        jax.shard_map(fun, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(*out_specs))
    )


def test_starts_in_shard_map_never_wait_for_each_other(x64):
    solve = jax.vmap(lambda x0: minimize(himmelblau, x0))
    compiled = mapped(solve, "x", out_specs="x").lower(circle(5, 16)).compile()
    assert not re.search("all-reduce|all-gather", compiled.as_text())
    results, expected = compiled(circle(5, 16)), solve(circle(5, 16))
    assert results.success.all()
    np.testing.assert_allclose(results.x, expected.x, rtol=1e-9)


@pytest.mark.parametrize("shared", [False, True])
def test_only_the_data_are_split_in_shard_map(x64, shared):
    def fits(rows):
        def fun(x):
            value = jnp.mean(np.ones(2) * (x - rows) ** 2)
            return jax.lax.pmean(value, "x") if shared else value

        ends = [minimize(fun, 0.0, optimizer=o).x for o in (None, expgd(0.1))]
        return jnp.stack([*ends, trajectory(fun, 0.0, expbfgs(), 30).x])[None]

    data = np.arange(16.0) + 1
    ends, pullback = jax.vjp(mapped(fits, "x", out_specs="x"), data)
    means = np.full(8, data.mean()) if shared else data.reshape(8, 2).mean(1)
    np.testing.assert_allclose(ends, np.tile(means, (3, 1)).T, rtol=1e-8)
    np.testing.assert_allclose(pullback(np.tile([1.0, 0, 0], (8, 1)))[0], 0.5, rtol=1e-8)


def test_split_data_and_a_function_without_second_derivatives():
    @jax.custom_jvp
    def square(gap):
        return gap**2

    # A callback has no derivative.
    square.defjvp(lambda gap, change: (square(*gap), double(*gap) * change[0]))

    def double(gap):
        return jax.pure_callback(np.positive, gap, gap) + gap

    def fit(rows):
        result = minimize(lambda x: jax.lax.pmean(square(x - rows[0]), "x"), 0.0)
        return jnp.stack([result.x, result.fun])

    data = np.arange(8, dtype=np.float32)
    with pytest.warns(RuntimeWarning, match="no second derivative"):
        _, change = jax.jvp(mapped(fit, "x", out_specs=()), (data,), (data,))
    np.testing.assert_allclose(change, [np.nan, 2 * data.var()], rtol=1e-5)


def test_settings_may_be_split_in_shard_map():
    def ends(setting):
        bounded = minimize(lambda x: x**2, 9.0, bounds=(setting[0], None)).x
        return jnp.stack([bounded, trajectory(lambda x: x**2 / 2, 1.0, expgd(setting[0]), 1).x])[
            None
        ]

    settings = np.linspace(0.1, 0.8, 8, dtype=np.float32)
    expected = np.c_[settings, 1 - settings]
    np.testing.assert_allclose(mapped(ends, "x", out_specs="x")(settings), expected, rtol=1e-6)


def test_parameters_split_by_shard_map_are_refused():
    def solve(x0):
        return minimize(lambda x: jax.lax.psum(jnp.sum(x**2), "x"), x0).x

    with pytest.raises(ValueError, match="shard_map"):
        mapped(solve, "x", out_specs="x")(np.ones(8))


@pytest.mark.skipif(OLD_JAX, reason="It leaves constants off an explicit axis")
def test_the_errors_of_many_variables_on_an_explicit_axis():
    rng = np.random.default_rng(0)
    matrix, data = rng.normal(size=(40, 14)), rng.normal(size=(8, 40))

    def solve(y):
        return least_squares(lambda p: matrix @ p - y, np.zeros(14), absolute_sigma=True).stderr

    ((_, errors),) = sharded_runs(jax.vmap(solve), data, [AxisType.Explicit])
    expected = np.diagonal(np.linalg.inv(matrix.T @ matrix)) ** 0.5
    np.testing.assert_allclose(errors, np.tile(expected, (8, 1)), rtol=1e-4)


def test_fits_and_their_errors_on_a_mesh(x64):
    t, rng = np.linspace(0, 1, 16), np.random.default_rng(0)
    data = rng.normal(size=(16, 16))
    lines, covariances = np.polyfit(t, data.T, 1, cov=True)
    expected = np.c_[lines.T, np.diagonal(covariances) ** 0.5]

    def solve(y):
        fit = least_squares(lambda p: p[0] * t + p[1] - y, [1, 1], bounds=(-9, 9))
        found = uncertainty(lambda p: jnp.sum((p[0] * t + p[1] - y) ** 2) * 7 / (2 * fit.cost), fit)
        return jnp.concatenate([fit.x, fit.stderr]), found.stderr

    compiled = mapped(jax.vmap(solve), "x", out_specs="x").lower(data).compile()
    assert not re.search("all-reduce|all-gather", compiled.as_text())
    axis_types = [AxisType.Auto] + [AxisType.Explicit] * (not OLD_JAX)
    for fits, errors in [
        compiled(data),
        *(r for _, r in sharded_runs(jax.vmap(solve), data, axis_types)),
    ]:
        np.testing.assert_allclose(np.c_[fits, errors], np.c_[expected, expected[:, 2:]], rtol=1e-7)
    for _, (fit, _) in sharded_runs(solve, data[0]):  # The points of one fit are split.
        np.testing.assert_allclose(fit, expected[0], rtol=1e-7)
