"""What follows a descent. Only a strict minimum is accepted at once.

Any other point is perturbed, first to one side and then to the other, and a new descent begins
there. If neither ends lower, the finding at the point stands.
"""

from typing import NamedTuple

import jax

from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import blocks, trees
from optax_expgd._numerics.blocks import inner, times
from optax_expgd._solver.constrained import descent, examine
from optax_expgd._solver.constrained.descent import Descent
from optax_expgd._solver.constrained.examine import Measurements
from optax_expgd._verification import perturbation
from optax_expgd._verification.findings import Finding, is_minimum
from optax_expgd._verification.thresholds import EXACT_DIGITS

_VISIBLE = 100  # A change of the value is easy to see at this many negligible amounts.
_MOST_DESCENTS = 12


class Ending(NamedTuple):
    """The end of a descent, and what its examination has found."""

    descent: Descent
    finding: jax.Array
    multipliers: jax.Array
    strong: jax.Array
    redundant: jax.Array
    regular: jax.Array  # Whether the reduced Hessian is positive definite.
    coarsest: jax.Array  # Marks the variable whose last place weighs the most.
    offset: jax.Array  # To a perturbed point.
    margin: jax.Array  # By which another value must be lower to count.


def untested(d: Descent) -> Ending:
    none, zeros = xp.zeros_like(d.active), xp.zeros_like(d.reach)
    found = xp.int32(Finding.UNTESTED), d.multipliers, d.active, none, none[0], zeros != 0
    return Ending(d, *found, zeros, zeros[0])


def _offset(m: Measurements) -> jax.Array:
    """Along all doubtful axes. A way down needs only a short one, which is the safer.

    If its curvature is clear and steady, that gives the length, whatever the sizes are.
    """
    axes, extent = m.axes, m.descent.scales.extent
    long = perturbation.LONG * axes.lengths(extent)
    visible = xp.sqrt(_VISIBLE * examine.negligible(m) / xp.abs(axes.curvatures))
    negative = (axes.curvatures < -axes.floor) & (visible > 0)
    lengths = xp.where(negative, xp.minimum(long, visible), long)
    sure = negative & axes.descending & examine.steady_axes(m)
    (lengths,) = perturbation.uneven((xp.where(examine.doubtful_axes(m) & ~sure, lengths, 0),))
    offset = times(axes.directions, lengths)
    offset = offset / xp.maximum(xp.max(xp.abs(offset) / extent) / (2 * perturbation.LONG), 1)
    offset = offset + times(axes.directions, perturbation.uneven((xp.where(sure, visible, 0),))[0])
    (anywhere,) = perturbation.uneven((perturbation.LONG * extent,))
    return xp.where(m.descent.is_feasible, offset, anywhere)


def _examined(d: Descent) -> Ending:
    m = examine.measure(d)
    finding, places = examine.decide(m), examine.last_places(m)
    return Ending(
        descent=d,
        finding=finding,
        multipliers=xp.where(d.is_feasible, m.multipliers, d.multipliers),
        strong=m.strong,
        redundant=examine.redundant_rows(m),
        regular=~xp.any(examine.doubtful_axes(m)),
        coarsest=blocks.is_first(places == xp.max(places)),
        offset=_offset(m),
        margin=examine.negligible(m),
    )


def is_better(d: Descent, old: Ending) -> jax.Array:
    """Whether it is clearly lower; or, if the old point is not feasible, nearer to being so."""
    former = old.descent
    lower = d.point.value < former.point.value - old.margin
    infeasibility = inner(former.restoration.weights, d.violations)
    nearer = infeasibility < (1 - d.eps ** (1 / 3)) * former.infeasibility
    return xp.where(former.is_feasible, d.is_feasible & lower, d.is_feasible | nearer)


class Check(NamedTuple):
    best: Ending
    tries: jax.Array  # The perturbations of it that have led nowhere better.
    descents: jax.Array
    finished: jax.Array


def begin(d: Descent) -> Check:
    return Check(untested(d), xp.int32(0), xp.int32(0), xp.zeros((), bool))


def conclude(check: Check, d: Descent) -> tuple[Check, Descent]:
    """Examines the end of a descent. Also returns the next one, in case that is needed."""
    new, old = _examined(d), check.best
    sounder = is_minimum(new.finding) & ~is_minimum(old.finding) & ~is_better(old.descent, new)
    sounder |= (new.finding == Finding.MINIMUM) & (old.finding == Finding.SADDLE)
    stalled = (old.finding == Finding.NOT_STATIONARY) & ~old.descent.is_feasible
    sounder |= (new.finding == Finding.INFEASIBLE) & stalled & ~is_better(old.descent, new)
    better = (check.descents == 0) | is_better(d, old) | sounder
    # A value that tends to 0 can always be made lower, at what is still the same minimum.
    moved = xp.abs(d.point.x - old.descent.point.x) > d.eps**EXACT_DIGITS * d.scales.extent
    returned = is_minimum(new.finding) & is_minimum(old.finding) & ~xp.any(moved)
    best = trees.where(better, new, old)
    tries = xp.int32(xp.where(better & ~returned, 0, check.tries + 1))
    descents = xp.int32(check.descents + 1)
    settled = (best.finding == Finding.MINIMUM) | best.descent.has_run_off | (tries >= 2)
    finished = settled | (descents >= _MOST_DESCENTS)
    # A point from which every descent has led lower is no minimum, whatever it looks like.
    creeping = finished & ~settled & is_minimum(best.finding)
    best = best._replace(finding=xp.where(creeping, xp.int32(Finding.NOT_STATIONARY), best.finding))
    x = best.descent.point.x + xp.where(tries == 0, best.offset, -best.offset)
    return Check(best, tries, descents, finished), descent.restart(best.descent, x)
