"""Saved runs continue bit for bit, and states saved by earlier releases still restore."""

import pickle
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest
import scipy.optimize
from flax import serialization

import optax_expgd
from benchmarks.problems.functions import rosenbrock
from optax_expgd import (
    AutoExpGDState,
    ExpBFGSState,
    Fit,
    Intervals,
    Minima,
    Result,
    Status,
    Trajectory,
    Uncertainty,
    auto_expgd,
    expbfgs,
    expgd,
    least_squares,
    minimize,
    profile_intervals,
    propagate,
    scale_by_expgd,
    theory,
    trajectory,
    uncertainty,
)
from tests import format3, format4, format5
from tests.helpers import OPTIMIZERS, PLAIN, bowl, descend, every_optimizer

# Never rewrite these files: a new state format gets new fixtures, and a migration from the old.
FIXTURES = Path(__file__).with_name("fixtures")
SAVED = PLAIN | {
    "chain": optax.chain(scale_by_expgd(), optax.scale(-1e-3)),
    "schedule": expgd(optax.linear_schedule(1e-3, 1e-4, 100)),
}


def fresh(optimizer):
    params = jnp.array([-0.6, 0.8])
    return {"params": params, "state": optimizer.init(params)}


def advance(optimizer, run, steps):
    params, state = descend(rosenbrock, run["params"], optimizer, steps, ["value"], run["state"])
    return {"params": params, "state": state}


@pytest.mark.slow
@every_optimizer
def test_a_restored_run_continues_bit_for_bit(optimizer, tmp_path):
    go_on = jax.jit(lambda run: advance(optimizer, run, 15))
    saved = go_on(fresh(optimizer))
    assert optax.tree.get(saved["state"], "k", default=2) > 1

    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", saved)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "run", fresh(optimizer))
    from_flax = serialization.from_bytes(fresh(optimizer), serialization.to_bytes(saved))
    chex.assert_trees_all_equal(go_on(saved), go_on(from_orbax), go_on(from_flax))


@pytest.mark.parametrize(
    ("file", "name"),
    [
        *(("states_v1", name) for name in SAVED),
        ("states_v2", "expbfgs"),
        ("states_v2", "minibatch"),
    ],
)
def test_saved_states_restore_whole(file, name):
    optimizer = (SAVED | OPTIMIZERS)[name]
    record = serialization.msgpack_restore((FIXTURES / f"{file}.msgpack").read_bytes())[name]
    restored = serialization.from_state_dict(fresh(optimizer), record["saved"])
    chex.assert_trees_all_equal(serialization.to_state_dict(restored), record["saved"])
    chex.assert_trees_all_equal_shapes_and_dtypes(restored, fresh(optimizer))
    # Not bit for bit, since compilers round differently.
    np.testing.assert_allclose(advance(optimizer, restored, 1)["params"], record["next"], rtol=1e-4)


@pytest.mark.parametrize("name", SAVED)
def test_the_released_optimizers_take_the_same_steps(x64, name):
    # Later steps have magnified the rounding, which differs between compilers.
    ours = trajectory(rosenbrock, [-0.6, 0.8], SAVED[name], 25).iterates
    np.testing.assert_allclose(ours, np.load(FIXTURES / "steps_v1.npz")[name][:26], rtol=1e-6)


def pickled():
    return pickle.loads((FIXTURES / "pickles_v1.pkl").read_bytes())


def test_released_pickles_load():
    saved = pickled()
    for name, optimizer in SAVED.items():
        chex.assert_trees_all_equal_shapes_and_dtypes(
            saved["states"][name], fresh(optimizer)["state"]
        )
    kinds = [type(saved[key]) for key in ["result", "trajectory", "status", "prediction"]]
    assert kinds == [Result, Trajectory, Status, theory.Prediction]
    assert all(fun is getattr(optax_expgd, fun.__name__) for fun in saved["functions"])
    assert saved["optimizer"] == auto_expgd()


def test_a_released_result_restores_and_resumes():
    template = minimize(rosenbrock, [0, 0], optimizer=auto_expgd(), max_steps=0)
    from_flax = serialization.from_bytes(template, (FIXTURES / "result_v1.msgpack").read_bytes())
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        from_orbax = checkpointer.restore(FIXTURES.resolve() / "result_v1.orbax", template)
    chex.assert_trees_all_equal(pickled()["result"], from_flax, from_orbax)
    for optimizer in [None, auto_expgd()]:
        resumed = minimize(rosenbrock, from_flax, optimizer=optimizer)
        assert resumed.success
        assert resumed.nit > from_flax.nit == 12
        assert resumed.fun < 1e-8


