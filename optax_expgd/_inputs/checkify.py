"""Functions under `jax.experimental.checkify`.

It sees into neither `custom_vmap`, which runs the lanes, nor the linear solve of a derivative. And
it refuses a loop whose condition differs between lanes.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.experimental import checkify

from optax_expgd._inputs.objective import Objective
from optax_expgd._inputs.program import Program
from optax_expgd._jax import xla
from optax_expgd._jax.types import Tree

_T = TypeVar("_T")


def has_checks(program: Program) -> bool:
    """Whether the function calls `check` or `debug_check`."""
    return "check" in program.primitives


def while_loop(objective: Objective) -> Callable[..., Tree]:
    """A `lax.while_loop` in which the function's checks are reported, also under `vmap`."""
    return xla.while_any_lane if has_checks(objective.gradient.program) else jax.lax.while_loop


def ignored(objective: Objective, evaluation: Callable[[Tree], _T], x: Tree) -> _T:
    """An evaluation of the objective without the checks, for a point that has been through them."""
    if has_checks(objective.gradient.program):
        return checkify.checkify(evaluation)(x)[1]
    return evaluation(x)


def unchecked(objective: Objective, x: Tree) -> Tree:
    return ignored(objective, objective.evaluate, x)


def show(objective: Objective, x: Tree) -> None:
    """Lets the automatic checks, such as `index_checks`, see one evaluation.

    Without them it is dead code. It is left out where it would have effects, or might fail to be
    batched or checked.
    """
    program = objective.gradient.program
    opaque = {"while", "pure_callback", "ffi_call"}
    if not program.jaxpr.effects and program.primitives.isdisjoint(opaque):
        objective.evaluate(x)
