"""Functions that have only a forward derivative, and the adjoints of diffrax."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_expgd import minimize, uncertainty
from tests import hard_fits

pytestmark = pytest.mark.slow


def root(a):
    """The square root by Heron's method, which reverse mode cannot differentiate."""
    return jax.lax.while_loop(
        lambda c: c[1] < 30, lambda c: ((c[0] + a / c[0]) / 2, c[1] + 1), (1 + a, 0)
    )[0]


def test_a_while_loop_is_solved_in_forward_mode(x64):
    def fun(p, a):
        return jnp.sum((root(p["x"]) - a) ** 2) + (p["z"].real - a) ** 2 + (p["z"].imag - 1) ** 2

    def solve(a):
        result = minimize(fun, {"x": np.ones(40), "z": 0j}, a)
        return jnp.array([result.x["x"][0], result.x["z"].real, result.x["z"].imag])

    np.testing.assert_allclose(solve(3.0), [9, 3, 1], rtol=1e-8)
    for mode in [jax.jacfwd, jax.jacrev]:
        np.testing.assert_allclose(jax.jit(mode(solve))(3.0), [6, 1, 0], atol=1e-7)


def test_forward_mode_serves_a_line_search_and_the_errors(x64):
    def fun(x):
        return (root(x) - 3) ** 2 / 2

    result = minimize(fun, 4.0, optimizer=optax.lbfgs(), tol=1e-9)
    np.testing.assert_allclose([result.x, uncertainty(fun, result).stderr], [9, 6], rtol=1e-7)


def test_too_many_variables_for_forward_mode():
    with pytest.raises(ValueError, match=r"1,000 variables.*lax\.scan"):
        minimize(lambda x: root(x).sum(), np.ones(1_001))


def ode_rate(scale, **adjoint):
    """The rate is scale/2."""
    times = np.linspace(0.1, 0.4, 4)

    def fun(k):
        ys = hard_fits.integrate(lambda t, y, k: -k * y, 1, times, k, 1e-8, max_steps=16, **adjoint)
        return jnp.sum((ys - jnp.exp(-scale * times / 2)) ** 2)

    return minimize(fun, 1.0).x


@pytest.mark.parametrize("adjoint", [diffrax.ForwardMode(), diffrax.DirectAdjoint()])
def test_the_adjoints_with_a_second_derivative(x64, adjoint):
    found = jax.jit(jax.value_and_grad(lambda scale: ode_rate(scale, adjoint=adjoint)))(3.0)
    np.testing.assert_allclose(found, [1.5, 0.5], rtol=1e-6)


def test_the_default_adjoint_warns_with_the_cure(x64):
    with pytest.warns(RuntimeWarning, match="DirectAdjoint"):
        rate, slope = jax.value_and_grad(ode_rate)(3.0)
    np.testing.assert_allclose([rate, slope], [1.5, np.nan], rtol=1e-6)
