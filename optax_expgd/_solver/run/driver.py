"""What the loop asks of a method."""

from typing import Any, ClassVar, NamedTuple, Protocol

import chex
import jax
import jax.numpy as jnp
import optax

from optax_expgd._inputs.objective import Objective
from optax_expgd._numerics import box, trees
from optax_expgd._numerics.box import Box
from optax_expgd._solver.result import Result


class Problem(NamedTuple):
    objective: Objective
    x0: chex.ArrayTree
    earlier: Result | None  # The run that this one resumes. Its `last_x` is `x0`.
    box: Box | None
    tol: Any  # None for the default.
    max_steps: Any
    absolute_sigma: Any = None  # For residuals: whether their standard deviation is 1.

    @property
    def valid(self) -> jax.Array:
        return jnp.ones((), bool) if self.box is None else self.box.is_valid()

    def entered(self) -> "Problem":
        """With the start inside the box, and `tol` in the precision of the start."""
        x0 = self.x0 if self.box is None else box.enter(self.box, self.x0)
        tol = None if self.tol is None else self.tol.astype(trees.scalar_dtype(x0))
        return self._replace(x0=x0, tol=tol)


class Standing(NamedTuple):
    """Where a run stands after a step."""

    broken: jax.Array  # Non-finite values have ended it.
    converged: jax.Array
    stalled: jax.Array
    grad_norm: jax.Array


class Outcome(NamedTuple):
    x: chex.ArrayTree
    value: jax.Array
    grad_norm: jax.Array
    success: jax.Array
    stationary: jax.Array  # A minimum, though it may have missed a `tol` that was passed.
    opt_state: optax.OptState
    # Only a `Result` needs the rest.
    x_norm: Any = None
    tol: Any = None
    last_x: Any = None
    start_scale: Any = None


class Driver(Protocol):
    """A method, with what it takes to undo its steps and to judge them. It is hashable."""

    reviews: ClassVar[bool]  # Whether it ever pauses for `review`.
    self_contained: bool  # Whether it closes over no traced value.

    def is_plain(self, problem: Problem) -> bool:
        """Whether its own operations fit into one CPU kernel."""
        return False

    def fused(self, problem: Problem) -> "Driver":
        """The same, with what it can in single CPU kernels. That must not go under `vmap`."""
        return self

    def begin(self, problem: Problem) -> tuple[Any, int]:
        """The first state, and the step count there: -1 if the start is yet to be evaluated."""

    def step(self, problem: Problem, state: Any) -> Any:
        """Evaluates one point, and goes back if it was bad."""

    def paused(self, state: Any) -> jax.Array:
        """Whether `review` must come before the next step."""
        return jnp.zeros((), bool)

    def review(self, problem: Problem, state: Any) -> Any:
        """The rare and costly part of a step. It changes nothing unless the state is paused."""
        return state

    def judge(self, problem: Problem, state: Any, nit: jax.Array) -> Standing: ...

    def finish(self, problem: Problem, state: Any, status: jax.Array) -> Outcome: ...
