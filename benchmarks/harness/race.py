"""Time to a solution: every method on one problem, to one accuracy checked from outside."""

import functools
import statistics
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from tqdm import tqdm

from benchmarks.harness import timing
from benchmarks.harness.solvers import Method

_SCIPY_STARTS = 500  # A Python loop is timed on no more starts than this.


class Problem(NamedTuple):
    """`fun(x, *own, *args)`, where `own` has a row for each start."""

    name: str
    fun: Callable[..., jax.Array]
    starts: np.ndarray
    tol: float
    budget: int
    args: tuple[Any, ...] = ()
    own: tuple[Any, ...] = ()


def _batched(method: Method, problem: Problem) -> Callable[..., Any]:
    def solve(starts: jax.Array, own: Any, args: Any) -> Any:
        def one(lane: Any) -> Any:
            x0, own = lane
            fun = functools.partial(_call, problem.fun, (*own, *args))
            return method.solve(fun, x0, problem.tol, problem.budget)

        if len(starts) == 1:  # Nobody would use vmap here, and it turns branches into selects.
            return jax.tree.map(lambda leaf: leaf[None], one((starts[0], own)))
        if method.batch_size is None:
            return jax.vmap(one)((starts, own))
        size = None if method.batch_size == 1 else method.batch_size
        return jax.lax.map(one, (starts, own), batch_size=size)

    if method.devices == 1:
        return solve
    mesh, rows = Mesh(jax.devices()[: method.devices], "rows"), PartitionSpec("rows")
    return jax.shard_map(solve, mesh=mesh, in_specs=(rows, rows, PartitionSpec()), out_specs=rows)


def _call(fun: Callable[..., Any], args: Any, x: jax.Array) -> Any:
    return fun(x, *args)


def _solved(problem: Problem, xs: jax.Array, slack: float) -> float:
    def gradient(x: jax.Array, own: Any) -> jax.Array:
        return jax.grad(problem.fun)(x, *own, *problem.args)

    gradients = jax.jit(jax.vmap(gradient))(xs, [rows[: len(xs)] for rows in problem.own])
    with np.errstate(over="ignore", invalid="ignore"):
        return np.mean(np.linalg.norm(gradients, axis=1) <= problem.tol * slack)


def _prepare(method: Method, problem: Problem) -> tuple[Any, float]:
    """The call to time, and the seconds that it took to trace and compile."""
    inputs = jax.device_put((problem.starts, problem.own, problem.args))
    if method.traceable:
        compiled, seconds = timing.compile_timed(_batched(method, problem), *inputs)
        return functools.partial(compiled, *inputs), seconds
    lanes = list(zip(problem.starts[:_SCIPY_STARTS], *problem.own, strict=False))
    compiled, seconds = timing.compile_timed(jax.value_and_grad(problem.fun), *lanes[0], *inputs[2])

    def one(x0: np.ndarray, *own: Any) -> Any:
        fun = functools.partial(_call, compiled, (*jax.device_put(own), *inputs[2]))
        return method.solve(fun, x0, problem.tol, problem.budget)

    return lambda: tuple(map(np.array, zip(*(one(*lane) for lane in lanes), strict=True))), seconds


def race(
    problem: Problem, methods: Mapping[str, Method], rounds: int, slack: float = 1.001
) -> list[dict[str, Any]]:
    """One row a method, with its time over that of the first and the share that it solved.

    The least slack on the tolerance allows for a gradient that is summed in another order here.
    """
    rows, calls, done = {}, {}, {}
    for name, method in tqdm(methods.items(), desc=problem.name, leave=False):
        if (method.batch_size or 0) >= len(problem.starts):
            continue
        jax.clear_caches()  # No method may profit from what an earlier one has traced.
        calls[name], seconds = _prepare(method, problem)
        xs, counts, *_ = calls[name]()
        done[name] = len(xs)
        rows[name] = {
            "problem": problem.name,
            "starts": len(problem.starts),
            "method": name,
            "solved": _solved(problem, xs, slack),
            "evaluations": np.mean(counts),
            "compile_s": seconds,
        }
    times = {name: t / done[name] for name, t in timing.interleaved(calls, rounds).items()}
    for name, row in rows.items():
        row |= {"us_per_start": 1e6 * times[name], "ratio": times[name] / times[next(iter(rows))]}
    return list(rows.values())


def summarize(rows: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Geometric means over the problems, for each number of starts and each method."""
    summary = []
    for starts, method in dict.fromkeys((row["starts"], row["method"]) for row in rows):
        group = [row for row in rows if (row["starts"], row["method"]) == (starts, method)]
        summary.append({"starts": starts, "method": method})
        summary[-1]["solved"] = min(row["solved"] for row in group)
        for key in ["evaluations", "compile_s", "us_per_start", "ratio"]:
            summary[-1][key] = statistics.geometric_mean(row[key] for row in group)
    return summary
