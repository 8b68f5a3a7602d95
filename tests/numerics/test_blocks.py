"""Arithmetic on blocks."""

import jax
import numpy as np
import pytest

from optax_expgd._numerics import blocks


@pytest.mark.parametrize(("rows", "length"), [(4, 32), (6, 64), (9, 100), (40, 50), (3, 20_000)])
def test_the_products_of_rows_are_exact_at_every_size(rows, length):
    """Each size takes another way. Single precision holds these sums of integers exactly."""
    first, second = np.random.default_rng(1).integers(-9, 10, (2, rows, length))
    found = jax.jit(blocks.products)(np.float32(first), np.float32(second[1:]))
    np.testing.assert_array_equal(found, first @ second[1:].T)
