"""`minibatch_expgd` with `total_steps`."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from benchmarks.harness.trainers import budgeted, scheduled, trainer
from benchmarks.problems import training_tasks
from optax_expgd import minibatch_expgd
from tests.helpers import all_finite, bowl, descend

STEPS = 400
NOISE = np.random.default_rng(0).normal(size=STEPS)
BATCHES = 5 + np.random.default_rng(0).normal(size=(STEPS, 8, 4))


@jax.jit
def states_for(values, gradients=None, total=STEPS, rate=1e-8):
    """The updates and states of plain descent that is shown these losses and gradients."""
    optimizer = minibatch_expgd(optax.sgd(rate), total_steps=total)

    def step(state, shown):
        update, state = optimizer.update(shown[1], state, value=shown[0])
        return state, (update, state)

    gradients = jnp.ones_like(values) if gradients is None else gradients
    return jax.lax.scan(step, optimizer.init(jnp.ones(())), (values, gradients))[1]


def fit_mean(optimizer, batches=BATCHES, start=None, dtype=jnp.float32, pass_grad=False):
    """Estimates a mean of 5 from noisy batches. Returns the last carry, and all of them."""

    def step(carry, batch):
        x, state = carry
        value, grad = jax.value_and_grad(lambda x: jnp.mean((x - batch) ** 2))(x)
        extras = {"grad": grad} if pass_grad else {}
        updates, state = optimizer.update(grad, state, x, value=value, **extras)
        carry = optax.apply_updates(x, updates), state
        return carry, carry

    x = jnp.zeros(4, dtype)
    return jax.lax.scan(step, start or (x, optimizer.init(x)), jnp.asarray(batches, jnp.float32))


def assert_trained(x):
    """The expected loss of `fit_mean` is within 3% of its least value, the variance of 1."""
    assert 1 + np.mean((np.asarray(x, float) - 5) ** 2) < 1.03


def adam(rate=1e-8, total=STEPS):
    return minibatch_expgd(optax.adam(rate), total_steps=total)


@pytest.mark.parametrize("rate", [1e-12, 1e-8, 1e-4])
def test_the_search_ends_where_a_step_promises_a_twentieth_of_the_noise(rate):
    _, states = states_for(np.resize([0.0, 1.0], STEPS), rate=rate)
    noise = np.sqrt(0.5)
    leaps = int(np.ceil(2 * np.log(0.05 * noise / rate)))
    # It listens for longer than 5 steps, since the high losses pass for spikes at first.
    scales = states.scale[np.argmax(states.scale > 1) :]
    assert len(scales) > STEPS - 20
    expected = np.append(0.5 * np.arange(1, leaps + 1), 0.5 * leaps)
    np.testing.assert_allclose(np.log(scales[: leaps + 1]), expected, atol=1e-5)
    growth = np.log(scales[leaps + 1] / scales[leaps])
    assert growth == pytest.approx(0.04 * 600 / STEPS, rel=0.05)


def test_the_search_listens_for_five_steps():
    _, states = states_for(NOISE)
    np.testing.assert_allclose(np.log(states.scale[:7]), [0] * 5 + [0.5, 1], atol=1e-6)


def test_the_scale_grows_only_while_the_gradient_favours_going_on():
    steps = np.arange(STEPS)
    # The later gradients are too small to bring the parameter back.
    gradients = np.where(steps < 100, 1, -1e-4)
    _, states = states_for(np.resize([0.0, 1.0], STEPS), gradients, total=2_000)
    growth = np.diff(np.log(states.scale))
    np.testing.assert_allclose(growth[95], 0.04 / (1 + states.age[95] / 1_000), rtol=1e-2)
    np.testing.assert_array_equal(growth[105:], 0)


def test_a_rise_restarts():
    _, states = states_for(np.resize([0.0, 1.0], STEPS) + 2 * (np.arange(STEPS) > 100))
    first = np.argmax(states.restarts)
    assert 100 < first <= 120
    assert states.scale[first] / states.scale[first - 1] == pytest.approx(np.exp(-1.2), rel=0.07)


def test_the_second_half_decays_and_later_updates_are_zero():
    updates, states = states_for(np.resize([0.0, 1.0], STEPS), total=300)
    line = np.maximum(1 - np.arange(250) / 150, 0)
    np.testing.assert_allclose(states.scale[150:] / states.scale[150], line, rtol=1e-5)
    assert updates[299] < 0
    np.testing.assert_array_equal(updates[300:], 0)
    assert all_finite(states)


@pytest.mark.parametrize("total", [1, 2, 3])
def test_a_tiny_budget_is_the_base_optimizer_with_a_decay(total):
    updates, _ = states_for(NOISE, total=total, rate=1.0)
    np.testing.assert_allclose(-updates, np.clip(2 - 2 * np.arange(STEPS) / total, 0, 1), rtol=1e-6)


def test_the_units_of_the_loss_change_no_decision(x64):
    values = NOISE + 5 * np.cos(np.arange(STEPS) / 30)
    scales = [
        states_for(unit * values + offset, unit * np.ones(STEPS), rate=1e-8 / unit)[1].scale
        for unit, offset in [(1, 0), (1e-30, 0), (1e30, -1e33)]
    ]
    np.testing.assert_allclose(scales[1:], scales[:2], rtol=1e-9)


@pytest.mark.parametrize("at", [0, 20, 100])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_skipped_step_spends_the_budget_and_spoils_nothing(bad, at):
    spoil = functools.partial(np.where, np.arange(STEPS) == at, bad)
    for shown in [(spoil(NOISE), np.ones(STEPS)), (NOISE, spoil(1.0))]:
        updates, states = states_for(*shown, total=300)
        assert all_finite((updates, states))
        np.testing.assert_array_equal(np.flatnonzero(updates), np.delete(np.arange(300), at))


def test_a_run_resumes_and_its_budget_may_be_extended():
    whole, _ = fit_mean(adam())
    part, _ = fit_mean(adam(), BATCHES[:150])
    chex.assert_trees_all_close(fit_mean(adam(), BATCHES[150:], part)[0][0], whole[0], atol=1e-3)
    (x, _), (xs, _) = fit_mean(adam(total=2 * STEPS), BATCHES[::-1], whole)
    assert np.all(xs[-1] != xs[-2])
    assert_trained(x)


@pytest.mark.parametrize("inside", [False, True])
def test_multi_steps_spends_one_step_for_each_update(inside):
    if inside:
        optimizer = minibatch_expgd(optax.MultiSteps(optax.adam(1e-8), 2), total_steps=150)
    else:
        optimizer = optax.MultiSteps(adam(total=150), 2)
    (x, _), (xs, _) = fit_mean(optimizer)
    assert np.flatnonzero(np.diff(xs, axis=0).any(axis=1))[-1] + 2 == 300
    assert_trained(x)


def pipelines(rate, steps):
    ours = functools.partial(minibatch_expgd, total_steps=steps)
    clip = optax.clip_by_global_norm(0.1)
    return {
        "clipping before": optax.chain(clip, ours(optax.adam(rate))),
        "clipping inside": ours(optax.chain(clip, optax.adam(rate))),
        "weight decay": ours(optax.adamw(rate, weight_decay=1e-3)),
        "own warm-up": ours(optax.adam(optax.linear_schedule(0.0, rate, steps // 5))),
        "momentum": ours(optax.sgd(rate, momentum=0.9)),
        "injected": optax.inject_hyperparams(minibatch_expgd)(optax.adam(rate), total_steps=steps),
    }


@pytest.mark.parametrize("name", pipelines(1e-8, STEPS))
def test_pipelines_find_the_mean(name):
    (x, _), _ = fit_mean(pipelines(1e-8, STEPS)[name])
    assert_trained(x)


def test_grad_undoes_what_an_earlier_transformation_does_to_the_promise():
    _, (_, plain) = fit_mean(minibatch_expgd(optax.sgd(2**-30), total_steps=STEPS))
    chained = optax.chain(optax.scale(2**-30), minibatch_expgd(optax.sgd(1.0), total_steps=STEPS))
    _, (_, states) = fit_mean(chained, pass_grad=True)
    np.testing.assert_allclose(states[1].scale[:60], plain.scale[:60], rtol=1e-4)


def test_the_losses_end_a_search_whose_promise_is_too_small():
    _, (xs, _) = fit_mean(optax.chain(optax.clip_by_global_norm(1e-5), adam()))
    assert np.abs(xs - 5).max() < 10
    assert_trained(xs[-1])


def test_a_warm_up_of_the_base_does_not_raise_the_rate():
    def largest_step(rate):
        return np.abs(np.diff(fit_mean(adam(rate))[1][0], axis=0)).max()

    assert largest_step(optax.linear_schedule(0.0, 1e-6, STEPS)) < 2 * largest_step(1e-8)


def test_bfloat16_parameters():
    (x, state), _ = fit_mean(adam(), dtype=jnp.bfloat16)
    assert x.dtype == state.warmth.path.dtype == jnp.bfloat16
    assert_trained(x)


@pytest.mark.parametrize("rate", [1e-12, 1e-4])
@pytest.mark.parametrize("base", [optax.adam, optax.sgd])
def test_a_loss_with_no_noise(base, rate):
    optimizer = minibatch_expgd(base(rate), total_steps=STEPS)
    x, _ = descend(
        bowl, {"a": jnp.zeros(5), "b": jnp.zeros(2, complex)}, optimizer, STEPS, ["value"]
    )
    assert bowl(x) < 1e-6


def test_the_state_holds_one_more_copy_of_the_parameters():
    small, large = (
        optax.tree.size(minibatch_expgd(optax.sgd(1.0), total_steps=9).init(jnp.ones(size)))
        for size in (1, 1_001)
    )
    assert large - small == 1_000


@pytest.mark.parametrize("total", [0, -5, 0.5, np.nan, np.inf])
def test_a_budget_out_of_range(total):
    with pytest.raises(ValueError, match="`total_steps` must be finite and at least 1"):
        adam(total=total)
    assert np.isnan(states_for(NOISE, total=total)[0]).all()


def test_other_bad_input_is_named():
    for total in ["100", True]:
        with pytest.raises(TypeError, match="`total_steps`"):
            adam(total=total)
    for maker, user in [(adam(), adam(total=None)), (adam(total=None), adam())]:
        with pytest.raises(ValueError, match="`total_steps`"):
            user.update(1.0, maker.init(1.0), value=1.0)


def test_budgets_can_be_swept():
    updates, _ = jax.vmap(lambda total: states_for(NOISE, total=total))(jnp.array([100, 300]))
    assert np.count_nonzero(updates, axis=1).tolist() == [100, 300]


def median_loss(task, make, rate):
    return np.median(trainer(task(), 32, make, seeds=5)(rate, 1_000)[:, 0])


@functools.cache
def tuned_loss(task):
    run = trainer(task(), 32, scheduled, seeds=5)
    return min(np.median(run(peak, 1_000)[:, 0]) for peak in [3e-3, 1e-2, 3e-2, 1e-1])


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1e-10, 1e-4])
def test_a_short_run_matches_a_tuned_schedule(rate):
    tasks = [training_tasks.logistic, training_tasks.friedman, training_tasks.wine]
    ratios = [median_loss(task, budgeted, rate) / tuned_loss(task) for task in tasks]
    assert max(ratios) < 1.5
    assert np.exp(np.log(ratios).mean()) < 1.1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["clipping before", "clipping inside", "own warm-up"])
def test_pipelines_train_a_network(name):
    task = training_tasks.friedman
    loss = median_loss(task, lambda *setting: pipelines(*setting)[name], 1e-7)
    assert loss < 1.5 * tuned_loss(task)
