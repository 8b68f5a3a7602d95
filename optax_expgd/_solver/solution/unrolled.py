"""The derivative of a run that was cut short, with respect to its start and its optimizer.

A minimum depends on neither, but the point that a few steps reach depends on both. Where the data
or the bounds move too, the start counts as constant: the implicit derivative already says where the
run is heading, and a start that is computed from the data would count their effect twice.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_expgd._inputs import checks, objective
from optax_expgd._inputs.program import Closure
from optax_expgd._jax import tangents
from optax_expgd._numerics import jacobian, trees
from optax_expgd._solver.message import Status
from optax_expgd._solver.result import Result
from optax_expgd._solver.run.driver import Outcome, Problem
from optax_expgd._solver.run.loop import Loop
from optax_expgd._solver.run.optax_driver import OptaxDriver


def _fields(result: Result | Outcome) -> list[jax.Array]:
    value = result.fun if isinstance(result, Result) else result.value
    fields = result.x, value, result.grad_norm, result.opt_state, result.last_x
    return list(filter(_is_inexact, jax.tree.leaves(fields)))


def _is_inexact(leaf: jax.Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


@trees.mixing_dtypes
def attach(driver: OptaxDriver, problem: Problem, result: Result) -> Result:
    """Adds that derivative to the result. Only when it is taken are the steps run again."""
    earlier = problem.earlier
    start = problem.x0, None if earlier is None else earlier.opt_state
    if driver.self_contained and not checks.is_traced(start):
        return result
    cut_short, data = result.status == Status.MAX_STEPS, (problem.objective, problem.box)
    problem = problem._replace(max_steps=jnp.where(cut_short, problem.max_steps, 0))

    @trees.mixing_dtypes
    def steps(start: Any, problem: Problem) -> list[jax.Array]:
        earlier = problem.earlier and problem.earlier._replace(opt_state=start[1])
        problem = problem._replace(x0=start[0], earlier=earlier).entered()
        return _fields(Loop(driver).solve(problem))

    # The settings must be arguments for their derivative to be seen.
    problem = jax.lax.stop_gradient(jax.tree.map(jnp.asarray, problem))
    run = (
        jax.tree_util.Partial(steps)
        if driver.self_contained
        else Closure.trace(steps, start, problem)
    )
    fields = iter(_through(_fields(result), cut_short, data, run, start, problem))
    names = "x", "fun", "grad_norm", "opt_state", "last_x"
    old = tuple(getattr(result, name) for name in names)
    new = jax.tree.map(lambda leaf: next(fields) if _is_inexact(leaf) else leaf, old)
    return result._replace(**dict(zip(names, new, strict=True)))


@jax.custom_jvp
def _through(fields: list[jax.Array], cut_short: Any, data: Any, *call: Any) -> list[jax.Array]:
    return fields


def _gradient(x: Any, traced: objective.Objective) -> Any:
    return traced.evaluate(x)[1]


def _call(run: Any, *args: Any) -> Any:
    return run(*args)


@trees.mixing_dtypes
def _through_jvp(primals: Any, changes: Any) -> tuple[Any, Any]:
    fields, cut_short, _, *call = primals
    own, moving = tangents.moving(changes[0]), tangents.moving(changes[3:])
    problem, zeros = call[-1], list(map(jnp.zeros_like, fields))
    # The start of a resumed run has no implicit part: it carries on the derivative of the steps.
    if tangents.moving(changes[2]) and problem.earlier is None:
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
