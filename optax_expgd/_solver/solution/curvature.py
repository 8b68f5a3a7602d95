"""Measures the curvature of a function: Newton's step, and which directions are really curved.

A curvature counts as *resolved* if it is the same after Newton's step. That of a plateau, of an
inflection or of mere rounding is not. `examine_function.py` draws the conclusions.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, hessian, trees
from optax_expgd._numerics.blocks import Blocks, each, every
from optax_expgd._solver.solution.quadratic_model import Model
from optax_expgd._verification.thresholds import ROUNDING_MARGIN, SOFT, STEADY

_SOFT_STEADY = 0.02  # What stands in for `STEADY` if the curvature is soft.
_MATRIX = 500  # A derivative forms the Hessian for up to this many variables.
_EQUILIBRATION = 12  # The products that an examination spends on finding the diagonal...
_THOROUGH_EQUILIBRATION = 30  # ...and that a derivative does.
_STEP_RESIDUAL = 1e-3  # The relative residual to which conjugate gradients solve for the step.
# For a random right-hand side the residual is this share of a typical entry, so that the solution
# must have met every direction. That search gets a quarter of the products.
_SEARCH_RESIDUAL, _SEARCH_SHARE = 0.1, 4
_PRODUCTS_A_VARIABLE, _MOST_PRODUCTS = 10, 50_000  # The limits for the solve of a derivative.


class Newton(NamedTuple):
    """What the Hessian of a quadratic model says, in its own variables."""

    step: Blocks  # With the size of each curvature, whatever its sign.
    unit: Blocks  # The change of each variable that is 1 when equilibrated; 0 with no curvature.
    drift: Blocks  # The part of the step along which the curvature does not last.
    saddle: jax.Array
    regular: jax.Array  # Whether every direction is known to have positive curvature.
    singular: jax.Array  # Whether one is known to have none, to within rounding.
    indefinite: Any = False  # Whether a search from a random vector has met negative curvature.
    axes: Any = None
    resolved: Any = None  # For each of the axes, whether its curvature is resolved.
    followed: Any = None  # And the curvature that the step has taken for it.
    hidden: Any = None  # The most that a ridge may hide of the gain, over the gain that is seen.

    def matrices(self, eps: float) -> tuple[Any, Any, Any]:
        """A root of the inverse, the inverse that the step used, and the undetermined variables."""
        if (axes := self.axes) is None:
            return None, None, None
        shares = xp.where((axes.unit > 0)[None], axes.directions / axes.unit[None], 0).T
        roots = xp.where(self.resolved, blocks.rsqrt(axes.curvatures), 0)
        leaked = xp.sum(xp.where(self.resolved[None], 0, shares) ** 2, 1)
        return (
            shares * roots[None],
            blocks.gram(shares * blocks.rsqrt(self.followed)[None]),
            (axes.unit == 0) | (leaked > eps ** (2 / 3)),
        )


def by_axes(model: Model, negligible: Any) -> Newton:
    few, least = blocks.real_size(model.x) <= blocks.FLAT, SOFT * model.resolution
    floor = model.resolution**1.5 if few else least
    axes = (hessian.conjugate if few else hessian.diagonalize)(model.product, model.grad, floor)
    (grad,), directions, sizes = model.grad, axes.directions, xp.abs(axes.curvatures)
    slopes, soft = blocks.times(directions, xp.where(axes.unit > 0, grad, 0)), sizes <= least
    # Noise over noise would make a long step, so a soft direction must have something to gain.
    rounding = blocks.total(xp.square, model.rounding((axes.unit,)))
    gains = xp.square(slopes * blocks.rsqrt(xp.maximum(sizes, floor)))
    followed = xp.where(
        ~soft | (gains > negligible + ROUNDING_MARGIN * rounding), xp.maximum(sizes, floor), 1
    )
    lengths = -slopes / followed
    step = blocks.times(lengths, directions)

    # One product after the step shows every curvature there.
    roots = xp.where(sizes > floor, blocks.rsqrt(sizes), 0)
    weights = blocks.uneven((roots,))[0]
    (image,), same = model.beyond((step,), (blocks.times(weights * roots, directions),))
    change = roots * blocks.times(directions, image) / weights - xp.sign(axes.curvatures)
    resolved = (sizes > floor) & (xp.abs(change) <= xp.where(soft, _SOFT_STEADY, STEADY))
    drift = blocks.times(xp.where(resolved, 0, lengths), directions)
    saddle = xp.any(resolved & (axes.curvatures < 0))
    saddle |= xp.any((axes.unit == 0) & few & (axes.curvatures < 0))
    regular = xp.all(resolved) & ~saddle & same
    shape = saddle, regular, ~xp.all(resolved), False
    return Newton((step,), (axes.unit,), (drift,), *shape, axes, resolved, followed)


def _equilibrated(model: Model, unit: Blocks, ridge: float) -> hessian.Product:
    def product(v: Blocks) -> Blocks:
        image = model.product(each(jnp.multiply, unit, v))
        return each(lambda u, y, v: u * y + ridge * v, unit, image, v)

    return product


def by_products(model: Model, most: Any) -> Newton:
    """With no matrix. A ridge hides the directions whose curvature has under half the digits."""
    unit = hessian.equilibrate(model.product, model.grad, count := _EQUILIBRATION)
    ridge, most = max(model.eps**0.5, SOFT * model.resolution), jnp.maximum(most, count)
    product = _equilibrated(model, unit, ridge)

    # The gradient may have no part in a direction without curvature. A random vector has.
    noise = each(lambda u, r: jnp.where(u > 0, r, 0), unit, blocks.noise(unit, count + 1))
    tol = _SEARCH_RESIDUAL / blocks.real_size(unit) ** 0.5
    limit = jnp.maximum(most // _SEARCH_SHARE, count)
    softest = hessian.curvature_along_solution(product, noise, tol, limit) - ridge
    # This makes the second solution wait for the first, whose memory it can then use.
    right = each(lambda u, g: -(u + 0 * (softest > 0).astype(u.dtype)) * g, unit, model.grad)
    step = hessian.conjugate_gradients(product, right, _STEP_RESIDUAL, most)
    saddle = ~every(jnp.isfinite, step)
    # What is made of `unit` from here on would otherwise be held in memory through that loop.
    unit = each(lambda u: u + 0 * saddle.astype(u.dtype), unit)
    right = each(lambda u, g: -u * g, unit, model.grad)
    step = each(jnp.multiply, unit, trees.where(saddle, right, step))
    v = each(jnp.multiply, unit, blocks.noise(unit, 0))
    image, (later, _) = model.product(v), model.beyond(step, v)

    def drift(s: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
        return jnp.where(jnp.abs(z - y) <= STEADY * jnp.abs(y), 0, s)

    curved = ~every(lambda u: u == 0, unit)
    shape = saddle, saddle & False, softest <= SOFT * model.resolution, curved & jnp.isnan(softest)
    hidden = jnp.where(softest < ridge, ridge / softest, 0)
    return Newton(step, unit, each(drift, step, image, later), *shape, hidden=hidden)


def solve(model: Model, right: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The Hessian's inverse times `right`, as far as that exists; and whether it is regular."""
    (size,) = model.size
    right = jnp.where(model.active[0], right / size, right * size)
    if len(right) <= _MATRIX:
        newton = by_axes(model, jnp.inf)
        directions, curvatures, _ = newton.axes
        real = newton.resolved | (jnp.abs(curvatures) > SOFT * model.resolution)
        lengths = jnp.where(real, blocks.times(directions, right) / curvatures, 0)
        return size * blocks.times(lengths, directions), newton.regular

    (unit,) = hessian.equilibrate(model.product, model.grad, _THOROUGH_EQUILIBRATION)
    product = _equilibrated(model, (unit,), 0)

    def attempt(right: jax.Array) -> tuple[jax.Array, jax.Array]:
        most = min(_PRODUCTS_A_VARIABLE * len(right), _MOST_PRODUCTS)
        (solution,) = hessian.conjugate_gradients(product, (right,), model.eps**0.8, most)
        # The residual that conjugate gradients keeps can drift far from the true one.
        miss = blocks.length((product((solution,))[0] - right,))
        solved = miss <= 10 * model.eps**0.5 * blocks.length((right,))
        return jnp.where(solved, solution, 0), solved

    def iterate(k: jax.Array, carry: Any) -> Any:
        softest, solved = attempt(carry[0])
        return softest / blocks.length((softest,)), jnp.where(k == 0, solved, carry[1])

    # A singular system can be consistent, but not for a random right-hand side. Two inverse
    # iterations from that give the softest direction.
    first = blocks.noise((unit,), 0)[0], jnp.zeros((), bool)
    softest, regular = blocks.repeat(2, iterate, first, model.grad)
    (step, _), (change, solved) = attempt(-unit * model.grad[0]), attempt(unit * right)
    later, same = model.beyond((unit * step,), (unit * softest,))
    here, there = blocks.dot((softest,), product((softest,))), blocks.dot((unit * softest,), later)
    regular &= solved & same & jnp.all(unit > 0) & (jnp.abs(there - here) <= STEADY * here)
    return size * unit * change, regular