def test_a_default_result_keeps_the_fields_of_saved_ones():
    result = minimize(rosenbrock, [-0.6, 0.8], max_steps=5)
    assert " ".join(result._fields) == (
        "x fun grad_norm aux nit success status tol opt_state last_x start_scale"
    )
    assert result.opt_state._fields == AutoExpGDState._fields + ExpBFGSState._fields
    from_flax = serialization.from_bytes(result, serialization.to_bytes(result))
    chex.assert_trees_all_equal(result, pickle.loads(pickle.dumps(result)), from_flax)
    assert minimize(rosenbrock, result, optimizer=expbfgs()).success


def test_the_state_of_a_default_result_serves_no_other_optimizer():
    result = minimize(rosenbrock, [-0.6, 0.8], max_steps=5)
    with pytest.raises(ValueError, match="same `optimizer`"):
        minimize(rosenbrock, result, optimizer=auto_expgd())
    for optimizer in [auto_expgd(), expbfgs()]:
        with pytest.raises(TypeError, match="`state` must be"):
            optimizer.update(result.x, result.opt_state, result.x, value=result.fun)


SIZES_V2 = {"dense": 3, "dense_probing": 3, "limited": 70, "limited_probing": 70, "finished": 3}
STATES_V2 = {
    "expbfgs": (expbfgs(), 3),
    "expbfgs_limited": (expbfgs(), 70),
    "minibatch": (OPTIMIZERS["minibatch"], 3),
}


def restore(name, template):
    """The runs in a fixture, which must be the same from all three kinds of file."""
    from_pickle = pickle.loads((FIXTURES / f"{name}.pkl").read_bytes())["runs"]
    from_flax = serialization.from_bytes(template, (FIXTURES / f"{name}.msgpack").read_bytes())
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        from_orbax = checkpointer.restore(FIXTURES.resolve() / f"{name}.orbax", template)
    chex.assert_trees_all_equal(from_pickle, from_flax, from_orbax)
    chex.assert_trees_all_equal_shapes_and_dtypes(from_pickle, template)
    return from_flax


@pytest.fixture(scope="module")
def runs_v2():
    """Runs on `bowl` from 3 in every variable."""
    template = {name: minimize(bowl, jnp.zeros(n), max_steps=0) for name, n in SIZES_V2.items()}
    for name, (optimizer, size) in STATES_V2.items():
        template[name] = {"params": jnp.zeros(size), "state": optimizer.init(jnp.zeros(size))}
    return restore("runs_v2", template)


@pytest.mark.slow
@pytest.mark.parametrize("name", SIZES_V2)
def test_results_of_format_2_resume_to_the_solution(runs_v2, name):
    saved = runs_v2[name]
    assert saved.message == Status(int(saved.status)).message
    resumed = minimize(bowl, saved)
    assert resumed.success
    assert (resumed.nit > saved.nit) == (name != "finished")
    np.testing.assert_allclose(resumed.x, 1, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", STATES_V2)
def test_states_of_format_2_resume_to_the_solution(runs_v2, name):
    saved = runs_v2[name]
    end, _ = descend(bowl, saved["params"], STATES_V2[name][0], 2_000, ["value"], saved["state"])
    np.testing.assert_allclose(end, 1, rtol=1e-5)


@pytest.mark.parametrize("file", ["runs_v2.pkl", "runs_v3.pkl", "runs_v4.pkl", "runs_v5.pkl"])
def test_pickled_functions_load(file):
    saved = pickle.loads((FIXTURES / file).read_bytes())
    assert all(fun is getattr(optax_expgd, fun.__name__) for fun in saved["functions"])
    assert minimize(lambda x: (x - 3) ** 2, 1.0, optimizer=saved["optimizer"]).x == 2


@pytest.fixture(scope="module")
def runs_v3():
    template = {}
    for memory, size in format3.SIZES.items():
        x = jnp.zeros(size)
        result, state = minimize(format3.trough, x, max_steps=0), expbfgs().init(x)
        for stage in format3.STAGES:
            template[f"result_{memory}_{stage}"] = result
            template[f"state_{memory}_{stage}"] = {"params": x, "state": state}
    template |= dict.fromkeys(["result_kink", "result_plateau"], template["result_dense_finished"])
    fit = least_squares(format3.decay, format3.START)
    template |= dict.fromkeys(["fit", "fit_fixed", "fit_cut_short"], fit)
    return restore("runs_v3", template | {"uncertainty": uncertainty(format3.likelihood, fit)})


@pytest.mark.slow
@pytest.mark.parametrize("memory", format3.SIZES)
def test_every_stage_of_format_3_resumes_to_the_minimum(runs_v3, memory):
    go_on = jax.jit(lambda x, state: descend(format3.trough, x, expbfgs(), 500, ["value"], state))
    for stage in format3.STAGES:
        saved = runs_v3[f"result_{memory}_{stage}"]
        resumed = minimize(format3.trough, saved)
        assert resumed.success, stage
        assert (resumed.nit > saved.nit) == (stage != "finished")
        np.testing.assert_allclose(resumed.x, 1, rtol=1e-5, err_msg=stage)

        saved = runs_v3[f"state_{memory}_{stage}"]
        end, state = go_on(saved["params"], saved["state"])
        assert state.solved & state.finished, stage
        np.testing.assert_allclose(end, 1, rtol=1e-5, err_msg=stage)


def test_reports_of_format_3_say_what_they_said(runs_v3):
    assert (type(runs_v3["fit"]), type(runs_v3["uncertainty"])) == (Fit, Uncertainty)
    assert "converged to a minimum" in runs_v3["result_dense_finished"].message
    assert "kink" in runs_v3["result_kink"].message
    assert "diverges" in runs_v3["result_plateau"].message
    assert "floor, rate: +0.905" in runs_v3["fit"].summary()
    assert "fixed by equal bounds" in runs_v3["fit_fixed"].summary()
    assert "the fit failed" in runs_v3["fit_cut_short"].summary()
    assert "floor, rate: +0.904" in runs_v3["uncertainty"].summary()


def test_fits_of_format_3_go_on_to_the_minimum(runs_v3):
    expected, _ = scipy.optimize.curve_fit(format3.decay_for_scipy, format3.T, format3.Y)
    for name in ["fit", "fit_fixed", "fit_cut_short"]:
        fit = least_squares(format3.decay, runs_v3[name])
        assert fit.success
        np.testing.assert_allclose(jax.tree.leaves(fit.x), expected, rtol=1e-5)


def blank(make):
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(make))


