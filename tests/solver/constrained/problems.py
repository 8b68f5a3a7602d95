"""Problems with known answers. Their numbers are arguments, so that tests share their programs."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from optax_expgd import least_squares, minimize

SLOPE = np.array([3.0, 4.0])


def on_circle(start=(1.0, 0.5), slope=SLOPE, lower=1.0, upper=1.0, unit=1.0, **options):
    """With limits of r² and |slope| = s, the least value is -r·s, at -r·slope/s."""
    unit = jnp.asarray(unit)
    circle = NonlinearConstraint(lambda x: unit * (x @ x), lower * unit, upper * unit)
    args = (jnp.asarray(slope, float),)
    return minimize(lambda x, a: a @ x, jnp.asarray(start), args, constraints=circle, **options)


_rng = np.random.default_rng(0)
SPECTRA = _rng.uniform(size=(30, 3))
MIXTURE = SPECTRA @ [0.2, 0.3, 0.5] + 0.01 * _rng.normal(size=30)
WHOLE = LinearConstraint(np.ones(3), 1, 1)


def unmix(y=MIXTURE, constraints=WHOLE, start=(1.0, 1.0, 1.0), **options):
    def residuals(w, spectra, y):
        return spectra @ w - y

    return least_squares(residuals, list(start), (SPECTRA, y), constraints=constraints, **options)


def unmixed(y=MIXTURE):
    """The fractions, their covariance and χ², with the last one eliminated."""
    embed = np.array([[1.0, 0], [0, 1], [-1, -1]])
    design = SPECTRA @ embed
    first, (squares,), *_ = np.linalg.lstsq(design, y - SPECTRA[:, 2])
    covariance = squares / (len(y) - 2) * embed @ np.linalg.inv(design.T @ design) @ embed.T
    return embed @ first + [0, 0, 1], covariance, squares


def tied(solver, fun, start, args=(), **options):
    """Solves by SQP what needs no constraint: one ties a further variable to the last."""
    same = LinearConstraint(np.r_[np.zeros(len(start) - 1), 1, -1], 0, 0)
    start = np.r_[start, start[-1]].astype(float)
    return solver(lambda x, *args: fun(x[:-1], *args), start, args, constraints=same, **options)
