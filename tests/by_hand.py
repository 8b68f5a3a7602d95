"""States of the methods, made from numbers written by hand. Use the fixture `in_numpy`."""

import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._jax import arrays
from optax_expgd._linearization import triangle
from optax_expgd._numerics.blocks import Precision
from optax_expgd._optimizers.expbfgs import rule
from optax_expgd._optimizers.expbfgs.descent import Trial

EPS = float(np.finfo(float).eps)
LINE = np.array([[1.0, 1, 1, 1], [-3, -1, 1, 3]])  # The columns of a Jacobian, in rows.
NOISE = np.array([1.0, -1, -1, 1]) / 10  # Orthogonal to both.

_linear_model = jax.jit(arrays.using(jnp)(triangle.of), static_argnums=3)


def vector(values):
    return np.array(values, float, ndmin=1)


def model_of(columns=LINE, residuals=NOISE, x=None):
    """The linear model of a fit whose variables all started at 1."""
    stack, ones = np.vstack([columns, residuals]).astype(float), np.ones(len(columns))
    model = _linear_model(stack, ones if x is None else vector(x), ones, EPS)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[()], model)


def run_at(x=1.0, value=1.0, grad=-1.0, **fields):
    """The descent and the verification of `expbfgs`, with the identity for the inverse Hessian."""
    (d, check, _), grad = rule.first_run((vector(x),), 10), vector(grad)
    known = {"value": value, "radius": 1.0, "boost": 1.0, "decrease": 1.0, "informed": True}
    known |= {"descending": True, "grad_norm": np.linalg.norm(grad)} | fields
    d = d._replace(**{name: np.array(entry)[()] for name, entry in known.items()})
    d = d._replace(grad=(grad,), scale=(np.ones_like(grad),))
    return d, check._replace(had_effect=(np.ones_like(grad, bool),))


def trial_at(x, value, grad):
    grad, precision = vector(grad), Precision(EPS, EPS, EPS)
    return Trial((vector(x),), np.float64(value), (grad,), np.linalg.norm(grad), precision)
