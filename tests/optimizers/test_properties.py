"""Seeded properties of the transformations, in float32."""

import math

import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from optax_expgd import auto_expgd, expgd, scale_by_expgd
from tests.helpers import all_finite, both_optimizers, feed

SCALE = scale_by_expgd()
compiled_feed = jax.jit(feed, static_argnums=0)
# The two widths take the two routes through the norm.
widths = pytest.mark.parametrize("width", [3, 100])
any_float = st.floats(width=32, allow_subnormal=False)
finite_float = st.floats(width=32, allow_subnormal=False, allow_nan=False, allow_infinity=False)


@widths
@given(data=st.data())
def test_the_norm_is_right_at_any_scale(width, data):
    gradients = data.draw(arrays(np.float32, (4, width), elements=finite_float))
    expected = [min(math.hypot(*row), np.finfo(np.float32).max.item()) for row in gradients]
    np.testing.assert_allclose(compiled_feed(SCALE, gradients)[1].last_norm, expected, rtol=1e-5)


@widths
@given(seed=st.integers(0, 999), factor=st.integers(-30, 25).map(lambda power: 10.0**power))
@example(seed=0, factor=1e-30)
@example(seed=0, factor=1e25)
def test_scaling_the_gradients_changes_no_restart(width, seed, factor):
    rng = np.random.default_rng(seed)
    norms = 1 + rng.permutation(20) / 10
    directions = rng.normal(size=(20, width))
    gradients = directions * (norms / np.linalg.norm(directions, axis=1))[:, None]
    k = compiled_feed(SCALE, (gradients * factor).astype(np.float32))[1].k
    np.testing.assert_array_equal(k[1:] == 1, np.diff(norms) > 0)


@both_optimizers
@given(gradients=arrays(np.float32, (12, 3), elements=any_float))
def test_any_gradients_leave_a_finite_state(optimizer, gradients):
    updates, states = compiled_feed(optimizer, gradients)
    assert all_finite(states)
    np.testing.assert_array_equal(np.isfinite(updates), np.isfinite(gradients))
    finite = np.isfinite(gradients)
    assert np.all(np.sign(updates[finite]) * np.sign(gradients[finite]) <= 0)
    assert not updates[gradients == 0].any()


@jax.jit
def _auto_with_values(gradients, values):
    def step(state, inputs):
        updates, state = auto_expgd().update(inputs[0], state, value=inputs[1])
        return state, (updates, state)

    return jax.lax.scan(step, auto_expgd().init(gradients[0] * 0), (gradients, values))[1]


@given(
    gradients=arrays(np.float32, (12, 3), elements=finite_float),
    values=arrays(np.float32, 12, elements=any_float),
)
def test_any_values_leave_auto_finite(gradients, values):
    assert all_finite(_auto_with_values(gradients, values))


@given(
    name=st.sampled_from(["learning_rate", "growth_rate", "momentum", "max_scale"]),
    value=st.floats(max_value=0, exclude_max=True) | st.just(math.nan),
)
def test_negative_hyperparameters_are_refused(name, value):
    with pytest.raises(ValueError, match=name):
        expgd(**{"learning_rate": 1.0, name: value})
