"""Time to a solution: every method on one problem, to one accuracy checked from outside."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib import ticker
from tqdm import tqdm

import timing
from solvers import Method


class Problem(NamedTuple):
    name: str
    fun: Callable[..., jax.Array]
    starts: np.ndarray
    tol: float
    budget: int
    args: tuple[Any, ...] = ()
    sweep_starts: int | None = None  # How many starts a sweep of settings uses; by default all.


def _batched(method: Method, problem: Problem) -> Callable[..., Any]:
    def solve(starts: jax.Array, args: Any, setting: Any, budget: Any = problem.budget) -> Any:
        def one(x0: jax.Array) -> Any:
            return method.solve(lambda x: problem.fun(x, *args), x0, problem.tol, budget, setting)

        if len(starts) == 1:  # Nobody would use vmap here, and it turns branches into selects.
            return jax.tree.map(lambda leaf: leaf[None], one(starts[0]))
        if method.sequential:
            return jax.lax.map(one, starts, batch_size=method.batch_size)
        return jax.vmap(one)(starts)

    return solve


@functools.partial(jax.jit, static_argnums=0)
def _gradients(fun: Callable[..., jax.Array], xs: jax.Array, args: Any) -> jax.Array:
    return jax.vmap(lambda x: jax.grad(fun)(x, *args))(xs)


def _solved(problem: Problem, xs: jax.Array) -> int:
    with np.errstate(over="ignore", invalid="ignore"):
        norms = np.linalg.norm(_gradients(problem.fun, xs, problem.args), axis=1)
    # The slack allows for a gradient that is summed in another order here.
    return int(np.sum(norms <= problem.tol * 1.001))


def _best_setting(method: Method, problem: Problem) -> Any:
    """The setting that solves the most starts, and among those in the fewest evaluations."""
    if len(method.settings) == 1:
        return method.settings[0]
    solve, starts = jax.jit(_batched(method, problem)), problem.starts[: problem.sweep_starts]
    scores, budget = {}, problem.budget
    for setting in method.settings:
        xs, counts = solve(starts, problem.args, setting, budget)
        solved, slowest = _solved(problem, xs), int(counts.max())
        scores[setting] = (-solved, slowest)
        if solved == len(starts):
            budget = slowest  # Nothing slower can win.
    return min(scores, key=scores.__getitem__)


def _prepare(method: Method, problem: Problem, setting: Any) -> tuple[Any, dict[str, Any]]:
    """The call to time, and what its compilation shows."""
    starts, args = jax.device_put((problem.starts, problem.args))
    if method.traceable:
        solve = _batched(method, problem)
        compiled, seconds = timing.compile_timed(lambda x, a: solve(x, a, setting), starts, args)
        memory = compiled.memory_analysis()
        size = memory.temp_size_in_bytes + memory.output_size_in_bytes
        profile = {"compile_s": seconds, "kernels": timing.loop_kernels(compiled), "bytes": size}
        return functools.partial(compiled, starts, args), profile
    compiled, seconds = timing.compile_timed(jax.value_and_grad(problem.fun), starts[0], *args)

    def one_by_one() -> Any:
        options = problem.tol, problem.budget, setting
        runs = [method.solve(lambda x: compiled(x, *args), x0, *options) for x0 in problem.starts]
        return tuple(map(np.array, zip(*runs, strict=True)))

    return one_by_one, {"compile_s": seconds, "kernels": None, "bytes": None}


def race(problem: Problem, methods: Mapping[str, Method], rounds: int) -> list[dict[str, Any]]:
    """One row a method. A method that leaves a start unsolved has failed, and gets no time."""
    rows, calls = {}, {}
    for name, method in tqdm(methods.items(), desc=problem.name, leave=False):
        setting = _best_setting(method, problem)
        jax.clear_caches()  # No method may profit from what an earlier one has traced.
        call, profile = _prepare(method, problem, setting)
        xs, counts = call()
        solved = _solved(problem, xs)
        if solved == len(problem.starts):
            calls[name] = call
        rows[name] = {
            "problem": problem.name,
            "starts": len(problem.starts),
            "method": name,
            "setting": None if setting is None else " ".join(f"{v:g}" for v in np.ravel(setting)),
            "solved": solved,
            "max_evals": int(counts.max()),
            **profile,
        }
    times = timing.interleaved(calls, rounds)
    for name, row in rows.items():
        row["ms"] = 1e3 * times[name] if name in times else "failed"
        row["ratio"] = times[name] / times["minimize"] if {name, "minimize"} <= set(times) else None
    return list(rows.values())


def draw(axis: Any, rows: Sequence[Mapping[str, Any]]) -> None:
    """The times of one race as dots on a log scale."""
    for position, row in enumerate(rows):
        if row["ms"] == "failed":
            note, place = f"failed: {row['solved']} solved", axis.get_yaxis_transform()
            axis.text(0.98, position, note, transform=place, ha="right", va="center", color="C3")
        else:
            axis.plot(row["ms"], position, "o", color="C0" if position == 0 else "0.4")
    axis.set_yticks(range(len(rows)), [row["method"] for row in rows])
    starts = f"{rows[0]['starts']} start{'s' * (rows[0]['starts'] > 1)}"
    axis.set(xscale="log", xlabel="ms to a solution", title=f"{rows[0]['problem']}, {starts}")
    axis.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.xaxis.set_major_formatter("{x:g}")
    axis.xaxis.set_minor_formatter(ticker.NullFormatter())
    axis.set_ylim(len(rows) - 0.5, -0.5)
    axis.grid(alpha=0.3)
