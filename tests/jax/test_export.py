"""The solvers under `export`: with symbolic lengths, and for other platforms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from optax_expgd import least_squares, minimize, uncertainty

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
