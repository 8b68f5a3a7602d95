"""Measures the curvature of a model: Newton's step, and which directions are really curved.

A Jacobian's is measured by orthogonalizing its columns. A Hessian's counts as real if it lasts over
Newton's step, which that of a plateau, of an inflection or of mere rounding does not. The
examination draws the conclusions.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._jax import xla
from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, hessian, orthogonal, trees
from optax_expgd._numerics.blocks import Blocks, each, every
from optax_expgd._solver.solution import linear_model
from optax_expgd._solver.solution.linear_model import Memory
from optax_expgd._solver.solution.quadratic_model import Model

_SOFT = 30  # A curvature below this many roundings of the diagonal may be nothing else.
_STEADY = 0.25  # Over a Newton step, a curvature that is real changes by less than this...
_SOFT_STEADY = 0.02  # ...and a soft one by less than this.
_MATRIX = 500  # A derivative forms the Hessian for up to this many variables.


def square(vectors: jax.Array) -> jax.Array:
    return xp.sum(vectors**2, -1)


class GaussNewton(NamedTuple):
    """What the Jacobian of a linear model says, in balanced variables."""

    step: jax.Array
    decrement: jax.Array  # The fall of the sum of squares that the step promises.
    plain_decrement: jax.Array  # The same by the Jacobian alone.
    columns: orthogonal.Solution
    root: jax.Array  # Its Gram matrix is the inverse of JᵀJ, for the variables that are determined.
    spread: jax.Array  # The errors for a noise of 1.
    null: jax.Array  # The columns that are made of others.
    undetermined: jax.Array  # The variables that have a share in such a direction.


def by_columns(
    model: linear_model.Model, memory: Memory, counted: jax.Array, free: jax.Array, eps: float
) -> GaussNewton:
    """The errors come from the `counted` columns alone, and the step from all that is known."""
    resolution = linear_model.resolution(eps)
    secant_rows, residual_curvature = (
        memory.secant_rows,
        xp.where(free, model.residual_curvature(memory.squared), 0),
    )
    columns = orthogonal.solve(
        model.system(secant_rows[:, :0], counted), 0 * residual_curvature, resolution
    )
    differs = xp.any(secant_rows != 0) | xp.any((residual_curvature != 0) | (free != counted))

    def with_memory() -> jax.Array:
        step = orthogonal.solve(
            model.system(secant_rows, free), residual_curvature, resolution
        ).step
        return xp.where(differs, step, columns.step)

    step = xla.if_any_lane(differs, with_memory, columns.step)
    weights = xp.where(columns.dependent, 0, blocks.rsqrt(square(columns.images[:-1])))
    root, null = (columns.directions * weights[:, None]).T, columns.dependent & counted
    spread = xp.sqrt(square(root))
    shares = columns.directions / xp.sqrt(square(columns.directions))[:, None]
    leak = xp.minimum(4 * resolution * spread, 0.01)  # The share that rounding gives.
    undetermined = xp.any(null[:, None] & (xp.abs(shares) > leak[None]), 0)
    plain_decrement, decrement = (
        -blocks.times(model.image(s), model.rows[-1]) for s in (columns.step, step)
    )
    return GaussNewton(step, decrement, plain_decrement, columns, root, spread, null, undetermined)


class Newton(NamedTuple):
    """What the Hessian of a quadratic model says, in its own variables."""

    step: Blocks  # With the size of each curvature, whatever its sign.
    unit: Blocks  # The change of each variable that is 1 when balanced; 0 if it has no curvature.
    drift: Blocks  # The part of the step along which the curvature does not last.
    saddle: jax.Array
    regular: jax.Array  # Whether every direction is known to have positive curvature.
    singular: jax.Array  # Whether one is known to have none, to within rounding.
    indefinite: Any = False  # Whether a search from a random vector has met negative curvature.
    axes: Any = None
    resolved: Any = None  # For each of the axes, whether its curvature is real.
    followed: Any = None  # And the curvature that the step has taken for it.
    hidden: Any = None  # The most that a ridge may hide of the gain, over the gain that is seen.

    def matrices(self, eps: float) -> tuple[Any, Any, Any]:
        """A root of the inverse, the inverse that the step used, and the undetermined variables."""
        if (axes := self.axes) is None:
            return None, None, None
        shares = xp.where((axes.unit > 0)[None], axes.directions / axes.unit[None], 0).T
        roots = xp.where(self.resolved, blocks.rsqrt(axes.curvatures), 0)
        leaked = square(xp.where(self.resolved[None], 0, shares))
        return (
            shares * roots[None],
            blocks.gram(shares * blocks.rsqrt(self.followed)[None]),
            (axes.unit == 0) | (leaked > eps ** (2 / 3)),
        )


def by_axes(model: Model, negligible: Any) -> Newton:
    few, least = blocks.real_size(model.x) <= blocks.FLAT, _SOFT * model.resolution
    floor = model.resolution**1.5 if few else least
    axes = (hessian.conjugate if few else hessian.diagonalize)(model.product, model.grad, floor)
    (grad,), directions, sizes = model.grad, axes.directions, xp.abs(axes.curvatures)
    slopes, soft = blocks.times(directions, xp.where(axes.unit > 0, grad, 0)), sizes <= least
    # Noise over noise would make a long step, so a soft direction must have something to gain.
    rounding = blocks.total(xp.square, model.rounding((axes.unit,)))
    gains = xp.square(slopes * blocks.rsqrt(xp.maximum(sizes, floor)))
    followed = xp.where(~soft | (gains > negligible + 4 * rounding), xp.maximum(sizes, floor), 1)
    lengths = -slopes / followed
    step = blocks.times(lengths, directions)

    # One product after the step shows every curvature there.
    roots = xp.where(sizes > floor, blocks.rsqrt(sizes), 0)
    weights = blocks.uneven((roots,))[0]
    (image,), same = model.beyond((step,), (blocks.times(weights * roots, directions),))
    change = roots * blocks.times(directions, image) / weights - xp.sign(axes.curvatures)
    resolved = (sizes > floor) & (xp.abs(change) <= xp.where(soft, _SOFT_STEADY, _STEADY))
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
    unit = hessian.equilibrate(model.product, model.grad, count := 12)
    ridge, most = max(model.eps**0.5, _SOFT * model.resolution), jnp.maximum(most, count)
    product = _equilibrated(model, unit, ridge)

    # The gradient may have no part in a direction without curvature. A random vector has.
    noise = each(lambda u, r: jnp.where(u > 0, r, 0), unit, blocks.noise(unit, count + 1))
    tol, limit = 0.1 / blocks.real_size(unit) ** 0.5, jnp.maximum(most // 4, count)
    softest = hessian.curvature_along_solution(product, noise, tol, limit) - ridge
    # This makes the second solution wait for the first, whose memory it can then use.
    right = each(lambda u, g: -(u + 0 * (softest > 0).astype(u.dtype)) * g, unit, model.grad)
    step = hessian.conjugate_gradients(product, right, 1e-3, most)
    saddle = ~every(jnp.isfinite, step)
    # What is made of `unit` from here on would otherwise be held in memory through that loop.
    unit = each(lambda u: u + 0 * saddle.astype(u.dtype), unit)
    right = each(lambda u, g: -u * g, unit, model.grad)
    step = each(jnp.multiply, unit, trees.where(saddle, right, step))
    v = each(jnp.multiply, unit, blocks.noise(unit, 0))
    image, (later, _) = model.product(v), model.beyond(step, v)

    def drift(s: jax.Array, r: jax.Array, u: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
        # Conjugate gradients overlook a variable whose share of the gradient is tiny.
        steady = jnp.abs(z - y) <= _STEADY * jnp.abs(y)
        return jnp.where(steady, 0, jnp.maximum(jnp.abs(s), jnp.abs(u * r)))

    curved = ~every(lambda u: u == 0, unit)
    shape = saddle, saddle & False, softest <= _SOFT * model.resolution, curved & jnp.isnan(softest)
    hidden = jnp.where(softest < ridge, ridge / softest, 0)
    return Newton(step, unit, each(drift, step, right, unit, image, later), *shape, hidden=hidden)


def solve(model: Model, right: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The Hessian's inverse times `right`, as far as that exists; and whether it is regular."""
    (size,) = model.size
    right = jnp.where(model.active[0], right / size, right * size)
    if len(right) <= _MATRIX:
        newton = by_axes(model, jnp.inf)
        directions, curvatures, _ = newton.axes
        real = newton.resolved | (jnp.abs(curvatures) > _SOFT * model.resolution)
        lengths = jnp.where(real, blocks.times(directions, right) / curvatures, 0)
        return size * blocks.times(lengths, directions), newton.regular

    (unit,) = hessian.equilibrate(model.product, model.grad, 30)
    product = _equilibrated(model, (unit,), 0)

    def attempt(right: jax.Array) -> tuple[jax.Array, jax.Array]:
        most = min(10 * len(right), 50_000)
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
    regular &= solved & same & jnp.all(unit > 0) & (jnp.abs(there - here) <= _STEADY * here)
    return size * unit * change, regular
