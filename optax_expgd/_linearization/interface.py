"""A `Linearization` holds the residuals r at a point and their Jacobian J, in a form of its own.

Levenberg-Marquardt steps over any of them, and asks only what is listed here. Steps and gradients
are *equilibrated*: written in the variables x/jac_scale, for which every column of J has the norm
1. So the units of the variables decide nothing.
"""

from typing import NamedTuple, Protocol, Self

import jax

from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Flag, Number
from optax_expgd._numerics import blocks
from optax_expgd._numerics.box import Box


class Move(NamedTuple):
    """What the stepper has seen on the way to a trial, in the units of the point that it left."""

    step: jax.Array
    grad: jax.Array  # At the trial.
    fall: jax.Array  # Of the cost.
    error: jax.Array  # A bound on the rounding of that.
    short: jax.Array  # Whether every variable has changed little for its size.
    fresh: jax.Array  # Whether the trial was a start, and no step.
    accepted: jax.Array


class Forecast(NamedTuple):
    """What the linear model says of a step s."""

    reduction: jax.Array  # Of the cost.
    change: jax.Array  # |Js|².


class Linearization(Protocol):
    """It is a pytree of arrays."""

    @property
    def x(self) -> jax.Array: ...

    @property
    def column_norms(self) -> jax.Array:
        """For the variables over the sizes that they had at the start."""

    @property
    def jac_scale(self) -> jax.Array:
        """The change of each variable that is 1 when equilibrated; 0 if its column is."""

    @property
    def unit(self) -> Number:
        """What the residuals have been divided by."""

    @property
    def cost(self) -> jax.Array: ...

    @property
    def grad(self) -> jax.Array: ...

    @property
    def rounding(self) -> jax.Array:
        """The sum of squares that comes of moving every variable by its last place."""

    @property
    def noise(self) -> jax.Array:
        """The most |Js|² of a step that only follows the rounding of the residuals."""

    @property
    def points(self) -> jax.Array:
        """How many residuals are not 0, or depend on a variable."""

    @property
    def finite(self) -> jax.Array: ...

    def cost_in(self, unit: Number) -> jax.Array:
        """The cost, had the residuals been divided by another unit."""

    def damped_step(
        self, weights: jax.Array, free: jax.Array, fixed: jax.Array | None, eps: float
    ) -> tuple[jax.Array, Flag]:
        """Minimizes |r + Js|² + Σ weights·s² over the `free` variables, after a step of `fixed`.

        Also returns whether this form of J had the digits for it.
        """

    def predict(self, step: jax.Array) -> Forecast: ...

    def after(self, trial: Self, move: Move) -> Self:
        """The linearization that stands after a move, with whatever it has learned from that."""


def equilibrated(model: Linearization, change: jax.Array) -> jax.Array:
    return xp.where(model.jac_scale > 0, change / model.jac_scale, 0)


def first_sizes(x: jax.Array) -> jax.Array:
    """Those of the variables at the start. Times a smaller one, a column would underflow."""
    info = xp.finfo(x.dtype)
    return xp.where(x == 0, 1, xp.maximum(xp.abs(x), info.tiny / info.eps))


def grad_norm(model: Linearization, scale: jax.Array, box: Box | None) -> jax.Array:
    """That of the projected gradient, in the user's units. `scale` has the `first_sizes`."""
    grad = model.grad if box is None else box.project(model.x, model.grad)
    return blocks.length((grad * model.unit * (model.column_norms / scale),))


def noise_levels(
    model: Linearization, squares: jax.Array, degrees_of_freedom: jax.Array, absolute_sigma: Flag
) -> tuple[jax.Array, jax.Array]:
    """The scatter of residuals with this sum of `squares`; and the noise that the errors assume."""
    scatter = xp.sqrt(squares / xp.maximum(degrees_of_freedom, 1).astype(model.x.dtype))
    return scatter, xp.where(absolute_sigma, 1 / model.unit, scatter)
