"""The list of minima and the rule that stops the search, on runs written by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from optax_expgd._multistart import archive, search
from optax_expgd._multistart.archive import SIZE, Archive
from optax_expgd._results.endpoints import Endpoint

merge, is_settled = jax.jit(archive.merge), jax.jit(search.is_settled)


def runs(pairs, before, size):
    """Each is a point in a range of width 100, and a value that is right to 0.01."""
    x, values = np.array([*pairs, *[(0, 0)] * (size - len(pairs))], np.float32).T
    ones, number = np.ones(size, np.float32), np.arange(1, size + 1, dtype=np.int32)
    ends = Endpoint(x[:, None], values, 0 * ones, ones / 100)
    listed = Archive(ends, 100 * ones[:, None], x[:, None], number**0, before + number)
    return listed.only(jnp.asarray(number <= len(pairs)))


def listing(pairs):
    found = runs([], 0, SIZE)
    for first in range(0, len(pairs), 32):
        found = merge(found, runs(pairs[first : first + 32], first, 32))
    return found


def test_runs_in_one_minimum_are_merged_across_rounds():
    found = listing([(5, 3), (20, 1), (5.1, 2.999), (40, 1)] * 10 + [(20.1, 0.999), (20.2, 2)])
    np.testing.assert_allclose(found.ends.x[:5, 0], [20.1, 40, 20.2, 5.1, np.nan])
    np.testing.assert_allclose(found.ends.value[:5], [0.999, 1, 2, 2.999, np.inf])
    assert found.counts.tolist() == [11, 10, 1, 20] + [0] * 12
    assert found.found_at[:4].tolist() == [2, 4, 42, 1]
    assert archive.by_level(found).counts[:4].tolist() == [21, 1, 20, 0]


def test_a_chain_of_near_runs_is_one_minimum():
    assert listing([(0.9 * k, k / 1000) for k in range(32)]).counts[:2].tolist() == [32, 0]


def test_the_worst_minima_make_room():
    found = listing([(2 * k, 50 - k) for k in range(50)])
    assert found.ends.value.tolist() == list(range(1, 17))


def test_copies_by_symmetry_crowd_out_no_other_value():
    found = listing([(2 * k, 0) for k in range(40)] + [(2 * k + 1, k) for k in range(1, 13)])
    assert found.ends.value.tolist() == [0] * 9 + list(range(1, 8))
    assert found.counts.tolist() == [32] + [1] * 15


FEW, MANY = [(0, 0), (10, 1)] * 32, [(2 * k, k) for k in range(32)]


@pytest.mark.parametrize(
    ("pairs", "starts", "failures", "expected"),
    [
        (FEW, 64, 0, True),
        (FEW[:32], 32, 0, False),
        (FEW[:40], 64, 24, False),
        ([*FEW[:63], (20, 2)], 64, 0, True),
        ([*FEW[:62], (20, 2), (30, 3)], 64, 0, False),
        ([(2 * k, 0) for k in range(16)] * 4, 64, 0, False),
        ([*FEW[:30], *[(20, -1)] * 34], 64, 0, False),
        (MANY, 352, 0, False),
        (MANY, 384, 0, True),
        ([*MANY * 5, (99, -1)], 480, 0, False),
        ([*MANY * 5, (99, -1)], 512, 0, True),
        ([*MANY * 5, (99, -0.001)], 384, 0, True),
        ([], 352, 352, False),
        ([], 384, 384, True),
    ],
)
def test_when_the_search_stops(pairs, starts, failures, expected):
    assert is_settled(listing(pairs), starts, failures) == expected


def test_a_merge_stores_no_difference_of_all_pairs():
    def widened(listed):
        rows = jax.ShapeDtypeStruct((len(listed.counts), 10_000), np.float32)
        return listed._replace(ends=listed.ends._replace(x=rows), widths=rows, starts=rows)

    compiled = merge.lower(widened(runs([], 0, SIZE)), widened(runs([], 0, 32))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * (SIZE + 32) * 10_000 * 4
