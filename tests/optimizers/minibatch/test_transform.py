import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from benchmarks.harness.trainers import trainer
from benchmarks.problems import training_tasks
from optax_expgd import minibatch_expgd
from tests.helpers import all_finite


@jax.jit
def states_for(values):
    """The states of a run that is shown these losses."""
    optimizer = minibatch_expgd(optax.sgd(1.0, momentum=0.5))

    def step(state, value):
        update, state = optimizer.update(jnp.ones(()), state, value=value)
        return state, (update, state)

    return jax.lax.scan(step, optimizer.init(jnp.ones(())), values)[1]


def noise(count):
    return np.random.default_rng(0).normal(size=count)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "batch"), [(training_tasks.friedman, 32), (training_tasks.wine, 256)]
)
def test_any_small_rate_does_about_as_well_as_the_best(task, batch):
    adam = trainer(task(), batch, lambda rate, _: optax.adam(rate), seeds=1)
    ours = trainer(task(), batch, lambda rate, _: minibatch_expgd(optax.adam(rate)), seeds=1)
    best = min(adam(rate, 3_000)[0, 0] for rate in [1e-3, 3e-3, 1e-2, 3e-2])
    ratios = [ours(rate, 3_000)[0, 0] / best for rate in [1e-8, 1e-6, 1e-4, 1e-2]]
    assert max(ratios) < 2
    assert np.exp(np.log(ratios).mean()) < 1.2


@pytest.mark.slow
def test_in_pipelines():
    def scheduled(rate, steps):
        adamw = optax.adamw(optax.cosine_decay_schedule(rate, steps), weight_decay=1e-4)
        return minibatch_expgd(optax.chain(optax.clip_by_global_norm(1.0), adamw))

    makes = [
        lambda *_: optax.adam(1e-2),
        scheduled,
        lambda rate, _: optax.MultiSteps(minibatch_expgd(optax.adam(rate)), 2),
        lambda rate, _: minibatch_expgd(optax.MultiSteps(optax.adam(rate), 2)),
    ]
    task = training_tasks.logistic()
    tuned, *ours = (trainer(task, 32, make, seeds=1)(1e-6, 6_000)[0, 0] for make in makes)
    assert max(ours) < 1.2 * tuned
    np.testing.assert_allclose(ours[1], ours[2], rtol=1e-3)


def test_the_scale_grows_through_noise_and_restarts_on_a_rise():
    values = noise(700) + 5 * (np.arange(700) >= 600)
    updates, states = states_for(values)
    growth = 0.04 * np.minimum(np.arange(600) / 400, 1)
    np.testing.assert_allclose(np.log(states.scale[:600]), np.cumsum(growth), atol=1e-3)
    np.testing.assert_allclose(updates[50:], -2 * states.scale[50:], rtol=1e-6)
    assert states.restarts[599] == 0
    assert states.restarts[609] == 1
    assert states.scale[609] < states.scale[608] / 4


def test_noise_is_seldom_taken_for_a_response_and_a_gradual_fall_seldom_missed():
    responded = jax.jit(jax.vmap(lambda values: states_for(values)[1].record.responded[-1]))
    values = noise((20_000, 400))
    assert responded(values).mean() < 1 / 2_500
    two_deviations = np.interp(np.arange(400), [250, 370], [0, 2])
    assert responded(values - two_deviations).mean() > 0.95


def test_a_burst_restarts_at_once_but_an_outlier_does_not():
    values = noise(400) - 5 * (np.arange(400) > 50)
    outlier, burst = (
        states_for(values + 50 * np.isin(np.arange(400), at))[1] for at in ([71], [71, 72])
    )
    assert outlier.scale[73] > outlier.scale[70]
    assert burst.scale[72] < burst.scale[70] / 20


def test_the_scale_and_offset_of_the_loss_change_no_decision(x64):
    values = noise(3_000) + 5 * np.cos(np.arange(3_000) / 200)
    _, states = jax.vmap(states_for)(np.stack([values, 1e-30 * values, 1e30 * values - 1e33]))
    assert states.restarts[0, -1] > 2
    np.testing.assert_array_equal(states.scale[1:], states.scale[:2])


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_loss_that_is_not_finite_is_a_restart_and_no_more(bad):
    values = noise(700)
    updates, states = states_for(np.where(np.arange(700) == 500, bad, values))
    assert all_finite((updates, states))
    assert updates[500] == 0
    assert states.restarts[499:502].tolist() == [0, 1, 1]
    assert states.scale[500] < states.scale[499] / 2
    assert states.scale[600] > 10 * states.scale[499]


def test_a_gradient_that_is_not_finite_leaves_the_base_state_alone():
    optimizer, x = minibatch_expgd(optax.adam(1e-3)), jnp.ones(2)
    updates, state = optimizer.update(x * jnp.nan, optimizer.init(x), value=1.0)
    assert all_finite((updates, state))
    assert optax.tree.size(state) - optax.tree.size(state.inner_state) == 18


def test_bad_input_is_named():
    optimizer = minibatch_expgd(optax.sgd(1.0))
    with pytest.raises(ValueError, match="`value`"):
        optimizer.update(1.0, optimizer.init(1.0))
    with pytest.raises(TypeError, match="base_optimizer"):
        minibatch_expgd(optax.sgd)
