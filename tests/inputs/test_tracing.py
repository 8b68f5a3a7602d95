"""Every call sees the function as it is now, and an unchanged program is not compiled again."""

import functools
import gc
import types
import weakref

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import pytest

from optax_expgd import expbfgs, expgd, least_squares, minimize, theory, trajectory, uncertainty
from optax_expgd._inputs import cache
from optax_expgd._loop import forms
from tests.helpers import compilations

pytestmark = pytest.mark.slow

STEP = expgd(0.5)
READERS = {
    "minimize": lambda fun, args: minimize(fun, 0.0, args).x,
    "trajectory": lambda fun, args: trajectory(fun, 0.0, STEP, 1, args=args).values[0] ** 0.5,
    "predict": lambda fun, args: (
        theory.predict(lambda x, *args: fun(0.0, *args) * x**2 / 2, 0.0, 1e-3, args=args).lambda_max
        ** 0.5
    ),
}


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_changes_are_seen(read):
    closed, passed, edited = (
        types.SimpleNamespace(a=jnp.ones(1)),
        types.SimpleNamespace(b=1),
        np.ones(1),
    )

    def fun(x, passed):
        return jnp.sum((x - closed.a - passed.b - edited) ** 2)

    answers = [read(fun, (passed,))]
    closed.a = jnp.full(1, 2.0)
    answers.append(read(fun, (passed,)))
    edited[:] = 2
    answers.append(read(fun, (passed,)))
    passed.b = 2
    answers.append(read(fun, (passed,)))
    np.testing.assert_allclose(answers, [3, 4, 5, 6], rtol=1e-5)


def test_a_change_inside_a_derivative_rule_is_seen():
    @jax.custom_jvp
    def shifted(x):
        return x

    shifted.defjvp(lambda primals, tangents: (primals[0] - centre, tangents[0]))
    for centre in [jnp.array(1.0), jnp.array(2.0)]:
        np.testing.assert_allclose(minimize(lambda x: shifted(x) ** 2, 0.0).x, centre, rtol=1e-5)


def test_new_data_compile_nothing_and_are_freed():
    def solve(data, **options):
        def fun(x, weight):
            return weight * jnp.sum(jax.nn.softplus(x - data) + jax.nn.softplus(data - x))

        return minimize(fun, np.zeros(7), (options.pop("weight"),), optimizer=expbfgs(), **options)

    first, second = jnp.ones(7), 3 * jnp.ones(7)
    with compilations() as compiled:
        jax.block_until_ready(solve(first, weight=1.0, tol=1e-4, max_steps=50, bounds=(0, 5)))
    assert compiled
    with compilations() as compiled:
        result = solve(second, weight=2.0, tol=1e-5, max_steps=90, bounds=(-1, 9))
    assert not compiled
    np.testing.assert_allclose(result.x, 3, rtol=1e-5)
    reference = weakref.ref(first)
    del first
    gc.collect()
    assert reference() is None


def test_a_nested_solve_compiles_once():
    def miss(a):
        return (minimize(lambda x: (x - 2 * a) ** 2, 0.0).x - 1) ** 2

    np.testing.assert_allclose(minimize(miss, 1.0).x, 0.5, rtol=1e-5)
    with compilations() as compiled:
        minimize(miss, 1.0)
    assert not compiled


def scaled_identity(slope, bend=0.0):
    """Equal to its argument, with a rule that claims the given first and second derivatives."""

    @jax.custom_jvp
    def first(t):
        return jnp.ones_like(t)

    @jax.custom_jvp
    def identity(t):
        return t

    first.defjvp(lambda t, change: (first(*t), bend * change[0]))
    identity.defjvp(lambda t, change: (identity(*t), slope * first(*t) * change[0]))
    return identity


@pytest.mark.parametrize("kind", [float, jnp.array])
def test_no_cache_serves_a_rule_that_has_changed(kind):
    def solve(t, *rule):
        result = minimize(lambda x, t: (x - scaled_identity(*rule)(t)) ** 2 + x**2, 0.0, (t,))
        return jnp.array([result.x, result.fun])

    def end(t, *rule):
        return trajectory(lambda x, t: (x - scaled_identity(*rule)(t)) ** 2, 0.0, STEP, 1, args=t).x

    for sign in map(kind, [1.0, -1.0]):
        np.testing.assert_allclose(jax.jacrev(solve)(2.0, sign), [sign / 2, 2 * sign], rtol=1e-5)
        np.testing.assert_allclose(jax.grad(end)(2.0, sign), sign)
        second = jax.jacfwd(jax.jacfwd(solve))(2.0, 1.0, sign)
        np.testing.assert_allclose(second[0], sign / 2, rtol=1e-5)


@pytest.mark.parametrize("kind", [float, jnp.array])
def test_a_rule_that_changes_only_the_hessian_is_seen(kind):
    for bend in [1.0, 4.0]:
        identity = scaled_identity(1.0, kind(bend))

        def fun(x, a=1.0, identity=identity):  # Its gradient is x - a, and its Hessian 1 + bend.
            return identity(x) - x + x**2 / 2 - a * x

        found = [
            1 / jax.grad(lambda a, fun=fun: minimize(fun, 0.0, a).x)(1.0),
            uncertainty(fun, 1.0).stderr ** -2,
            theory.predict(fun, 1.0, 1e-3).lambda_max,
        ]
        np.testing.assert_allclose(found, 1 + bend, rtol=1e-5)


