"""Eight CPU devices give the single-device result."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from helpers import both_optimizers, descend, every_optimizer, norm_seen
from optax_expgd import minimize
from problems import circle, himmelblau

axis_types = pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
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


@both_optimizers
@axis_types
def test_sharded_parameters(x64, optimizer, axis_type):
    run = jax.jit(lambda x0: descend(loss, x0, optimizer, 20, ["value", "grad"]))
    x0 = np.zeros((16, 8))
    expected = run(x0)
    with jax.set_mesh(mesh := line(axis_type)):
        sharded = shard(x0, mesh, "x")
        compiled = run.lower(sharded).compile()
        end, state = compiled(sharded)
    assert_only_scalars_travel(compiled)
    assert end.sharding.is_equivalent_to(sharded.sharding, 2)
    np.testing.assert_allclose(end, expected[0], rtol=1e-8)
    assert all(leaf.sharding.is_fully_replicated for leaf in jax.tree.leaves(state))


@axis_types
def test_minimize_with_sharded_parameters(x64, axis_type):
    x0 = np.zeros((16, 8))
    expected = minimize(loss, x0)
    with jax.set_mesh(mesh := line(axis_type)):
        sharded = shard(x0, mesh, "x")
        compiled = jax.jit(lambda x0: minimize(loss, x0)).lower(sharded).compile()
        result = compiled(sharded)
    assert_only_scalars_travel(compiled)
    assert result.success
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-9)


@both_optimizers
@axis_types
def test_sharded_starts(x64, optimizer, axis_type):
    solve = jax.jit(jax.vmap(lambda x0: minimize(himmelblau, x0, optimizer=optimizer)))
    expected = solve(circle(5, 16))
    with jax.set_mesh(mesh := line(axis_type)):
        results = solve(shard(circle(5, 16), mesh, "x"))
    assert len(results.x.sharding.device_set) == 8
    assert np.all(results.success)
    np.testing.assert_allclose(results.x, expected.x, rtol=1e-9)


@every_optimizer
def test_state_types_are_stable_under_explicit_sharding(optimizer):
    with jax.set_mesh(mesh := line(AxisType.Explicit)):
        params = shard(jnp.ones((2, 8, 4), jnp.bfloat16), mesh, None, "x")
        before = optimizer.init(params)
        updates, after = optimizer.update(params, before, params, value=1.0)
        assert jax.typeof(updates) == jax.typeof(params)
        assert jax.tree.map(jax.typeof, after) == jax.tree.map(jax.typeof, before)


@both_optimizers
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
