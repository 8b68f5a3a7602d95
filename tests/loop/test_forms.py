"""The loop in Python and the compiled loop agree, and the former compiles only the function."""

import functools
import signal

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.problems.nist import REGRESSIONS
from optax_expgd import least_squares, minimize, profile_intervals, uncertainty
from optax_expgd._jax import xla
from optax_expgd._linearization import stacks
from optax_expgd._loop import pieces
from optax_expgd._loop.progress import Bar
from tests.hard_fits import squares
from tests.helpers import compilations, valley

T = np.linspace(0, 4, 49)
Y = 3 * np.exp(-2 * T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=49)


def decay(p, t, y):
    return p[0] * jnp.exp(-p[1] * t) + p[2] - y


def bell(p, t, y):
    return p[0] / (1 + p[1] * t) - y


def solve(solver, residuals, *args, **options):
    return solver(residuals if solver is least_squares else squares(residuals), *args, **options)


both_solvers = pytest.mark.parametrize("solver", [least_squares, minimize])


@pytest.mark.slow
@both_solvers
@pytest.mark.parametrize("name", ["BoxBOD", "Eckerle4", "Kirby2", "Misra1c", "Rat42", "Thurber"])
def test_the_forms_agree_on_certified_fits(rtol, solver, name):
    problem = REGRESSIONS[name]
    plain = solve(solver, problem.residuals, problem.starts[1])
    compiled = jax.jit(lambda x0: solve(solver, problem.residuals, x0))(problem.starts[1])
    chex.assert_trees_all_equal_shapes_and_dtypes(plain, compiled)
    assert plain.status == compiled.status
    assert np.all(abs(plain.x - compiled.x) <= 0.05 * problem.std)
    if solver is least_squares:
        np.testing.assert_allclose(plain.stderr, compiled.stderr, rtol=1e-2)


@both_solvers
@pytest.mark.parametrize("bounds", [None, (-9, 2.5)])
@pytest.mark.parametrize("kind", ["ordinary", "redundant", "not finite"])
def test_numpy_keeps_the_precision_of_the_start(x64, monkeypatch, solver, bounds, kind):
    """NumPy widens more readily than JAX, which would let the two forms take different paths."""
    advance, dtypes = pieces.advance, set()

    def watched(*args):
        run = advance(*args)
        dtypes.update(str(getattr(leaf, "dtype", type(leaf))) for leaf in jax.tree.leaves(run))
        for leaf in jax.tree.leaves(run):  # JAX would never change an array in place.
            if isinstance(leaf, np.ndarray):
                leaf.setflags(write=False)
        return run

    def residuals(p):
        gaps = decay(p, T.astype("float32"), Y.astype("float32"))
        return gaps + {"ordinary": 0, "redundant": p[-1], "not finite": jnp.nan}[kind]

    monkeypatch.setattr(pieces, "advance", watched)
    result = solve(solver, residuals, np.ones(3 + (kind == "redundant"), "float32"), bounds=bounds)
    assert result.success == (kind != "not finite")
    assert dtypes == {"float32", "int32", "bool"}
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))


@pytest.mark.parametrize(("solver", "programs"), [(least_squares, 2), (minimize, 1)])
def test_another_model_or_length_compiles_only_its_evaluations(solver, programs):
    """`least_squares` also evaluates the residuals that it returns."""
    solve(solver, decay, [1, 1, 0], (T, Y))
    for residuals, start, kept in [(decay, [1, 1, 0], 47), (bell, [1, 1], 49)]:
        with compilations() as seen:
            assert solve(solver, residuals, start, (T[:kept], Y[:kept])).success
        assert len(seen) == programs


def test_a_rare_case_is_compiled_when_it_is_met(x64):
    def residuals(p, weight):  # Without the weight, the last variable is redundant.
        return decay(p, T, Y) + p[3] * (1 + weight * T)

    counts = []
    for weight in [1.0, 2.0, 0.0, 0.0]:
        with compilations() as seen:
            fit = least_squares(residuals, [1, 1, 0, 0], weight)
        assert fit.success
        assert np.isnan(fit.stderr[3]) == (weight == 0)
        counts.append(len(seen))
    assert counts[1:] == [0, 2, 0]  # The careful method, and the long probe.


