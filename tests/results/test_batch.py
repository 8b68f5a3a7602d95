"""The digest of a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from optax_expgd import least_squares, minimize
from tests.straight_line import COVARIANCE, T, Y, fit_line

slow = pytest.mark.slow


def summary(lanes):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *lanes).summary()


def wells(x, tilt, unit):
    return ((x / unit) ** 2 - 1) ** 2 + tilt * x / unit


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_lanes_in_different_minima(unit):
    lanes = [minimize(wells, unit * x, (0.1, unit)) for x in [1.1, 0.9, -1.1, np.inf]]
    text = summary(lanes)
    assert f"The lowest value is {lanes[2].fun:.6g}, in lane 2." in text
    assert "different minima: 1 of 3 in that one." in text
    assert "Every success ended in that minimum" in summary(lanes[:2])


def test_lanes_at_points_that_are_as_low():
    text = summary([minimize(wells, x, (0.0, 1.0)) for x in [1.1, 0.9, -1.1, -0.9]])
    assert "2 of 4 in that one, and 2 at other points that are as low" in text


def test_fits_in_different_minima():
    def residuals(x):
        return jnp.array([x**2 - 1, 0.1 * (x - 1), 0.3])

    assert "different minima: 3 of 6" in summary(
        [least_squares(residuals, x) for x in [-9.0, -3.0, -1.1, 1.1, 3.0, 9.0]]
    )


@pytest.mark.parametrize("points", [4, 21])  # Samples of four points repeat.
def test_lanes_with_data_of_their_own_are_not_said_to_be_in_different_minima(points):
    def squares(mean, y):
        return jnp.sum((y - mean) ** 2)

    samples = np.random.default_rng(0).integers(points, size=(40, points))
    fits = [least_squares(jnp.subtract, 0.0, (Y[sample],)) for sample in samples]
    for lanes in fits, [minimize(squares, 0.0, (Y[sample],)) for sample in samples]:
        assert "The lowest" in (text := summary(lanes))
        assert "minim" not in text


@pytest.mark.parametrize("centre", [[0, 0], [3, 0], [0.1, 30]])
def test_exact_fits_are_one_minimum(centre, rtol):
    def residuals(x, centre):
        return jnp.array([1, 3, 2]) * jnp.sinh(jnp.append(x - centre, x[0] - centre[0]))

    centre = np.array(centre, float)
    starts = centre + np.random.default_rng(0).normal(size=(6, 2))
    fits = [least_squares(residuals, x, (centre,)) for x in starts]
    runs = [minimize(lambda x, c: jnp.sum(residuals(x, c) ** 2), x, (centre,)) for x in starts]
    assert "Every success ended in that minimum" in summary(fits)
    assert "Every success ended in that minimum" in summary(runs)


@slow
def test_the_summary_of_a_batch():
    ys = Y + np.r_[np.linspace(0, 100, 101), np.nan][:, None] * T
    fits = jax.vmap(lambda y: fit_line(y=y))(ys)
    text = fits.summary()
    assert "102 fits: 101 CONVERGED, 1 NONFINITE." in text
    assert "minim" not in text
    assert text.splitlines()[-1].split()[:4] == ["slope", "52", "18", "86"]
    assert float(text.split()[-1]) == pytest.approx(COVARIANCE[0, 0] ** 0.5, 0.05)
    grid = jax.tree.map(lambda leaf: leaf.reshape(2, 51, *leaf.shape[1:]), fits).summary()
    lane = int(np.nanargmin(fits.cost))
    assert grid == text.replace(f"in lane {lane}.", f"in lane {list(divmod(lane, 51))}.") != text
    assert "No lane" in jax.tree.map(lambda leaf: leaf[-1:], fits).summary()
