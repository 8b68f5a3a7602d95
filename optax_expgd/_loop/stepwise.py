"""The loop outside a trace: Python calls the stages of a method, each compiled when first met.

For a few variables the method itself runs in NumPy, and only the function is compiled.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._inputs import cache
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax import arrays, xla
from optax_expgd._jax.types import Flag
from optax_expgd._loop import pieces
from optax_expgd._loop.method import STEP, End, Evaluation, Method, Outcome, Relay
from optax_expgd._loop.pieces import DONE, LoopState
from optax_expgd._loop.problem import Function, Problem
from optax_expgd._loop.progress import Bar
from optax_expgd._numerics import blocks

_T = TypeVar("_T")
_Row = TypeVar("_Row")


def _in_numpy(tree: _T) -> _T:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[()], tree)


def _in_jax(fun: Callable[..., _T]) -> Callable[..., _T]:
    return arrays.using(jnp)(fun)


@functools.lru_cache(cache.SIZE)
def _quick_jit(fun: Callable[..., _T], on_cpu: bool) -> Callable[..., _T]:
    return jax.jit(_in_jax(fun), compiler_options=xla.QUICK_TO_COMPILE if on_cpu else None)


def _begin(method: Method, problem: Problem, start: object) -> tuple[Problem, LoopState]:
    problem = problem.entered()
    return problem, pieces.begin(method, problem, start)


class _NumPyPieces:
    """The pieces of a method, as they are written."""

    def __init__(self, method: Method) -> None:
        self.begin = lambda *inputs: _begin(method, *_in_numpy(inputs))
        self.ask = functools.partial(pieces.ask, method)
        self.finish = functools.partial(pieces.finish, method)
        self._method = method

    def advance(self, index: int, problem: Problem, run: LoopState, answer: object) -> LoopState:
        return pieces.advance(self._method, index, problem, run, _in_numpy(answer))


@functools.lru_cache(cache.SIZE)
class _CompiledPieces:
    """The same, compiled for each size of problem. They serve every function."""

    def __init__(self, method: Method) -> None:
        begin, ask, advance, finish = (
            _in_jax(functools.partial(piece, method))
            for piece in (_begin, pieces.ask, pieces.advance, pieces.finish)
        )
        self.begin, self.ask = jax.jit(begin), jax.jit(ask, static_argnums=0)
        # A long history must change in place, and pass into the result without a copy.
        self.advance = jax.jit(advance, static_argnums=0, donate_argnums=2)
        self._finish = jax.jit(finish, donate_argnums=1)

    def finish(self, problem: Problem, run: LoopState) -> Outcome:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Some donated buffers were not usable")
            return self._finish(problem, run)


class Stepwise:
    """Solves problems in blocks that have one function. `key` is that function's in `cache`.

    Its methods are to be called while `xp` is NumPy.
    """

    def __init__(self, objective: Objective, device: jax.Device | None, key: Hashable) -> None:
        self.device, self._key = device, key
        self._on_cpu = (device or xla.default_device()).platform == "cpu"
        small = self._on_cpu and objective.function.program.is_small
        self.options = xla.QUICK_TO_COMPILE if small else None
        self._bound: dict[Hashable, Callable] = {}

    def get(self, tree: _T) -> _T:
        return _in_numpy(tree)

    def bind(self, fun: Callable[..., _T], function: Function) -> Callable[..., _T]:
        if fun not in self._bound:
            options = self.options if function.layout.size <= blocks.FLAT else None
            self._bound[fun] = cache.bind(fun, function, self._key, options, self.device)
        return self._bound[fun]

    def call(self, fun: Callable[..., _T], *args: object) -> _T:
        return _in_numpy(_quick_jit(fun, self._on_cpu)(*args))

    def while_loop(self, goes_on: Callable[[_T], Flag], body: Callable[[_T], _T], first: _T) -> _T:
        return blocks.while_loop(goes_on, body, first, like=())

    def cond(self, condition: Flag, if_true: Callable[[], _T], if_false: Callable[[], _T]) -> _T:
        return if_true() if condition else if_false()

    def map(self, fun: Callable[[_Row], _T], rows: _Row) -> _T:
        leaves, treedef = jax.tree.flatten(_in_numpy(rows))
        answers = [fun(jax.tree.unflatten(treedef, row)) for row in zip(*leaves, strict=True)]
        return jax.tree.map(lambda *parts: np.array(list(map(np.asarray, parts))), *answers)

    def solve(
        self, relay: Relay[End], problem: Problem, start: object = None, label: str | None = None
    ) -> Outcome[End]:
        bar = Bar(True, label) if label is not None else None
        with contextlib.closing(bar) if bar else contextlib.nullcontext():
            outcome = self._run(relay.first, problem, start, bar)
            for after, method in relay.successors:
                if outcome.stop == after:
                    outcome = self._run(method, problem, outcome, bar)
            if bar is not None:
                bar.draw(outcome.steps, problem.max_steps, outcome.grad_norm)
        if relay.review is not None and relay.review.is_due(outcome):
            outcome = relay.review.run(problem, outcome)
        if (stage := relay.closing) is None:
            return outcome
        assert stage.evaluation is not None
        query = stage.evaluation.ask(problem, outcome)
        answer = self._answer(stage.evaluation, problem.function, query, in_numpy=True)
        return stage.advance(problem, outcome, _in_numpy(answer))

    def _answer(
        self, evaluation: Evaluation, function: Function, query: object, in_numpy: bool
    ) -> object:
        if evaluation.calls and in_numpy:
            answer = evaluation.evaluate(function, query)
        elif evaluation.each:
            answer = self.map(self.bind(evaluation.evaluate, function), query)
        else:
            answer = self.bind(evaluation.evaluate, function)(query)
        return (query, answer) if evaluation.echoes else answer

    def _run(self, method: Method, whole: Problem, start: object, bar: Bar | None) -> Outcome:
        stages, function, in_numpy = method.stages, whole.function, method.suits_numpy(whole)
        own = _NumPyPieces(method) if in_numpy else _CompiledPieces(method)
        problem, run = own.begin(whole.without_function(), start)
        while (index := int(run.stage)) != DONE:
            answer = None
            if (evaluation := stages[index].evaluation) is not None:
                answer = self._answer(evaluation, function, own.ask(index, problem, run), in_numpy)
            run = own.advance(index, problem, run, answer)
            if bar is not None and index == STEP:
                bar.draw(max(int(run.steps), 0), whole.max_steps, run.grad_norm)
        outcome = own.finish(problem, run)
        codes = {name: _in_numpy(getattr(outcome, name)) for name in ("stop", "signs", "steps")}
        return outcome._replace(**codes)
