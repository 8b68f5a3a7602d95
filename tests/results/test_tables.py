"""The tables of a summary."""

import numpy as np
import pytest

from optax_expgd._covariance.reasons import Reason
from optax_expgd._results.report import display, tables
from tests.straight_line import T, Y, fit_line

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("value", "error", "expected"),
    [
        (6562.80134, 0.0001, "6562.80134 0.00010"),
        (212.68, 6.947, "212.7 6.9"),
        (0.51649, 0.0996, "0.52 0.10"),
        (-0.001, 2, "0.0 2.0"),
        (387.2, 2e19, "387 2.0e+19"),
        (-0.3872, 250, "-0.387 250"),
        (3.872e-30, 1e-20, "3.87e-30 1.0e-20"),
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


def rows_of(x, reasons=None):
    size = sum(map(np.size, x.values()))
    reasons = np.zeros(size, int) if reasons is None else reasons
    return display.text(tables.with_errors(x, x, None, reasons)).splitlines()[1:]


def test_a_short_table_is_whole():
    assert len(rows_of({"a": np.ones(49), "b": 1.0})) == 50


def test_a_long_table_shortens_its_large_arrays_and_keeps_the_small_ones():
    x = {"a": np.arange(1e6), "b": np.ones((200, 2)), "shared": np.ones(12), "z": 2.0}
    reasons = np.zeros(1_000_413, int)
    reasons[[500, 600, -1]] = Reason.UNDETERMINED, Reason.UNDETERMINED, Reason.FIXED
    rows = rows_of(x, reasons)
    assert len(rows) <= 50
    names = [row.split("  ")[0] for row in rows]
    assert names[-13:] == [*(f"shared[{k}]" for k in range(12)), "z"]
    assert names[15:19] == ["a[15]", "... 999,983 more", "a[999999]", "b[0, 0]"]
    assert rows[16].endswith("2 × not determined by the data")
    assert rows[-1].endswith("fixed by equal bounds")


def test_no_leaf_is_dropped():
    x = {f"p{k:03}": np.ones(20 if k % 2 else 1) for k in range(200)}
    assert {row.split("[")[0] for row in rows_of(x)} >= set(x)
