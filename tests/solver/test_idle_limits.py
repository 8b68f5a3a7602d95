"""A constraint that is never active, or a bound that is never reached, changes nothing."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from benchmarks.harness import raw_grading
from benchmarks.problems.raw_problems import POINTS
from optax_expgd import Status, least_squares, minimize, uncertainty
from tests.hard_fits import squares
from tests.helpers import compiled_only

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("form")]


def without_mean(values):
    return values - values.mean()


# Each has three variables and as many points as the raw fits, so one compiled solver serves all.
ILL_POSED = {
    "regular": lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2] - 2 * jnp.exp(-t),
    "redundant": lambda p, t: (p[0] + p[1]) * t + p[2] - 3 * t,
    "a product": lambda p, t: p[0] * p[1] * t + p[2] - 3 * t,
    "an unused variable": lambda p, t: p[0] * t + p[1] - 3 * t,
    "a plateau": lambda p, t: p[0] + p[1] * t + jnp.exp(-p[2] - 2 * t) + jnp.exp(-2 * t),
    "no effect": lambda p, t: p[0] * jnp.exp(-((t + 99 - p[1]) ** 2) / p[2] ** 2) - 1,
    "a saddle at the start": lambda p, t: (p[0] - 1) * (p[1] - 1) * t + p[2] - 1 - t,
    "a kink": lambda p, t: jnp.abs(p[0] - 0.3) + 1 + without_mean(p[1] * t + p[2] * t**2),
    "an edge": lambda p, t: jnp.sqrt(p[0]) + 1 + without_mean(p[1] * t + p[2] * t**2),
    "Unix time": lambda p, t: p[0] + p[1] * (1.7e9 + 150 * t) + 0 * p[2] - t,
    "not finite": lambda p, t: jnp.log(-p[0]) + p[1] * t + p[2],
}
RAW_FITS, RAW_LIKELIHOODS = ["degree 2", "decay"], ["logistic", "cauchy"]


def ill_posed(p, kind, t, y):
    return jax.lax.switch(kind, list(ILL_POSED.values()), p, t) - y


def residuals(p, kind, t, y):
    raw = (functools.partial(raw_grading.residuals, family) for family in RAW_FITS)
    branches = [lambda p, t, y: ill_posed(p, kind, t, y), *raw]
    return jax.lax.switch(kind + 1 - len(ILL_POSED), branches, p, t, y)


def value(p, kind, t, y):
    def likelihood(family, p):
        return raw_grading.LIKELIHOODS[family](p[:2], t, y, jnp) + (p[2] - 2) ** 2

    raw = (functools.partial(likelihood, family) for family in RAW_LIKELIHOODS)
    first = squares(lambda p: ill_posed(p, kind, t, y))
    return jax.lax.switch(kind + 1 - len(ILL_POSED), [first, *raw], p)


def noise():
    return np.linspace(0.1, 4, POINTS), 0.05 * np.random.default_rng(0).normal(size=POINTS)


def problems(families):
    """The name, the start and the data of each."""
    for kind, name in enumerate(ILL_POSED):
        yield name, np.ones(3), (kind, *noise())
    for kind, family in enumerate(families, len(ILL_POSED)):
        for number, case in enumerate(raw_grading.cases(family, 12, seed=1)):
            yield (
                f"{family} {number}",
                np.append(case.start, 1)[:3],
                (kind, *map(jnp.asarray, case[1:3])),
            )


def never_active(p):
    return jnp.tanh(p[0] - p[-1])


def limits():
    far = float(jnp.finfo(jnp.result_type(float)).max) / 4
    return [{}, {"bounds": (-far, far)}, {"constraints": NonlinearConstraint(never_active, -2, 2)}]


def by_least_squares(start, args, **options):
    fit = least_squares(residuals, start, args, max_steps=600, **options)
    return fit.status, fit.x, fit.cost, fit.stderr


def by_minimize(start, args, **options):
    result = minimize(value, start, args, max_steps=600, **options)
    return result.status, result.x, result.fun, uncertainty(value, result, args, **options).stderr


def assert_same(plain, other, rtol, name):
    """Where a variable has an error, that is its measure. A failed run may end anywhere."""
    (status, x, fun, stderr), (other_status, other_x, other_fun, other_stderr) = plain, other
    assert other_status == status, name
    np.testing.assert_allclose(other_stderr, stderr, rtol=rtol**0.5, err_msg=name)
    if status == Status.CONVERGED:
        np.testing.assert_allclose(other_fun, fun, rtol=rtol**0.5, err_msg=name)
        assert not np.any(abs(other_x - x) > 0.1 * stderr), name


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("solver", "families"),
    [(by_least_squares, RAW_FITS), (by_minimize, RAW_LIKELIHOODS)],
    ids=["least_squares", "minimize"],
)
def test_ill_posed_problems_and_raw_data(solver, families, rtol):
    statuses = []
    for name, start, args in problems(families):
        plain, *others = (solver(start, args, **options) for options in limits())
        statuses.append(int(plain[0]))
        for other in others:
            assert_same(plain, other, rtol, name)
    assert len(set(statuses)) >= 3
    assert statuses.count(Status.CONVERGED) >= 12


@compiled_only  # A derivative is always traced.
def test_derivatives(rtol):
    def slopes(options):
        def solve(shift, kind, max_steps):
            t, y = noise()
            args = kind, t, y + shift * t**2  # No model absorbs this, so no derivative is 0.
            fit = least_squares(ill_posed, np.ones(3), args, max_steps=max_steps, **options)
            return jnp.append(fit.x, fit.cost)

        derivative = jax.jit(jax.jacfwd(solve))
        cut_short = derivative(0.0, 0, 3)
        return np.array([cut_short, *(derivative(0.0, k, 600) for k in range(len(ILL_POSED)))])

    plain, *others = map(slopes, limits())
    assert np.isfinite(plain[:2]).all()
    assert np.isnan(plain[2, :3]).all()
    assert np.isnan(plain[1 + list(ILL_POSED).index("a kink")]).all()
    for other in others:
        np.testing.assert_allclose(other, plain, rtol=rtol**0.5, atol=rtol)
