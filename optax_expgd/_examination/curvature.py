"""Measures the curvature of a function: Newton's step, and which directions are really curved.

A curvature counts as *resolved* if it is the same after Newton's step. That of a plateau, of an
inflection or of mere rounding is not. `of_function.py` draws the conclusions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._examination.quadratic import Quadratic
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Count, Flag, Number
from optax_expgd._numerics import blocks, hessian, trees
from optax_expgd._numerics.blocks import Blocks, each, every
from optax_expgd._verification.thresholds import (
    ROUNDING_MARGIN,
    SOFT,
    STEADY,
    digits,
    half_digits,
    third_of_digits,
)

_SOFT_STEADY = 0.02  # What stands in for `STEADY` if the curvature is soft.
_MEASURABLE = 1.5  # Conjugate axes measure a curvature down to this many times the digits.
_MATRIX = 500  # A derivative forms the Hessian for up to this many variables.
_EQUILIBRATION = 12  # The products that an examination spends on finding the diagonal...
_THOROUGH_EQUILIBRATION = 30  # ...and that a derivative does.
_STEP_RESIDUAL = 1e-3  # The relative residual to which conjugate gradients solve for the step.
# For a random right-hand side the residual is this share of a typical entry, so that the solution
# must have met every direction. That search gets a quarter of the products.
_SEARCH_RESIDUAL, _SEARCH_SHARE = 0.1, 4
_PRODUCTS_A_VARIABLE, _MOST_PRODUCTS = 10, 50_000  # The limits for the solve of a derivative.
_SOLVE_DIGITS = 0.8  # The share of the digits that its residual aims at.
_MISS = 10  # It has failed if the true residual is this many times above half the digits.


class Spectrum(NamedTuple):
    """The curvature along each of a full set of axes."""

    axes: hessian.Axes
    resolved: jax.Array
    followed: jax.Array  # The curvature that Newton's step has taken for each.

    @property
    def shares(self) -> jax.Array:
        """The axes in columns, equilibrated."""
        unit = self.axes.unit[None]
        return xp.where(unit > 0, self.axes.directions / unit, 0).T

    @property
    def root(self) -> jax.Array:
        """Its Gram matrix is the inverse of the equilibrated Hessian, along the resolved axes."""
        return self.shares * xp.where(self.resolved, blocks.rsqrt(self.axes.curvatures), 0)[None]

    @property
    def metric(self) -> jax.Array:
        """The equilibrated inverse that Newton's step has used."""
        return blocks.gram(self.shares * blocks.rsqrt(self.followed)[None])

    def undetermined(self, eps: float) -> jax.Array:
        """Marks the variables that have a share in an axis that is not resolved."""
        leaked = xp.sum(xp.where(self.resolved[None], 0, self.shares) ** 2, 1)
        return (self.axes.unit == 0) | (leaked > third_of_digits(eps) ** 2)


class Newton(NamedTuple):
    """What the Hessian of a quadratic model says, in its own variables."""

    step: Blocks  # With the size of each curvature, whatever its sign.
    unit: Blocks  # The change of each variable that is 1 when equilibrated; 0 with no curvature.
    drift: Blocks  # The part of the step along which the curvature does not last.
    saddle: jax.Array
    regular: jax.Array  # Whether every direction is known to have positive curvature.
    singular: jax.Array  # Whether one is known to have none, to within rounding.
    indefinite: Flag  # Whether a search from a random vector has met negative curvature.
    hidden: Number  # The most that a ridge may hide of the gain, over the gain that is seen.
    spectrum: Spectrum | None  # None if only products were taken.


def by_axes(model: Quadratic, negligible: Number, value: Number = 0.0) -> Newton:
    few, least = blocks.real_size(model.x) <= blocks.FLAT, SOFT * model.resolution
    floor = digits(model.resolution, _MEASURABLE) if few else least
    axes = (hessian.conjugate if few else hessian.diagonalize)(model.product, model.grad, floor)
    (grad,), directions, sizes = model.grad, axes.directions, xp.abs(axes.curvatures)
    slopes, soft = blocks.times(directions, xp.where(axes.unit > 0, grad, 0)), sizes <= least
    # Noise over noise would make a long step, so a soft direction must have something to gain.
    rounding = blocks.total(xp.square, model.rounding((axes.unit,)))
    # The terms of a gradient cancel at a minimum. Equilibrated, their norm is about √(2·value).
    noise = ROUNDING_MARGIN * model.eps * xp.sqrt(2 * xp.abs(xp.asarray(value, slopes.dtype)))
    real = xp.maximum(abs(slopes) - noise, 0)
    gains = xp.square(real * blocks.rsqrt(xp.maximum(sizes, floor)))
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
    # Only the long probe can tell whether so slight a negative curvature is real.
    resolved &= ~soft | (axes.curvatures > 0)
    drift = blocks.times(xp.where(resolved, 0, lengths), directions)
    saddle = xp.any(resolved & (axes.curvatures < 0))
    saddle |= xp.any((axes.unit == 0) & few & (axes.curvatures < 0))
    regular = xp.all(resolved) & ~saddle & same
    shape = saddle, regular, ~xp.all(resolved), False, 0.0
    return Newton((step,), (axes.unit,), (drift,), *shape, Spectrum(axes, resolved, followed))


def _equilibrated(model: Quadratic, unit: Blocks, ridge: float) -> hessian.Product:
    def product(v: Blocks) -> Blocks:
        image = model.product(each(jnp.multiply, unit, v))
        return each(lambda u, y, v: u * y + ridge * v, unit, image, v)

    return product


def by_products(model: Quadratic, most: Count) -> Newton:
    """With no matrix. A ridge hides the directions whose curvature has under half the digits."""
    unit = hessian.equilibrate(model.product, model.grad, count := _EQUILIBRATION)
    ridge, most = max(half_digits(model.eps), SOFT * model.resolution), jnp.maximum(most, count)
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
    return Newton(step, unit, each(drift, step, image, later), *shape, hidden, None)


def solve(model: Quadratic, right: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The Hessian's inverse times `right`, as far as that exists; and whether it is regular."""
    (size,) = model.size
    right = jnp.where(model.active[0], right / size, right * size)
    if len(right) <= _MATRIX:
        newton = by_axes(model, jnp.inf)
        assert newton.spectrum is not None
        (directions, curvatures, _), resolved, _ = newton.spectrum
        real = resolved | (jnp.abs(curvatures) > SOFT * model.resolution)
        lengths = jnp.where(real, blocks.times(directions, right) / curvatures, 0)
        return size * blocks.times(lengths, directions), newton.regular

    (unit,) = hessian.equilibrate(model.product, model.grad, _THOROUGH_EQUILIBRATION)
    product = _equilibrated(model, (unit,), 0)

    def attempt(right: jax.Array) -> tuple[jax.Array, jax.Array]:
        most = min(_PRODUCTS_A_VARIABLE * len(right), _MOST_PRODUCTS)
        (solution,) = hessian.conjugate_gradients(
            product, (right,), digits(model.eps, _SOLVE_DIGITS), most
        )
        # The residual that conjugate gradients keeps can drift far from the true one.
        miss = blocks.length((product((solution,))[0] - right,))
        solved = miss <= _MISS * half_digits(model.eps) * blocks.length((right,))
        return jnp.where(solved, solution, 0), solved

    def iterate(k: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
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
