"""What the summary of a search says, on lists written by hand."""

import pickle

import jax
import numpy as np
import pytest

from optax_expgd import Minima, minimize
from tests.straight_line import fit_line


def minima(best, above, failure=np.inf, settled=True):
    value = float(best.cost if hasattr(best, "cost") else best.fun)
    values = value + np.array([0, *above, np.inf])
    x = jax.tree.map(lambda leaf: leaf + np.arange(len(values)), best.x)
    counts, failures = np.where(values < np.inf, 7, 0), np.int32(failure < np.inf)
    numbers = np.int32(64), failures, np.float64(value + failure), np.bool_(settled)
    return Minima(best, x, values, counts, *numbers, np.full(len(values), 1e-6))


def test_the_course_of_the_search_and_its_table():
    text = minima(fit := fit_line(), [2]).summary()
    assert text.startswith("The search stopped by itself after 64 starts.\n\nminimum")
    assert text.splitlines()[4].split()[:4] == ["1", f"{fit.cost + 2:.6g}", "2", "7"]
    assert text.splitlines()[5] == ""
    assert text.endswith(fit.summary())
    assert "cut off by `max_starts`" in minima(fit, [], settled=False).summary()


@pytest.mark.parametrize("known", [False, True])
def test_a_fit_is_about_as_good_within_six_variances(known):
    fit = fit_line(absolute_sigma=known)
    variance = 1 if known else 2 * float(fit.cost) / 19
    assert "fits about as well" in minima(fit, [5.9 * variance / 2]).summary()
    assert "Warning" not in minima(fit, [6.1 * variance / 2]).summary()


def test_a_value_is_about_as_good_within_a_hundredth():
    result = minimize(lambda x: x**2 - 100, 1.0)
    assert "fits about as well" in minima(result, [0.9]).summary()
    assert "Warning" not in minima(result, [1.1]).summary()
    tie = minima(result, [1e-6]).summary()
    assert "symmetry" in tie
    assert "about as well" not in tie


def test_a_failed_run_counts_only_if_it_is_lower_beyond_the_accuracy():
    fit = fit_line()
    assert f"ended lower, at {fit.cost - 0.5:.6g}" in minima(fit, [], failure=-0.5).summary()
    text = minima(fit, [], failure=-1e-6).summary()
    assert "of which 1 failed" in text
    assert "Warning" not in text


def test_a_search_with_no_success():
    text = minima(failed := fit_line(max_steps=0), []).summary()
    assert text.startswith("None of the 64 runs succeeded.")
    assert failed.message in text


def test_the_digest_of_a_batch():
    fit, failed = fit_line(), fit_line(max_steps=0)
    lanes = [minima(fit, [0.01]), minima(fit, [9], -1, settled=False), minima(failed, [0])]
    text = jax.tree.map(lambda *leaves: np.stack(leaves), *lanes).summary()
    assert "1 stopped by themselves, 1 cut off by `max_starts`, 1 with no successful run" in text
    assert "in 1 of them, a failed run ended lower" in text
    assert "in 1 of them, another minimum" in text


def test_it_prints_and_pickles():
    found = minima(fit_line(), [2])
    assert str(pickle.loads(pickle.dumps(found))) == found.summary()
    assert found._repr_html_().count("<table>") == 2
