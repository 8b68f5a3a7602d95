import jax
import numpy as np
import pytest

from optax_expgd._numerics import orthogonal
from optax_expgd._verification.thresholds import rank_tolerance


@pytest.mark.parametrize("shape", [(4, 30), (4, 2)])
def test_the_triangle_has_the_same_inner_products(x64, shape):
    rows = np.random.default_rng(0).normal(size=shape) * [[1], [0], [1e-9], [1]]
    triangle = np.asarray(jax.jit(orthogonal.r_factor)(rows))
    np.testing.assert_allclose(triangle @ triangle.T, rows @ rows.T, rtol=1e-12, atol=1e-30)


def test_the_rounding_of_long_sums_does_not_part_equal_rows():
    rows = np.float32(np.outer([0.1, 0.3, 0.7, 1.1], np.ones(10**6)))
    triangle = np.asarray(jax.jit(orthogonal.r_factor)(rows), float)
    values = np.linalg.svd(triangle / np.linalg.norm(triangle, axis=1)[:, None])[1]
    assert values[1] < rank_tolerance(np.finfo("float32").eps)


@pytest.mark.parametrize("size", [3, 40])
def test_the_damped_step_solves_the_normal_equations(in_numpy, size):
    rng, free = np.random.default_rng(0), np.arange(size) > 0
    rows, weights = rng.normal(size=(size + 1, 60)), rng.uniform(size=size)
    rows[0], kept = 0, rows[1:-1]
    expected = -np.linalg.solve(kept @ kept.T + np.diag(weights[1:]), kept @ rows[-1])
    step = orthogonal.damped_step(rows, weights, free, 1e-14)
    np.testing.assert_allclose(step, [0, *expected], rtol=1e-9)


def test_dependent_rows_get_the_shortest_step(in_numpy):
    rows = np.array([[1.0, 0, 0], [1, 0, 0], [-4, 1, 0]])
    svd = orthogonal.decompose(rows, np.zeros(2), np.ones(2, bool), 1e-14)
    assert svd.null.sum() == 1
    np.testing.assert_allclose(svd.step, [2, 2])
