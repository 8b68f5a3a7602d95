"""How the loop runs under `vmap`.

In lockstep every lane waits for the slowest, and computes both sides of every branch. A CPU gains
little from batching in return, so there the lanes run one after the other. The exception is a large
matrix that all lanes multiply by: they then start in lockstep, and the last few finish in turn.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_expgd._inputs import checkify
from optax_expgd._inputs.program import Closure, Program
from optax_expgd._jax import jaxprs, mesh, tangents, xla
from optax_expgd._numerics import blocks, trees
from optax_expgd._solver.run.driver import Driver, Outcome, Problem
from optax_expgd._solver.run.loop import Loop
from optax_expgd._solver.run.progress import Bar

_LARGE = 2**15  # Entries of a shared matrix.
_STRAGGLERS = 1 / 8

# For each `vmap`, from the innermost: the positions of the leaves of the problem that it maps.
_Levels = tuple[tuple[int, ...], ...]


def solve(driver: Driver, problem: Problem, label: str | None = None) -> Outcome:
    """Solves in the form that suits the problem. With a label, it shows a progress bar."""
    if label is not None:
        bar = Bar(True, label)
        outcome = Loop(driver, bar).solve(problem)
        bar.finish(outcome.nit - problem.taken, problem.max_steps, outcome.grad_norm)
        return outcome
    loop = Loop(driver)
    if not driver.self_contained or not may_run_apart(problem.objective.gradient.program):
        return loop.solve(problem)
    checkify.show(problem.objective, problem.point(problem.x0))
    small = xla.fits_one_kernel(problem.objective.gradient.program.jaxpr)
    small &= driver.is_plain(problem)
    fused = xla.NEEDS_HINTS and not small and not mesh.is_spread(problem) and driver.fuses(problem)
    alone = Closure.trace(Loop(driver, fused=True).attempt if fused else loop.attempt, problem)

    def on_cpu(levels: _Levels, problem: Problem) -> Outcome:
        if levels and _shares_a_large_matrix(levels, problem):
            runs = _batched(levels, lambda p: loop.advance(p, loop.begin(p), _STRAGGLERS), problem)
            return _in_turn(levels, loop.complete, problem, runs)

        def plainly(fun: Any, *args: Any) -> Outcome:
            in_turn = functools.partial(_in_turn, levels, fun)
            return xla.one_kernel(in_turn, *args) if small else in_turn(*args)

        outcome = plainly(alone, problem)
        if driver.rescue is not None:  # It calls LAPACK, which a single kernel cannot.
            outcome = _rescue_in_turn(levels, loop, problem, outcome)
        return outcome if driver.closing is None else plainly(loop.close, problem, outcome)

    @trees.mixing_dtypes
    def elsewhere(levels: _Levels, problem: Problem) -> Outcome:
        return _batched(levels, loop.solve, problem)

    return _choose(on_cpu, elsewhere, (), problem)


def may_run_apart(program: Program) -> bool:
    """Whether the lanes of a function need not be in lockstep."""
    # Older releases of `custom_vmap` lose track of effects.
    effects = program.jaxpr.effects and jax.__version_info__ < (0, 10)
    refs = not program.primitives.isdisjoint({"get", "swap", "addupdate"})
    collectives = any(map(jaxprs.names_axes, program.equations()))
    return not (effects or refs or collectives or checkify.has_checks(program))


def apart(fun: Callable[[Any], Any], args: Any) -> Any:
    """`fun(args)`, whose lanes under `vmap` run one after the other on a CPU."""
    traced = jax.jit(fun)
    return _choose(
        lambda levels, args: _in_turn(levels, traced, args),
        trees.mixing_dtypes(lambda levels, args: _batched(levels, traced, args)),
        (),
        args,
    )


def _choose(on_cpu: Any, elsewhere: Any, levels: _Levels, args: Any) -> Any:
    """Calls a form, by the platform that is lowered for, with every `vmap` that comes around it."""

    @jax.custom_batching.custom_vmap
    def run(args: Any) -> Any:
        if mesh.is_spread(args):  # In turn, each device would wait for the lanes of all the others.
            return elsewhere(levels, args)
        cpu, default = (functools.partial(form, levels) for form in (on_cpu, elsewhere))
        return xla.by_platform(cpu, default, args)

    @run.def_vmap
    @trees.mixing_dtypes
    def run_lanes(size: int, batched: Any, args: Any) -> tuple[Any, Any]:
        mapped = tuple(i for i, flag in enumerate(jax.tree.leaves(batched)) if flag)
        out = _choose(on_cpu, elsewhere, (*levels, mapped), args)
        return out, jax.tree.map(lambda _: True, out)

    return run(args)


def _over(transform: Any, levels: _Levels, fun: Callable[..., Any], *args: Any) -> Any:
    """Maps `fun` over all levels. Arguments after the first have an axis for every level."""
    if not levels:
        return fun(*args)
    others = range(len(jax.tree.leaves(args[0])), len(jax.tree.leaves(args)))
    inner = functools.partial(_over, transform, levels[:-1], fun)
    return transform(*tangents.restrict(inner, args, [*levels[-1], *others]))


_batched = functools.partial(_over, lambda fun, lanes: jax.vmap(fun)(lanes))
_in_turn = functools.partial(_over, jax.lax.map)


def _rescue_in_turn(levels: _Levels, loop: Loop, problem: Problem, outcome: Outcome) -> Outcome:
    """Visits the doubtful lanes only."""
    if not levels:
        return loop.rescue(problem, outcome)
    doubtful, first = outcome.attempt.doubtful, outcome._replace(attempt=None)
    if xla.at_most(doubtful.size, 0):
        return first
    doubtful = doubtful.any(tuple(range(1, doubtful.ndim)))
    (order,) = jnp.nonzero(doubtful, size=doubtful.shape[0])

    def over_doubtful(fun: Callable[..., Outcome], lanes: Any) -> Outcome:
        def visit(k: jax.Array, outcomes: Outcome) -> Outcome:
            rescued = fun(jax.tree.map(lambda leaf: blocks.row(leaf, order[k]), lanes))
            update = functools.partial(jax.lax.dynamic_update_index_in_dim, index=order[k], axis=0)
            return jax.tree.map(update, outcomes, rescued)

        count = doubtful.sum(dtype=jnp.int32)
        return jax.lax.fori_loop(jnp.int32(0), count, visit, mesh.like(first, problem.x0))

    inner = functools.partial(_rescue_in_turn, levels[:-1], loop)
    return _over(over_doubtful, levels[-1:], inner, problem, outcome)


def _shares_a_large_matrix(levels: _Levels, problem: Problem) -> bool:
    def large_factors(jaxpr: Any) -> set[tuple[int, ...]]:
        names = "dot_general", "conv_general_dilated"
        products = (eqn for eqn in jaxprs.equations(jaxpr) if eqn.primitive.name in names)
        factors = (var.aval for eqn in products for var in eqn.invars)
        return {a.shape for a in factors if a.ndim > 1 and not xla.at_most(a.size, _LARGE)}

    def evaluate(problem: Problem) -> Any:
        points = _batched(levels, lambda lane: lane.point(lane.x0), problem)
        return _batched(levels, lambda lane, x: lane.objective.evaluate(x), problem, points)

    # A factor that keeps its shape under `vmap` is shared.
    alone = large_factors(problem.objective.gradient.program.jaxpr)
    return bool(alone and alone & large_factors(jax.make_jaxpr(evaluate)(problem)))
