"""The rule of `expbfgs`, on blocks: judge the last trial, learn from it, propose the next.

A cycle descends until its steps come to rest, and then probes. The next cycle restarts from the
scales that the probes measured, and a cycle that sets no record ends the run.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._numerics import blocks, mesh, trees
from optax_expgd._numerics.blocks import Blocks, Layout, dot, each, every
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs import probe
from optax_expgd._optimizers.expbfgs.state import ExpBFGSState, has_anchor

_FIRST_RADIUS = 0.05  # Relative to 1 + |x|, in scaled variables.
_GROWTH = 4.0
_ROUNDING = 4.0  # A change in value of this many times its rounding is no change.
_PATIENCE = 10  # Steps without a record that end a cycle, plus a fifth of all steps taken.
_ENOUGH = 1e-12  # A relative step below this ends the first cycle, before rounding would.
_FAR = 1e15  # A radius beyond this shows that the scale is wrong.


class _Precision(NamedTuple):
    fine: float  # The machine epsilon of the finest leaf.
    value: float
    coarse: float  # That of the coarsest leaf, or of the value.


class _Move(NamedTuple):
    """The trial that has just been evaluated, as seen from the anchor."""

    x: Blocks
    value: jax.Array
    grad: Blocks  # Projected.
    norm: jax.Array
    finite: jax.Array
    y: Blocks  # The change of the gradient.
    change: jax.Array  # The change of the value.


def advance(
    state: ExpBFGSState, x: Blocks, value: jax.Array, grad: Blocks, box: Box | None, layout: Layout
) -> tuple[ExpBFGSState, Blocks]:
    """Takes in the value and gradient at `x`. Returns the next state and the next point."""
    fine, coarse = layout.resolutions()
    eps = max(float(jnp.finfo(value.dtype).eps), fine)
    precision = _Precision(fine, eps, max(eps, coarse))
    projected = grad if box is None else box.project(x, grad)
    # Derivatives follow the anchor and its gradient. The rest of the rule counts as constant.
    live = (x, projected), (state.anchor, state.anchor_grad)
    state, x, value, grad, projected = jax.lax.stop_gradient((state, x, value, grad, projected))
    move = _measure(state, x, value.astype(layout.dtype), grad, projected, box)

    trying = state.control.trying & ~state.finished
    probing = trying & (state.control.probes > 0)
    fresh = ~state.control.trying & move.finite & ~_is_anchor(state, move)
    state, stepped = _judge_step(state, move, trying & ~probing, precision)
    state, found, probed = _judge_probe(state, move, probing, precision)
    accepted = stepped | found | fresh
    anchor, anchor_grad = trees.where(accepted, *live)
    state = state._replace(
        anchor=anchor,
        anchor_grad=anchor_grad,
        control=state.control._replace(rejected=trying & ~accepted),
    )
    state = _record(state, move, accepted, fresh, precision)
    state, step = _propose(_restart(state, probed, fresh), box, precision)

    def land(a: jax.Array, step: jax.Array) -> jax.Array:
        far = layout.far()
        return jnp.clip(a - step, jnp.minimum(a, -far), jnp.maximum(a, far))

    trial = each(land, state.anchor, step)
    return state, layout.round(trial if box is None else box.clip(trial))


def _measure(
    state: ExpBFGSState, x: Blocks, value: jax.Array, grad: Blocks, own: Blocks, box: Box | None
) -> _Move:
    y = each(jnp.subtract, grad, state.anchor_grad)
    if box is not None:
        # A variable that stayed on its bound says nothing of the curvature among the others.
        y = each(lambda y, x, a, on: jnp.where((x == a) & on, 0, y), y, x, state.anchor, box.on(x))
    norm = blocks.length(own)
    finite = jnp.isfinite(value) & jnp.isfinite(norm)
    return _Move(x, value, own, norm, finite, y, value - state.anchor_value)


def _is_anchor(state: ExpBFGSState, move: _Move) -> jax.Array:
    """Whether a resumed run meets what it left, so that the objective has not changed."""
    pairs = move.x, state.anchor, move.grad, state.anchor_grad
    return (move.change == 0) & every(lambda x, a, h, g: (x == a) & (h == g), *pairs)


def _blur(state: ExpBFGSState, precision: _Precision) -> jax.Array:
    rounding = precision.value * jnp.abs(state.anchor_value)
    return _ROUNDING * jnp.maximum(rounding, state.control.rounding)


def _extent(state: ExpBFGSState) -> jax.Array:
    """What the length of a step is relative to."""
    sizes = jax.lax.stop_gradient(state.anchor), state.scale
    return jnp.sqrt(blocks.total(lambda a, w: jnp.square(probe.size(a, w) / w), *sizes))


def _judge_step(
    state: ExpBFGSState, move: _Move, when: jax.Array, precision: _Precision
) -> tuple[ExpBFGSState, jax.Array]:
    """Grows the radius after a good step and cuts it after a bad one. Says which it was."""
    c, change = state.control, move.change
    s = each(jnp.subtract, move.x, state.anchor)
    gs, sy = dot(state.anchor_grad, s), dot(s, move.y)
    slope = gs + sy  # At the far end.
    s, y = each(jnp.divide, s, state.scale), each(jnp.multiply, move.y, state.scale)
    length = jnp.sqrt(dot(s, s))

    # A small change over a short step that neither slope explains is rounding.
    jump = jnp.abs(change)
    unexplained = (jump > 2 * (jnp.abs(gs) + jnp.abs(slope))) & (
        jump <= 0.01 * jnp.abs(state.anchor_value) + 100 * precision.value * c.initial
    )
    unexplained &= length <= precision.coarse**0.5 * _extent(state)
    rounding = jnp.maximum(0.9 * c.rounding, jnp.where(unexplained, jump, 0))
    c = c._replace(rounding=jnp.where(when, rounding, c.rounding))
    level = change <= _blur(state._replace(control=c), precision)

    # Where the values cannot tell, the slopes decide.
    good = when & move.finite & (gs < 0) & ((change <= 1e-4 * gs) | level & (slope <= -gs))
    steep = good & (slope < 0.9 * gs)
    parabola = jnp.clip(gs / (2 * (gs - change)), 0.1, 0.5)
    cut = jnp.where(move.finite & (gs < 0) & (change > gs), parabola, 0.25)
    reach = jnp.where(good, jnp.maximum(c.reach, _GROWTH * length), cut * jnp.fmin(length, c.reach))

    quadratic = jnp.abs(change - gs - sy / 2) <= sy / 2
    learn = when & move.finite & (sy > 0) & (good | quadratic)
    factor = jax.lax.rsqrt(jnp.where(learn, sy, 1))
    s, y = (each(lambda v: v * factor, vector) for vector in (s, y))
    grown = jnp.minimum(c.boost, jnp.finfo(c.boost.dtype).max / _GROWTH) * _GROWTH
    boost = jnp.where(steep, grown, jnp.where(when & c.informed, 1, c.boost))
    c = c._replace(
        reach=jnp.where(when, reach, c.reach),
        boost=jnp.where(learn & ~c.informed, 1, boost),
        informed=c.informed | learn,
        steps=c.steps + when.astype(jnp.int32),
        # Steps that still grow, or shrink from far too long, have yet to have their say.
        waited=c.waited + (when & jnp.where(good, ~steep, level)).astype(jnp.int32),
    )
    inverse = state.inverse.learn(learn, s, y, ~state.control.informed)
    return state._replace(inverse=inverse, control=c), good


def _judge_probe(
    state: ExpBFGSState, move: _Move, when: jax.Array, precision: _Precision
) -> tuple[ExpBFGSState, jax.Array, jax.Array]:
    """Also says whether the probe found a lower point, and whether it was the last."""
    c, blur = state.control, _blur(state, precision)

    def review() -> probe.Finding:
        return probe.review(
            *(state.anchor, state.anchor_grad, state.scale, state.distance, move.x),
            each(jnp.add, state.anchor_grad, move.y),
            finite=move.finite,
            rose=move.change > 64 * blur,
            count=c.probes,
            eps=precision.coarse,
        )

    def skip() -> probe.Finding:
        none = mesh.vary(each(jnp.zeros_like, state.scale), mesh.varying_axes(state.scale))
        return probe.Finding(state.distance, state.scale, none, c.grade, when, when)

    found = jax.lax.cond(when, review, skip)
    lower = when & move.finite & ~found.near & (move.change < -blur)
    # What a move within half the digits does to the value is no reason to doubt a minimum.
    tremor = jnp.where(found.near & move.finite, jnp.abs(move.change), 0)
    c = c._replace(
        grade=jnp.minimum(c.grade, jnp.where(lower, probe.ROUGH, found.grade)),
        rounding=jnp.maximum(c.rounding, tremor),
        probes=c.probes + when.astype(jnp.int32),
    )
    inverse = state.inverse.restart(when, found.diagonal)
    state = state._replace(scale=found.scale, distance=found.distance, inverse=inverse, control=c)
    return state, lower, found.done


def _record(
    state: ExpBFGSState, move: _Move, accepted: jax.Array, fresh: jax.Array, precision: _Precision
) -> ExpBFGSState:
    """Takes note of a new anchor. It is progress if the value or the gradient sets a record."""
    c = state.control
    lower = fresh | accepted & (move.value < c.lowest - _blur(state, precision))
    flatter = fresh | accepted & (move.norm < c.least / 2)
    mattered = each(lambda m, g: m | (g != 0), state.mattered, state.anchor_grad)
    # A gradient that has vanished may have underflowed on a plateau, and is probed like any other.
    exact = accepted & (move.norm == 0) & (fresh & ~has_anchor(state) | (move.value == 0))
    return state._replace(
        anchor_value=jnp.where(accepted, move.value, state.anchor_value),
        anchor_norm=jnp.where(accepted, move.norm, state.anchor_norm),
        solved=state.solved & ~lower | exact,
        finished=state.finished & ~fresh | exact,
        mattered=mattered,
        control=c._replace(
            initial=jnp.where(fresh, jnp.abs(move.value), c.initial),
            lowest=jnp.where(lower, move.value, c.lowest),
            least=jnp.where(flatter, move.norm, c.least),
            waited=jnp.where(lower | flatter, 0, c.waited),
            gained=c.gained | lower | flatter,
        ),
    )


def _restart(state: ExpBFGSState, probed: jax.Array, fresh: jax.Array) -> ExpBFGSState:
    """Gives the verdict of the last probe, and begins a cycle after it or at a new start."""
    c, begin = state.control, probed | fresh
    passed = c.grade >= jnp.where(c.gained, probe.SHARP, probe.FLAT)
    return state._replace(
        solved=jnp.where(probed, passed, state.solved),
        finished=state.finished | probed & ~c.gained,
        control=c._replace(
            reach=jnp.where(begin, _FIRST_RADIUS * (1 + _extent(state)), c.reach),
            boost=jnp.where(probed, 1, c.boost),
            rounding=jnp.where(begin, 0, c.rounding),
            waited=jnp.where(begin, 0, c.waited),
            probes=jnp.where(begin, 0, c.probes),
            trying=has_anchor(state),
            informed=c.informed & ~probed,
            gained=c.gained & ~probed,
        ),
    )


def _propose(
    state: ExpBFGSState, box: Box | None, precision: _Precision
) -> tuple[ExpBFGSState, Blocks]:
    """What to subtract from the anchor: a quasi-Newton step, or a probe once those are at rest."""
    c, a, g, w = state.control, state.anchor, state.anchor_grad, state.scale
    scaled = each(jnp.multiply, g, w)
    d = state.inverse.times(scaled)
    at_zero = state.anchor_value == 0  # No plateau, as far as a loss goes.
    wanted = each(lambda g, m: (g != 0) | m & ~at_zero, g, state.mattered)
    if box is not None:
        held = each(lambda g, on: (g == 0) & on, g, box.on(a))
        d = box.project(a, each(lambda d, held: jnp.where(held, 0, d), d, held))
        wanted = each(lambda wanted, held: wanted & ~held, wanted, held)

    full, extent = blocks.length(jax.lax.stop_gradient(d)), _extent(state)
    downhill = blocks.total(lambda d, v: d / full * v, d, scaled) > 0
    t = jnp.minimum(c.boost, c.reach / full)
    enough = max(precision.fine, _ENOUGH) * extent
    short = t * full <= jnp.where(c.grade == probe.UNTESTED, enough, precision.fine * extent) / 2
    rest = short & (c.boost <= 1) | ~downhill | ~(t > 0) | (c.reach > _FAR)
    rest |= c.waited >= _PATIENCE + c.steps // 5
    settle = rest & (c.probes == 0) & c.trying & ~state.finished
    # Steps that did not die away by themselves may have lost a narrow valley, which no probe along
    # the axes would find. Then only a restart that gains nothing confirms the minimum.
    best = jnp.where(full <= 1e4 * enough, probe.SHARP, probe.FLAT)
    c = c._replace(probes=jnp.where(settle, 1, c.probes), grade=jnp.where(settle, best, c.grade))
    first = probe.first(jax.lax.stop_gradient(a), w, wanted, precision.coarse)
    distance = trees.where(settle, first, state.distance)

    moving = c.trying & ~state.finished
    probing, descending = moving & (c.probes > 0), moving & (c.probes == 0)
    t = jnp.where(descending, t, 0)

    def step(a: jax.Array, g: jax.Array, w: jax.Array, d: jax.Array, p: jax.Array) -> jax.Array:
        return jnp.where(descending, t * d * w, jnp.where(probing, p * probe.uphill(a, g), 0))

    return state._replace(distance=distance, control=c), each(step, a, g, w, d, distance)
