"""The state of a descent by sequential quadratic programming, within a trust region.

`planning.py` finds each step, and `acceptance.py` judges it by the ℓ₁ merit function: the value,
plus a weight times each violation. If no step in the region meets the linearized constraints,
*restoration* takes over. Its merit function is a weighted sum of the violations alone.
"""

from typing import NamedTuple

import jax

from optax_expgd._jax.arrays import xp
from optax_expgd._methods.sqp import scales
from optax_expgd._methods.sqp.point import Point, Query
from optax_expgd._methods.sqp.scales import Scales
from optax_expgd._numerics.blocks import Precision, inner, times
from optax_expgd._numerics.box import Box

FIRST_REACH = 1


class SQPStep(NamedTuple):
    x: jax.Array  # Its end.
    multipliers: jax.Array
    active: jax.Array  # The working set: independent rows that end on their limits.
    restoring: jax.Array
    solved: jax.Array  # Whether its quadratic program was.
    predicted: jax.Array  # The reduction of the merit function.
    decrement: jax.Array  # Its squared length, in the Hessian that was used.
    unit: jax.Array  # The change of each variable that was 1 when equilibrated.
    corrected: jax.Array  # Whether it has had a second-order correction.
    forced: jax.Array  # Whether any finite end is accepted, as is the start.


class Restoration(NamedTuple):
    weights: jax.Array
    goal: jax.Array  # It goes on at least until its merit function is below this.
    strictness: jax.Array  # For the next one, the goal over the first value.


class SQPDescent(NamedTuple):
    limits: Box  # Of the rows.
    point: Point
    last: SQPStep  # The step that led there...
    previous: Point  # ...and where it began.
    step: SQPStep  # The one that is under way.
    scales: Scales
    reach: jax.Array  # The radius of the trust region in each variable, over its size.
    weights: jax.Array
    restoration: Restoration
    inside: jax.Array  # The variables that keep off their bounds in this step.
    largest: jax.Array  # The greatest that each of the point's `effects` has been.
    undefined: jax.Array  # Whether the last end that was rejected was not finite.
    accepted: jax.Array  # How many steps in a row were, outside restoration.
    idle: jax.Array
    ended: jax.Array

    @property
    def eps(self) -> float:
        return self.scales.eps

    @property
    def bounds(self) -> Box:
        return bounds(self.limits, self.point.x)

    @property
    def query(self) -> Query:
        multipliers = self.step.multipliers[: len(self.weights)]
        return Query(self.step.x, multipliers, self.scales.size, self.bounds)

    @property
    def multipliers(self) -> jax.Array:
        """Those of the problem. Restoration has its own."""
        return xp.where(self.last.restoring, 0, self.last.multipliers)

    @property
    def active(self) -> jax.Array:
        return self.last.active & ~self.last.restoring

    @property
    def tolerance(self) -> jax.Array:
        return self.scales.tolerance(self.point)

    @property
    def on_limit(self) -> jax.Array:
        """Marks the rows that are on a limit, or beyond it."""
        rows = self.point.rows
        return xp.minimum(rows - self.limits.lower, self.limits.upper - rows) <= self.tolerance

    @property
    def violations(self) -> jax.Array:
        return self.point.violations(self.limits)

    @property
    def violated(self) -> jax.Array:
        return ~(self.violations <= self.tolerance[: len(self.weights)])

    def is_at_upper(self, multipliers: jax.Array) -> jax.Array:
        """Which limit holds each row, or is the nearer."""
        nearer = self.limits.upper - self.point.rows < self.point.rows - self.limits.lower
        return xp.where(multipliers != 0, multipliers < 0, nearer)

    @property
    def is_feasible(self) -> jax.Array:
        return ~xp.any(self.violated)

    @property
    def spans(self) -> jax.Array:
        """The unit of each constraint: its violation, and its change over the variables' sizes."""
        spans = times(xp.abs(self.point.jacobian), self.scales.size) + self.violations
        return xp.where(spans > 0, spans, xp.inf)

    @property
    def infeasibility(self) -> jax.Array:
        """The merit function of restoration."""
        return inner(self.restoration.weights, self.violations)

    @property
    def has_run_off(self) -> jax.Array:
        """Whether the value or a variable is so far out that the next steps would overflow."""
        info = xp.finfo(self.point.x.dtype)
        return xp.maximum(-self.point.value, xp.max(xp.abs(self.point.x))) > info.max * info.eps


def bounds(limits: Box, x: jax.Array) -> Box:
    return Box(limits.lower[-len(x) :], limits.upper[-len(x) :])


def _jump(x: jax.Array, limits: Box) -> SQPStep:
    zero, no, zeros = xp.zeros((), x.dtype), xp.zeros((), bool), xp.zeros_like(limits.lower)
    return SQPStep(x, zeros, zeros != 0, no, ~no, zero, zero + xp.inf, xp.ones_like(x), no, ~no)


def begin(unknown: Point, limits: Box, precision: Precision) -> SQPDescent:
    x, zeros = unknown.x, xp.zeros_like(unknown.constraints)
    step, none, no = _jump(x, limits), xp.zeros_like(x, bool), xp.zeros((), bool)
    return SQPDescent(
        limits=limits,
        point=unknown,
        last=step,
        previous=unknown,
        step=step,
        scales=scales.first(unknown, precision),
        reach=xp.full_like(x, FIRST_REACH),
        weights=zeros,
        restoration=Restoration(zeros, xp.zeros((), x.dtype), xp.ones((), x.dtype)),
        inside=none,
        largest=xp.zeros_like(x),
        undefined=no,
        accepted=xp.int32(0),
        idle=xp.int32(0),
        ended=no,
    )


def restart(d: SQPDescent, x: jax.Array) -> SQPDescent:
    """Goes on from `x`, with a fresh trust region.

    The first descent may have ended only because the variables at 0 were thought too small to help.
    So the others give them the sizes that their slopes suggest, however large.
    """
    d = d._replace(scales=d.scales._replace(cautious=xp.zeros_like(d.ended)))
    reach, zero = xp.full_like(d.reach, FIRST_REACH), xp.zeros_like(d.idle)
    step = _jump(d.bounds.clip(x), d.limits)
    return d._replace(step=step, reach=reach, accepted=zero, idle=zero, ended=zero != 0)
