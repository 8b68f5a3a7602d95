import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from benchmarks.problems.functions import circle, rosenbrock
from optax_expgd import expgd, minimize, trajectory
from tests.helpers import bowl


def test_the_history_of_plain_descent_has_a_closed_form():
    def fun(x, curvature):
        return curvature * x**2 / 2, 3 * x

    run = trajectory(fun, 8, optax.sgd(0.25), 3, args=(2.0,), has_aux=True)
    x = np.array([8, 4, 2, 1])
    for ours, expected in [(run.iterates, x), (run.values, x**2), (run.grad_norms, 2 * x)]:
        np.testing.assert_array_equal(ours, expected)
    np.testing.assert_array_equal(run.aux, 3 * x)
    np.testing.assert_array_equal(run.step_sizes, [0.25] * 3)
    np.testing.assert_array_equal(run.restarts, [False] * 3)
    assert run.x == 1


def test_iterates_are_optional_and_line_searches_work():
    run = trajectory(bowl, {"w": np.zeros(3)}, optax.lbfgs(), 12, keep_iterates=False)
    assert run.iterates is None
    assert run.values[-1] < 1e-10


def test_zero_steps():
    run = trajectory(rosenbrock, [1, 2], expgd(1e-3), 0)
    np.testing.assert_array_equal(run.iterates, [[1, 2]])
    assert run.step_sizes.shape == (0,)


@pytest.mark.parametrize(("steps", "error"), [(-1, ValueError), (2.5, TypeError)])
def test_a_bad_count_is_named(steps, error):
    with pytest.raises(error, match="num_steps"):
        trajectory(rosenbrock, [1, 2], expgd(1e-3), steps)


def solve(x0, progress):
    return minimize(rosenbrock, x0, tol=1e-12, max_steps=20, progress=progress).x


def record(x0, progress):
    return trajectory(rosenbrock, x0, expgd(1e-3), 20, progress=progress).x


@pytest.mark.slow
@pytest.mark.parametrize("run", [solve, record])
@pytest.mark.parametrize("lanes", [False, True])
def test_one_progress_bar_for_each_call(run, lanes, capfd):
    def call(x0):
        return run(x0, progress=True)

    compiled, x0 = (jax.jit(jax.vmap(call)), circle(1, 5)) if lanes else (call, [-1.2, 1])
    for _ in range(2):
        jax.block_until_ready(compiled(x0))
        jax.effects_barrier()
        shown = capfd.readouterr().err
        assert "20/20" in shown
        assert shown.count("\n") == 1


@pytest.mark.parametrize("run", [solve, record])
def test_progress_off_traces_no_callback(run):
    assert "callback" not in str(jax.make_jaxpr(lambda x0: run(x0, False))(jnp.ones(2)))


def test_progress_without_tqdm_says_what_to_install(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match="tqdm"):
        solve([1, 2], progress=True)
