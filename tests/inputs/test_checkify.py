"""Checks in the function are reported under `checkify`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import checkify

from optax_expgd import least_squares, minimize

pytestmark = pytest.mark.slow

SOLVERS = {
    "minimize": lambda gap, *args: minimize(lambda *args: gap(*args) ** 2, 0.0, args).x,
    "sgd": lambda gap, *args: (
        minimize(lambda *args: gap(*args) ** 2, 0.0, args, optimizer=optax.sgd(0.2)).x
    ),
    "least_squares": lambda gap, *args: least_squares(lambda *a: gap(*a)[None], 0.0, args).x,
}


def guarded(check):
    def gap(x, centre):
        # It holds at the start and at every minimum, so only the steps can break it.
        check((x < 1e-3) | (abs(x - centre) < 1e-4) | (centre < 5), "astray at {x}", x=x)
        return jnp.sinh(x - centre) / jnp.cosh(x - centre) / 9 + (x - centre)

    return gap


@pytest.mark.parametrize("check", [checkify.check, checkify.debug_check])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_check_is_reported_from_any_step(solver, check):
    solve = jax.jit(checkify.checkify(lambda centre: SOLVERS[solver](guarded(check), centre)))
    (fine, x), (broken, _) = solve(2.0), solve(9.0)
    assert fine.get() is None
    np.testing.assert_allclose(x, 2, rtol=1e-4)
    assert "astray at" in broken.get()


@pytest.mark.parametrize("solver", SOLVERS)
def test_vmap_may_be_inside_or_outside(solver):
    def solve(centre):
        return SOLVERS[solver](guarded(checkify.check), centre)

    for lanes in [jax.vmap(checkify.checkify(solve)), checkify.checkify(jax.vmap(solve))]:
        (fine, x), (broken, _) = map(jax.jit(lanes), jnp.array([[1.0, 2], [1, 9]]))
        assert fine.get() is None
        np.testing.assert_allclose(x, [1, 2], rtol=1e-4)
        assert "astray at" in broken.get()


def test_the_solution_of_a_checked_function_has_its_derivative():
    slope = jax.grad(lambda centre: SOLVERS["minimize"](guarded(checkify.check), centre))
    (fine, found), (broken, _) = map(jax.jit(checkify.checkify(slope)), [2.0, 9.0])
    assert fine.get() is None
    np.testing.assert_allclose(found, 1, rtol=1e-5)
    assert "astray at" in broken.get()


def test_automatic_checks_see_the_start_and_not_the_solver():
    def solve(index, scale):
        return SOLVERS["minimize"](lambda x: x - jnp.log(scale) * jnp.arange(3.0)[index])

    solve = jax.jit(checkify.checkify(solve, errors=checkify.index_checks | checkify.nan_checks))
    assert solve(2, 3.0)[0].get() is None
    assert "out-of-bounds" in solve(3, 3.0)[0].get()
    assert "log" in solve(2, -3.0)[0].get()
