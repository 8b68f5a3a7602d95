"""The next step: the minimum of a quadratic model under the linearized constraints."""

from typing import NamedTuple

import jax

from optax_expgd._jax.arrays import xp
from optax_expgd._methods.sqp import geometry, point, qp
from optax_expgd._methods.sqp.descent import Restoration, SQPDescent, SQPStep
from optax_expgd._numerics import jacobian, orthogonal, trees
from optax_expgd._numerics.blocks import inner, times
from optax_expgd._numerics.box import Box
from optax_expgd._verification.thresholds import ROUNDING_MARGIN, cancellation, half_digits

_SLOW = 0.2  # A fit uses its whole Hessian after a step that gains under this share of the cost.
_DAMPING = 1e-2  # With no curvature and no trust region, a step would be the radius over this.
_TILT = 0.3  # Where it has a choice, restoration goes downhill by this share of the radius.
_TO_BOUNDARY = 0.9  # The share of the way to a bound on which the functions were not finite.
_STRICTER = 0.1  # Each restoration must gain this factor more than the last, so none can recur.

# Redundant constraints that are curved agree only where they hold. Elsewhere a step may leave them
# a share of their violation, and their gradients may differ by an angle in proportion to that.
_EXCUSABLE, _ANGLE, _MOST_ANGLE = 0.1, 10, 0.1
# Rounding has spoiled a step if a linearized constraint is off by over this many times its
# violation and its tolerance, and this share of its change.
_SPOILED, _SPOILED_SHARE = 4, 1e-3

_MARGIN = 1.5  # A weight is at least this many times the multiplier...
_LEAST_WEIGHT = 1e-3  # ...and a violation by a whole span costs this share of the value's span.
_MOST_EXCESS = 100  # Of a weight, over what those two ask for.


class _Subproblem(NamedTuple):
    """The model of a step. Its Hessian is `factor`ᵀ·`factor` + `curvature`."""

    gradient: jax.Array
    curvature: jax.Array
    factor: jax.Array | None
    caps: jax.Array  # The price of violating each row.
    active: jax.Array  # A guess at the working set...
    multipliers: jax.Array  # ...and at its multipliers.

    def reduction(self, step: jax.Array) -> jax.Array:
        bend = inner(step, times(self.curvature, step))
        if self.factor is not None:
            bend = bend + xp.sum(xp.square(times(self.factor, step)))
        return -inner(self.gradient, step) - bend / 2


def _subproblem(d: SQPDescent) -> _Subproblem:
    at, restoring = d.point, d.step.restoring
    same = d.last.restoring == restoring  # The multipliers of the other phase are of no use.
    hessian, factor, active = at.hessian, at.factor, d.last.active & same
    if factor is not None:
        # The Gauss-Newton matrix is the safer, but it converges slowly to large residuals.
        slow = (d.accepted > 1) & (at.value > (1 - _SLOW) * d.previous.value)
        hessian, factor = xp.where(slow, hessian, 0), xp.where(restoring, 0, factor)
    caps = xp.where(restoring, d.restoration.weights, xp.inf)
    caps = xp.concatenate([caps, xp.full_like(at.x, xp.inf)])
    return _Subproblem(
        gradient=xp.where(restoring, 0, at.grad),
        curvature=xp.where(restoring, 0, hessian) + xp.where(same, at.bending, 0),
        factor=factor,
        caps=caps,
        active=active,
        multipliers=xp.where(active, xp.clip(d.last.multipliers, -caps, caps), 0),
    )


def _damping(d: SQPDescent, q: _Subproblem, multipliers: jax.Array, radius: jax.Array) -> jax.Array:
    """Levenberg's term, in proportion to the most that one variable could gain.

    Its floor keeps the rounding of the gradient from driving a long step.
    """
    slopes = xp.abs(q.gradient - times(multipliers, d.point.normals))
    own = xp.maximum(jacobian.diagonal(q.curvature), 0)
    own = own if q.factor is None else own + xp.sum(q.factor**2, 0)
    gain = xp.max(slopes * xp.where(own * radius > slopes, slopes / own, radius))
    floor = cancellation(d.eps) * d.point.held(multipliers) / d.scales.size
    return _DAMPING * gain / radius / radius + floor


def _tilt(d: SQPDescent, radius: jax.Array) -> jax.Array:
    """The function's gradient, made so slight that it only breaks the ties of restoration."""
    reachable = xp.minimum(d.violations, times(xp.abs(d.point.jacobian), radius))
    gain = inner(d.restoration.weights, reachable)
    gain = xp.where(d.last.restoring, xp.clip(d.last.predicted, 0, gain), gain)
    tilt = _TILT * _DAMPING * gain * (d.point.grad / xp.max(xp.abs(d.point.grad) * radius))
    return xp.where(d.step.restoring & xp.isfinite(tilt), tilt, 0)


def _angles(d: SQPDescent) -> jax.Array:
    """For each row, how far its gradient may be turned from that at a feasible point nearby."""
    curved = xp.any(d.point.jacobian != d.previous.jacobian, 1)
    angles = xp.where(curved, xp.minimum(_ANGLE * d.violations / d.spans, _MOST_ANGLE), 0)
    return geometry.least_angle(d.eps) + xp.concatenate([angles, xp.zeros_like(d.reach)])


class _Plan(NamedTuple):
    step: SQPStep
    prices: jax.Array  # With weights above these, the step lowers the merit function.
    violations: jax.Array  # Of the linearized constraints.


