"""The rule of `expbfgs`, on blocks: judge the last trial, learn from it, propose the next.

A cycle descends until its steps come to rest, and then probes. The next cycle restarts from the
scales that the probes measured. A minimum is confirmed by a cycle that finds nothing lower, and a
cycle that sets no record at all ends the run.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._jax import mesh, xla
from optax_expgd._numerics import blocks, trees
from optax_expgd._numerics.blocks import Blocks, Layout, dot, each, every
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs import probe
from optax_expgd._optimizers.expbfgs.state import Control, ExpBFGSState, has_anchor

_FIRST_RADIUS = 0.01  # Relative to 1 + |x|, in scaled variables.
_GROWTH = 4.0
_ROUNDING = 4.0  # A change in value of this many times its rounding is no change.
_PATIENCE = 10  # Steps without a record that end a cycle, plus a fifth of all steps taken.
_ENOUGH = 1e-12  # Until a minimum is confirmed, a relative step below this ends a cycle.
# A restart overstates H by this much. BFGS shrinks it at once in each direction that it tries, so
# what is left points along a narrow valley, which neither short steps nor probes would find.
_BOLD = 1e6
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
    on_bound: Blocks


def advance(
    state: ExpBFGSState, x: Blocks, value: jax.Array, grad: Blocks, box: Box | None, layout: Layout
) -> tuple[ExpBFGSState, Blocks]:
    """Takes in the value and gradient at `x`. Returns the next state and the next point."""
    fine, coarse = layout.resolutions()
    eps = max(float(jnp.finfo(value.dtype).eps), fine)
    precision = _Precision(fine, eps, max(eps, coarse))
    projected = grad if box is None else box.project(x, grad)
    # Derivatives follow the anchor and its gradient. The rest of the rule counts as constant.
    choices = (x, projected), (state.anchor, state.anchor_grad)
    state, x, value, grad, projected = jax.lax.stop_gradient((state, x, value, grad, projected))
    move = _measure(state, x, value.astype(layout.dtype), grad, projected, box)

    trying = state.control.trying & ~state.finished
    descending = trying & (state.control.probes == 0)
    state, good, short = _judge_step(state, move, descending, precision)
    # The history stays out of the branches, which would copy it.
    inverse, rest = state.inverse, state._replace(inverse=None)  # type: ignore[arg-type]
    none = mesh.vary(each(jnp.zeros_like, x), mesh.varying_axes(x))
    rest, accepted, restart, diagonal = jax.lax.cond(
        descending,
        lambda: (_record(rest, move, good, short, precision), good, ~descending, none),
        lambda: _judge_other(rest, move, precision),
    )
    anchor, anchor_grad = trees.where(accepted, *choices)
    state = rest._replace(
        anchor=anchor,
        anchor_grad=anchor_grad,
        mattered=each(lambda m, g: m | (g != 0), state.mattered, anchor_grad),
        inverse=inverse.restart(restart, diagonal),
        control=rest.control._replace(rejected=trying & ~accepted),
    )
    state, step = _propose(state, box, precision)

    def land(a: jax.Array, step: jax.Array) -> jax.Array:
        far = layout.far()
        return jnp.clip(a - step, jnp.minimum(a, -far), jnp.maximum(a, far))

    trial = each(land, state.anchor, step)
    return state, layout.round(trial if box is None else box.clip(trial))


def _measure(
    state: ExpBFGSState, x: Blocks, value: jax.Array, grad: Blocks, own: Blocks, box: Box | None
) -> _Move:
    y = each(jnp.subtract, grad, state.anchor_grad)
    on = each(lambda x: jnp.zeros_like(x, bool), x) if box is None else box.on(x)
    if box is not None:
        # A variable that stayed on its bound says nothing of the curvature among the others.
        y = each(lambda y, x, a, on: jnp.where((x == a) & on, 0, y), y, x, state.anchor, on)
    finite = jnp.isfinite(value) & jnp.isfinite(blocks.total(jnp.abs, own))
    return _Move(x, value, own, blocks.length(own), finite, y, value - state.anchor_value, on)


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
) -> tuple[ExpBFGSState, jax.Array, jax.Array]:
    """Grows or cuts the radius. Says whether the step was good, and whether it was short."""
    c, change = state.control, move.change
    s = each(jnp.subtract, move.x, state.anchor)
    gs, sy = dot(state.anchor_grad, s), dot(s, move.y)
    slope = gs + sy  # At the far end.
    relative = each(lambda s, a, w: s / probe.size(a, w), s, state.anchor, state.scale)
    short = dot(relative, relative) <= precision.coarse * blocks.real_size(s)  # Half the digits.
    s, y = each(jnp.divide, s, state.scale), each(jnp.multiply, move.y, state.scale)
    length = jnp.sqrt(dot(s, s))

    # A small change over a short step that neither slope explains is rounding.
    jump = jnp.abs(change)
    unexplained = (jump > 2 * (jnp.abs(gs) + jnp.abs(slope))) & (
        jump <= 0.01 * jnp.abs(state.anchor_value) + 100 * precision.value * c.initial
    )
    rounding = jnp.maximum(0.9 * c.rounding, jnp.where(short & unexplained, jump, 0))
    c = c._replace(rounding=jnp.where(when, rounding, c.rounding))
    level = change <= _blur(state._replace(control=c), precision)

    # Where the values cannot tell, the slopes decide.
    good = when & move.finite & (gs < 0) & ((change <= 1e-4 * gs) | level & (slope <= -gs))
    good, level = xla.once((good, level))
    steep = good & (slope < 0.9 * gs)
    quadratic = jnp.abs(change - gs - sy / 2) <= sy / 2
    learn = when & move.finite & (sy > 0) & (good | quadratic)
    parabola = jnp.clip(gs / (2 * (gs - change)), 0.1, 0.5)
    cut = jnp.where(move.finite & (gs < 0) & (change > gs), parabola, 0.25)
    # A bad step that corrects H needs less of a cut.
    cut = jnp.where(learn, 0.5, cut)
    reach = jnp.where(good, jnp.maximum(c.reach, _GROWTH * length), cut * jnp.fmin(length, c.reach))
    grown = jnp.minimum(c.boost, jnp.finfo(c.boost.dtype).max / _GROWTH) * _GROWTH
    boost = jnp.where(steep, grown, jnp.where(when & c.informed, 1, c.boost))
    c = c._replace(
        reach=jnp.where(when, reach, c.reach),
        boost=jnp.where(learn & ~c.informed, 1, boost),
        informed=c.informed | learn,
        steps=c.steps + when.astype(jnp.int32),
        # Steps that are long or growing, or that shrink from far too long, are still at work.
        waited=c.waited + (when & jnp.where(good, short & ~steep, level)).astype(jnp.int32),
    )
    inverse = state.inverse.learn(learn, s, y, sy, ~state.control.informed)
    return state._replace(inverse=inverse, control=c), good, short


def _record(
    state: ExpBFGSState, move: _Move, accepted: jax.Array, short: jax.Array, precision: _Precision
) -> ExpBFGSState:
    """Takes note of a new anchor. It is progress if the value or the gradient sets a record."""
    c = state.control
    lower = accepted & (move.value < c.lowest - _blur(state, precision))
    flatter = accepted & (move.norm < c.least / 2)
    return state._replace(
        anchor_value=jnp.where(accepted, move.value, state.anchor_value),
        anchor_norm=jnp.where(accepted, move.norm, state.anchor_norm),
        solved=state.solved & ~(lower & ~short),
        control=c._replace(
            lowest=jnp.where(lower, move.value, c.lowest),
            least=jnp.where(flatter, move.norm, c.least),
            waited=jnp.where(lower | flatter, 0, c.waited),
            gained=c.gained | lower | flatter,
            fell=c.fell | lower & ~short,
        ),
    )


def _judge_other(
    state: ExpBFGSState, move: _Move, precision: _Precision
) -> tuple[ExpBFGSState, jax.Array, jax.Array, Blocks]:
    """Judges a probe or a start. Also returns whether it is accepted, and how H is to restart."""
    c = state.control
    probing = c.trying & ~state.finished
    fresh = ~c.trying & move.finite & ~_is_anchor(state, move)
    probed, lower, diagonal = _judge_probe(state, move, precision)
    begun = _begin(state, move)
    state = trees.where(probing, probed, trees.where(fresh, begun, state))
    state = state._replace(control=state.control._replace(trying=has_anchor(state)))
    # This gives the first direction a length of about 1, in any units of the value.
    unit = 1 / blocks.total(lambda g, w: jnp.abs(g * w), move.grad, state.scale)
    unit = jnp.where(fresh & jnp.isfinite(unit), unit, 0)
    diagonal = each(lambda entries: jnp.where(probing, _BOLD * entries, unit), diagonal)
    return state, probing & lower | fresh, probing | fresh, diagonal


def _new_cycle(state: ExpBFGSState, x: Blocks) -> Control:
    c, zero = state.control, jnp.zeros_like(state.control.probes)
    return c._replace(
        reach=_FIRST_RADIUS * (1 + _extent(state._replace(anchor=x))),
        boost=jnp.ones_like(c.boost),
        rounding=jnp.zeros_like(c.rounding),
        waited=zero,
        probes=zero,
        gained=zero > 0,
        fell=zero > 0,
        informed=zero == 0,
    )


def _begin(state: ExpBFGSState, move: _Move) -> ExpBFGSState:
    """The state at the first point, or at that of a resumed run whose objective has changed."""
    c = _new_cycle(state, move.x)._replace(
        boost=jnp.full_like(move.value, _FAR),  # With no curvature known, the radius decides.
        initial=jnp.abs(move.value),
        lowest=move.value,
        least=move.norm,
        gained=move.finite,
        fell=move.finite,
        informed=~move.finite,
    )
    exact = (move.norm == 0) & ~has_anchor(state)
    return state._replace(
        anchor_value=move.value, anchor_norm=move.norm, solved=exact, finished=exact, control=c
    )


def _judge_probe(
    state: ExpBFGSState, move: _Move, precision: _Precision
) -> tuple[ExpBFGSState, jax.Array, Blocks]:
    """After the last probe, gives the verdict and restarts. Also says if this one was lower."""
    c, blur = state.control, _blur(state, precision)
    found = probe.review(
        *(state.anchor, state.anchor_grad, state.scale, state.distance, move.x),
        each(jnp.add, state.anchor_grad, move.y),
        move.on_bound,
        finite=move.finite,
        rose=move.change > blur / precision.value**0.5,  # In half the digits of the value.
        count=c.probes,
        eps=precision.coarse,
    )
    lower = move.finite & ~found.near & (move.change < -blur)
    # What a move within half the digits does to the value is no reason to doubt a minimum.
    tremor = jnp.where(found.near & move.finite, jnp.abs(move.change), 0)
    c = c._replace(
        grade=jnp.minimum(c.grade, jnp.where(lower, probe.ROUGH, found.grade)),
        rounding=jnp.maximum(c.rounding, tremor),
        probes=c.probes + 1,
    )
    state = state._replace(scale=found.scale, distance=found.distance, control=c)
    state = _record(state, move, lower, found.near, precision)
    # Among many variables one may fail by chance, so the probes before this cycle count too.
    passed = c.grade == probe.MINIMUM
    solved = (passed | c.vouched) & ~state.control.fell
    # After the first confirmation, one more cycle goes for the digits beyond `_ENOUGH`.
    unpolished = solved & ~state.solved & (precision.fine < _ENOUGH)
    ended = state._replace(
        solved=solved,
        finished=~(state.control.gained | unpolished),
        control=_new_cycle(state, state.anchor)._replace(vouched=passed),
    )
    return trees.where(found.done, ended, state), lower, found.diagonal


def _propose(
    state: ExpBFGSState, box: Box | None, precision: _Precision
) -> tuple[ExpBFGSState, Blocks]:
    """What to subtract from the anchor: a quasi-Newton step, or a probe once those are at rest."""
    c, a, g, w = state.control, state.anchor, state.anchor_grad, state.scale
    scaled = each(jnp.multiply, g, w)
    d = state.inverse.times(scaled)
    held = None if box is None else each(lambda g, on: (g == 0) & on, g, box.on(a))
    if box is not None and held is not None:
        d = box.project(a, each(lambda d, held: jnp.where(held, 0, d), d, held))

    full = jnp.sqrt(jax.lax.stop_gradient(dot(d, d)))
    t = jnp.minimum(c.boost, c.reach / full)
    enough = jnp.where(state.solved, precision.fine, max(precision.fine, _ENOUGH))
    short = t * full <= enough * _extent(state) / 2
    rest = short & (c.boost <= 1) | ~(dot(d, scaled) > 0) | ~(t > 0) | (c.reach > _FAR)
    rest |= c.waited >= _PATIENCE + c.steps // 5
    moving = c.trying & ~state.finished
    descending = xla.once(moving & (c.probes == 0) & ~rest)

    def descend() -> tuple[Blocks, Blocks, jax.Array, jax.Array]:
        factor = jnp.where(descending, t, 0)  # Under `vmap`, derivatives pass through both ways.
        return each(lambda d, w: factor * d * w, d, w), state.distance, c.probes, c.grade

    def test() -> tuple[Blocks, Blocks, jax.Array, jax.Array]:
        # A gradient that has vanished may have underflowed on a plateau, unless the value is 0.
        wanted = each(lambda g, m: (g != 0) | m & (state.anchor_value != 0), g, state.mattered)
        if held is not None:
            wanted = each(lambda wanted, held: wanted & ~held, wanted, held)
        first = probe.first(jax.lax.stop_gradient(a), w, wanted, precision.coarse)
        best = jnp.full_like(c.grade, probe.MINIMUM)
        now = state.distance, c.probes, c.grade
        distance, *count = trees.where(moving & (c.probes == 0), (first, c.probes + 1, best), now)
        step = each(lambda p, a, g: jnp.where(moving, p * probe.uphill(a, g), 0), distance, a, g)
        return step, distance, count[0], count[1]

    step, distance, probes, grade = jax.lax.cond(descending, descend, test)
    return state._replace(distance=distance, control=c._replace(probes=probes, grade=grade)), step
