"""`minibatch_expgd` with a few bad batches, and with bases and losses that could mislead it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from benchmarks.harness.trainers import clipped, clipped_inside, clipped_scheduled, trainer
from benchmarks.problems import training_tasks
from optax_expgd import minibatch_expgd
from tests.helpers import OLD_JAX

STEPS = 120
NOISE = np.random.default_rng(0).normal(size=STEPS)
ONES = np.ones(STEPS)
BASES = {
    "plain": optax.sgd(1e-8),
    "clipped": clipped(optax.sgd(1e-8)),
}


@functools.partial(jax.jit, static_argnums=(2, 3))
def states_for(values, gradients, total, base="clipped"):
    optimizer = minibatch_expgd(BASES[base], total_steps=total)

    def step(state, shown):
        _, state = optimizer.update(shown[1], state, value=shown[0])
        return state, state

    return jax.lax.scan(step, optimizer.init(jnp.ones(())), (values, gradients))[1]


def with_a_spike(clean, spike):
    """Row k has one more step, at k."""
    return np.array([np.insert(clean, k, spike) for k in range(60)])


@pytest.mark.parametrize("height", [1e3, 1e12])
@pytest.mark.parametrize("total", [None, 10_000])
def test_a_lone_spike_of_the_loss_is_left_out_at_any_step(total, height):
    values, ones = NOISE - 9 * (np.arange(STEPS) > 50), np.ones(STEPS + 1)
    clean = states_for(values, ONES, total)
    spoiled = jax.vmap(lambda v: states_for(v, ones, total))(with_a_spike(values, height))
    np.testing.assert_array_equal(spoiled.restarts[5:, -1], clean.restarts[-1])
    assert (spoiled.restarts[:, :50] <= clean.restarts[:50]).all()
    np.testing.assert_allclose(spoiled.record.noise[5:, -1], clean.record.noise[-1], rtol=1e-5)
    np.testing.assert_allclose(spoiled.scale[5:, -1], clean.scale[-1], rtol=1e-4)

    # An earlier spike shifts the windows, whose noise then comes from other samples.
    def first_window(states):
        end = (states.record.weight > 0).argmax()
        return states.record.noise[end], states.scale[end]

    np.testing.assert_allclose(
        np.transpose(jax.vmap(first_window)(spoiled)) / first_window(clean), 1, rtol=0.2
    )


@pytest.mark.parametrize("base", BASES)
def test_a_lone_spike_of_the_gradient_changes_neither_the_rate_found_nor_the_noise(base):
    values = np.resize([0.0, 1.0, 1.0, 0.0], STEPS + 1)

    def found(gradients):
        states = states_for(values, gradients, 10_000, base)
        end = states.record.responded.argmax()
        return states.scale[end], states.record.noise[end], states.warmth.peak[-1]

    clean = np.array(found(np.ones(STEPS + 1)))
    spoiled = np.transpose(jax.vmap(found)(with_a_spike(ONES, 1e6)))
    np.testing.assert_allclose(spoiled / clean, 1, rtol=0.05)


@pytest.mark.parametrize("total", [None, 10_000])
@pytest.mark.parametrize("onset", range(80, 90))
def test_a_blow_up_is_caught_at_its_second_loss_but_two_bad_batches_leave_no_mark(total, onset):
    steps = np.arange(STEPS)
    values = NOISE - 9 * (steps > 40)
    real = states_for(
        values + np.where(steps >= onset, 50 * 1.5 ** (steps - onset), 0), ONES, total
    )
    pair = states_for(values + 1e4 * np.isin(steps, [onset, onset + 1]), ONES, total)
    for states in real, pair:
        assert (states.restarts[onset : onset + 4] - states.restarts[onset - 1]).tolist() == [
            0,
            1,
            1,
            1,
        ]
        assert states.scale[onset + 1] < states.scale[onset - 1] / 20
    assert real.scale[onset + 5] < real.scale[onset - 1] / 15
    assert real.ceiling[onset + 2] < real.ceiling[onset - 1] - 0.19
    assert pair.scale[onset + 2] >= pair.scale[onset - 1]


def test_two_batches_in_turn_are_noise_and_no_spikes():
    states = states_for(np.resize([0.0, 1.0], STEPS), ONES, 10_000)
    assert states.record.noise[-1] == pytest.approx(0.5**0.5, 1e-3)
    rate = 1e-8 * states.scale[states.record.responded.argmax()]
    assert 1 <= rate / (0.05 * 0.5**0.5) < np.exp(0.5)


@pytest.mark.slow
def test_corrupt_labels_cost_few_seeds():
    task = training_tasks.corrupt()
    tuned = np.median(trainer(task, 32, clipped_scheduled, 10)(1e-2, 1_500)[:, 1])
    ours = trainer(task, 32, clipped_inside(True), 40)(1e-7, 1_500)[:, 1]
    assert np.sum(~(ours < 2 * tuned)) <= 4
    clean, spoiled = (
        trainer(data, 32, clipped_inside(False), 40)(1e-7, 1_500)[:, 1]
        for data in (training_tasks.corrupt(0), task)
    )
    assert np.median(spoiled) < 1.25 * np.median(clean) < 2 * tuned


def test_a_ramped_penalty_is_left_out_of_the_value():
    optimizer = minibatch_expgd(optax.adam(1e-7), total_steps=400)

    def train(batches):
        def step(carry, shown):
            def loss(x):
                misfit = jnp.mean((x - shown[0]) ** 2)
                return misfit + shown[1] * (100 + (x - 3) ** 2), misfit

            grad, misfit = jax.grad(loss, has_aux=True)(carry[0])
            updates, state = optimizer.update(grad, carry[1], value=misfit)
            return (carry[0] + updates, state), None

        weights = jnp.minimum(jnp.arange(400) / 50, 1)
        return jax.lax.scan(step, (0.0, optimizer.init(0.0)), (batches, weights))[0][0]

    ends = jax.vmap(train)(5 + np.random.default_rng(0).normal(size=(40, 400, 32)))
    np.testing.assert_allclose(ends, 4, atol=0.1)


@pytest.mark.parametrize("wrap", [lambda init: init, jax.jit], ids=["eager", "jitted"])
def test_a_schedule_free_base_is_refused_unless_its_own_rate_may_train(wrap):
    def init(rate, **options):
        base = optax.contrib.schedule_free_adamw(rate, **options)
        optimizer = minibatch_expgd(optax.chain(optax.clip(1.0), base), total_steps=9)
        return wrap(optimizer.init)({"w": jnp.ones((3, 2)), "b": jnp.zeros(())})

    for options in [{}, {"warmup_steps": 1_000}]:
        with pytest.raises(ValueError, match="`base_optimizer` is schedule-free.*adamw"):
            init(1e-7, **options)
        with pytest.warns(UserWarning, match="schedule-free"):
            init(1e-2, **options)


@pytest.mark.parametrize("total", [None, 100])
def test_a_donated_step_has_two_copies_of_the_parameters_as_temporaries(total):
    params = [jnp.ones((500, 250)) for _ in range(8)]
    optimizer = minibatch_expgd(clipped(optax.adamw(1e-7)), total_steps=total)

    def step(params, state, grad, value):
        updates, state = optimizer.update(grad, state, params, value=value)
        return optax.apply_updates(params, updates), state

    lowered = jax.jit(step, donate_argnums=(0, 1)).lower(
        params, optimizer.init(params), params, 1.0
    )
    copies = lowered.compile().memory_analysis().temp_size_in_bytes / 4e6
    assert copies < 2.01 + (OLD_JAX and total is not None)  # There, XLA keeps a third.


def test_a_skipped_step_under_jit_keeps_the_base_state_and_a_base_may_mend_nan():
    x, grad = jnp.ones(2), jnp.array([1, jnp.nan])
    for base, moved in [(optax.adam(1.0), 0), (optax.chain(optax.zero_nans(), optax.adam(1.0)), 1)]:
        optimizer = minibatch_expgd(base)
        updates, state = jax.jit(optimizer.update)(grad, optimizer.init(x), value=1.0)
        np.testing.assert_allclose(updates, [-moved, 0], rtol=1e-4)
        np.testing.assert_allclose(optax.tree.get(state, "mu"), [0.1 * moved, 0], rtol=1e-4)
