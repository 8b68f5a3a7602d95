"""Convergence inside Optax's own combinators."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from benchmarks.problems.functions import rosenbrock
from optax_expgd import auto_expgd, expbfgs, expgd, minimize, scale_by_expgd, trajectory, with_expgd
from tests.helpers import both_optimizers, bowl, descend, full_batch_optimizers

FAR = np.array([-3.0, 4.0])
CLIP = optax.clip_by_global_norm(1.0)
EXTRAS = ["value", "grad"]


def start():
    return {"a": jnp.array([4.0, 4.0, 4.0]), "b": jnp.array([-2.0, -2.0])}


def legs(optimizer, steps, extras):
    """`run(count)` descends `bowl` for `count` times `steps` steps, with one compilation."""
    leg = jax.jit(lambda x, state: descend(bowl, x, optimizer, steps, extras, state))

    def run(count, carry=None):
        carry = carry or (start(), optimizer.init(start()))
        for _ in range(count):
            carry = leg(*carry)
        return carry

    return run


def assert_the_same_steps(run, optimizer, extras):
    """Compares the first leg of a run with ten steps of the bare `optimizer`.

    They are two programs, which a compiler may round differently, and ten steps of BFGS magnify
    that ten-thousandfold. So this is for float64, where only the float32 sum of `MultiSteps` shows.
    """
    expected, _ = descend(bowl, start(), optimizer, 10, extras)
    chex.assert_trees_all_close(run(1)[0], expected, rtol=1e-7)


def test_clipping_blinds_the_rule_unless_it_sees_the_raw_gradient(x64):
    def final(optimizer, extras=()):
        return rosenbrock(descend(rosenbrock, np.array([1.0, 0.0]), optimizer, 1_000, extras)[0])

    chained = optax.chain(CLIP, expgd(1e-3))
    passed = final(chained, ["grad"])
    wrapped = final(with_expgd(optax.chain(CLIP, optax.sgd(1e-3))))
    assert max(passed, wrapped) < 1e-3 * final(chained)


@pytest.mark.parametrize("optimizer", [auto_expgd(), expbfgs()])
def test_clipping_may_precede_a_method_with_no_rate(x64, optimizer):
    end, _ = descend(rosenbrock, FAR, optax.chain(CLIP, optimizer), 300, EXTRAS)
    assert rosenbrock(end) < 1e-20


def test_momentum_tests_the_raw_gradient(x64):
    x0 = np.array([-0.6, 0.8])
    raw, _ = descend(rosenbrock, x0, expgd(1e-3, momentum=0.9), 1_000)
    buffer, _ = descend(rosenbrock, x0, optax.chain(optax.trace(0.9), expgd(1e-3)), 1_000)
    assert rosenbrock(raw) < 1e-6 * rosenbrock(buffer) < 1e-20


@both_optimizers
def test_weight_decay_finds_the_ridge_solution(optimizer):
    chained = optax.chain(optax.add_decayed_weights(2.0), optimizer)
    end, _ = descend(bowl, jnp.zeros(3), chained, 1_000)
    weights = np.linspace(1, 10, 3)
    np.testing.assert_allclose(end, weights / (weights + 1), rtol=1e-5)


@pytest.mark.parametrize(
    ("optimizer", "extras"),
    [
        (optax.chain(optax.scale_by_adam(), scale_by_expgd(), optax.scale(-1e-4)), ["grad"]),
        (with_expgd(optax.adam(1e-4)), []),
    ],
)
def test_adam_with_a_tiny_rate(optimizer, extras):
    assert bowl(descend(bowl, start(), optimizer, 3_000, extras)[0]) < 1e-6
    assert bowl(descend(bowl, start(), optax.adam(1e-4), 3_000)[0]) > 1


def test_with_expgd_hands_on_extra_arguments():
    optimizer = with_expgd(optax.polyak_sgd(), max_scale=1.5)
    assert bowl(descend(bowl, start(), optimizer, 300, ["value"])[0]) < 1e-8


@pytest.mark.parametrize(
    ("factory", "options"),
    [
        (expgd, {"learning_rate": 1e-3, "momentum": 0.5, "max_scale": 50.0}),
        (auto_expgd, {}),
        (lambda: expbfgs(memory=3), {}),
    ],
)
def test_inject_hyperparams(factory, options):
    run = legs(optax.inject_hyperparams(factory)(**options), 10, EXTRAS)
    assert bowl(run(100)[0]) < 1e-9
    jax.config.update("jax_enable_x64", True)
    assert_the_same_steps(run, factory(**options), EXTRAS)


def test_an_injected_rate_can_be_changed():
    optimizer = optax.inject_hyperparams(expgd)(learning_rate=1e-3)
    state = optax.tree.set(optimizer.init(jnp.ones(())), learning_rate=jnp.float32(0.5))
    assert optimizer.update(jnp.ones(()), state)[0] == -0.5


@full_batch_optimizers
def test_multi_steps(optimizer):
    run = legs(optax.MultiSteps(optimizer, 3), 30, ["value"])
    assert bowl(run(100)[0]) < 1e-9
    jax.config.update("jax_enable_x64", True)
    assert_the_same_steps(run, optimizer, ["value"])


@both_optimizers
@pytest.mark.parametrize("extras", [[], EXTRAS])
def test_masked_with_a_frozen_rest(optimizer, extras):
    chained = optax.chain(
        optax.masked(optimizer, {"a": True, "b": False}),
        optax.masked(optax.set_to_zero(), {"a": False, "b": True}),
    )
    end, _ = descend(bowl, start(), chained, 1_000, extras)
    np.testing.assert_allclose(end["a"], 1, atol=1e-5)
    np.testing.assert_array_equal(end["b"], -2)


@both_optimizers
def test_partition(optimizer):
    groups = optax.partition({"ours": optimizer, "sgd": optax.sgd(0.01)}, {"a": "ours", "b": "sgd"})
    assert bowl(descend(bowl, start(), groups, 1_000, EXTRAS)[0]) < 1e-9


@full_batch_optimizers
def test_apply_if_finite_skips_a_bad_step(optimizer):
    guarded = optax.apply_if_finite(optimizer, 3)
    run = legs(guarded, 5, ["value"])
    params, state = run(1)
    updates, after = guarded.update(optax.tree.full_like(params, jnp.nan), state, params, value=1.0)
    assert optax.tree.norm(updates) == 0
    chex.assert_trees_all_equal(after.inner_state, state.inner_state)
    assert bowl(run(200, (params, after))[0]) < 1e-9


@both_optimizers
def test_tree_get(optimizer):
    _, state = descend(bowl, start(), optax.chain(optax.identity(), optimizer), 1)
    expected = optax.tree.norm(jax.grad(bowl)(start()))
    np.testing.assert_allclose(optax.tree.get(state, "last_norm"), expected, rtol=1e-6)


def test_multi_steps_gets_its_extra_arguments():
    def fun(x):  # Without the value, `auto_expgd` stalls on these straight slopes.
        return jnp.sum(jnp.sqrt(1 + (x - 100) ** 2))

    wrapped = optax.MultiSteps(auto_expgd(), 1)
    ends = [
        minimize(fun, np.zeros(2), optimizer=wrapped).x,
        trajectory(fun, np.zeros(2), wrapped.gradient_transformation(), 100).x,
        descend(fun, jnp.zeros(2), with_expgd(wrapped, growth_rate=0), 100, ["value"])[0],
    ]
    np.testing.assert_allclose(ends, 100, rtol=1e-5)


def test_a_backtracking_search_gets_the_slope_of_complex_parameters():
    search = optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20))
    result = minimize(lambda z: abs(z - 1j) ** 2, 0j, optimizer=search, tol=1e-5)
    assert abs(result.x - 1j) < 1e-5


@pytest.mark.parametrize(
    ("optimizer", "cause"),
    [
        (optax.lookahead(optax.sgd(0.1), 3, 0.5), "LookaheadParams"),
        (optax.contrib.sophia(0.1), "obj_fn"),
    ],
)
def test_an_optimizer_that_cannot_work_is_told_why(optimizer, cause):
    with pytest.raises(ValueError, match=f"(?s)`optimizer`.*{cause}"):
        minimize(bowl, start(), optimizer=optimizer)
