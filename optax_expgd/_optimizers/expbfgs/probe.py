"""The test that `expbfgs` makes when its steps come to rest.

A short step proves nothing, since the inverse Hessian is only a guess in directions not yet tried.
So every variable is moved downhill, by a distance that grows exponentially, until its own entry of
the gradient has changed by several times its size. That compares like with like, in any units, and
it measures the scale and the curvature of each variable for a restart.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._jax import xla
from optax_expgd._numerics.blocks import Blocks, each, every

# What the probes have shown of the worst variable.
UNDEFINED = 0  # The function is not finite nearby.
ROUGH = 1  # A kink, a plateau, or a point that is no minimum.
MINIMUM = 2  # One lies within half the digits, or the value cannot tell it from here.

_TURN = 8.0  # At a kink the gradient changes by about twice its size, however far one goes.
_WALL = 1e4  # No probe overshoots a parabola by this much, so it has come from a plateau.
_FEW, _MOST = 8, 30  # Probes that a smooth minimum may need, and those of any search.
_ABOUT_ZERO = 1e-4


def size(x: jax.Array, scale: jax.Array) -> jax.Array:
    """What an error in `x` is relative to. The floor gives a solution of 0 an end."""
    return jnp.maximum(jnp.abs(x), _ABOUT_ZERO * jnp.minimum(scale, 1))


def first(anchor: Blocks, scale: Blocks, wanted: Blocks, eps: float) -> Blocks:
    """The first distances: a few dozen roundings."""
    fraction = min(max(64 * eps, 1e-10), eps**0.5 / 2)
    return each(lambda x, w, on: jnp.where(on, fraction * size(x, w), 0), anchor, scale, wanted)


def uphill(x: jax.Array, grad: jax.Array) -> jax.Array:
    """The sign of the gradient. Where that has vanished, a probe heads for 0."""
    return jnp.where(jnp.where(grad == 0, x, grad) < 0, -1, 1).astype(x.dtype)


class Finding(NamedTuple):
    distance: Blocks  # Of the next probe; 0 for a variable that needs no more.
    scale: Blocks
    diagonal: Blocks  # Of the inverse Hessian, in the new scale; 0 where it was not measured.
    grade: jax.Array
    near: jax.Array  # No variable moved by more than half its digits.
    done: jax.Array


def review(
    anchor: Blocks,
    old: Blocks,
    scale: Blocks,
    distance: Blocks,
    x: Blocks,
    new: Blocks,
    on_bound: Blocks,
    *,
    finite: jax.Array,
    rose: jax.Array,
    count: jax.Array,
    eps: float,
) -> Finding:
    """Judges the probe at `x`, which took the gradient from `old` to `new`."""
    close = each(lambda p, a, w: p <= eps**0.5 * size(a, w), distance, anchor, scale)
    near = every(lambda c: c, close)
    rose &= ~near

    def judge(*entries: jax.Array) -> tuple[jax.Array, ...]:
        a, g, w, p, x, h, on, close = entries
        ratio = jnp.where(h == g, 0, jnp.abs(h - g) / jnp.abs(g))
        turned = finite & (ratio >= _TURN)
        flipped = h * uphill(a, g) < 0
        wall = rose & (ratio > _WALL)
        # Close by, other variables may have moved this entry either way. If a bound is any lower
        # than the anchor, the caller sees that.
        passed = close & (turned | (h == 0) & (g != 0)) | (flipped & turned | on & finite) & ~wall
        passed |= p == 0
        blocked = jnp.abs(x - a) < p / 2
        kink = rose & (count > _FEW)
        done = passed | flipped & (wall | kink) | blocked | ~finite | (count >= _MOST)
        passed, done = xla.once((passed, done))
        further = p * jnp.where(g == 0, 2 * _TURN, jnp.clip(2 * _TURN / ratio, 2, 1e3))
        # Far away, a steep gradient is more likely a wall than the curvature here.
        steepest = jnp.where(close, 1 / eps, _TURN**2)
        ratio = jnp.where(finite, jnp.clip(ratio, 1, steepest), steepest)
        unit = jnp.maximum(jnp.maximum(jnp.abs(a), p), jnp.minimum(w, 1))  # The floor stays.
        inverse = p / unit / (jnp.where(g == 0, jnp.abs(h), ratio * jnp.abs(g)) * unit)
        known = (inverse > 0) & (inverse < jnp.finfo(p.dtype).max * 1e-8)
        return (
            jnp.where(done, 0, jnp.minimum(further, jnp.finfo(p.dtype).max)),
            jnp.where(known, unit, w),
            jnp.where(known, inverse, 0),
            passed | ~done,
        )

    judged = map(judge, anchor, old, scale, distance, x, new, on_bound, close)
    distance, scale, diagonal, hopeful = zip(*judged, strict=True)
    grade = jnp.where(finite, jnp.where(every(lambda h: h, hopeful), MINIMUM, ROUGH), UNDEFINED)
    done = every(lambda p: p == 0, distance)
    return Finding(distance, scale, diagonal, grade.astype(jnp.int32), near, done)
