"""Measures a point of a valley, and finds the step to its floor.

Some variables are *held*, and say how far along the valley the point is. The others follow by
Newton's method, along any active constraints. Vectors here are for the variables x/size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._examination import directions, products
from optax_expgd._examination.products import Hessians, Weights
from optax_expgd._inputs import checkify
from optax_expgd._jax import mesh, xla
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Count, Flag
from optax_expgd._linearization import triangle
from optax_expgd._linearization.triangle import Triangle
from optax_expgd._loop.problem import Function
from optax_expgd._numerics import blocks, hessian, jacobian, orthogonal
from optax_expgd._numerics.blocks import Blocks, each, inner, times
from optax_expgd._numerics.box import Box
from optax_expgd._verification.thresholds import (
    FAINT_EFFECT,
    ROUNDING_MARGIN,
    SOFT,
    flat_rise,
    flat_rise_of_fit,
    half_digits,
    rank_tolerance,
)

_EQUILIBRATION = 12  # Products with the Hessian, as in an examination.
_SAMPLES, _NOISE_MARGIN = 8, 10  # Noise is at most this many times the range of so many values.
_CHEAP = 1e-2  # The root of the curvature that stands in for none, over that of the greatest.
_RESIDUAL = 1e-3  # The relative residual to which conjugate gradients solve.


class Constrained(NamedTuple):
    limits: Box
    active: jax.Array
    targets: jax.Array  # The limit that each active constraint is on.
    multipliers: jax.Array

    @classmethod
    def of(
        cls, limits: Box, multipliers: jax.Array, strong: jax.Array, at_upper: jax.Array
    ) -> "Constrained":
        """The marks may go on with those of the bounds."""
        active, count = strong[: len(multipliers)], len(multipliers)
        targets = xp.where(at_upper[:count], limits.upper, limits.lower)
        return cls(limits, active, targets, xp.where(active, multipliers, 0))


class Terrain(NamedTuple):
    """What the probe is given."""

    x: Blocks
    start: Blocks
    decrease: jax.Array  # Of the value, since the start.
    noise: jax.Array  # Of the value, if the run has seen more than its rounding.
    products: Count  # The most that it may take with a Hessian that is not formed.
    box: Box | None
    constraints: Constrained | None

    @property
    def on_bound(self) -> Blocks:
        return each(lambda a: a < a, self.x) if self.box is None else self.box.on(self.x)

    def clip(self, x: Blocks) -> Blocks:
        return x if self.box is None else self.box.clip(x)

    @property
    def size(self) -> Blocks:
        """The magnitude of each variable. For one that is 0, its start or 1 stands in."""
        return each(lambda a, b: xp.where(a != 0, abs(a), abs(b) + (b == 0)), self.x, self.start)


class Site(NamedTuple):
    """A point, by what its Lagrangian would be on the floor."""

    unit: jax.Array  # The value is in units of its square.
    value: jax.Array
    rounding: jax.Array  # Of the value.
    grad: Blocks
    step: Blocks  # To the floor.
    gain: jax.Array  # The reduction that is predicted for that step.
    on_limits: jax.Array  # Whether the active constraints hold.
    inside: jax.Array  # Whether the others do.


class Flats(NamedTuple):
    """The flat directions at the candidate."""

    part: Callable[[Blocks], Blocks]  # That of a vector which lies in them.
    curvature: Callable[[Blocks], jax.Array]  # What is left of it, along such a part.
    most: jax.Array  # The curvature that still counts as flat.
    # Marks a variable for each direction, so that the others have none; a given one comes first.
    held: Callable[[jax.Array], jax.Array] | None
    idle: Blocks  # Marks the variables with no effect at all.


# A way to measure takes the point, the held variables, and whether this is the candidate. Only
# there are its `Flats` of use.
Measured = tuple[Site, Callable[[], Flats]]
Measure = Callable[[Blocks, Blocks, Flag], Measured]


class _Bowl(NamedTuple):
    """The curvature along a basis, for equilibrated variables."""

    root: jax.Array  # Its Gram matrix is the inverse.
    left: jax.Array  # The curvature is the product of these two, which for a fit are Jᵀ and J.
    right: jax.Array


class _Limits(NamedTuple):
    """The constraints at a point."""

    normals: jax.Array
    active: jax.Array
    gaps: jax.Array
    multipliers: jax.Array
    on_limits: jax.Array
    inside: jax.Array


def _stack(function: Function, x: jax.Array, size: jax.Array) -> jax.Array:
    """The probe goes where no run would, so the checks of `checkify` are left out."""
    objective, point = function.objective, function.layout.unpack((x,))
    return checkify.ignored(objective, lambda point: objective.linearize(point, size), point)


def _constraint_stack(function: Function, x: jax.Array, size: jax.Array) -> jax.Array:
    return _stack(function.constraints, x, size)


def _triangle(function: Function, x: jax.Array, size: jax.Array) -> Triangle:
    stack = _stack(function, x, size)
    stack = jnp.concatenate([orthogonal.finite(stack[:-1]), stack[-1:]])
    return triangle.of(stack, x, size, function.precision.coarse)


def _value_and_gradient(function: Function, x: Blocks) -> tuple[jax.Array, Blocks]:
    (value, _), grad = checkify.unchecked(function.objective, function.layout.unpack(x))
    return value.astype(function.layout.dtype), function.layout.pack(grad)


def confirmed_noise(function: Function, terrain: Terrain) -> jax.Array:
    """What a run takes for noise may be the shape of the function, met by its early steps. So that
    counts only as far as the last places of the variables also move the value.
    """
    eps, x = function.precision.coarse, terrain.x
    evaluate = products.compiled(_value_and_gradient, function, x)

    def sample(k: jax.Array, extremes: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        step = ROUNDING_MARGIN * eps * xp.asarray(k, terrain.noise.dtype)
        point = each(lambda a, uneven: a + a * step * uneven, x, blocks.uneven(x))
        value = evaluate(function.layout.round(terrain.clip(point)))[0]
        return xp.minimum(extremes[0], value), xp.maximum(extremes[1], value)

    none = xp.full_like(terrain.noise, xp.inf)
    least, most = blocks.repeat(_SAMPLES, sample, (none, -none), terrain)
    return xp.fmin(terrain.noise, _NOISE_MARGIN * (most - least))


def _rows(function: Function, terrain: Terrain) -> Callable[[jax.Array], _Limits | None]:
    if (given := terrain.constraints) is None:
        return lambda x: None
    evaluate, (size,) = products.compiled(_constraint_stack, function, terrain.x), terrain.size

    def at(x: jax.Array) -> _Limits:
        stack = evaluate(x, size)
        normals, values = orthogonal.finite(stack[:-1].T), stack[-1]
        allowed = half_digits(function.precision.coarse) * times(abs(normals), abs(x) / size)
        gaps = xp.where(given.active, values - given.targets, 0)
        inside = given.active | (abs(given.limits.clip(values) - values) <= allowed)
        holds = xp.all(abs(gaps) <= allowed), xp.all(inside)
        return _Limits(normals, given.active, gaps, given.multipliers, *holds)

    return at


def _one_for_each_direction(projector: jax.Array, main: jax.Array) -> jax.Array:
    """The pivots of a Cholesky factorization that takes the `main` one, and then the largest."""
    least = 0.5 / len(projector)

    def goes_on(carry: tuple[jax.Array, jax.Array]) -> jax.Array:
        return xp.max(jacobian.diagonal(carry[0])) > least

    def eliminate(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        matrix, pivots = carry
        sizes = jacobian.diagonal(matrix)
        k = xp.argmax(xp.where(main & (sizes > least), xp.inf, sizes))
        row = blocks.row(matrix, k)
        return matrix - xp.outer(row, row / blocks.row(row, k)), pivots | (xp.arange(len(row)) == k)

    first = projector, xp.zeros(len(projector), bool)
    return blocks.while_loop(goes_on, eliminate, first, projector, checked=True)[1]


def _with_matrix(
    site: Site,
    norms: jax.Array,
    ridges: tuple[jax.Array, jax.Array],
    bowl: Callable[[jax.Array, jax.Array], _Bowl],
    rows: _Limits | None,
    held: jax.Array,
    idle: jax.Array,
    eps: float,
) -> Measured:
    """Completes a `site` that is still off the floor.

    `norms` has the root of each curvature on the diagonal, and `ridge` that of a curvature which is
    to be added. A direction is flat if that outweighs its own.
    """
    most, ridge = ridges
    whole = xp.hypot(norms, ridge)
    if rows is not None:
        # A variable without curvature is the cheapest way back to a constraint that it enters.
        enters = xp.any(rows.active[:, None] & (rows.normals != 0), 0)
        whole = xp.where((whole == 0) & enters, _CHEAP * xp.max(whole), whole)
    unit = orthogonal.finite(1 / whole)
    held, (grad,), value = held | (unit == 0), site.grad, site.value
    basis, restoring = xp.diag((~held).astype(unit.dtype)), xp.zeros_like(unit)
    if rows is not None:
        along = directions.of(rows.normals * unit[None], rows.active, held, xp.ones_like(unit), eps)
        basis, restoring = along.basis, -times(rows.gaps, along.inverse)
        weights = rows.multipliers / site.unit / site.unit
        grad, value = grad - times(weights, rows.normals), value - inner(weights, rows.gaps)
        idle &= xp.all(~rows.active[:, None] | (rows.normals == 0), 0)
        rounding = site.rounding + eps * xp.sum(times(abs(weights), abs(rows.normals)))
        site = site._replace(rounding=rounding, on_limits=rows.on_limits, inside=rows.inside)
    root, left, right = bowl(unit, basis)
    slopes, pull = xp.where(held, 0, grad * unit), times(left, times(right, restoring))
    shares = times(slopes + pull, root)
    step = restoring - times(root, shares)
    image = times(left, times(right, step))
    gain = inner(shares, shares) / 2 - inner(slopes + pull / 2, restoring)
    grad = grad + xp.where(unit > 0, image * whole, 0)
    site = site._replace(value=value - gain, grad=(grad,), step=(step * unit,), gain=abs(gain))

    def flats() -> Flats:
        flat = root * (ridge * unit)[:, None]
        return Flats(
            part=lambda v: (unit * times(root, times(v[0] * ridge, flat)),),
            curvature=lambda v: inner(times(v[0] * whole, left), times(right, v[0] * whole)),
            most=most,
            held=lambda main: held | _one_for_each_direction(blocks.gram(flat), main),
            idle=(idle,),
        )

    return site, flats


def _off_floor(unit: jax.Array, value: jax.Array, rounding: jax.Array, grad: Blocks) -> Site:
    yes = xp.ones((), bool)
    return Site(unit, value, rounding, grad, each(xp.zeros_like, grad), 0 * unit, yes, yes)


def by_jacobian(function: Function, terrain: Terrain) -> Measure:
    eps, (size,), rows = function.precision.coarse, terrain.size, _rows(function, terrain)
    evaluate = products.compiled(_triangle, function, terrain.x)

    def measure(x: Blocks, held: Blocks, first: Flag) -> Measured:
        t: Triangle = evaluate(*x, size)
        norms, cost = t.column_norms / t.unit, xp.where(t.finite, t.cost, xp.nan)
        rounding = eps * cost + xp.sqrt(2 * cost) * t.residual_rounding + t.rounding / 2
        flat = xp.sqrt(flat_rise_of_fit(cost, t.rounding, eps))
        ridge = xp.where(first, flat, 0) + SOFT * rank_tolerance(eps) * norms

        def bowl(unit: jax.Array, basis: jax.Array) -> _Bowl:
            columns = t.rows[:-1] * (norms * unit)[:, None]
            damped = times(basis.T, xp.concatenate([columns, xp.diag(ridge * unit)], 1))
            left, values, _ = xp.linalg.svd(orthogonal.finite(damped), full_matrices=False)
            inverse = xp.where(values > rank_tolerance(eps), 1 / values, 0)
            return _Bowl(times(basis, left * inverse[None]), columns, columns.T)

        site = _off_floor(t.unit, cost, rounding, (t.grad * norms,))
        reach = xp.maximum(abs(terrain.start[0]) / size, 1)
        idle = norms * reach <= FAINT_EFFECT * xp.sqrt(t.rounding + eps * eps * cost)
        return _with_matrix(site, norms, (flat * flat, ridge), bowl, rows(*x), held[0], idle, eps)

    return measure


def _of_function(function: Function, terrain: Terrain) -> tuple[Callable[[Blocks], Site], Hessians]:
    eps, size = function.precision.coarse, terrain.size
    evaluate = products.compiled(_value_and_gradient, function, terrain.x)

    def site(x: Blocks) -> Site:
        value, grad = evaluate(x)
        moved = blocks.total(lambda g, a: xp.where(a == 0, 0, abs(g * a)), grad, x)
        grad = each(lambda g, w: orthogonal.finite(g * w), grad, size)
        return _off_floor(
            xp.ones_like(value),
            value,
            eps * (abs(value) + moved) + terrain.noise / ROUNDING_MARGIN,
            grad,
        )

    spacing = each(lambda w: half_digits(eps) * w, size)
    return site, Hessians(function, terrain.x, terrain.box, spacing)


def _flat_curvature(site: Site, terrain: Terrain, eps: float) -> jax.Array:
    return (
        flat_rise(site.value, terrain.decrease, terrain.noise, eps)
        + xp.finfo(site.value.dtype).tiny / eps
    )


def by_hessian(function: Function, terrain: Terrain) -> Measure:
    eps, (size,), rows = function.precision.coarse, terrain.size, _rows(function, terrain)
    off_floor, hessians = _of_function(function, terrain)
    weights = terrain.constraints and Weights(terrain.constraints.multipliers)

    def measure(x: Blocks, held: Blocks, first: Flag) -> Measured:
        site, zeros = off_floor(x), xp.zeros((len(size), len(size)), size.dtype)

        def form() -> jax.Array:
            product = hessians.at(x, weights)[1]
            matrix = jacobian.rows(lambda v: product((v * size,))[0] * size, size)
            return mesh.like(orthogonal.finite(matrix + matrix.T) / 2, x)

        matrix = xla.if_any_lane(first | ~xp.all(held[0]), form, mesh.like(zeros, x))
        norms = xp.sqrt(abs(jacobian.diagonal(matrix)))
        last_places = blocks.total(xp.square, (eps * norms * x[0] / size,))
        flat = xp.where(first, _flat_curvature(site, terrain, eps) + last_places, 0)
        ridge = xp.hypot(xp.sqrt(flat), (SOFT * hessians.resolution) ** 0.5 * norms)

        def bowl(unit: jax.Array, basis: jax.Array) -> _Bowl:
            scaled = orthogonal.finite(matrix * unit[:, None] * unit[None])
            reduced = times(basis.T, times(scaled + xp.diag(xp.square(ridge * unit)), basis))
            values, vectors = xp.linalg.eigh(orthogonal.finite(reduced))
            least = SOFT * hessians.resolution
            inverse = blocks.rsqrt(xp.maximum(abs(values), least))
            return _Bowl(
                times(basis, vectors * inverse[None]), scaled, xp.eye(len(unit), dtype=unit.dtype)
            )

        site = site._replace(rounding=site.rounding + last_places)
        idle = (norms == 0) & (site.grad[0] == 0)
        return _with_matrix(site, norms, (flat, ridge), bowl, rows(*x), held[0], idle, eps)

    return measure


def by_products(function: Function, terrain: Terrain) -> Measure:
    """With no matrix, every variable is held. So only a straight valley can be followed."""
    eps, size = function.precision.coarse, terrain.size
    off_floor, hessians = _of_function(function, terrain)

    def measure(x: Blocks, held: Blocks, first: Flag) -> Measured:
        site = off_floor(x)

        def flats() -> Flats:
            with_hessian, flat = hessians.at(x)[1], _flat_curvature(site, terrain, eps)

            def relative(v: Blocks) -> Blocks:
                image = with_hessian(each(lambda h, v, w: jnp.where(h, 0, v * w), held, v, size))
                return each(lambda h, y, w: jnp.where(h, 0, y * w), held, image, size)

            unit = hessian.equilibrate(relative, x, _EQUILIBRATION)
            idle = each(lambda u, g: (u == 0) & (g == 0), unit, site.grad)
            unit = each(lambda u: jax.lax.rsqrt(jnp.where(u > 0, u**-2, 0) + flat), unit)
            ridge = each(lambda u: flat * u * u + SOFT * hessians.resolution, unit)

            def product(v: Blocks) -> Blocks:
                image = relative(each(jnp.multiply, unit, v))
                return each(lambda u, y, r, v: u * y + r * v, unit, image, ridge, v)

            def project(_: jax.Array, v: Blocks) -> Blocks:
                right = each(jnp.multiply, ridge, v)
                return hessian.conjugate_gradients(product, right, _RESIDUAL, terrain.products)

            def part(v: Blocks) -> Blocks:
                twice = blocks.repeat(2, project, each(jnp.divide, v, unit), x)
                return each(lambda v, u: orthogonal.finite(v * u), twice, unit)

            return Flats(part, lambda v: blocks.dot(v, relative(v)), flat, None, idle)

        return site, flats

    return measure
