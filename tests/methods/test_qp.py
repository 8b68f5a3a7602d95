"""The quadratic program, judged by its optimality conditions and by SciPy's linear programs."""

import numpy as np
import pytest
import scipy.optimize

from optax_expgd._methods.sqp import qp

pytestmark = pytest.mark.usefixtures("in_numpy")


def draw(seed, caps=np.inf):
    """Equalities, ranges and half-spaces, of which one is a copy. Some sets are inconsistent."""
    rng = np.random.default_rng(seed)
    size, count = rng.integers(1, 8), rng.integers(2, 14)
    rows = rng.normal(size=(count, size))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    lower = rows @ rng.normal(size=size) + rng.normal(-0.3, 0.3, count)
    upper = lower + rng.choice([0, 1, np.inf], count, p=[0.15, 0.35, 0.5])
    rows[-1], lower[-1], upper[-1] = rows[0], lower[0], upper[0]
    small, caps = np.full(count, 1e-13), np.full(count, caps)
    return qp.QuadraticProgram(rows, lower, upper, small, 0 * small, caps, rows, small), rng.normal(
        size=size
    )


def solve(program, gradient, guess=None):
    guess = 0 * program.lower if guess is None else guess
    return qp.solve(program, gradient - guess @ program.rows, guess, guess != 0)


def assert_optimal(program, gradient, found):
    values, multipliers = program.rows @ found.z, found.multipliers
    np.testing.assert_allclose(found.z + gradient, multipliers @ program.rows, atol=1e-9)
    assert np.all(abs(multipliers) <= program.caps)
    assert np.all((values >= program.lower - 1e-9) | (multipliers == program.caps))
    assert np.all((values <= program.upper + 1e-9) | (multipliers == -program.caps))
    assert np.all((values <= program.lower + 1e-9) | (multipliers <= 0))
    assert np.all((values >= program.upper - 1e-9) | (multipliers >= 0))


def test_it_is_solved_if_and_only_if_it_is_feasible():
    outcomes = []
    for program, gradient in map(draw, range(200)):
        rows = scipy.optimize.LinearConstraint(*program[:3])
        feasible = scipy.optimize.milp(0 * gradient, constraints=rows, bounds=(-np.inf, np.inf))
        found = solve(program, gradient)
        outcomes.append(found.solved)
        assert found.solved == feasible.success
        if found.solved:
            assert_optimal(program, gradient, found)
            assert (
                np.linalg.matrix_rank(program.rows * found.working[:, None]) == found.working.sum()
            )
    assert 40 < sum(outcomes) < 160


def test_elastic_rows_always_have_a_solution():
    for seed in range(200):
        program, gradient = draw(seed, caps=1.5)
        found = solve(program, gradient)
        assert found.solved
        assert_optimal(program, gradient, found)


def test_a_wrong_guess_changes_nothing():
    for program, gradient in map(draw, range(100)):
        if (other := solve(program, -5 * gradient)).solved:
            found = solve(program, gradient, other.multipliers)
            np.testing.assert_allclose(found.z, solve(program, gradient).z, atol=1e-9)


def test_an_equality_joins_the_working_set_though_it_holds():
    zero, rows = np.zeros(1), np.array([[1.0, 0]])
    found = solve(
        qp.QuadraticProgram(rows, zero, zero, zero, zero, zero + np.inf, rows, zero), np.eye(2)[1]
    )
    assert found.working.all()
    assert found.z.tolist() == [0, -1]
