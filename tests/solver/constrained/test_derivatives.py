"""Derivatives of a constrained solution, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from optax_expgd import minimize
from tests.solver.constrained.problems import MIXTURE, SLOPE, on_circle, unmix, unmixed

pytestmark = pytest.mark.slow


def solved(slope, limit):
    result = on_circle(slope=slope, lower=-np.inf, upper=limit)
    return jnp.array([*result.x, result.fun, result.multipliers[0]])


def exact(slope, limit):
    radius, norm = limit**0.5, jnp.linalg.norm(slope)
    return jnp.array([*(-radius * slope / norm), -radius * norm, -norm / (2 * radius)])


@pytest.mark.parametrize(
    "derive",
    [jax.jacfwd, jax.jacrev, lambda f, argnums: jax.jit(jax.hessian(f, argnums))],
    ids=["forward", "reverse", "second"],
)
def test_with_respect_to_data_and_limits(derive, x64):
    found, expected = (derive(f, (0, 1))(SLOPE, 2.0) for f in (solved, exact))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)


def test_with_respect_to_a_bound_and_to_what_a_constraint_closes_over():
    def solution(bound, weight):
        plane = {"type": "eq", "fun": lambda x: weight * jax.nn.softplus(x[0]) + x[1] + x[2] - 3}
        fun, upper = lambda x: -x[0] + x[1] ** 2 + x[2] ** 2, jnp.array([bound, 9, 9])
        result = minimize(
            lambda x: (fun(x), 2 * x[1]),
            [0, 0, 0],
            bounds=(None, upper),
            constraints=plane,
            has_aux=True,
        )
        return result.aux

    expected = jax.grad(lambda b, w: 3 - w * jax.nn.softplus(b), (0, 1))(0.5, 2.0)
    np.testing.assert_allclose(jax.grad(solution, (0, 1))(0.5, 2.0), expected, rtol=1e-5)


def test_of_a_fit_whose_errors_have_none():
    expected = np.transpose([unmixed(MIXTURE + e)[0] - unmixed()[0] for e in np.eye(30)])
    found, back = jax.vjp(lambda y: unmix(y)[:4:3], MIXTURE)
    with pytest.warns(RuntimeWarning, match="no derivative"):
        np.testing.assert_allclose(back((jnp.eye(3)[0], 0 * found[1]))[0], expected[0], atol=1e-5)
        assert np.isnan(back((0 * found[0], jnp.eye(3)[0]))[0]).all()


def test_a_failed_or_singular_lane_is_nan_and_spoils_no_other():
    slopes, limits = jnp.array([SLOPE, SLOPE, 0 * SLOPE]), jnp.array([1.0, -1, 1])

    def total(shared, weights):
        x = jax.vmap(lambda a, b: on_circle(slope=a, lower=b * shared, upper=b * shared).x[0])(
            slopes, limits
        )
        return jnp.sum(jnp.where(weights, x, 0))

    gradient = jax.jit(jax.grad(total))
    np.testing.assert_allclose(
        [gradient(1.0, w) for w in np.eye(3, dtype=bool)], [-0.3, np.nan, np.nan], rtol=1e-5
    )


@pytest.mark.parametrize("derive", [jax.jacfwd, jax.jacrev])
def test_redundant_constraints_spoil_only_what_moves_them(derive):
    def solution(target, limit):
        twins = [LinearConstraint([1, 1], 1, 1), NonlinearConstraint(jnp.sum, limit, limit)]
        result = minimize(lambda x: (x[0] - target) ** 2 + x[1] ** 2, [0, 0], constraints=twins)
        return jnp.array([result.x[0], result.fun])

    by_target, by_limit = derive(solution, (0, 1))(3.0, 1.0)
    np.testing.assert_allclose(by_target, [0.5, 2], rtol=1e-5)
    assert np.isnan(by_limit).all()
