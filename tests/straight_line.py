"""A fit of a straight line, and NumPy's answer to it."""

import numpy as np

from optax_expgd import least_squares

T = np.linspace(0, 4, 21)
Y = 1 + 2 * T + 0.3 * np.random.default_rng(0).normal(size=21)
BEST, COVARIANCE = np.polyfit(T, Y, 1, cov=True)


def line(p, t, y, known):
    return known * (p["slope"] * t + p["offset"] - y)


def fit_line(t=T, y=Y, known=T**0, **options):
    return least_squares(line, {"slope": 1, "offset": 1}, (t, y, 1.0 * known), **options)
