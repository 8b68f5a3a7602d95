"""However `vmap` runs the lanes, each gets the result of its own problem."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_expgd import minimize

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("kind", ["one kernel", "in turn", "shared matrix"])
def test_nested_lanes_match_least_squares(x64, kind):
    rng, rows = np.random.default_rng(0), 5_000 if kind == "shared matrix" else 120
    matrix, scales, targets = (
        rng.normal(size=(rows, 8)),
        np.arange(1.0, 4),
        rng.normal(size=(9, rows)),
    )

    def solve(scale, target):
        def fun(x):  # A sort cannot be part of a single kernel.
            squares = (matrix @ (scale * x) - target) ** 2
            return jnp.sum(jnp.sort(squares) if kind == "in turn" else squares)

        return minimize(fun, np.zeros(8))

    lanes = jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None))).lower(scales, targets)
    products = [line for line in lanes.as_text().splitlines() if "dot_general" in line]
    assert any(f"3x9x{rows}x" in line for line in products) == (kind == "shared matrix")
    results = lanes.compile()(scales, targets)
    assert results.success.all()
    expected = np.linalg.lstsq(matrix, targets.T)[0].T / scales[:, None, None]
    np.testing.assert_allclose(results.x, expected, atol=1e-10)


@pytest.mark.parametrize("rows", [10, 20_000])
def test_a_slow_lane_costs_only_its_own_steps(rows):
    matrix, evaluated = jnp.ones((rows, 2)) / rows, []

    def count(x):
        evaluated.append(x.size // 2)
        return x

    def fun(x, stiffness):
        still = jax.lax.stop_gradient(x)
        x += jax.pure_callback(count, still, still, vmap_method="expand_dims") - still
        return stiffness * jnp.sum(x**2) / 2 + 0 * jnp.sum(matrix @ x)

    optimizer, stiffness = optax.sgd(1.0), jnp.ones(100).at[7].set(1e-3)
    solve = jax.vmap(
        lambda s: minimize(fun, [1, 1], s, optimizer=optimizer, tol=1e-5, max_steps=500)
    )
    results = jax.block_until_ready(solve(stiffness))
    assert results.nit.tolist() == [1] * 7 + [500] + [1] * 92
    assert results.nit.sum() <= sum(evaluated) <= results.nit.sum() + 100


def test_lanes_that_talk_to_each_other_stay_together():
    def solve(centre):
        return minimize(lambda x: (x - jax.lax.pmean(centre, "lanes")) ** 2, 0.0).x

    np.testing.assert_allclose(jax.vmap(solve, axis_name="lanes")(jnp.arange(5.0)), 2, rtol=1e-6)


def test_no_lanes():
    assert jax.vmap(lambda x0: minimize(jnp.cosh, x0))(jnp.zeros(0)).x.shape == (0,)
