"""The lines that the probe follows from a candidate, and what it concludes.

1. *Beside* it, by its last places. Terms that cancel may make the value so noisy that no more can
   be seen.
2. *Inwards* along the valley, until its variables have the size of their start.
3. *Outwards*, until they have grown severalfold.
4. *Afar*, down what slope the flat directions have, until it should have gained much. If it has,
   this is a narrow valley, whose curvature rounding has hidden.
5. The variables with no effect at all go back to their start, and then to scattered points, from
   a tenth of their size to thousands of times that.

The candidate is no minimum if the value first falls on any line, or rises as a tail. But a tail on
one side of the valley is excused if the value rises on the other too, or a limit stands there. A
minimum then lies between the two, and has the same value to rounding.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax

from optax_expgd._examination import products
from optax_expgd._examination.probe import floor, onset, survey
from optax_expgd._examination.probe.floor import Measure, Site, Terrain
from optax_expgd._examination.probe.onset import Onset, Reading, Scale, Sweep
from optax_expgd._examination.probe.survey import Route
from optax_expgd._inputs import checkify
from optax_expgd._jax import mesh, xla
from optax_expgd._jax.arrays import first_that_applies, xp
from optax_expgd._loop.problem import Function
from optax_expgd._numerics import blocks, trees
from optax_expgd._numerics.blocks import Blocks, each, every
from optax_expgd._verification import findings
from optax_expgd._verification.findings import Sign
from optax_expgd._verification.thresholds import TYPICAL_ROUNDING

_T = TypeVar("_T")
_SURVEY, _BESIDE, _INWARDS, _OUTWARDS, _AFAR, _TO_START = range(6)
_END = _TO_START + 32
_LAST_PLACES = 4  # The least move beside the candidate, in roundings.
_MOST_NOISE = 3e-4  # Over the value or its decrease.
_GROWTH = 4  # The factor outwards, and the least one inwards.
_NEAREST, _FARTHEST = -1, 4  # The decades of the scattered points, over the size of a variable.
_MOVING = 0.1  # A variable is on a line if it moves by this share of the one that does most.
_VISIBLE = 30  # A change is visible at this many roundings of the value...
_EXPECTED = 4  # ...and a rise at this many times what the model at the candidate explains.
_ON_FLOOR = 0.02  # A point is on the floor if the gain that is left is this share of the change.
_MOST_CORRECTIONS = 8  # Steps to the floor from one point.
_MOST_VISITS = 400  # Points on all lines.


class Probed(NamedTuple):
    signs: jax.Array
    marks: Blocks  # The variables that diverge or lie on a plateau, if there is a sign of that.

    @property
    def refuted(self) -> jax.Array:
        return findings.has(self.signs, Sign.DRIFT)


class _Path(NamedTuple):
    number: jax.Array  # Of the line.
    line: Sweep
    trial: Blocks
    corrections: jax.Array  # The steps to the floor that have led to the trial.
    above: jax.Array  # The change of the value before the last of them.
    anchor: Blocks  # The last known point of the line.
    tangent: Blocks  # Of the floor there, in the variables x/size, for a fall of t by 1.
    blocked: jax.Array  # Whether the line has met a limit.
    survey: Route
    base: Site  # At the candidate, without its vectors.
    before: jax.Array  # The `Onset` on the last line. A limit counts as a power.
    imprecise: jax.Array
    refuted: jax.Array
    visits: jax.Array

    @property
    def goes_on(self) -> jax.Array:
        return (self.number < _END) & ~self.refuted & (self.visits < _MOST_VISITS)

    @property
    def in_valley(self) -> jax.Array:
        return (self.number == _INWARDS) | (self.number == _OUTWARDS)

    @property
    def held(self) -> Blocks:
        follow = self.in_valley | (self.number == _AFAR) | (self.number == _SURVEY)
        return each(lambda held: held | ~follow, self.survey.held)


class _Visit(NamedTuple):
    """What a trial has shown."""

    reading: Reading
    point: Blocks  # The trial, after its step to the floor.
    tangent: Blocks
    above: jax.Array
    correcting: jax.Array  # Whether it was so far off the floor that this point must be tried.
    blocked: jax.Array
    imprecise: jax.Array


def _moving(direction: Blocks) -> Blocks:
    most = blocks.largest(each(abs, direction))
    return each(lambda v: (v != 0) & (abs(v) >= _MOVING * most), direction)


def _direction(terrain: Terrain, path: _Path, eps: float) -> Blocks:
    def entry(
        valley: jax.Array, far: jax.Array, idle: jax.Array, uneven: jax.Array, back: jax.Array
    ) -> jax.Array:
        uneven *= xp.ones_like(back)  # So it is sharded like the others.
        phase = 2 * (uneven * xp.asarray(number, uneven.dtype) % 1) - 1
        scattered = xp.copysign(10 ** (_NEAREST + (_FARTHEST - _NEAREST) * abs(phase)), phase)
        lines = (
            (_BESIDE, _LAST_PLACES * eps * uneven),
            (_INWARDS, valley),
            (_OUTWARDS, (1 - _GROWTH) * valley),
            (_AFAR, far),
        )
        direction = xp.where(idle, xp.where(number == _TO_START, back, scattered), 0)
        for line, own in lines:
            direction = xp.where(number == line, own, direction)
        return direction

    number, route = path.number, path.survey
    back = each(lambda a, b, w: (b - a) / w, terrain.x, terrain.start, terrain.size)
    return each(entry, route.valley, route.far, route.idle, blocks.uneven(back), back)


def _innermost(terrain: Terrain, valley: Blocks, eps: float) -> jax.Array:
    """The least t. A large variable may have started on its plateau, so it goes down to 1 too."""
    factors = each(
        lambda v, b, w: abs(v) * w / xp.maximum(xp.minimum(abs(b), 1), eps * w),
        *(valley, terrain.start, terrain.size),
    )
    return 1 / xp.maximum(blocks.largest(factors), _GROWTH)


def _set_out(terrain: Terrain, path: _Path, eps: float) -> _Path:
    """Begins the line of its number. That ends on the box, if it would leave it."""
    x, size, direction = terrain.x, terrain.size, _direction(terrain, path, eps)
    end = each(lambda a, v, w: a + v * w, x, direction, size)
    kept = each(xp.equal, end, terrain.clip(end))
    shorter = each(lambda e, a, w: (e - a) / w, terrain.clip(end), x, size)
    least = xp.where(path.number == _INWARDS, _innermost(terrain, direction, eps), 0)
    return path._replace(
        line=onset.begin(least, path.above),
        anchor=x,
        tangent=each(xp.where, kept, direction, shorter),
        blocked=~every(lambda kept, moving: kept | ~moving, kept, _moving(direction)),
    )


def _concluded(path: _Path, signs: jax.Array) -> _Path:
    """Takes in the end of a line. Unless that refutes the candidate, it names the next."""
    number, found, before = path.number, path.line.onset, path.before
    found = xp.where((found == Onset.LEVEL) & path.blocked, xp.int32(Onset.POWER), found)
    tail, level = found == Onset.TAIL, found == Onset.LEVEL
    one_sided = tail & (before == Onset.LEVEL) | level & (before == Onset.TAIL)
    # In an exact fit, a term may have been switched off by a factor that is only nearly 0.
    exact = abs(path.base.value) <= _VISIBLE * path.base.rounding
    on_plateau = tail & ((number == _TO_START) | (number > _TO_START) & ~exact)
    refuted = (number == _OUTWARDS) & one_sided | on_plateau
    # A slope may well lead inwards, and one that rounding hides may lead anywhere.
    sloping = findings.has(signs, Sign.SLOPE) & (number == _INWARDS)
    coarse = findings.has(signs, Sign.SLOPE | Sign.COARSE)
    refuted |= (found == Onset.FALL) & ~sloping & ~coarse
    has_edge = (number >= _TO_START) & (path.line.onset == Onset.POWER)
    following = first_that_applies(
        (refuted, number),
        (path.imprecise, _END),
        ((number == _SURVEY) | (number < _OUTWARDS) & path.survey.has_valley, number + 1),
        ((number < _AFAR) & ~every(lambda v: v == 0, path.survey.far), _AFAR),
        (every(xp.logical_not, path.survey.idle) | has_edge, _END),
        otherwise=xp.maximum(number + 1, _TO_START),
    )
    return path._replace(number=following, before=found, refuted=refuted)


def _least_rise(path: _Path) -> jax.Array:
    """The gain that was expected at the candidate may not be had on a line. And a rise that its
    curvature explains does not close the valley.
    """
    distance = (1 - path.line.t) * (_GROWTH - 1)
    explained = xp.where(path.number == _OUTWARDS, path.survey.curvature * distance**2 / 2, 0)
    return _EXPECTED * (explained + path.base.gain)


def _is_noisy(terrain: Terrain, value: jax.Array, beside: Reading) -> jax.Array:
    noise = xp.fmax(terrain.noise, abs(beside.change) - abs(beside.slope) - beside.visible)
    return noise > _MOST_NOISE * xp.maximum(abs(value), terrain.decrease)


def _when(condition: jax.Array, new: Callable[[], _T], old: _T, terrain: Terrain) -> _T:
    """A branch keeps XLA from repeating its inputs for each output, which is slow to compile."""

    def chosen() -> _T:
        return mesh.like(trees.where(condition, new(), old), terrain)

    return xla.if_any_lane(condition, chosen, mesh.like(old, terrain))


def _read(terrain: Terrain, path: _Path, site: Site, eps: float) -> _Visit:
    base, line = path.base, path.line
    factor, tiny = xp.square(site.unit / base.unit), xp.finfo(site.value.dtype).tiny
    change, gain = factor * site.value - base.value, factor * site.gain
    visible = _VISIBLE * xp.maximum(base.rounding, factor * site.rounding) + tiny / eps
    astray = (path.corrections > 0) & (change + gain > path.above)
    sound = xp.isfinite(change + visible) & ~astray
    on_floor = site.on_limits & (gain <= xp.maximum(_ON_FLOOR * abs(change), visible))
    known = sound & on_floor & site.inside

    lower = each(lambda a, s, w: a + s * w, path.trial, site.step, terrain.size)
    short = every(
        lambda s, a, w: abs(s) <= xp.maximum(abs(a) / w, 1), site.step, path.trial, terrain.size
    )
    point = trees.where(short | ~on_floor, lower, path.trial)
    tangent = each(
        lambda held, v, a, b, w: xp.where(held, v, (b - a) / w / (line.last - line.t)),
        *(path.held, path.tangent, path.anchor, point, terrain.size),
    )
    slope, least_rise = factor * blocks.dot(site.grad, tangent), _least_rise(path)
    reading = Reading(line.t, change, slope, visible + xp.where(change > 0, least_rise, 0), known)
    # Afar the terms of the value cancel, and their rounding moves it in the first order.
    cancelled = TYPICAL_ROUNDING * xp.sqrt(2 * abs(base.value) * factor * site.rounding)
    fallen = known & (-change > xp.maximum(visible, cancelled))
    noisy = (path.number == _BESIDE) & _is_noisy(terrain, base.value, reading)
    return _Visit(
        reading=reading,
        point=point,
        tangent=tangent,
        above=xp.where(site.on_limits, change + gain + visible, xp.inf),
        correcting=sound & ~on_floor & (path.corrections < _MOST_CORRECTIONS),
        blocked=sound & on_floor & ~site.inside,
        imprecise=noisy | (path.number == _AFAR) & fallen,
    )


def _walked(terrain: Terrain, path: _Path, site: Site, eps: float) -> _Path:
    """Takes in a trial. If that is not yet on the floor, the next is a correction of it."""
    visit = _read(terrain, path, site, eps)
    single = (path.number == _BESIDE) | (path.number == _AFAR)
    easy, known = path.corrections == 0, visit.reading.known

    def advanced() -> Sweep:
        scale = Scale.of(path.base.value, terrain.decrease, eps)
        return onset.advance(path.line, visit.reading, scale, easy)

    line = _when(~visit.correcting & ~single, advanced, path.line, terrain)
    return path._replace(
        line=line._replace(done=line.done | single & ~visit.correcting),
        trial=visit.point,
        corrections=xp.where(visit.correcting, path.corrections + xp.int32(1), xp.int32(0)),
        above=visit.above,
        anchor=trees.where(known, visit.point, path.anchor),
        tangent=trees.where(known, visit.tangent, path.tangent),
        blocked=path.blocked | visit.blocked,
        imprecise=visit.imprecise,
    )


def _visit(terrain: Terrain, measure: Measure, path: _Path, signs: jax.Array, eps: float) -> _Path:
    first = path.number == _SURVEY
    site, flats = measure(path.trial, path.held, first)

    def surveyed() -> tuple[Route, Site]:
        return survey.of(terrain, site, flats(), eps), site._replace(grad=(), step=())

    route, base = _when(first, surveyed, (path.survey, path.base), terrain)
    before = path._replace(survey=route, base=base)
    walked = _when(~first, lambda: _walked(terrain, before, site, eps), before, terrain)

    def following() -> _Path:
        return _set_out(terrain, _concluded(walked, signs), eps)

    path = _when(first | walked.line.done, following, walked, terrain)
    predicted = each(
        lambda a, v, w: a + (path.line.last - path.line.t) * v * w,
        *(path.anchor, path.tangent, terrain.size),
    )
    trial = terrain.clip(trees.where(path.corrections > 0, path.trial, predicted))
    return path._replace(trial=trial, visits=path.visits + xp.int32(1))


def _forms_matrix(function: Function) -> bool:
    objective = function.objective
    dense = objective.jacobian is not None or objective.constraints is not None
    return dense or function.layout.size <= blocks.FLAT


def _walk(function: Function, terrain: Terrain, signs: jax.Array) -> Probed:
    eps, x, empty = function.precision.coarse, terrain.x, Route.empty(terrain)
    if function.objective.jacobian is None:
        terrain = terrain._replace(noise=floor.confirmed_noise(function, terrain))
        way = floor.by_hessian if _forms_matrix(function) else floor.by_products
    else:
        way = floor.by_jacobian
    measure = way(function, terrain)

    def visit(path: _Path) -> _Path:
        path = _visit(terrain, measure, path, signs, eps)
        return path._replace(trial=function.layout.round(path.trial))

    zero, none, no = empty.curvature, xp.int32(0), xp.zeros((), bool)
    first = _Path(
        number=xp.int32(_SURVEY),
        line=onset.begin(0, zero),
        trial=x,
        corrections=none,
        above=zero,
        anchor=x,
        tangent=empty.valley,
        blocked=no,
        survey=empty,
        base=Site(zero + 1, zero, zero, (), (), zero, no, no),
        before=none,
        imprecise=no,
        refuted=no,
        visits=none,
    )
    checked = checkify.has_checks(function.objective.gradient.program)
    end = blocks.while_loop(lambda p: p.goes_on, visit, first, terrain, checked)
    marks = trees.where(end.in_valley, _moving(end.survey.valley), end.survey.idle)
    hidden = end.imprecise & ~findings.has(signs, Sign.SLOPE)
    found = findings.gather((end.refuted, Sign.DRIFT), (hidden, Sign.LOST_DIGITS))
    return Probed(found, each(lambda mark: mark & end.refuted, marks))


def probe(function: Function, terrain: Terrain, due: jax.Array, signs: jax.Array) -> Probed:
    """It costs nothing unless it is `due`. The `signs` are those of the examination."""

    def run() -> Probed:
        walk: Callable[..., Probed] = functools.partial(_walk, function)
        if not _forms_matrix(function):
            walk = products.compiled(_walk, function, terrain.x)
        return mesh.like(walk(terrain, signs), (terrain, due))

    no_marks = each(lambda a: xp.zeros_like(a, bool), terrain.x)
    nothing = Probed(xp.zeros_like(due, xp.int32), no_marks)
    found = xla.if_any_lane(due, run, mesh.like(nothing, (terrain, due)))
    return found._replace(signs=xp.where(due, found.signs, 0))
