"""However `vmap` runs the lanes, each gets the result of its own problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from optax_expgd import minimize


@pytest.mark.parametrize("in_turn", [True, False])
def test_nested_lanes_match_least_squares(x64, in_turn):
    rng = np.random.default_rng(0)
    matrices, targets = rng.normal(size=(3, 120, 8)), rng.normal(size=(4, 120))

    def solve(matrix, target):
        def fun(x):  # A sort cannot be part of a single kernel.
            squares = (matrix @ x - target) ** 2
            return jnp.sum(squares if in_turn else jnp.sort(squares))

        return minimize(fun, np.zeros(8))

    lanes = jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None))).lower(matrices, targets)
    assert (lanes.as_text().count("stablehlo.while") > 1) == in_turn
    results = lanes.compile()(matrices, targets)
    assert results.success.all()
    expected = [np.linalg.lstsq(matrix, targets.T)[0].T for matrix in matrices]
    np.testing.assert_allclose(results.x, expected, atol=1e-10)


def test_no_lanes():
    assert jax.vmap(lambda x0: minimize(jnp.cosh, x0))(jnp.zeros(0)).x.shape == (0,)
