"""Every call sees the function as it is now, and an unchanged program is not compiled again."""

import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from helpers import compilations
from optax_expgd import expbfgs, expgd, minimize, theory, trajectory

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
