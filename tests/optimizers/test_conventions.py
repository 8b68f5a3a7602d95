"""One suite for every transformation: dtypes, extreme gradients and Optax's conventions."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from benchmarks.problems import functions
from optax_expgd import expgd, scale_by_expgd, trajectory
from tests.helpers import (
    OLD_JAX,
    PLAIN,
    all_finite,
    both_optimizers,
    bowl,
    compilations,
    descend,
    every_optimizer,
    feed,
    full_batch_optimizers,
    norm_seen,
    plain_optimizers,
)

NARROW = ["float16", "bfloat16", "float32", "complex64"]
WIDE = ["float64", "complex128"]


def signature(tree):
    return jax.tree.map(jax.typeof, tree)


@every_optimizer
@pytest.mark.parametrize("wide", [False, True])
def test_updates_keep_their_dtype_and_the_state_its_type(optimizer, wide):
    jax.config.update("jax_enable_x64", wide)
    leaves = [jnp.ones(3, dtype) for dtype in NARROW + WIDE * wide]
    for params in [*leaves, leaves]:
        for value in [1.0, jnp.float16(1)] + [None] * (optimizer in PLAIN.values()):

            def both_states(params, value=value):
                state = optimizer.init(params)
                return state, *optimizer.update(params, state, params, value=value, unknown=1)

            before, updates, after = jax.eval_shape(both_states, params)
            chex.assert_trees_all_equal_shapes_and_dtypes(updates, params)
            assert signature(after) == signature(before)


@pytest.mark.slow
@full_batch_optimizers
@pytest.mark.parametrize(
    "dtypes",
    [
        *NARROW,
        *WIDE,
        "float32 complex64",
        "float64 complex128",
        "bfloat16 float32 complex64 float64",
    ],
)
def test_converges_in_every_dtype(optimizer, dtypes):
    jax.config.update("jax_enable_x64", "float64" in dtypes or "128" in dtypes)
    start = [jnp.full(3, 3 + 2j if "complex" in name else 3, name) for name in dtypes.split()]
    end = trajectory(bowl, start, optimizer, 2_000, keep_iterates=False).x
    chex.assert_trees_all_equal_dtypes(end, start)
    coarsest = max(float(jnp.finfo(leaf.dtype).eps) for leaf in start)
    # A step is rounded away once it is below eps, and the condition number is 10.
    assert max(float(abs(leaf - 1).max()) for leaf in end) <= 10 * coarsest


@pytest.mark.slow
@every_optimizer
@pytest.mark.parametrize("params", [{}, None, np.zeros((0, 3)), (np.zeros(0), np.ones(2))])
def test_empty_trees_and_leaves(optimizer, params):
    params = jax.tree.map(jnp.asarray, params)
    updates, state = jax.jit(optimizer.update)(params, optimizer.init(params), params, value=1.0)
    chex.assert_trees_all_equal_shapes(updates, params)
    assert all_finite((updates, state))


@both_optimizers
def test_each_lane_of_a_nested_vmap_has_its_own_scale(optimizer):
    inner = jax.jit(jax.vmap(lambda grad: norm_seen(optimizer, grad)))
    scales = np.array([[1, 1e30], [1e-30, 3]], np.float32)
    norms = jax.vmap(inner)(scales[..., None] * np.ones(100, np.float32))
    np.testing.assert_allclose(norms, 10 * scales, rtol=1e-6)


@plain_optimizers
def test_map_params_leaves_the_scalars_alone(optimizer):
    state = optimizer.init(jnp.ones(3))
    mapped = optax.tree.map_params(optimizer, lambda _: "buffer", state)
    for leaf, new in zip(jax.tree.leaves(state), jax.tree.leaves(mapped), strict=True):
        assert isinstance(new, str) == (leaf.shape == (3,))


@both_optimizers
def test_stays_converged_for_200_000_steps(optimizer):
    def run(x0):
        return trajectory(functions.himmelblau, x0, optimizer, 202_000, keep_iterates=False)

    assert jax.vmap(run)(functions.circle(5, 4)).values[:, 2_000:].max() < 1e-8


@both_optimizers
def test_stays_at_a_minimum_whose_gradient_underflows(optimizer):
    run = trajectory(functions.rosenbrock, [-0.6, 0.8], optimizer, 210_000)
    assert abs(run.iterates[10_000:]).max() < 1e-15


@plain_optimizers
@pytest.mark.parametrize("dtype", ["float16", "float32"])
def test_zero_and_constant_gradients_for_ever(optimizer, dtype):
    levels = jnp.array([0, 1e-4, 1, jnp.finfo(dtype).max / 100], dtype)
    updates, states = jax.vmap(lambda g: feed(optimizer, jnp.full((5_000, 2), g)))(levels)
    assert not updates[0].any()
    assert all_finite((updates, states))
    assert (updates[1:] <= 0).all()


@plain_optimizers
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_gradient_shows_but_does_not_last(optimizer, bad):
    gradients = jnp.array([[4, 4], [3, 3], [bad, 1], [2, 2], [1, 1]], jnp.float32)
    updates, states = feed(optimizer, gradients)
    assert not np.isfinite(updates[2, 0])
    assert all_finite((updates[3:], states))
    assert (updates[3:] < 0).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_base_step_follows_a_bad_gradient(bad):
    updates, _ = feed(scale_by_expgd(np.log(2)), jnp.array([4, 3, bad, 2, 1]))
    np.testing.assert_allclose(updates[3:], [2, 2], rtol=1e-6)


def test_float16_steps_survive_a_tiny_learning_rate():
    # τ·g underflows and e^(rk)·g overflows float16, but their product is ordinary.
    updates, _ = feed(expgd(1e-12, np.log(10)), jnp.ones(13, jnp.float16))
    assert updates[-1] == -1


@pytest.mark.parametrize("start", [0.0, 2.0])
def test_an_unrolled_run_has_the_right_derivatives(x64, start):
    def end(tau, r, x0):
        return descend(lambda x: x**2 / 2, x0, expgd(tau, r), 5)[0]

    def closed_form(tau, r, x0):
        return x0 * jnp.prod(1 - tau * jnp.exp(r * jnp.arange(5) * (start != 0)))

    ours, expected = (jax.grad(f, (0, 1, 2))(0.1, 0.2, start) for f in (end, closed_form))
    np.testing.assert_allclose(ours, expected, rtol=1e-12)


@pytest.mark.slow
@every_optimizer
def test_derivatives_of_a_history_are_finite_at_a_zero_gradient(optimizer):
    def total(x0):
        run = trajectory(bowl, x0, optimizer, 30)
        return run.values.sum() + run.grad_norms.sum() + run.step_sizes.sum() + run.x.sum()

    assert all_finite(jax.vmap(jax.grad(total))(jnp.array([[1.0, 1.0], [0.0, 3.0]])))


@pytest.mark.skipif(OLD_JAX, reason="XLA stores the squares before it sums them")
@both_optimizers
def test_no_temporary_the_size_of_the_parameters(optimizer):
    def step(params, state, grad):
        updates, state = optimizer.update(grad, state, value=1.0)
        return optax.apply_updates(params, updates), state

    params = jax.ShapeDtypeStruct((10**7,), jnp.float32)
    state = jax.eval_shape(optimizer.init, params)
    compiled = jax.jit(step, donate_argnums=(0, 1)).lower(params, state, params).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 10**5
    assert all(leaf.shape == () for leaf in jax.tree.leaves(state))


@pytest.mark.slow
@every_optimizer
def test_steps_outside_jit_pass_the_debugging_modes_and_compile_once(optimizer):
    x = start = {
        "wide": jnp.full(3, 3, jnp.float32),
        "narrow": jnp.full(2, 2, jnp.float16),
        "z": jnp.array(2j, jnp.complex64),
    }
    evaluate = jax.jit(jax.value_and_grad(bowl))
    state, counts = None, []
    for _ in range(12):
        with compilations() as compiled:
            value, grad = evaluate(x)
            with jax.numpy_dtype_promotion("strict"), jax.debug_infs(True), jax.debug_nans(True):
                state = state or optimizer.init(x)
                updates, state = optimizer.update(optax.tree.conj(grad), state, x, value=value)
                x = optax.apply_updates(x, updates)
        counts.append(len(compiled))
    assert bowl(x) < bowl(start)
    assert not any(counts[1:])
