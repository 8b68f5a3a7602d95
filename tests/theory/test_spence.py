import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from optax_expgd import theory


def exact(y):
    with mpmath.workdps(30):
        return float(mpmath.re(mpmath.polylog(2, float(y))))


@pytest.mark.parametrize(
    ("dtype", "reach", "rtol"), [("float64", 200, 1e-12), ("float32", 37, 1e-5)]
)
def test_matches_mpmath_on_the_whole_line(dtype, reach, rtol):
    jax.config.update("jax_enable_x64", dtype == "float64")
    eps, largest = np.finfo(dtype).eps, np.finfo(dtype).max
    edges = [0.25, 0.25 - eps, 1 - eps, 1, 1 + eps, 2, 4, 4 + 4 * eps, 12, 13.2, largest]
    ys = np.concatenate([np.logspace(-reach, reach, 81), np.linspace(0.02, 11, 60), edges])
    ys = np.concatenate([ys, -ys]).astype(dtype)
    ours = theory.spence(ys)
    assert ours.dtype == dtype
    np.testing.assert_allclose(ours, list(map(exact, ys)), rtol=rtol)


def test_derivatives(x64):
    ys = np.array([-1e100, -3, -0.2, -1e-30, 1e-30, 0.2, 0.3, 0.999, 1.5, 5, 1e100])
    with mpmath.workdps(60):
        slopes = [float(-mpmath.log(abs(1 - mpmath.mpf(y))) / y) for y in ys]
    np.testing.assert_allclose(jax.vmap(jax.grad(theory.spence))(ys), slopes, rtol=1e-13)
    assert jax.grad(theory.spence)(0.0) == 1
    assert jax.grad(jax.grad(theory.spence))(0.0) == 0.5


def test_special_input():
    values = theory.spence([0, np.inf, -np.inf, np.nan])
    np.testing.assert_array_equal(values, [0, -np.inf, -np.inf, np.nan])
    for one in [1, jnp.bfloat16(1)]:
        np.testing.assert_allclose(theory.spence(one), np.pi**2 / 6, rtol=1e-6)
    with pytest.raises(TypeError, match="`y`"):
        theory.spence(1j)
