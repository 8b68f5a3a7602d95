"""What the loop asks of a method.

A default method never sees the user's function. Its state names the next stage, and the loop runs
that in two halves, as in an ask-and-tell interface:

    evaluate(problem, query) -> answer           calls the function, and decides nothing
    advance(problem, state, answer) -> state     decides, and knows only the number of variables

So outside a trace a new function compiles only the first half, and a stage that is never named is
never compiled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import chex
import jax

from optax_expgd import _formats
from optax_expgd._jax.arrays import xp
from optax_expgd._numerics import box, trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._numerics.box import Box
from optax_expgd._solver.verdict import Stop, Verdict

STEP = 0  # The first stage of every method evaluates one point, and counts towards `max_steps`.


class Problem(NamedTuple):
    objective: Any  # An `Objective`. The method's half of a stage may get None.
    x0: chex.ArrayTree
    earlier: Any  # What the method goes on from: a `Result`, or an `Attempt`. Only `begin` sees it.
    box: Box | None
    tol: Any  # None for the default.
    max_steps: Any
    absolute_sigma: Any = None  # For residuals: whether their standard deviation is 1.
    taken: Any = 0  # The steps of the runs that this one resumes.
    layout: Any = None  # If this is a `Layout`, `x0` and `box` are in its blocks.
    resumption: Any = None  # The codes that hold it, from the result that this run resumes.

    @property
    def valid(self) -> jax.Array:
        return xp.ones((), bool) if self.box is None else self.box.is_valid()

    @property
    def sides(self) -> Box | None:
        """A box of one block, as two vectors."""
        return self.box and Box(self.box.lower[0], self.box.upper[0])

    def point(self, x: Any) -> chex.ArrayTree:
        """`x` as the function takes it."""
        return x if self.layout is None else self.layout.unpack(x)

    def in_blocks(self, layout: Layout) -> "Problem":
        limits = box.pack(self.box, self.x0, layout)
        return self._replace(x0=layout.pack(self.x0), box=limits, layout=layout)

    def entered(self) -> "Problem":
        """With the start inside the box, and `tol` in the precision of the start."""
        x0 = self.x0 if self.box is None else box.enter(self.box, self.x0)
        tol = None if self.tol is None else xp.asarray(self.tol, trees.scalar_dtype(x0))
        return self._replace(x0=x0, tol=tol)


def value_at(problem: Problem, x: jax.Array) -> jax.Array:
    """The function at a point of one block."""
    return problem.objective.value(problem.point((x,))).astype(x.dtype)


class Stage(NamedTuple):
    advance: Callable[[Problem, Any, Any], Any]
    evaluate: Callable[[Problem, Any], Any] | None = None  # It sees `objective` and `layout` only.
    ask: Callable[[Problem, Any], Any] | None = None  # Makes the query. By default `state.query`.
    echoes: bool = False  # Whether `advance` gets the pair of the query and the answer.
    # These two apply only while the method runs in NumPy.
    each: bool = False  # Whether the query has several in its rows.
    calls: bool = False  # Whether `evaluate` is written with `xp`, and compiles its own calls.


class Standing(NamedTuple):
    """Where a run stands after a stage."""

    broken: Any  # Non-finite values have ended it.
    met: Any  # The gradient norm is within a `tol` that was passed.
    ended: Any  # The method has nothing more to try.
    grad_norm: jax.Array


class Attempt(NamedTuple):
    """What a method hands to the one that rescues it."""

    doubtful: jax.Array
    steps: jax.Array
    state: Any


class Outcome(NamedTuple):
    x: chex.ArrayTree
    value: jax.Array
    grad_norm: jax.Array
    verdict: Verdict
    opt_state: Any  # For a fit, the examination of `x`.
    nit: Any = None  # The loop fills it in.
    attempt: Any = None  # An `Attempt`, from a method that has a rescue.
    resumption: Any = None  # What a run that resumes this one needs, if no state is kept.
    # Only a `Result` needs the rest.
    idle: Any = None  # Whether it is a minimum in which some variable has had no part.
    tol: Any = None
    last_x: Any = None
    start_scale: Any = None

    def with_resumption(self, codes: jax.Array) -> jax.Array:
        return _formats.with_resumption(codes, self.verdict.stop == Stop.MAX_STEPS, self.resumption)


class Driver(Protocol):
    """A method, with what it takes to undo its steps and to judge them. It is hashable.

    Its state has a field `stage`, which is an index into `stages`.
    """

    @property
    def stages(self) -> tuple[Stage, ...]: ...

    @property
    def self_contained(self) -> bool:
        """Whether it closes over no traced value."""
        return True

    @property
    def rescue(self) -> "Driver | None":
        """The method that goes on from a doubtful `Attempt`."""
        return None

    @property
    def closing(self) -> Stage | None:
        """A last test of the point, after any rescue. Its state is the `Outcome`."""
        return None

    def suits_numpy(self, problem: Problem) -> bool:
        """Whether all but the evaluations may run in NumPy, outside a trace."""
        return False

    def is_plain(self, problem: Problem) -> bool:
        """Whether its own operations fit into one CPU kernel."""
        return False

    def skips(self) -> tuple[int, ...]:
        """The stages that it names only while it runs in NumPy."""
        return ()

    def fuses(self, problem: Problem) -> bool:
        """Whether those of a step do, without the function."""
        return False

    def begin(self, problem: Problem) -> tuple[Any, Any]:
        """The first state and its step count, which is -1 if the start is yet to be evaluated."""

    def judge(self, problem: Problem, state: Any, nit: jax.Array) -> Standing: ...

    def finish(
        self, problem: Problem, state: Any, stop: jax.Array, steps: jax.Array
    ) -> Outcome: ...
