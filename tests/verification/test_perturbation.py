import numpy as np
import pytest

from optax_expgd._numerics.box import Box
from optax_expgd._verification import perturbation

pytestmark = pytest.mark.usefixtures("in_numpy")


def test_equal_variables_move_towards_zero_by_unequal_lengths():
    moves = 5 - perturbation.nearby(np.full(20, 5.0), np.ones(20), None)
    assert np.all((moves >= 1) & (moves <= 2))
    assert len(set(moves.round(3))) == 20


def test_a_variable_on_a_bound_moves_off_it():
    box = Box(np.array([5.0, -9]), np.array([9.0, -5]))
    assert np.all(abs(perturbation.nearby(np.array([5.0, -5]), np.ones(2), box)) >= 6)
