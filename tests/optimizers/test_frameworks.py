"""Training through Flax, Equinox and Optimistix, none of which knows about this package."""

import equinox as eqx
import flax.linen
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from flax import nnx
from flax.training.train_state import TrainState

from benchmarks.problems.functions import rosenbrock
from optax_expgd import expgd, minimize, trajectory
from tests.helpers import both_optimizers, full_batch_optimizers, plain_optimizers

INPUTS = np.random.default_rng(0).normal(size=(32, 3)).astype(np.float32)
TARGETS = INPUTS @ np.array([[1.0], [-2.0], [0.5]], np.float32) + 3


def error(predictions):
    return jnp.mean((predictions - TARGETS) ** 2)


@plain_optimizers
def test_flax_train_state(optimizer):
    model = flax.linen.Dense(1)
    params = model.init(jax.random.key(0), INPUTS)["params"]
    state = TrainState.create(apply_fn=model.apply, params=params, tx=optimizer)

    def loss(params):
        return error(model.apply({"params": params}, INPUTS))

    step = jax.jit(lambda state: state.apply_gradients(grads=jax.grad(loss)(state.params)))
    for _ in range(1_000):
        state = step(state)
    assert loss(state.params) < 1e-8


@full_batch_optimizers
def test_flax_nnx(optimizer):
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    trainer = nnx.Optimizer(model, optimizer, wrt=nnx.Param)

    @nnx.jit
    def step(model, trainer):
        value, grads = nnx.value_and_grad(lambda model: error(model(INPUTS)))(model)
        trainer.update(model, grads, value=value)

    for _ in range(300):
        step(model, trainer)
    assert error(model(INPUTS)) < 1e-8


@both_optimizers
def test_equinox_with_none_leaves(optimizer):
    model = eqx.nn.MLP(3, 1, 4, depth=0, key=jax.random.key(0))
    params = eqx.filter(model, eqx.is_array)
    assert None in jax.tree.leaves(params, is_leaf=lambda node: node is None)

    @eqx.filter_jit
    def step(model, state):
        value, grads = eqx.filter_value_and_grad(lambda m: error(jax.vmap(m)(INPUTS)))(model)
        updates, state = optimizer.update(grads, state, value=value, grad=grads)
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(params)
    for _ in range(300):
        model, state = step(model, state)
    assert error(jax.vmap(model)(INPUTS)) < 1e-8


@pytest.mark.slow
def test_a_whole_equinox_model_goes_in_and_comes_out():
    key = jax.random.key(1)
    start = {"model": eqx.nn.MLP(3, 1, 4, 1, jnp.tanh, key=key), "key": key, "on": True, "id": "a"}

    def loss(whole):
        assert (whole["on"], whole["id"]) == (True, "a")
        return error(jax.vmap(whole["model"])(INPUTS))

    part = minimize(loss, start, max_steps=5, bounds=(-50, 50))
    result = minimize(loss, part, max_steps=500, bounds=(-50, 50))
    assert loss(result.x) < 1e-3
    assert result.x["model"].activation is jnp.tanh
    assert result.x["key"] is key
    assert trajectory(loss, start, expgd(1e-3), 2).x["id"] == "a"


def solve_with_optimistix(optimizer, tolerance):
    solver = optimistix.OptaxMinimiser(optimizer, rtol=tolerance, atol=tolerance)
    x0 = jnp.array([-1.2, 1.0])
    return optimistix.minimise(lambda x, _: rosenbrock(x), solver, x0, max_steps=10_000).value


@full_batch_optimizers
def test_optimistix(x64, optimizer):
    np.testing.assert_allclose(solve_with_optimistix(optimizer, 1e-12), 0, atol=1e-8)


def test_a_tiny_step_fools_optimistix_but_not_minimize(x64):
    optimizer = expgd(1e-6)
    assert optax.tree.norm(solve_with_optimistix(optimizer, 1e-4)) > 0.1
    assert optax.tree.norm(minimize(rosenbrock, [-1.2, 1], optimizer=optimizer, tol=1e-4).x) < 1e-4
