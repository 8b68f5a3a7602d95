"""The descent of Levenberg and Marquardt, over any `Linearization`.

`propose` makes a trial, the caller evaluates it, and `observe` takes that in. The descent
terminates when its steps no longer matter. Whether it has found a minimum is not asked here.
"""

from typing import Generic, NamedTuple, TypeVar

import jax

from optax_expgd._jax import xla
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Number
from optax_expgd._linearization import interface
from optax_expgd._linearization.interface import Linearization, Move
from optax_expgd._methods.levenberg_marquardt import damping
from optax_expgd._methods.levenberg_marquardt.damping import Damping
from optax_expgd._numerics import trees
from optax_expgd._numerics.blocks import Layout, inner
from optax_expgd._numerics.box import Box
from optax_expgd._verification.thresholds import least_reduction

_SHORT = 1e-2  # A step is short if it changes no variable by more than this share of its size.
_Model = TypeVar("_Model", bound=Linearization)


class Stepper(NamedTuple, Generic[_Model]):
    model: _Model  # At the last accepted point.
    scale: jax.Array  # The sizes of the variables at the start.
    largest: jax.Array  # The greatest norm that each column has had.
    trial: jax.Array
    predicted: jax.Array  # The reduction of the cost at the trial.
    damping: Damping
    fresh: jax.Array  # Whether the trial is a start, which need not be any better.
    first: jax.Array  # Whether the model is at one.
    inside: jax.Array  # Whether the residuals have proved not finite on a bound.
    not_finite: jax.Array  # Whether the last trial was not finite.
    too_far: jax.Array  # Whether it was long and raised the cost. Only a short step tells why.
    descending: jax.Array

    @property
    def size(self) -> jax.Array:
        return xp.maximum(xp.abs(self.model.x), self.scale)

    def limits(self, box: Box | None) -> Box | None:
        """The box for the next trial. It shuns the bounds once one has proved not finite."""
        return None if box is None else trees.where(self.inside, box.interior(self.model.x), box)

    def grad_norm(self, box: Box | None) -> jax.Array:
        return interface.grad_norm(self.model, self.scale, box)


def start(
    unknown: _Model, scale: jax.Array, largest: jax.Array, first_damping: Number
) -> Stepper[_Model]:
    """Its first trial is `unknown.x`."""
    x, no = unknown.x, xp.zeros((), bool)
    return Stepper(
        model=unknown,
        scale=scale,
        largest=largest,
        trial=x,
        predicted=xp.ones((), x.dtype),
        damping=damping.start(first_damping, x.dtype),
        fresh=~no,
        first=no,
        inside=no,
        not_finite=no,
        too_far=no,
        descending=~no,
    )


def observe(s: Stepper[_Model], new: _Model, box: Box | None, eps: float) -> Stepper[_Model]:
    """Accepts or rejects the trial, and changes the damping."""
    old, step = s.model, interface.equilibrated(s.model, new.x - s.model.x)
    grad = xp.where(old.jac_scale > 0, new.grad * (new.column_norms / old.column_norms), 0)
    grad = grad * new.unit / old.unit
    fall, error = old.cost - new.cost_in(old.unit), damping.cost_error(old, eps)
    actual = damping.reduction(old, fall, inner(old.grad + grad, step), eps)
    short = xp.all(xp.abs(new.x - old.x) <= _SHORT * s.size)
    accepted = new.finite & (s.fresh | damping.is_acceptable(old, actual, s.predicted, short))
    landed = box is not None and xp.any(box.on(new.x) & (new.x != old.x))
    updated = damping.update(s.damping, old, accepted, actual, s.predicted, eps)
    return s._replace(
        model=old.after(new, Move(step, grad, fall, error, short, s.fresh, accepted)),
        largest=xp.where(accepted, xp.maximum(s.largest, new.column_norms), s.largest),
        damping=trees.where(s.fresh, s.damping, updated),
        fresh=xp.zeros_like(s.fresh),
        first=s.fresh | s.first & ~accepted,
        inside=s.inside | landed & ~new.finite,
        not_finite=~new.finite,
        too_far=~accepted & ~short & (fall < -error),
        descending=accepted | ~s.fresh,
    )


def _least_change(model: Linearization, eps: float) -> jax.Array:
    return least_reduction(eps) * model.cost + model.noise


def aim(
    s: Stepper[_Model], change: jax.Array, box: Box | None, layout: Layout, eps: float
) -> tuple[Stepper[_Model], jax.Array]:
    """Makes the next trial of a change of the variables.

    Also returns whether that matters: whether it changes the residuals by more than rounding.
    """
    model, box = s.model, s.limits(box)
    trial = xp.where(xp.isfinite(model.x + change), model.x + change, model.x)
    (trial,) = layout.round((trial if box is None else box.clip(trial),))
    expected = model.predict(interface.equilibrated(model, trial - model.x))
    matters = expected.change > _least_change(model, eps)
    return s._replace(trial=trial, predicted=expected.reduction), matters


def propose(s: Stepper[_Model], box: Box | None, layout: Layout, eps: float) -> Stepper[_Model]:
    """Finds the next trial, and applies the termination test to it."""
    model, limits = s.model, s.limits(box)
    weights, free = damping.weights(s.damping, model, s.largest, s.scale, limits)
    step, accurate = model.damped_step(weights, free, None, eps)
    step += xp.where(free & s.first, damping.unevenness(model, step, weights, s.scale), 0)
    if limits is not None:

        def solve_again(stopped: jax.Array, fixed: jax.Array) -> jax.Array:
            return model.damped_step(weights, free & ~stopped, fixed, eps)[0]

        step = damping.within(limits, model, step, solve_again)
    s, matters = aim(s, xla.once(step) * model.jac_scale, box, layout, eps)
    # Beside a saddle, a damped step changes the residuals little, and yet lowers the cost.
    matters |= ~s.damping.has_risen & (s.predicted > _least_change(model, eps))
    worthwhile = (matters | s.too_far) & xp.any(s.trial != model.x) & accurate
    return s._replace(descending=s.descending & worthwhile & ~s.damping.has_stagnated)
