"""What exists only to keep released programs and files working."""

import collections
import importlib
import sys
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_expgd._jax.arrays import xp
from optax_expgd._optimizers import auto
from optax_expgd._optimizers.auto import AutoExpGDState
from optax_expgd._optimizers.expbfgs.state import ExpBFGSState
from optax_expgd._solver.result import Result

# Pickles name the module of each class and function.
_MOVED = {
    "_auto": "_optimizers.auto",
    "_expgd": "_optimizers.expgd",
    "_minimize": "_solver.minimize",
    "_result": "_solver.result",
    "_solver.uncertainty": "_inference.uncertainty",
    "_trajectory": "_solver.trajectory",
}

DefaultState = collections.namedtuple(  # type: ignore[misc]
    "DefaultState", AutoExpGDState._fields + ExpBFGSState._fields
)
DefaultState.__doc__ = """The `opt_state` of a result of `minimize` with no `optimizer`.

The default used to be `auto_expgd`, so this has the fields of both states, and either optimizer's
`update` accepts it.
"""


def alias_moved_modules() -> None:
    """Lets pickles of earlier formats find their classes."""
    for old, new in _MOVED.items():
        sys.modules[f"optax_expgd.{old}"] = importlib.import_module(f"optax_expgd.{new}")


def default_state(state: ExpBFGSState, x_norm: jax.Array, eps: float) -> Any:
    """Adds the state of an `auto_expgd` that sets out from the anchor with a tiny first step."""
    fresh = auto.first_state(x_norm, eps)
    norm = xp.maximum(state.anchor_norm, jnp.finfo(fresh.radius.dtype).tiny)
    scalars = fresh._replace(
        last_norm=state.anchor_norm,
        last_value=state.anchor_value,
        step_size=xp.minimum(fresh.radius / norm, fresh.step_size),
        noise=state.control.rounding,
    )
    return DefaultState._make([*scalars, *state])


def is_former(result: Result) -> bool:
    """Whether the former default made `result`. `expbfgs` then takes over at its best point."""
    return isinstance(result.opt_state, AutoExpGDState)


def _part(kind: Any, state: Any) -> Any:
    return kind(*(getattr(state, field) for field in kind._fields))


def as_expbfgs(state: optax.OptState) -> ExpBFGSState | None:
    """The state that `expbfgs` resumes with; None if it takes over from the former default."""
    if isinstance(state, AutoExpGDState):
        return None
    if not isinstance(state, ExpBFGSState | DefaultState):
        raise _other_optimizer()
    return _part(ExpBFGSState, state)


def as_state_like(fresh: optax.OptState, state: optax.OptState) -> optax.OptState:
    """The state that any other optimizer, whose first state is `fresh`, resumes with."""
    if isinstance(state, DefaultState):
        state = _part(AutoExpGDState, state)
    if len({jax.tree.structure(fresh), jax.tree.structure(state)}) > 1:
        raise _other_optimizer()
    return state


def _other_optimizer() -> ValueError:
    return ValueError("To resume `x0`, pass the same `optimizer`; or start from its `x`.")
