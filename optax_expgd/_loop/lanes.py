"""How the loop runs under `vmap`.

In lockstep every lane waits for the slowest, and computes both sides of every branch. A CPU gains
little from batching in return, so there the lanes run one after the other. The exception is a large
matrix that all lanes multiply by: they then start in lockstep, and the last few finish in turn.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from optax_expgd._inputs import checkify
from optax_expgd._inputs.program import Closure, Program
from optax_expgd._jax import jaxprs, mesh, tangents, xla
from optax_expgd._jax.types import AnyJaxpr, Tree
from optax_expgd._loop.loop import Loop, Loops
from optax_expgd._loop.method import Outcome, Relay
from optax_expgd._loop.pieces import LoopState
from optax_expgd._loop.problem import Problem
from optax_expgd._loop.progress import Bar
from optax_expgd._numerics import blocks, trees

_LARGE = 2**15  # Entries of a shared matrix.
_STRAGGLERS = 1 / 8

# For each `vmap`, from the innermost: the positions of the leaves of the problem that it maps.
_Levels = tuple[tuple[int, ...], ...]
_Args = TypeVar("_Args")
_Out = TypeVar("_Out")
_Form = Callable[[_Levels, _Args], _Out]


class _Task(NamedTuple):
    problem: Problem
    start: object  # For the first method.


def solve(relay: Relay, problem: Problem, start: object, label: str | None) -> Outcome:
    """Solves in the form that suits the problem. With a label, it shows a progress bar."""
    if label is not None:
        bar = Bar(True, label)
        outcome = Loops(relay, bar).solve(problem, start)
        bar.finish(outcome.steps, problem.max_steps, outcome.grad_norm)
        return outcome
    loops, method, objective = Loops(relay), relay.first, problem.objective
    programs = [part.gradient.program for part in objective.parts]
    if not method.self_contained or not all(map(may_run_apart, programs)):
        return loops.solve(problem, start)
    checkify.show(objective, problem.first_point)
    small = xla.fits_one_kernel(objective.gradient.program.jaxpr) and method.is_plain(problem)
    fused = xla.NEEDS_HINTS and not small and not mesh.is_spread(problem) and method.fuses(problem)
    first = Loop(method, fused=True) if fused else loops.first
    alone = Closure.trace(lambda task: first.solve(*task), _Task(problem, start))

    def begun(task: _Task) -> LoopState:
        return loops.first.advance(task.problem, loops.first.begin(*task), _STRAGGLERS)

    def on_cpu(levels: _Levels, task: _Task) -> Outcome:
        if levels and _shares_a_large_matrix(levels, task):
            runs = _batched(levels, begun, task)
            return _in_turn(levels, lambda t, run: loops.complete(t.problem, run), task, runs)

        def plainly(fun: Callable[..., Outcome], *args: object) -> Outcome:
            in_turn = functools.partial(_in_turn, levels, fun)
            return xla.one_kernel(in_turn, *args) if small else in_turn(*args)

        outcome = plainly(alone.__call__, task)
        if relay.successors or relay.review:  # They call LAPACK, which a single kernel cannot.
            outcome = _hand_on_in_turn(levels, loops, task, outcome)
        if relay.closing is None:
            return outcome
        return plainly(lambda t, outcome: loops.close(t.problem, outcome), task, outcome)

    @trees.mixing_dtypes
    def elsewhere(levels: _Levels, task: _Task) -> Outcome:
        return _batched(levels, lambda task: loops.solve(*task), task)

    return _choose(on_cpu, elsewhere, (), _Task(problem, start))


def may_run_apart(program: Program) -> bool:
    """Whether the lanes of a function need not be in lockstep."""
    # Older releases of `custom_vmap` lose track of effects.
    effects = program.jaxpr.effects and jax.__version_info__ < (0, 10)
    refs = not program.primitives.isdisjoint({"get", "swap", "addupdate"})
    collectives = any(map(jaxprs.names_axes, program.equations()))
    return not (effects or refs or collectives or checkify.has_checks(program))


def apart(fun: Callable[[_Args], _Out], args: _Args) -> _Out:
    """`fun(args)`, whose lanes under `vmap` run one after the other on a CPU."""
    traced = jax.jit(fun)
    return _choose(
        lambda levels, args: _in_turn(levels, traced, args),
        trees.mixing_dtypes(lambda levels, args: _batched(levels, traced, args)),
        (),
        args,
    )


def _choose(
    on_cpu: _Form[_Args, _Out], elsewhere: _Form[_Args, _Out], levels: _Levels, args: _Args
) -> _Out:
    """Calls a form, by the platform that is lowered for, with every `vmap` that comes around it."""

    @jax.custom_batching.custom_vmap
    def run(args: _Args) -> _Out:
        if mesh.is_spread(args):  # In turn, each device would wait for the lanes of all the others.
            return elsewhere(levels, args)
        cpu, default = (functools.partial(form, levels) for form in (on_cpu, elsewhere))
        return xla.by_platform(cpu, default, args)

    @run.def_vmap
    @trees.mixing_dtypes
    def run_lanes(size: int, batched: object, args: _Args) -> tuple[_Out, object]:
        mapped = tuple(i for i, flag in enumerate(jax.tree.leaves(batched)) if flag)
        out = _choose(on_cpu, elsewhere, (*levels, mapped), args)
        return out, jax.tree.map(lambda _: True, out)

    return run(args)


def _over(
    transform: Callable[..., _Out], levels: _Levels, fun: Callable[..., _Out], *args: object
) -> _Out:
    """Maps `fun` over all levels. Arguments after the first have an axis for every level."""
    if not levels:
        return fun(*args)
    others = range(len(jax.tree.leaves(args[0])), len(jax.tree.leaves(args)))
    inner = functools.partial(_over, transform, levels[:-1], fun)
    return transform(*tangents.restrict(inner, args, [*levels[-1], *others]))


_batched = functools.partial(_over, lambda fun, lanes: jax.vmap(fun)(lanes))
_in_turn = functools.partial(_over, jax.lax.map)


def _hand_on_in_turn(levels: _Levels, loops: Loops, task: _Task, outcome: Outcome) -> Outcome:
    """Visits the unfinished lanes only."""
    if not levels:
        return loops.hand_on(task.problem, outcome)
    unfinished = loops.relay.is_unfinished(outcome)
    if xla.at_most(unfinished.size, 0):
        return outcome
    unfinished = unfinished.any(tuple(range(1, unfinished.ndim)))
    (order,) = jnp.nonzero(unfinished, size=unfinished.shape[0])

    def over_unfinished(fun: Callable[..., Outcome], lanes: tangents.Moving) -> Outcome:
        def visit(k: jax.Array, outcomes: Outcome) -> Outcome:
            finished = fun(jax.tree.map(lambda leaf: blocks.row(leaf, order[k]), lanes))
            update = functools.partial(jax.lax.dynamic_update_index_in_dim, index=order[k], axis=0)
            return jax.tree.map(update, outcomes, finished)

        count = unfinished.sum(dtype=jnp.int32)
        return jax.lax.fori_loop(jnp.int32(0), count, visit, mesh.like(outcome, task.problem.x0))

    inner = functools.partial(_hand_on_in_turn, levels[:-1], loops)
    return _over(over_unfinished, levels[-1:], inner, task, outcome)


def _shares_a_large_matrix(levels: _Levels, task: _Task) -> bool:
    def large_factors(jaxpr: AnyJaxpr) -> set[tuple[int, ...]]:
        names = "dot_general", "conv_general_dilated"
        products = (eqn for eqn in jaxprs.equations(jaxpr) if eqn.primitive.name in names)
        factors = (jaxprs.array_type(var) for eqn in products for var in eqn.invars)
        return {a.shape for a in factors if a.ndim > 1 and not xla.at_most(a.size, _LARGE)}

    def evaluate(task: _Task) -> Tree:
        points = _batched(levels, lambda lane: lane.problem.first_point, task)
        return _batched(levels, lambda lane, x: lane.problem.objective.evaluate(x), task, points)

    # A factor that keeps its shape under `vmap` is shared.
    alone = large_factors(task.problem.objective.gradient.program.jaxpr)
    return bool(alone and alone & large_factors(jax.make_jaxpr(evaluate)(task)))
