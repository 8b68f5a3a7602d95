"""`expgd` is Algorithm 1."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from benchmarks.problems.functions import circle, rosenbrock
from optax_expgd import ExpGDState, expgd, scale_by_expgd, trajectory, with_expgd
from tests.helpers import algorithm_one, descend, feed, huber, rosenbrock_gradient, saddle

X0 = np.array([-0.6, 0.8])


def assert_literal(iterates, x0, tau, r):
    expected, _ = algorithm_one(rosenbrock_gradient, x0, tau, r, len(iterates) - 1, iterates)
    np.testing.assert_allclose(iterates, expected, rtol=0, atol=1e-13)


def test_each_vmapped_start_follows_the_literal_algorithm(x64):
    starts = circle(1, 8)
    runs = jax.jit(jax.vmap(lambda x0: trajectory(rosenbrock, x0, expgd(1e-3), 300)))(starts)
    for x0, iterates, restarts in zip(starts, runs.iterates, runs.restarts, strict=True):
        assert_literal(iterates, x0, 1e-3, 0.1)
        _, on_its_own = algorithm_one(rosenbrock_gradient, x0, 1e-3, 0.1, 300)
        np.testing.assert_array_equal(restarts, on_its_own)
    assert len({row.tobytes() for row in np.asarray(runs.restarts)}) > 1


def test_one_vmap_sweeps_both_hyperparameters(x64):
    taus, rates = np.array([1e-3, 1e-5, 2e-3]), np.array([0.05, 0.2, 0.1])
    runs = jax.vmap(lambda tau, r: trajectory(rosenbrock, X0, expgd(tau, r), 150))(taus, rates)
    for tau, r, iterates in zip(taus, rates, runs.iterates, strict=True):
        assert_literal(iterates, X0, tau, r)


def test_a_pytree_has_one_global_norm(x64):
    start = {"x": X0[0], "more": (X0[1:], None)}
    run = trajectory(lambda p: rosenbrock((p["x"], p["more"][0][0])), start, expgd(1e-3), 200)
    assert_literal(np.c_[run.iterates["x"], run.iterates["more"][0]], X0, 1e-3, 0.1)


@pytest.mark.parametrize(("momentum", "nesterov"), [(None, False), (0.9, False), (0.9, True)])
def test_no_growth_is_sgd(x64, momentum, nesterov):
    ours, _ = descend(rosenbrock, X0, expgd(1e-4, 0, momentum, nesterov), 100)
    theirs, _ = descend(rosenbrock, X0, optax.sgd(1e-4, momentum, nesterov), 100)
    np.testing.assert_allclose(ours, theirs, rtol=1e-12)


def test_scale_keeps_the_sign_and_a_tie_continues():
    gradients = jnp.array([4.0, -4.0, 3.0, 3.5, 1.0])
    updates, states = feed(scale_by_expgd(np.log(2)), gradients)
    np.testing.assert_allclose(updates / gradients, [1, 2, 4, 1, 2], rtol=1e-6)
    assert isinstance(states, ExpGDState)
    assert states._fields == ("k", "last_norm")
    np.testing.assert_array_equal(states.k, [1, 2, 3, 1, 2])
    np.testing.assert_array_equal(states.last_norm, abs(gradients))


def test_a_schedule_counts_steps_across_restarts():
    gradients = jnp.array([2.0, 1.0, 3.0, 2.0])
    updates, _ = feed(expgd(lambda count: 1 / (1 + count), np.log(2)), gradients)
    np.testing.assert_allclose(-updates / gradients, [1, 2 / 2, 1 / 3, 2 / 4], rtol=1e-6)


@pytest.mark.parametrize(
    "optimizer",
    [
        expgd(1.0, np.log(2), max_scale=5),
        with_expgd(optax.sgd(1.0), np.log(2), max_scale=5),
        optax.chain(scale_by_expgd(np.log(2), max_scale=5), optax.sgd(1.0)),
    ],
)
def test_max_scale_restarts(optimizer):
    np.testing.assert_allclose(-feed(optimizer, jnp.ones(7))[0], [1, 2, 4, 1, 2, 4, 1], rtol=1e-6)


def test_the_three_forms_agree(x64):
    chained = optax.chain(optax.trace(0.5), scale_by_expgd(), optax.scale_by_learning_rate(1e-4))
    forms = [expgd(1e-4, momentum=0.5), with_expgd(optax.sgd(1e-4, 0.5)), chained]
    ends = [descend(rosenbrock, X0, form, 30, extras=["grad"])[0] for form in forms]
    chex.assert_trees_all_close(*ends, rtol=0, atol=1e-12)


def test_huber_swings_unless_max_scale_bounds_it(x64):
    free = trajectory(huber, 50.0, expgd(0.01), 700)
    bounded = trajectory(huber, 50.0, expgd(0.01, max_scale=100), 700)
    assert abs(free.iterates).max() > 1e20
    assert abs(bounded.iterates).max() <= 50
    assert abs(bounded.x) < 1e-8


def test_leaving_a_saddle_restarts_every_step(x64):
    run = trajectory(saddle, [1e-3, 0.0], expgd(1e-2), 500)
    assert run.restarts[1:].all()


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("learning_rate", -1e-3, ValueError),
        ("learning_rate", np.nan, ValueError),
        ("learning_rate", np.ones(2), ValueError),
        ("learning_rate", "fast", TypeError),
        ("growth_rate", -0.1, ValueError),
        ("growth_rate", np.float32("nan"), ValueError),
        ("growth_rate", np.inf, ValueError),
        ("momentum", -0.5, ValueError),
        ("momentum", np.nan, ValueError),
        ("nesterov", "yes", TypeError),
        ("max_scale", 0.5, ValueError),
        ("max_scale", np.nan, ValueError),
    ],
)
def test_a_bad_hyperparameter_is_named(name, value, error):
    with pytest.raises(error, match=name):
        expgd(**{"learning_rate": 1e-3, name: value})


def test_the_other_forms_check_their_arguments():
    with pytest.raises(ValueError, match="growth_rate"):
        scale_by_expgd(-1)
    with pytest.raises(ValueError, match="max_scale"):
        with_expgd(optax.sgd(1.0), max_scale=0)
    with pytest.raises(TypeError, match="base_optimizer"):
        with_expgd(optax.sgd)


@pytest.mark.parametrize("name", ["learning_rate", "growth_rate", "momentum", "max_scale"])
def test_a_bad_traced_hyperparameter_gives_nan(name):
    def updates(value):
        return feed(expgd(**{"learning_rate": 1e-3, name: value}), jnp.ones(2))[0]

    good, bad = jax.vmap(updates)(jnp.array([1.0, -1.0]))
    assert jnp.isfinite(good).all()
    assert jnp.isnan(bad).all()
