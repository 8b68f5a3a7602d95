"""The loop outside a trace: Python calls the stages of a method, each compiled when first met.

For a few variables the method itself runs in NumPy, and only the function is compiled.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._inputs import cache
from optax_expgd._jax import arrays, xla
from optax_expgd._numerics import blocks
from optax_expgd._solver.run import pieces
from optax_expgd._solver.run.driver import STEP, Driver, Outcome, Problem
from optax_expgd._solver.run.pieces import DONE, Run
from optax_expgd._solver.run.progress import Bar


def _in_numpy(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[()], tree)


def _jit(fun: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    return jax.jit(arrays.using(jnp)(fun), **options)


@functools.lru_cache(cache.SIZE)
def _quick_jit(fun: Callable[..., Any], on_cpu: bool) -> Callable[..., Any]:
    return _jit(fun, compiler_options=xla.QUICK_TO_COMPILE if on_cpu else None)


def _begin(driver: Driver, problem: Problem) -> tuple[Problem, Run]:
    problem = problem.entered()
    return problem._replace(earlier=None), pieces.begin(driver, problem)


class _InNumPy:
    """The pieces of a method, as they are written."""

    def __init__(self, driver: Driver) -> None:
        self.begin = lambda problem: _begin(driver, _in_numpy(problem))
        self.ask = functools.partial(pieces.ask, driver)
        self.finish = functools.partial(pieces.finish, driver)
        self._driver = driver

    def advance(self, index: int, problem: Problem, run: Run, answer: Any) -> Run:
        return pieces.advance(self._driver, index, problem, run, _in_numpy(answer))


@functools.lru_cache(cache.SIZE)
class _Compiled:
    """The same, compiled for each size of problem. They serve every function."""

    def __init__(self, driver: Driver) -> None:
        self.begin = _jit(functools.partial(_begin, driver))
        self.ask = functools.partial(_jit(pieces.ask, static_argnums=(0, 1)), driver)
        # A long history must change in place, and pass into the result without a copy.
        advance = functools.partial(pieces.advance, driver)
        self.advance = _jit(advance, static_argnums=0, donate_argnums=2)
        self._finish = _jit(functools.partial(pieces.finish, driver), donate_argnums=1)

    def finish(self, problem: Problem, run: Run) -> Outcome:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Some donated buffers were not usable")
            return self._finish(problem, run)


class Stepwise:
    """Solves problems in blocks that have one function. `key` is that function's in `cache`.

    Its methods are to be called while `xp` is NumPy.
    """

    def __init__(self, objective: Any, device: Any, key: Hashable) -> None:
        self.device, self._key = device, key
        self._on_cpu = (device or xla.default_device()).platform == "cpu"
        small = self._on_cpu and objective.function.program.is_small
        self.options = xla.QUICK_TO_COMPILE if small else None
        self._bound: dict[Any, Callable[..., Any]] = {}

    def get(self, tree: Any) -> Any:
        return _in_numpy(tree)

    def bind(self, fun: Callable[..., Any], problem: Problem) -> Callable[..., Any]:
        if fun not in self._bound:
            function = Problem(
                problem.objective, None, None, None, None, None, None, None, problem.layout
            )
            options = self.options if problem.layout.size <= blocks.FLAT else None
            self._bound[fun] = cache.bind(fun, function, self._key, options, self.device)
        return self._bound[fun]

    def call(self, fun: Callable[..., Any], *args: Any) -> Any:
        return _in_numpy(_quick_jit(fun, self._on_cpu)(*args))

    def while_loop(
        self, goes_on: Callable[[Any], Any], body: Callable[[Any], Any], first: Any
    ) -> Any:
        while goes_on(first):
            first = body(first)
        return first

    def cond(self, condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
        return if_true() if condition else if_false()

    def map(self, fun: Callable[[Any], Any], rows: Any) -> Any:
        leaves, treedef = jax.tree.flatten(_in_numpy(rows))
        answers = [fun(jax.tree.unflatten(treedef, row)) for row in zip(*leaves, strict=True)]
        return jax.tree.map(lambda *parts: np.array(list(map(np.asarray, parts))), *answers)

    def solve(self, driver: Driver, problem: Problem, label: str | None = None) -> Outcome:
        bar = Bar(True, label) if label is not None else None
        with contextlib.closing(bar) if bar else contextlib.nullcontext():
            outcome = self._run(driver, problem, bar)
            if driver.rescue is not None and outcome.attempt.doubtful:
                outcome = self._run(driver.rescue, problem._replace(earlier=outcome.attempt), bar)
            if bar is not None:
                steps = int(outcome.nit) - int(problem.taken)
                bar.draw(steps, problem.max_steps, outcome.grad_norm)
        if (stage := driver.closing) is not None:
            assert stage.ask is not None and stage.evaluate is not None
            answer = self.bind(stage.evaluate, problem)(stage.ask(problem, outcome))
            outcome = stage.advance(problem, outcome, _in_numpy(answer))
        return outcome._replace(attempt=None)

    def _run(self, driver: Driver, whole: Problem, bar: Bar | None) -> Outcome:
        stages, in_numpy = driver.stages, driver.suits_numpy(whole)
        method: Any = _InNumPy(driver) if in_numpy else _Compiled(driver)
        problem, run = method.begin(whole._replace(objective=None, layout=None))
        while (index := int(run.stage)) != DONE:
            stage, answer = stages[index], None
            if stage.evaluate is not None:
                query = run.state.query if stage.ask is None else method.ask(index, problem, run)
                if stage.calls and in_numpy:
                    answer = stage.evaluate(whole, query)
                elif stage.each:
                    answer = self.map(self.bind(stage.evaluate, whole), query)
                else:
                    answer = self.bind(stage.evaluate, whole)(query)
                answer = (query, answer) if stage.echoes else answer
            run = method.advance(index, problem, run, answer)
            if bar is not None and index == STEP:
                bar.draw(max(int(run.steps), 0), whole.max_steps, run.grad_norm)
        return method.finish(problem, run)
