"""The degrees of freedom of a fit, and its information criteria."""

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest

from optax_expgd import least_squares
from tests.straight_line import T, Y, fit_line


def by_lmfit(y=Y, **slope):
    params = lmfit.create_params(offset=1, slope={"value": 1} | slope)
    return lmfit.minimize(lambda p: p["slope"] * T + p["offset"] - y, params, nan_policy="omit")


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {}),
        ({"absolute_sigma": True}, {}),
        ({"bounds": {"slope": (1, 1)}}, {"vary": False}),
        ({"known": T < 3}, {"y": np.where(T < 3, Y, np.nan)}),
    ],
)
def test_they_agree_with_lmfit(ours, theirs, rtol):
    fit, expected = fit_line(**ours), by_lmfit(**theirs)
    assert fit.dof == expected.nfree
    np.testing.assert_allclose([fit.aic, fit.bic], [expected.aic, expected.bic], rtol=rtol)
    assert f"AIC {expected.aic:.1f}, BIC {expected.bic:.1f}." in fit.summary()


def test_a_variable_on_a_bound_counts_for_the_criteria_alone():
    fit, expected = fit_line(bounds={"slope": (0, 1.5)}), by_lmfit(min=0, max=1.5)
    np.testing.assert_allclose([fit.aic, fit.bic], [expected.aic, expected.bic], rtol=1e-4)
    assert fit.dof == expected.nfree + 1


def test_a_complex_number_counts_twice():
    data = Y[:10] + 1j * Y[10:20]
    fit = least_squares(lambda z: z - data, 0j)
    assert fit.dof == 18
    np.testing.assert_allclose(fit.aic, 20 * np.log(data.var() / 2) + 4, rtol=1e-5)


def test_no_criteria_without_a_likelihood():
    for fit in fit_line(max_steps=0), fit_line(loss="huber"):
        assert np.isnan([fit.aic, fit.bic]).all()
        assert fit.dof == 19
        assert "AIC" not in fit.summary()
    assert fit_line(known=T < 0.3).dof == 0


def test_in_a_batch_and_under_a_trace():
    lanes = [fit_line(), fit_line(known=T < 3), fit_line(bounds={"slope": (1, 1)})]
    fits = jax.tree.map(lambda *leaves: jnp.stack(leaves), *lanes)

    def read(fit):
        return fit.dof, fit.aic, fit.bic

    expected = np.transpose(list(map(read, lanes)))
    with jax.numpy_dtype_promotion("strict"):
        for found in read(fits), jax.jit(read)(fits), jax.vmap(read)(fits):
            np.testing.assert_allclose(found, expected, rtol=1e-5)
