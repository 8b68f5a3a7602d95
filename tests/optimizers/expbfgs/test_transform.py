"""`expbfgs` in a plain Optax loop."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from optax_expgd import expbfgs, trajectory
from optax_expgd._optimizers.expbfgs.dense import Dense
from optax_expgd._optimizers.expbfgs.limited import Limited
from tests.helpers import all_finite, barrier, bowl, descend


def test_both_inverse_hessians_follow_the_textbook_formula(x64):
    def bfgs(matrix, s, y):
        left = np.eye(6) - np.outer(s, y) / (s @ y)
        return left @ matrix @ left.T + np.outer(s, s) / (s @ y)

    rng, yes = np.random.default_rng(0), jnp.array(True)
    vector, steps = rng.normal(size=6), rng.normal(size=(5, 6))
    pairs = list(zip(steps, steps * np.geomspace(0.1, 10, 6), strict=True))
    like = (jnp.zeros(6),)
    dense, limited, matrix = Dense.identity(like), Limited.identity(like, 3), np.eye(6)
    for s, y in pairs:
        dense, limited = (h.learn(yes, (s,), (y,), s @ y, ~yes) for h in (dense, limited))
        matrix = bfgs(matrix * max(1, s @ y / (y @ matrix @ y)), s, y)
    np.testing.assert_allclose(dense.times((vector,))[0], matrix @ vector, rtol=1e-10)

    matrix = np.diag(limited.diagonal[0])
    for s, y in pairs[-3:]:
        matrix = bfgs(matrix, s, y)
    np.testing.assert_allclose(limited.times((vector,))[0], matrix @ vector, rtol=1e-10)


def test_the_first_steps_grow_threefold(x64):
    run = trajectory(lambda x: -x, 3.0, expbfgs(), 5)
    np.testing.assert_allclose(np.diff(run.iterates), 0.3 * 3.0 ** np.arange(5))


def test_steps_to_nan_are_undone_and_the_end_is_for_ever():
    run = trajectory(barrier, [100, 1e-3, 30], expbfgs(), 1_000)
    bad = np.flatnonzero(np.isnan(run.values))
    assert bad.size
    assert run.restarts[bad].all()
    assert run.opt_state.solved & run.opt_state.finished
    assert (run.iterates[200:] == run.opt_state.anchor).all()
    np.testing.assert_allclose(run.x, [1, 1 / 2, 1 / 3], rtol=1e-6)


@pytest.mark.slow
def test_a_large_tree_of_mixed_leaves():
    start = {"big": jnp.zeros((50, 100)), "z": jnp.full(40, 2j), "a": jnp.array(3.0), "no": None}
    end, state = descend(bowl, start, expbfgs(memory=4), 200, ["value", "grad"])
    assert state.solved
    chex.assert_trees_all_close(end, optax.tree.ones_like(start), atol=1e-5)
    # Two vectors for each step remembered, and six others.
    assert optax.tree.size(state) < (2 * 4 + 6) * 5_081 + 100


def test_the_parameters_and_the_state_can_be_donated():
    def step(x, state):
        updates, state = expbfgs().update(x, state, x, value=x @ x / 2)
        return x + updates, state

    x = jnp.ones(2)
    x, state = jax.jit(step, donate_argnums=(0, 1))(x, expbfgs().init(x))
    assert (x < state.anchor).all()


@jax.jit
def _fed(gradients, values):
    def step(carry, inputs):
        x, state = carry
        updates, state = expbfgs().update(inputs[0], state, x, value=inputs[1])
        return (x + updates, state), (x + updates, state.anchor, state.anchor_value)

    return jax.lax.scan(step, (jnp.ones(3), expbfgs().init(jnp.ones(3))), (gradients, values))[1]


any_float = st.floats(width=32, allow_subnormal=False)


@given(arrays(np.float32, (12, 3), elements=any_float), arrays(np.float32, 12, elements=any_float))
def test_any_inputs_leave_the_parameters_finite(gradients, values):
    assert all_finite(_fed(gradients, values))


def test_bad_input_is_named():
    x, optimizer = jnp.ones(2), expbfgs()
    for options, name in [({"params": x}, "value"), ({"value": 1.0}, "params")]:
        with pytest.raises(ValueError, match=f"`{name}`"):
            optimizer.update(x, optimizer.init(x), **options)
    with pytest.raises(ValueError, match="`value` must be a scalar"):
        optimizer.update(x, optimizer.init(x), x, value=x)
    with pytest.raises(ValueError, match="memory"):
        expbfgs(memory=0)