@pytest.fixture(scope="module")
def template_v4():
    fit = least_squares(format3.decay, format3.START)
    template = dict.fromkeys(["fit_missing", "fit_robust", "fit_known_noise"], fit)
    template["intervals"] = blank(lambda: profile_intervals(format3.decay, fit))
    for memory, size in format3.SIZES.items():
        template[f"result_{memory}"] = minimize(format3.trough, jnp.zeros(size), max_steps=0)
    for name, (optimizer, _) in format4.TRAINING.items():
        template[name] = format4.untrained(format4.OPTIMIZERS[optimizer])
    return template


@pytest.fixture(scope="module")
def runs_v4(template_v4):
    return restore("runs_v4", template_v4)


@pytest.fixture(scope="module")
def runs_v5(template_v4):
    fit, held = template_v4["fit_missing"], {"constraints": format5.AT_TIME_0}
    result = minimize(format5.slope, [1, 0], constraints=format5.CIRCLE)
    held_fit = least_squares(format3.decay, format3.START, **held)
    new = {
        "constrained": result,
        "constrained_cut_short": result,
        "infeasible": minimize(format5.slope, [1, 0], constraints=format5.APART, max_steps=0),
        "fit_constrained": held_fit,
        "fit_constrained_cut_short": held_fit,
        "fit_cut_short": fit,
        "uncertainty": uncertainty(format3.likelihood, fit),
        "uncertainty_constrained": uncertainty(format3.likelihood, held_fit, **held),
        "minima_of_fits": blank(lambda: format5.search(format5.fit_wave)),
        "minima_of_results": blank(lambda: format5.search(format5.minimize_wave)),
    }
    return restore("runs_v5", template_v4 | new)


@pytest.fixture(params=["runs_v4", "runs_v5"])
def runs_since_4(request):
    """Format 5 has all the runs of format 4."""
    return request.getfixturevalue(request.param)


@pytest.mark.slow
def test_reports_of_format_4_say_what_they_said(runs_v4):
    assert type(runs_v4["intervals"]) is Intervals
    assert "rate    0.7237  0.7195  0.7278" in runs_v4["intervals"].summary()
    for name, line in [
        ("fit_missing", "21 points, 18 degrees of freedom"),
        ("fit_robust", "rate    0.7215  0.0056"),
        ("fit_known_noise", "25 points, 22 degrees of freedom, reduced χ² 0.4387"),
    ]:
        assert runs_v4[name].message == "The run converged to a minimum."
        assert line in runs_v4[name].summary()


