"""The forms of `constraints`, and the errors for anything else."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from optax_expgd import Result, least_squares, minimize, uncertainty


def square(x):
    return x @ x


@pytest.mark.parametrize(
    ("constraints", "shape"),
    [
        (LinearConstraint([1, 1], 2), (1,)),
        (LinearConstraint(scipy.sparse.csr_array([[1, 1], [1, 0]]), [2, -9], 9), (2,)),
        (NonlinearConstraint(jnp.sum, 2, 2), ()),
        (NonlinearConstraint(jnp.sum, [2], [np.inf], jac=lambda x: 1 / 0), ()),
        ([NonlinearConstraint(lambda x: [[x.sum(), x[0]]], [2, -9], None)], (1, 2)),
        ({"type": "eq", "fun": lambda x: x.sum() - 2}, ()),
        (({"type": "ineq", "fun": lambda x, a: x.sum() - a, "args": (2,), "jac": None},), ()),
    ],
)
def test_each_form(constraints, shape):
    result = minimize(square, [0, 0], constraints=constraints)
    np.testing.assert_allclose(result.x, 1, rtol=1e-6)
    (multipliers,) = result.multipliers
    assert multipliers.shape == shape
    np.testing.assert_allclose(multipliers.ravel(), [2, 0][: multipliers.size], rtol=1e-6)


@pytest.mark.parametrize("constraints", [None, (), []])
def test_none_gives_the_plain_result(constraints):
    assert type(minimize(square, [1, 1], constraints=constraints)) is Result


def test_a_pytree_with_a_matrix_in_the_order_of_the_covariance():
    def fun(p):
        return p["act"](p["b"]).sum() + p["a"] ** 2 + p["z"].real ** 2 + p["z"].imag ** 2

    start = {"b": [0, 0], "a": 0, "z": 0j, "act": jnp.square}
    constraints = [
        LinearConstraint([1, 2, 3, 0, 0], 14, 14),
        {"type": "ineq", "fun": lambda p: p["z"].imag - 1},
    ]
    x = minimize(fun, start, constraints=constraints).x
    np.testing.assert_allclose([x["a"], *x["b"], x["z"]], [1, 2, 3, 1j], atol=1e-5)
    assert x["act"] is jnp.square


def inequality(fun):
    return {"type": "ineq", "fun": fun}


@pytest.mark.parametrize("solver", [minimize, least_squares, uncertainty])
@pytest.mark.parametrize(
    ("bad", "error", "words"),
    [
        (jnp.sum, TypeError, "must be a SciPy"),
        (Bounds(0, 1), TypeError, "Pass it as `bounds`"),
        ({"fun": jnp.sum}, ValueError, "'type'"),
        ({"type": "eq"}, TypeError, "'fun'"),
        (inequality(jnp.sum) | {"lb": 0}, ValueError, "'lb'"),
        (LinearConstraint([1, 1], 0, keep_feasible=True), ValueError, "`keep_feasible`"),
        (NonlinearConstraint(jnp.sin, 0, 1, keep_feasible=[0, 1]), ValueError, "`keep_feasible`"),
        (LinearConstraint([1, 1, 1], 0), ValueError, "each of the 2 variables"),
        (NonlinearConstraint(jnp.sum, 1, 0), ValueError, "lb <= ub"),
        (NonlinearConstraint(jnp.sum, np.nan, 0), ValueError, "lb <= ub"),
        (NonlinearConstraint(jnp.sin, [0, 0, 0], 1), ValueError, r"shape \(2,\)"),
        (inequality(lambda x: x[0] > 0), TypeError, "difference"),
        (inequality(lambda x: x * 1j), TypeError, "real"),
        (inequality(lambda x: {"a": x}), TypeError, "array"),
        (inequality(lambda x: None), TypeError, "array"),
    ],
)
def test_a_bad_constraint_is_named(solver, bad, error, words):
    with pytest.raises(error, match=words) as caught:
        solver(square, [1, 1], constraints=[inequality(jnp.sum), bad])
    assert "constraints[1]" in str(caught.value)


def test_an_optimizer_is_refused():
    with pytest.raises(ValueError, match="`optimizer`"):
        minimize(square, [1, 1], optimizer=optax.sgd(0.1), constraints=inequality(jnp.sum))


@pytest.mark.parametrize(
    ("size", "constraints", "words"),
    [
        (1001, inequality(lambda x: 1 / 0), "up to 1,000 variables"),
        (2, inequality(lambda x: jnp.tile(x, 1001)), "up to 2,000 entries"),
        (2, LinearConstraint(scipy.sparse.csr_array((10**6, 2)), 0), "up to 2,000 entries"),
    ],
)
def test_too_large_a_problem_is_refused(size, constraints, words):
    with pytest.raises(ValueError, match=words):
        minimize(square, np.ones(size), constraints=constraints)


@pytest.mark.parametrize(
    "make",
    [
        lambda: {"type": "ineq", "fun": lambda x, a, b: x - a * b, "args": np.array([0.5, 2])},
        lambda: [
            {"type": "ineq", "fun": lambda x, i: x[i : i + 1] - [1, 1][i], "args": (i,)}
            for i in [0, np.int64(1)]
        ],
        lambda: (inequality(lambda x, i=i: x[i] - 1) for i in range(2)),
        lambda: [inequality(lambda x: x[2:]), inequality(lambda x: x - 1)],
        lambda: [LinearConstraint(np.zeros((0, 2)), 0), LinearConstraint(np.eye(2), 1)],
    ],
    ids=["array of args", "index", "generator", "no entries", "no rows"],
)
def test_what_scipy_takes(make):
    np.testing.assert_allclose(minimize(square, [3, 0], constraints=make()).x, 1, rtol=1e-6)


@pytest.mark.parametrize("empty", [lambda x: x[2:], lambda x: []])
def test_no_entries_at_all(empty):
    result = minimize(lambda x: square(x - 1), [3, 0], constraints=inequality(empty))
    assert result.success
    assert [part.shape for part in result.multipliers] == [(0,)]
    np.testing.assert_allclose(result.x, 1, rtol=1e-6)