def _solve(d: SQPDescent, q: _Subproblem) -> _Plan:
    at, x, count, radius = d.point, d.point.x, len(d.weights), d.reach * d.scales.size
    below, above = d.limits.lower - at.rows, d.limits.upper - at.rows
    outside = xp.maximum(below, 0) + xp.minimum(above, 0)
    expected = q.multipliers + xp.where((q.caps < xp.inf) & ~q.active, xp.sign(outside) * q.caps, 0)

    # In the variables z, the Hessian is the identity and each row has a norm of 1.
    held = at.held(expected)
    model = geometry.model(at, q.gradient, q.curvature, q.factor, held, q.active, d.scales.size)
    whitening = geometry.whitening(model, _damping(d, q, expected, radius), q.active)
    change = times(model.basis, whitening)
    rows, norms = orthogonal.normalized(times(model.normals, whitening))
    plain, norms = model.normals * (xp.min(norms) / norms)[:, None], norms * model.norms

    room = Box(*(xp.where(d.inside, x + _TO_BOUNDARY * (side - x), side) for side in d.bounds))
    lower = xp.concatenate([below[:count], xp.maximum(room.lower - x, -radius)])
    upper = xp.concatenate([above[:count], xp.minimum(room.upper - x, radius)])
    program = qp.QuadraticProgram(
        rows=rows,
        lower=lower / norms,
        upper=upper / norms,
        tolerance=d.tolerance / 2 / norms,
        excusable=_EXCUSABLE * xp.abs(outside) / norms,
        caps=q.caps * norms,
        plain=plain,
        angles=_angles(d),
    )
    residual = q.gradient + _tilt(d, radius) - times(q.multipliers, at.normals)
    found = qp.solve(program, times(residual, change), q.multipliers * norms, q.active)

    # A row that only the trust region holds is not active.
    multipliers, end = found.multipliers / norms, x + times(change, found.z)
    on_lower, on_upper = (multipliers > 0) & (lower == below), (multipliers < 0) & (upper == above)
    equal = d.limits.lower == d.limits.upper
    # What is left of a cancellation is rounding, and a constraint may need it to be exactly 0.
    terms = xp.abs(x) + xp.sum(xp.abs(change), 1) * xp.max(xp.abs(found.z))
    end = xp.where(xp.abs(end) <= ROUNDING_MARGIN * d.eps * terms, 0, end)
    end = xp.where(on_lower[count:], room.lower, xp.where(on_upper[count:], room.upper, end))
    end = xp.where(found.solved, room.clip(end), x)

    moves = times(at.normals, end - x)
    violations = point.violations(at.rows + moves, d.limits)[:count]
    allowed = _SPOILED * (d.violations + d.tolerance[:count])
    allowed = allowed + _SPOILED_SHARE * times(xp.abs(at.jacobian), xp.abs(end - x))
    # The multipliers without the curvature that the whitening has added across the rows.
    true = multipliers - xp.where(q.active & found.working, moves / model.norms / model.norms, 0)
    true = xp.where(equal | (xp.sign(true) == xp.sign(multipliers)), true, multipliers)
    step = d.step._replace(
        x=end,
        multipliers=xp.where(on_lower | on_upper, xp.clip(true, -q.caps, q.caps), 0),
        active=found.working & (on_lower | on_upper | equal),
        solved=found.solved & (d.step.restoring | xp.all(violations <= allowed)),
        decrement=inner(found.z, found.z),
        unit=model.unit,
    )
    prices = xp.maximum(xp.abs(multipliers), xp.abs(step.multipliers))[:count]
    return _Plan(step, prices, violations)


def _weights(d: SQPDescent, prices: jax.Array) -> jax.Array:
    """Powell's rule: a weight rises at once to what the step needs, and falls by halves."""
    span = _LEAST_WEIGHT * inner(xp.abs(d.point.grad), d.scales.size)
    span = span + half_digits(d.eps) * xp.abs(d.point.value)  # Rounding must not hide a violation.
    needed = xp.maximum(_MARGIN * prices, xp.where(span > 0, span, d.eps) / d.spans)
    return xp.clip((d.weights + needed) / 2, needed, _MOST_EXCESS * needed)


def _into_restoration(d: SQPDescent) -> SQPDescent:
    weights, share = 1 / xp.where(d.spans < xp.inf, d.spans, 1), d.restoration.strictness
    fresh = Restoration(weights, share * inner(weights, d.violations), _STRICTER * share)
    step = d.step._replace(restoring=xp.ones_like(d.ended))
    return d._replace(step=step, restoration=trees.where(d.last.restoring, d.restoration, fresh))


def plan(d: SQPDescent) -> tuple[SQPDescent, jax.Array]:
    """Finds the next step. Also returns whether that has failed, and is left to restoration."""
    q, restoring = _subproblem(d), d.step.restoring
    step, prices, violations = _solve(d, q)
    weights = xp.where(restoring | ~step.solved, d.weights, _weights(d, prices))
    gain = inner(xp.where(restoring, d.restoration.weights, weights), d.violations - violations)
    step = step._replace(predicted=q.reduction(step.x - d.point.x) + gain)
    failed = ~step.solved & ~restoring & ~d.is_feasible
    return trees.where(failed, _into_restoration(d), d._replace(step=step, weights=weights)), failed