@pytest.mark.slow
def test_fits_since_format_4_serve_as_a_start_and_for_a_profile(runs_since_4):
    fit = least_squares(format4.with_outliers, runs_since_4["fit_robust"], **format4.ROBUST)
    chex.assert_trees_all_close(fit.x, runs_since_4["fit_robust"].x, rtol=1e-4)
    ends = profile_intervals(format4.with_gaps, runs_since_4["fit_missing"])
    chex.assert_trees_all_close(ends, runs_since_4["intervals"], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("memory", format3.SIZES)
def test_results_of_format_4_resume_to_the_minimum(runs_v4, memory):
    saved = runs_v4[f"result_{memory}"]
    assert (saved.status, saved.nit) == (Status.MAX_STEPS, 8)
    resumed = minimize(format3.trough, saved)
    assert resumed.success
    np.testing.assert_allclose(resumed.x, 1, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", format4.TRAINING)
def test_training_since_format_4_goes_on_to_the_mean(runs_since_4, name):
    kind, done = format4.TRAINING[name]
    optimizer, batches = format4.OPTIMIZERS[kind], format4.BATCHES[done:]
    after = format4.train(optimizer, runs_since_4[name], batches[:1])
    assert 0.9 < after["state"].scale / runs_since_4[name]["state"].scale < 1.7
    end = format4.train(optimizer, after, batches[1:])
    np.testing.assert_allclose(end["params"], format4.BATCHES.mean((0, 1)), atol=0.1)


@pytest.mark.slow
def test_reports_of_format_5_say_what_they_said(runs_v5):
    for name, kind, line in [
        ("constrained", Result, "constraints[0]        -2.5"),
        ("constrained_cut_short", Result, "the largest violation is 1.25"),
        ("infeasible", Result, "The worst constraint is `constraints[1][0]`"),
        ("fit_constrained", Fit, "25 points, 23 degrees of freedom"),
        ("fit_constrained", Fit, "rate    0.667  0.014"),
        ("fit_constrained_cut_short", Fit, "the fit failed"),
        ("fit_missing", Fit, "21 points, 18 degrees of freedom"),
        ("fit_robust", Fit, "rate    0.7215  0.0056"),
        ("fit_known_noise", Fit, "reduced χ² 0.01755. AIC -98.3"),
        ("uncertainty", Uncertainty, "floor, rate: +0.904"),
        ("uncertainty_constrained", Uncertainty, "floor, height: -1.000"),
        ("intervals", Intervals, "rate    0.7237  0.7195  0.7278"),
        ("minima_of_fits", Minima, "x     7.0000  0.0045"),
        ("minima_of_results", Minima, "stopped by itself after 384 starts"),
    ]:
        assert isinstance(runs_v5[name], kind)
        assert line in runs_v5[name].summary()


@pytest.mark.slow
@pytest.mark.parametrize("memory", format3.SIZES)
def test_results_of_format_5_resume_to_the_minimum(runs_v5, memory):
    resumed = minimize(format3.trough, runs_v5[f"result_{memory}"])
    assert resumed.success
    assert resumed.nit > runs_v5[f"result_{memory}"].nit == 8
    np.testing.assert_allclose(resumed.x, 1, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["constrained", "constrained_cut_short", "infeasible"])
def test_constrained_results_of_format_5_resume_to_the_minimum(runs_v5, name):
    resumed = minimize(format5.slope, runs_v5[name], constraints=format5.CIRCLE)
    assert resumed.success
    np.testing.assert_allclose(resumed.x, [-0.6, -0.8], rtol=1e-5)


@pytest.mark.slow
def test_fits_of_format_5_go_on_to_the_minimum(runs_v5):
    expected, _ = scipy.optimize.curve_fit(format3.decay_for_scipy, format3.T, format3.Y)
    fit = least_squares(format3.decay, runs_v5["fit_cut_short"])
    assert fit.success
    np.testing.assert_allclose(jax.tree.leaves(fit.x), expected, rtol=1e-5)

    (floor, rate), covariance = scipy.optimize.curve_fit(
        lambda t, floor, rate: format3.decay_for_scipy(t, floor, 3.4 - floor, rate),
        format3.T,
        format3.Y,
    )
    for name in ["fit_constrained", "fit_constrained_cut_short"]:
        fit = least_squares(format3.decay, runs_v5[name], constraints=format5.AT_TIME_0)
        assert fit.success
        np.testing.assert_allclose(jax.tree.leaves(fit.x), [floor, 3.4 - floor, rate], rtol=1e-4)
    _, error = propagate(lambda p: p["height"], runs_v5["fit_constrained"])
    np.testing.assert_allclose(error, covariance[0, 0] ** 0.5, rtol=1e-3)


@pytest.mark.slow
def test_minima_of_format_5_serve_as_starts(runs_v5):
    expected, _ = scipy.optimize.leastsq(
        lambda rate: np.asarray(format5.wave(rate)), 7, epsfcn=1e-7
    )
    for name, solve in [("fits", format5.fit_wave), ("results", format5.minimize_wave)]:
        resumed = solve(runs_v5[f"minima_of_{name}"].best)
        assert resumed.success
        np.testing.assert_allclose(resumed.x, expected[0], rtol=1e-5)
