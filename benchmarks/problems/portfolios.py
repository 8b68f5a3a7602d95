"""Portfolios with the greatest return for a cap on risk, without short sales."""

import numpy as np

ASSETS = 20
_rng = np.random.default_rng(0)
_factors = 0.1 * _rng.normal(size=(ASSETS, 3))
COVARIANCE = _factors @ _factors.T + np.diag(_rng.uniform(0.1, 0.3, ASSETS) ** 2)
RETURNS = _rng.uniform(0.02, 0.15, ASSETS)
START = np.full(ASSETS, 1 / ASSETS)


def caps(count: int) -> np.ndarray:
    """Of the standard deviation. Each can be met, and each binds."""
    return np.linspace(0.07, 0.2, count)
