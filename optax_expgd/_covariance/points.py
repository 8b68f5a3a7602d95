"""How many points a fit has, and so how many degrees of freedom.

A method counts the residuals that are not 0 or depend on a variable. Only those inform its steps.
Any other may be masked, or may be a true point, which `_inputs/missing.py` tells at the end.
"""

import jax
import jax.numpy as jnp

from optax_expgd._covariance.inverse import Estimate
from optax_expgd._inputs import cache, missing, residuals
from optax_expgd._jax import mesh, xla
from optax_expgd._jax.arrays import xp
from optax_expgd._loop.forms import Form
from optax_expgd._loop.problem import Function, Problem
from optax_expgd._numerics.blocks import Blocks, each
from optax_expgd._numerics.box import Box
from optax_expgd._verification import perturbation
from optax_expgd._verification.thresholds import ROUNDING_MARGIN


def _present(function: Function, x: Blocks, box: Box | None, robust: bool) -> jax.Array:
    """Counts a few roundings beside `x`, since a penalty may be exactly 0 at the solution."""
    eps = function.precision.coarse
    lengths = each(lambda a: ROUNDING_MARGIN * eps * jnp.where(a == 0, eps, jnp.abs(a)), x)
    x = each(jnp.subtract, x, perturbation.directed(perturbation.uneven(lengths), x, box))
    point = function.layout.unpack(x if box is None else box.clip(x))
    return missing.count_present(function.objective, point, robust)


def count(form: Form, problem: Problem, x: Blocks, robust: bool) -> jax.Array:
    """The residuals that are not masked."""
    present = form.bind(cache.partial(_present, robust=robust), problem.function)
    return form.get(present(x, problem.box))


def recounted(form: Form, problem: Problem, x: Blocks, old: Estimate, robust: bool) -> Estimate:
    """With all true points, and with the noise that is estimated from those."""
    counted = mesh.like(old.points, x)
    doubtful = (counted > 0) & (counted < residuals.count(problem.objective))
    present = xla.if_any_lane(doubtful, lambda: count(form, problem, x, robust), counted)
    new = old._replace(points=xp.where(doubtful, xp.maximum(counted, present), counted))
    if robust:  # The sandwich estimates no noise.
        return new
    before, after = (xp.maximum(e.degrees_of_freedom, 1).astype(x[0].dtype) for e in (old, new))
    factor = xp.where(problem.absolute_sigma, 1, xp.sqrt(before / after))
    return new._replace(inverse=old.inverse._replace(unit=factor * old.inverse.unit))


def missing_among(problem: Problem, points: jax.Array) -> jax.Array:
    """A run that could not begin has counted nothing."""
    return xp.where(points > 0, residuals.count(problem.objective) - points, 0)
