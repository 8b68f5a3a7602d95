"""What the loop of `minimize` asks of an optimizer."""

from typing import Any, ClassVar, NamedTuple, Protocol

import chex
import jax
import optax

from optax_expgd._inputs.objective import Objective
from optax_expgd._numerics.box import Box
from optax_expgd._solver.result import Result


class Problem(NamedTuple):
    objective: Objective
    x0: chex.ArrayTree
    earlier: Result | None  # The run that this one resumes. Its `last_x` is `x0`.
    box: Box | None
    tol: Any  # None for the default.
    max_steps: Any


class Standing(NamedTuple):
    """Where a run stands after a step."""

    broken: jax.Array  # Non-finite values have ended it.
    converged: jax.Array
    stalled: jax.Array
    grad_norm: jax.Array


class Outcome(NamedTuple):
    x: chex.ArrayTree
    x_norm: jax.Array
    value: jax.Array
    grad_norm: jax.Array
    success: jax.Array
    stationary: jax.Array  # A minimum, though it may have missed a `tol` that was passed.
    tol: jax.Array
    opt_state: optax.OptState
    last_x: chex.ArrayTree
    start_scale: jax.Array


class Driver(Protocol):
    """An optimizer, with what it takes to undo its steps and to judge them. It is hashable."""

    plain: ClassVar[bool]  # Whether its own operations are known to fit into one kernel.

    def begin(self, problem: Problem) -> tuple[Any, int]:
        """The first state, and the step count there: -1 if the start is yet to be evaluated."""

    def propose(self, problem: Problem, state: Any) -> tuple[Any, chex.ArrayTree]:
        """The point to evaluate next."""

    def update(self, problem: Problem, state: Any, value: jax.Array, grad: chex.ArrayTree) -> Any:
        """Takes in the evaluation, and goes back if the step was bad."""

    def judge(self, problem: Problem, state: Any, nit: jax.Array) -> Standing: ...

    def finish(self, problem: Problem, state: Any, status: jax.Array) -> Outcome: ...