def test_an_eager_derivative_compiles_once():
    def slope(a):
        def solve(a):
            result = minimize(lambda x: jax.nn.softplus(x) + jax.nn.relu(a) * (x - a) ** 2, 0.0)
            return result.x + result.fun

        return jax.grad(solve)(a)

    slope(1.0)
    with compilations() as compiled:
        slope(2.0)
    assert not compiled


def smoothed(a):
    """The minimum is at a, where the loss is log 2 + a²."""

    def fun(x, a):
        return jnp.logaddexp(x - a, a - x) + a**2, jax.nn.relu(x)

    result = minimize(fun, 0.0, a, has_aux=True)
    return result.x + result.fun + result.aux


def fitted(a):
    return least_squares(lambda x: jnp.logaddexp(x, 0) - jnp.logaddexp(a, 0), [0]).x[0]


def stepped(a):
    return trajectory(lambda x: jnp.logaddexp(x, -x) - a * x, 0.0, STEP, 1).x


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (jax.vmap(jax.grad(smoothed)), lambda a: 2 + 2 * a),
        (jax.grad(lambda a: jax.vmap(smoothed)(a).sum()), lambda a: 2 + 2 * a),
        (jax.vmap(jax.hessian(smoothed)), lambda a: 2),
        (jax.vmap(jax.grad(fitted)), lambda a: 1),
        (jax.vmap(jax.grad(stepped)), lambda a: 0.5),
    ],
    ids=["vmap of grad", "grad of vmap", "hessian", "least_squares", "trajectory"],
)
def test_eager_transformations_of_a_custom_rule_compile_once(fun, expected):
    first, second = jnp.array([1.0, 2]), jnp.array([3.0, 0.5])
    fun(first)
    with compilations() as compiled:
        found = fun(second)
    assert not compiled
    np.testing.assert_allclose(found, expected(second), rtol=1e-4)


def test_no_cache_serves_a_changed_rule_under_vmap():
    def solve(t, *rule):
        return minimize(lambda x, t: (x - scaled_identity(*rule)(t)) ** 2, 0.0, (t,)).x

    for sign in [1.0, -1.0]:
        slopes = jax.vmap(lambda t, sign=sign: jax.grad(solve)(t, sign))(jnp.ones(2))
        bends = jax.vmap(lambda t, sign=sign: jax.hessian(solve)(t, 1.0, sign))(jnp.ones(2))
        np.testing.assert_allclose([slopes, bends], sign, rtol=1e-5)


@pytest.mark.parametrize("flag", ["jax_custom_vjp3", "jax_custom_jvp3"])
def test_the_coming_forms_of_custom_rules(flag, request):
    if flag not in jax.config.values:
        pytest.skip(f"This release of JAX has no {flag}.")
    request.addfinalizer(functools.partial(jax.config.update, flag, jax.config.values[flag]))
    jax.config.update(flag, True)
    t = np.linspace(0, 1, 9)

    def fit(claimed):
        @jax.custom_vjp
        def backward(x):
            return x

        backward.defvjp(lambda x: (x, None), lambda _, weight: (claimed * weight,))
        identity = backward if "vjp" in flag else scaled_identity(claimed)
        return least_squares(lambda p: identity(p) * t - 2 * t, 1.0, absolute_sigma=True)

    for claimed in [1.0, 1.25]:
        found = fit(claimed)
        assert found.success
        expected = 2, 1 / (claimed * np.linalg.norm(t))
        np.testing.assert_allclose([found.x, found.stderr], expected, rtol=1e-5)
    with compilations() as compiled:
        fit(1.0)
    assert not compiled


def test_a_jitted_closure_over_new_data_compiles_once_and_is_freed():
    def solve(data):
        return minimize(
            jax.jit(lambda x: jax.jit(lambda x: jnp.sum((x - data) ** 2))(x)), np.zeros(11)
        ).x

    first, second = jnp.ones(11), jnp.full(11, 3.0, "float32")
    solve(first)
    with compilations() as compiled:
        found = solve(second)
    assert not compiled
    np.testing.assert_allclose(found, 3, rtol=1e-6)
    references = list(map(weakref.ref, [first, second]))
    del first, second
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_fresh_callbacks_are_forgotten_and_jit_cures_them():
    class Callback:
        def __call__(self, x):
            pass

    def fun(x):
        made.append(weakref.ref(callback := Callback()))
        jax.debug.callback(callback, x)
        return x**2

    made = []
    for _ in range(cache.SIZE + 10):
        jax.eval_shape(lambda: trajectory(fun, 1.0, STEP, 1))
    gc.collect()
    assert sum(reference() is not None for reference in made) <= cache.SIZE

    jitted = jax.jit(fun)
    minimize(jitted, 1.0)
    with compilations() as compiled:
        assert minimize(jitted, 2.0).success
    assert not compiled


def test_few_compiled_solvers_are_kept():
    def live():
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    before, x = live(), np.ones(3)
    for power in range(3 * cache.SOLVERS):
        forms.compiled(cache.partial(lambda form, x, power: x**power, power=power), x)
    assert live() - before <= cache.SOLVERS