def test_errors_and_intervals_of_another_length_compile_only_the_function():
    def fun(p, t, y):
        return 200 * jnp.sum(decay(p, t, y) ** 2)

    for kept in [46, 45]:
        data = T[:kept], Y[:kept]
        result = minimize(fun, [1, 1, 0], data)
        with compilations() as seen:
            assert np.isfinite(uncertainty(fun, result, data).stderr).all()
            assert np.isfinite(profile_intervals(fun, result, data).upper).all()
    assert len(seen) <= 5  # The value, the gradient and the product with the Hessian, for each.


@pytest.mark.parametrize("size", [2, 100])
def test_an_interrupt_stops_a_run(monkeypatch, size):
    """Python handles a signal between two of its own statements, so between any two steps."""
    draw, steps = Bar.draw, []

    def interrupting(bar, step, *rest):
        steps.append(step)
        draw(bar, step, *rest)
        if step == 3:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Bar, "draw", interrupting)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            minimize(valley, np.zeros(size), progress=True)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert steps == [0, 1, 2, 3]
    # Nothing of the interrupted run is left behind.
    assert minimize(valley, np.zeros(size)).success


@pytest.mark.parametrize("size", [3, 100])
def test_a_result_can_be_resumed_twice(size):
    """Compiled stages change their state in place, which must never be that of the caller."""
    start = jnp.zeros(size)
    short, whole = (minimize(valley, start, max_steps=steps) for steps in [10, 25])
    for _ in range(2):
        chex.assert_trees_all_equal(minimize(valley, short, max_steps=15), whole)
    np.testing.assert_array_equal(start, 0)


@pytest.mark.parametrize(
    "around",
    [
        jax.vmap,
        lambda f: jax.grad(lambda w: f(w).sum()),
        pytest.param(jax.jit, marks=pytest.mark.slow),
        pytest.param(lambda f: functools.partial(jax.lax.map, f), marks=pytest.mark.slow),
        jax.disable_jit(),
    ],
    ids=["vmap", "grad", "jit", "map", "disable_jit"],
)
def test_a_call_with_concrete_inputs_inside_a_transformation(around):
    def scaled_mean(weight):
        return weight * least_squares(lambda mean: mean - Y, 0.0).x

    np.testing.assert_allclose(around(scaled_mean)(jnp.ones(2)), Y.mean(), rtol=1e-5)


@both_solvers
def test_results_lie_on_the_device_of_the_data(solver):
    device = jax.devices()[3]
    result = solve(solver, decay, [1, 1, 0], (T, jax.device_put(Y, device)))
    assert result.success
    assert {d for leaf in jax.tree.leaves(result) for d in leaf.devices()} == {device}


@pytest.mark.slow
def test_under_vmap_only_doubtful_lanes_take_the_careful_method(monkeypatch):
    evaluate, reached = stacks.at, []

    def watched(function, *args):
        jax.debug.callback(lambda weight: reached.append(float(weight)), function.objective.args[0])
        return evaluate(function, *args)

    def residuals(p, weight):  # A sort keeps the callback out of a single kernel.
        return jnp.sort(decay(p, T, Y) + p[3] * (1 + weight * T))

    monkeypatch.setattr(stacks, "at", watched)
    fits = jax.vmap(lambda w: least_squares(residuals, [1, 1, 0, 0], w))(jnp.array([1.0, 0, 2]))
    assert fits.success.all()
    jax.effects_barrier()
    assert set(reached) == {0}


def test_the_options_that_make_compiling_quick_change_no_result():
    """They are undocumented. XLA refuses a name that it does not know."""
    x = np.linspace(-3, 3, 50, dtype="float32")
    quick = jax.jit(
        jax.grad(lambda x: jnp.sum(jnp.exp(x) * x)), compiler_options=xla.QUICK_TO_COMPILE
    )
    np.testing.assert_allclose(quick(x), np.exp(x) * (1 + x), rtol=1e-5, atol=1e-6)
