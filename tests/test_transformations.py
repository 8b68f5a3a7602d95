"""The solvers under `export`, with references, and on functions with only a forward derivative."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import hard_fits
from optax_expgd import least_squares, minimize, trajectory, uncertainty

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("length", [3, 2_000])
def test_a_symbolic_length_of_the_data(length):
    def means(y):
        def loss(x):
            return jnp.sum((y - x) ** 2) / 2

        fit, result = least_squares(lambda x: y - x, 0.0), minimize(loss, 0.0)
        lanes = jax.vmap(lambda start: minimize(loss, start).x)(y)
        return [result.x, lanes[-1], fit.x, fit.stderr, uncertainty(loss, result).stderr]

    exported = jax.export.export(jax.jit(means))(
        jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), "float32")
    )
    y = np.linspace(0, 1, length, dtype=np.float32) ** 2
    expected = [y.mean()] * 3 + [y.std(ddof=1) / length**0.5, length**-0.5]
    np.testing.assert_allclose(exported.call(y), expected, rtol=1e-5)


@pytest.mark.parametrize("solver", [minimize, least_squares])
def test_the_loop_suits_the_platform_that_is_lowered_for(solver):
    def fun(x, centre):
        return jnp.sum(jnp.cosh(x - centre)) if solver is minimize else jnp.sinh(x - centre)

    solve = jax.jit(jax.vmap(lambda centre: solver(fun, np.zeros(3), centre).x))
    centres = jnp.arange(7.0)
    for platform in ["cpu", "cuda"]:
        text = jax.export.export(solve, platforms=[platform])(centres).mlir_module()
        batched = any("chlo.sinh" in line and "<7x3xf32>" in line for line in text.splitlines())
        assert batched == (platform == "cuda")
        assert platform == "cpu" or "xla_cpu" not in text
    both = jax.export.export(solve, platforms=["cpu", "cuda"])(centres)
    np.testing.assert_allclose(both.call(centres)[:, 0], centres, atol=1e-5)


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
