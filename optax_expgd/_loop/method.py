"""What the loop asks of a `Method`, which descends and ends at a candidate.

The state of a method names its next *stage*, and the loop runs that in two halves, as in an
ask-and-tell interface:

    ask(problem, state) -> query
    evaluate(function, query) -> answer          calls the function, and decides nothing
    advance(problem, state, answer) -> state     decides, and knows only the number of variables

So outside a trace a new function compiles only the evaluations, and a stage that is never named is
never compiled. Methods run in a `Relay`: one that cannot finish stops with a reason, and the method
that waits for that reason goes on from its `Outcome`.
"""

import functools
import operator
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax

from optax_expgd._jax.types import Count, Flag, Tree
from optax_expgd._loop.problem import Problem
from optax_expgd._verification import findings, verdict
from optax_expgd._verification.verdict import Stop, Verdict

STEP = 0  # The first stage of every method evaluates one point, and counts towards `max_steps`.


class HasStage(Protocol):
    @property
    def stage(self) -> Count:
        """An index into the `stages` of the method."""


State = TypeVar("State", bound=HasStage)
End = TypeVar("End")
_Carry = TypeVar("_Carry")
_Start = TypeVar("_Start", contravariant=True)


class Evaluation(NamedTuple):
    """The half of a stage that calls the function. Queries and answers are pytrees of arrays."""

    ask: Callable[..., object]
    evaluate: Callable[..., object]
    echoes: bool = False  # Whether the answer is paired with its query.
    each: bool = False  # Whether the query has several in its rows.
    calls: bool = False  # Whether `evaluate` is written with `xp`, and compiles its own calls.


class Stage(NamedTuple, Generic[_Carry]):
    advance: Callable[..., _Carry]
    evaluation: Evaluation | None = None  # Without one, the answer is None.


class Standing(NamedTuple):
    """Where a run stands after a stage."""

    broken: Flag  # Non-finite values have ended it.
    met: Flag  # The gradient norm is within a `tol` that was passed.
    ended: Flag  # The method has nothing more to try.
    grad_norm: jax.Array


class Outcome(NamedTuple, Generic[End]):
    x: Tree  # In the form of `Problem.x0`.
    value: jax.Array
    grad_norm: jax.Array
    stop: jax.Array
    signs: jax.Array  # All that speaks against a minimum at `x`.
    end: End  # What else the method knows.
    steps: Count = 0  # In this call. The loop fills it in.

    def verdict(self) -> Verdict:
        return verdict.reach(self.stop, findings.decide(self.signs))


class Method(Protocol[_Start, State, End]):
    """A way to descend, with what it takes to undo its steps and to judge them. It is hashable."""

    @property
    def stages(self) -> tuple[Stage[State], ...]: ...

    def begin(self, problem: Problem, start: _Start) -> tuple[State, int]:
        """The first state and its step count, which is -1 if the start is yet to be evaluated."""

    def judge(self, problem: Problem, state: State, nit: jax.Array) -> Standing: ...

    def finish(self, problem: Problem, state: State, stop: jax.Array) -> Outcome[End]: ...

    # The rest tell the loop how it may run the method faster.

    @property
    def self_contained(self) -> bool:
        """Whether it closes over no traced value."""
        return True

    def suits_numpy(self, problem: Problem) -> bool:
        """Whether all but the evaluations may run in NumPy, outside a trace."""
        return True

    def is_plain(self, problem: Problem) -> bool:
        """Whether its own operations fit into one CPU kernel."""
        return False

    def fuses(self, problem: Problem) -> bool:
        """Whether those of a step do, without the function."""
        return False


class Successor(NamedTuple):
    after: Stop
    method: Method  # Its start is the `Outcome` so far.


class Reviewer(Protocol[End]):
    """A further test of a doubtful point. It is hashable, and written with `xp`."""

    def is_due(self, outcome: Outcome[End]) -> jax.Array: ...

    def run(self, problem: Problem, outcome: Outcome[End]) -> Outcome[End]:
        """Where the test is not due, the outcome stays as it is."""


class Relay(NamedTuple, Generic[End]):
    """Methods that have the same kind of `End`."""

    first: Method
    successors: tuple[Successor, ...] = ()
    review: Reviewer[End] | None = None
    closing: Stage[Outcome[End]] | None = None  # A last measurement of the point.

    def is_unfinished(self, outcome: Outcome[End]) -> jax.Array:
        waiting = [outcome.stop == successor.after for successor in self.successors]
        due = [] if self.review is None else [self.review.is_due(outcome)]
        return functools.reduce(operator.or_, waiting + due)
