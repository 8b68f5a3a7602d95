"""What follows a descent. Only a strict minimum is accepted at once.

Any other point is perturbed, first to one side and then to the other, and a new descent begins
there. If neither ends lower, the finding at the point stands. A fit that has stopped short takes
the whole Gauss-Newton step in place of the first perturbation, since damping can hide a reduction.
"""

from typing import NamedTuple

import jax

from optax_expgd._jax.arrays import xp
from optax_expgd._methods.sqp import descent, measurements
from optax_expgd._methods.sqp.descent import SQPDescent
from optax_expgd._methods.sqp.measurements import Examined
from optax_expgd._numerics import trees
from optax_expgd._numerics.blocks import inner
from optax_expgd._verification import findings
from optax_expgd._verification.findings import Finding, Sign, is_minimum
from optax_expgd._verification.thresholds import settled_digits, third_of_digits

_MOST_DESCENTS = 12


class Candidate(NamedTuple):
    """The end of a descent, and what its examination has found."""

    descent: SQPDescent
    found: Examined

    @classmethod
    def unexamined(cls, d: SQPDescent) -> "Candidate":
        return cls(d, measurements.unexamined(d))

    @property
    def finding(self) -> jax.Array:
        return findings.decide(self.found.signs)

    @property
    def is_strict_minimum(self) -> jax.Array:
        return (self.finding == Finding.MINIMUM) & self.found.conclusive


def is_better(d: SQPDescent, old: Candidate) -> jax.Array:
    """Whether it is clearly lower; or, if the old point is not feasible, nearer to being so."""
    former = old.descent
    lower = d.point.value < former.point.value - old.found.margin
    infeasibility = inner(former.restoration.weights, d.violations)
    nearer = infeasibility < (1 - third_of_digits(d.eps)) * former.infeasibility
    return xp.where(former.is_feasible, d.is_feasible & lower, d.is_feasible | nearer)


class Check(NamedTuple):
    best: Candidate
    tries: jax.Array  # The perturbations of it that have led nowhere better.
    descents: jax.Array
    finished: jax.Array


def begin(d: SQPDescent) -> Check:
    return Check(Candidate.unexamined(d), xp.int32(0), xp.int32(0), xp.zeros((), bool))


def conclude(check: Check, new: Candidate) -> tuple[Check, SQPDescent]:
    """Takes in the end of a descent. Also returns the next one, in case that is needed."""
    d, old = new.descent, check.best
    sounder = is_minimum(new.finding) & ~is_minimum(old.finding) & ~is_better(old.descent, new)
    sounder |= new.is_strict_minimum & (old.finding == Finding.SADDLE)
    stalled = (old.finding == Finding.NOT_STATIONARY) & ~old.descent.is_feasible
    sounder |= (new.finding == Finding.INFEASIBLE) & stalled & ~is_better(old.descent, new)
    better = (check.descents == 0) | is_better(d, old) | sounder
    # A value that tends to 0 can always be made lower, at what is still the same minimum.
    moved = xp.abs(d.point.x - old.descent.point.x) > settled_digits(d.eps) * d.scales.extent
    returned = is_minimum(new.finding) & is_minimum(old.finding) & ~xp.any(moved)
    best = trees.where(better, new, old)
    tries = xp.int32(xp.where(better & ~returned, 0, check.tries + 1))
    descents = xp.int32(check.descents + 1)
    settled = best.is_strict_minimum | best.descent.has_run_off | (tries >= 2)
    finished = settled | (descents >= _MOST_DESCENTS)
    # A point from which every descent has led lower is no minimum, whatever it looks like.
    creeping = finished & ~settled & is_minimum(best.finding)
    signs, offset = best.found.signs | findings.gather((creeping, Sign.SLOPE)), best.found.offset
    best = best._replace(found=best.found._replace(signs=signs))
    first = xp.where(xp.any(best.found.step != 0), best.found.step, offset)
    x = best.descent.point.x + xp.where(tries == 0, first, -offset)
    return Check(best, tries, descents, finished), descent.restart(best.descent, x)
