"""A constraint that is never active, or a bound that is never reached, changes nothing."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from benchmarks.harness import raw_grading
from optax_expgd import least_squares, minimize, uncertainty
from tests.hard_fits import squares
from tests.helpers import compiled_only

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("form")]

T = np.linspace(0.1, 4, 20)
NOISE = 0.05 * np.random.default_rng(0).normal(size=20)
UNIX = 1.7e9 + 30 * np.arange(20)

# Each has three variables, so that one compiled solver serves them all.
ILL_POSED = {
    "regular": lambda p: p[0] * jnp.exp(-p[1] * T) + p[2] - 2 * np.exp(-T),
    "redundant": lambda p: (p[0] + p[1]) * T + p[2] - 3 * T,
    "a product": lambda p: p[0] * p[1] * T + p[2] - 3 * T,
    "an unused variable": lambda p: p[0] * T + p[1] - 3 * T,
    "a plateau": lambda p: p[0] + p[1] * T + jnp.exp(-p[2] - 2 * T) + np.exp(-2 * T),
    "no effect": lambda p: p[0] * jnp.exp(-((T + 99 - p[1]) ** 2) / p[2] ** 2) - 1,
    "a saddle at the start": lambda p: (p[0] - 1) * (p[1] - 1) * T + p[2] - 1 - T,
    "a kink": lambda p: jnp.abs(p[0] - 0.3) + 1 + (p[1] * T + p[2]) ** 2,
    "an edge": lambda p: jnp.sqrt(p[0]) + 1 + (p[1] * T + p[2]) ** 2,
    "Unix time": lambda p: p[0] + p[1] * UNIX.copy() + 0 * p[2] - T,
    "not finite": lambda p: jnp.log(-p[0]) + p[1] * T + p[2],
}


def ill_posed(p, kind, shift):
    return jax.lax.switch(kind, list(ILL_POSED.values()), p) - NOISE - shift * T


def never_active(p):
    return jnp.tanh(p[0] - p[-1])


def limits():
    far = float(jnp.finfo(jnp.result_type(float)).max) / 4
    return [{}, {"bounds": (-far, far)}, {"constraints": NonlinearConstraint(never_active, -2, 2)}]


def by_least_squares(residuals, start, args, **options):
    fit = least_squares(residuals, start, args, max_steps=300, **options)
    return fit.status, fit.x, fit.cost, fit.stderr


def by_minimize(fun, start, args, **options):
    result = minimize(fun, start, args, max_steps=300, **options)
    return result.status, result.x, result.fun, uncertainty(fun, result, args, **options).stderr


def assert_same(plain, other, rtol, name):
    """Where a variable has an error, that is its measure. A failed run may end anywhere."""
    (status, x, value, stderr), (other_status, other_x, other_value, other_stderr) = plain, other
    assert other_status == status, name
    np.testing.assert_allclose(other_stderr, stderr, rtol=rtol**0.5, err_msg=name)
    if status == 0:
        np.testing.assert_allclose(other_value, value, rtol=rtol**0.5, err_msg=name)
        assert not np.any(abs(other_x - x) > 0.1 * stderr), name


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("solver", [by_least_squares, by_minimize])
def test_ill_posed_problems(solver, rtol):
    fun, statuses = ill_posed if solver is by_least_squares else squares(ill_posed), set()
    for kind, name in enumerate(ILL_POSED):
        plain, *others = (solver(fun, np.ones(3), (kind, 0.0), **options) for options in limits())
        statuses.add(int(plain[0]))
        for other in others:
            assert_same(plain, other, rtol, name)
    assert len(statuses) >= 3


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("family", ["degree 2", "peak", "logistic"])
def test_raw_data(family, rtol):
    solver, fun = by_least_squares, functools.partial(raw_grading.residuals, family)
    if family in raw_grading.LIKELIHOODS:
        solver, fun = by_minimize, functools.partial(raw_grading.LIKELIHOODS[family], xp=jnp)
    successes = 0
    for number, case in enumerate(raw_grading.cases(family, 12, seed=1)):
        args = case.t.copy(), case.y.copy()
        plain, *others = (solver(fun, case.start, args, **options) for options in limits())
        successes += plain[0] == 0
        for other in others:
            assert_same(plain, other, rtol, f"case {number}")
    assert successes >= 3


@compiled_only  # A derivative is always traced.
def test_derivatives(rtol):
    def slopes(options):
        def solve(shift, kind, max_steps):
            fit = least_squares(
                ill_posed, np.ones(3), (kind, shift), max_steps=max_steps, **options
            )
            return jnp.append(fit.x, fit.cost)

        derivative = jax.jit(jax.jacfwd(solve))
        cut_short = derivative(0.0, 0, 3)
        return np.array([cut_short, *(derivative(0.0, k, 300) for k in range(len(ILL_POSED)))])

    plain, *others = map(slopes, limits())
    assert np.isfinite(plain[:2]).all()
    assert np.isnan(plain[2, :3]).all()
    for other in others:
        np.testing.assert_allclose(other, plain, rtol=rtol**0.5, atol=rtol)
