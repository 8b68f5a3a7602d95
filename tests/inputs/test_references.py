"""Functions that read and write references."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_expgd import least_squares, minimize, trajectory

pytestmark = pytest.mark.slow


def test_references_are_read_and_written():
    centre, calls = jax.new_ref(jnp.array(2.0)), jax.new_ref(jnp.array(0))

    def fun(x, shift=0.0):
        return (x - centre[...] - shift) ** 2

    seen = []

    def counted(x):
        calls[...] += 1
        jax.debug.callback(seen.append, x)
        return fun(x)

    result = minimize(counted, 0.0)
    np.testing.assert_allclose(result.x, 2, rtol=1e-6)
    jax.effects_barrier()
    assert calls[...] == len(seen) > result.nit
    centre[...] = 5.0
    np.testing.assert_allclose(jax.vmap(lambda x0: minimize(fun, x0).x)(jnp.ones(2)), 5, rtol=1e-6)
    np.testing.assert_allclose(trajectory(fun, 0.0, optax.sgd(0.5), 1).x, 5)
    np.testing.assert_allclose(
        jax.grad(lambda shift: minimize(fun, 0.0, shift).x)(1.0), 1, rtol=1e-6
    )

    @jax.jit
    def inside(value):
        own = jax.new_ref(value)
        return least_squares(lambda x: x - own[...], [0]).x

    np.testing.assert_allclose(inside(3.0), [3], rtol=1e-6)
