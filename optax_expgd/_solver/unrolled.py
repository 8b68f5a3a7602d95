"""The derivative of a run that was cut short, with respect to its start and its optimizer.

A minimum depends on neither, but the point that a few steps reach depends on both. Where the data
or the bounds move too, the start counts as constant: the implicit derivative already says where the
run is heading, and a start that is computed from the data would count their effect twice.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from optax_expgd._inputs import checks, objective
from optax_expgd._inputs.program import Closure
from optax_expgd._jax import tangents
from optax_expgd._jax.types import Tree
from optax_expgd._loop.loop import Loop
from optax_expgd._loop.problem import Problem
from optax_expgd._methods.optimizer.method import AnyOptimizer, Earlier
from optax_expgd._numerics import jacobian, trees
from optax_expgd._results.result import Result
from optax_expgd._verification.status import Status

_NAMES = "x", "fun", "grad_norm", "opt_state", "last_x"
_Start = tuple[Tree, optax.OptState | None]


def _inexact(fields: Tree) -> list[jax.Array]:
    return list(filter(_is_inexact, jax.tree.leaves(fields)))


def _is_inexact(leaf: jax.Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


@trees.mixing_dtypes
def attach(
    method: AnyOptimizer, problem: Problem, earlier: Earlier | None, result: Result
) -> Result:
    """Adds that derivative to the result. Only when it is taken are the steps run again."""
    start = problem.x0, None if earlier is None else earlier.opt_state
    if method.self_contained and not checks.is_traced(start):
        return result
    cut_short, data = result.status == Status.MAX_STEPS, (problem.objective, problem.box)
    problem = problem._replace(max_steps=jnp.where(cut_short, problem.max_steps, 0))

    @trees.mixing_dtypes
    def steps(start: _Start, problem: Problem, earlier: Earlier | None) -> list[jax.Array]:
        earlier = earlier and earlier._replace(opt_state=start[1])
        found = Loop(method).solve(problem._replace(x0=start[0]).entered(), earlier)
        return _inexact(
            (found.x, found.value, found.grad_norm, found.end.opt_state, found.end.last_x)
        )

    # The settings must be arguments for their derivative to be seen.
    inputs = start, *jax.lax.stop_gradient(jax.tree.map(jnp.asarray, (problem, earlier)))
    run = jax.tree_util.Partial(steps) if method.self_contained else Closure.trace(steps, *inputs)
    old = tuple(getattr(result, name) for name in _NAMES)
    fields = iter(_through(_inexact(old), cut_short, data, run, *inputs))
    new = jax.tree.map(lambda leaf: next(fields) if _is_inexact(leaf) else leaf, old)
    return result._replace(**dict(zip(_NAMES, new, strict=True)))


@jax.custom_jvp
def _through(
    fields: list[jax.Array], cut_short: jax.Array, data: Tree, *call: Tree
) -> list[jax.Array]:
    return fields


def _gradient(x: Tree, traced: objective.Objective) -> Tree:
    return traced.evaluate(x)[1]


def _call(run: Callable[..., list[jax.Array]], *args: Tree) -> list[jax.Array]:
    return run(*args)


@trees.mixing_dtypes
def _through_jvp(primals: tuple, changes: tuple) -> tuple[list[jax.Array], list[jax.Array]]:
    fields, cut_short, _, *call = primals
    own, moving = tangents.moving(changes[0]), tangents.moving(changes[3:])
    (problem, earlier), zeros = call[-2:], list(map(jnp.zeros_like, fields))
    # The start of a resumed run has no implicit part: it carries on the derivative of the steps.
    if tangents.moving(changes[2]) and earlier is None:
        settings = len(jax.tree.leaves(call[0]))
        moving = {index: change for index, change in moving.items() if index < settings}
    if not moving:
        extra = zeros
    elif not objective.works_forward(_gradient, problem.x0, problem.objective):
        extra = [tangents.undefined(field, moving) for field in fields]
    elif jacobian.fits(moving, fields):
        extra = tangents.jvp(jacobian.reversible(_call), call, moving)[1]
    else:
        extra = tangents.without_transpose(lambda t: tangents.jvp(_call, call, t)[1], moving, zeros)
    extra = [jnp.where(cut_short, t, 0) for t in extra]
    return _through(*primals), [t + own[i] if i in own else t for i, t in enumerate(extra)]


_through.defjvp(_through_jvp, symbolic_zeros=True)
