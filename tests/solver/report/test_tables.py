"""What `summary` prints."""

import jax
import numpy as np
import pytest

from optax_expgd._solver.report import tables
from tests.straight_line import COVARIANCE, T, Y, fit_line

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("value", "error", "expected"),
    [
        (6562.80134, 0.0001, "6562.80134 0.00010"),
        (212.68, 6.947, "212.7 6.9"),
        (0.51649, 0.0996, "0.52 0.10"),
        (-0.001, 2, "0.0 2.0"),
        (123456, 2345, "123500 2300"),
        (5.000003e9, 45, "5.000003000e+09 45"),
        (1.2346e-20, 7.1e-22, "1.235e-20 7.1e-22"),
        (np.float32(0.1), 0, "0.1 0"),
        (6562.8013, np.nan, "6562.8013 nan"),
        (np.inf, 1, "inf 1.0"),
    ],
)
def test_a_value_has_the_digits_of_its_error(value, error, expected):
    assert f"{tables.digits(value, error)} {tables.digits(error, error)}" == expected


def test_the_summary_counts_points_and_degrees_of_freedom():
    known = T < 3
    squares = np.polyfit(T[known], Y[known], 1, full=True)[1][0]
    expected = f"15 points, 13 degrees of freedom, reduced χ² {squares / 13:.4g}."
    assert expected in fit_line(known=known).summary()
    assert "21 points, 19 degrees" in fit_line(y=T).summary()  # These zeros are not missing.
    assert "2 points, 0 degrees" in fit_line(known=T < 0.3).summary()
    assert "\n21 points.\n" in fit_line(max_steps=0).summary()


@slow
def test_the_summary_shows_data_that_were_broadcast():
    assert "441 points" in fit_line(y=Y[:, None]).summary()


@slow
def test_the_summary_of_a_batch():
    ys = Y + np.r_[np.linspace(0, 100, 101), np.nan][:, None] * T
    fits = jax.vmap(lambda y: fit_line(y=y))(ys)
    text = fits.summary()
    assert "102 fits: 101 CONVERGED, 1 NONFINITE." in text
    assert text.splitlines()[-1].split()[:4] == ["slope", "52", "18", "86"]
    assert float(text.split()[-1]) == pytest.approx(COVARIANCE[0, 0] ** 0.5, 0.05)
    assert jax.tree.map(lambda leaf: leaf.reshape(2, 51, *leaf.shape[1:]), fits).summary() == text
    assert "No lane" in jax.tree.map(lambda leaf: leaf[-1:], fits).summary()
