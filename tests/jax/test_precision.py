"""Products of matrices, which a GPU rounds to ten bits unless it is told otherwise."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_expgd import (
    expbfgs,
    least_squares,
    minimize,
    profile_intervals,
    propagate,
    trajectory,
    uncertainty,
)
from optax_expgd._jax import jaxprs

RNG = np.random.default_rng(0)
A = RNG.normal(size=(53, 3))
Y = A @ [1.2345, 2.3456, 3.4567] + 1e-4 * RNG.normal(size=53)


@jax.jit
def residuals(p):
    return (A @ p - Y) / 1e-4


def cost(p):
    return jnp.sum(residuals(p) ** 2) / 2


def precisions(call):
    """Those of all products with the matrix, in the value and in its derivatives."""
    equations = jaxprs.equations(jax.make_jaxpr(call)(jnp.ones(3)))
    products = [eqn for eqn in equations if eqn.primitive.name == "dot_general"]
    ours = [eqn for eqn in products if any(var.aval.shape == A.shape for var in eqn.invars)]
    return {eqn.params["precision"] and eqn.params["precision"][0].name for eqn in ours}


CALLS = {
    "least_squares": lambda p: least_squares(residuals, p),
    "minimize": lambda p: minimize(cost, p),
    "expbfgs": lambda p: minimize(cost, p, optimizer=expbfgs()),
    "uncertainty": lambda p: uncertainty(cost, p),
    "profile_intervals": lambda p: profile_intervals(residuals, p),
    "propagate": lambda p: propagate(residuals, uncertainty(lambda p: jnp.sum(p**2), p)),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_the_precision_is_the_highest_unless_the_user_has_chosen(call):
    assert precisions(call) == {"HIGHEST"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions(call) == {"HIGH"}


def test_other_optimizers_keep_the_default():
    assert precisions(lambda p: trajectory(cost, p, optax.sgd(0.1), 2)) == {None}
    assert precisions(lambda p: minimize(cost, p, optimizer=optax.sgd(0.1))) == {None}


@pytest.mark.slow
def test_a_fit_with_little_noise_is_right_on_an_emulated_gpu():
    def on_gpu(p):
        bits = 23 if jax.default_matmul_precision.value == "highest" else 10
        a, p = (jax.lax.reduce_precision(factor, 8, bits) for factor in (A, p))
        return a @ p - Y

    expected, error = np.linalg.lstsq(A, Y)[0], 1e-4 / 53**0.5
    for result in (
        least_squares(on_gpu, [1, 1, 1]),
        minimize(lambda p: jnp.sum(on_gpu(p) ** 2), [1, 1, 1]),
    ):
        assert result.success
        np.testing.assert_allclose(result.x, expected, rtol=0, atol=error / 2)
