"""Chooses between the two forms of the loop, and lets the code around it be written once.

With concrete inputs on one device, Python runs the loop, and NumPy does the bookkeeping before and
after it, which then needs no compiling. In any other case all of it is one compiled program.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Protocol, TypeVar

import jax
import numpy as np

from optax_expgd._inputs import cache, checks
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax import arrays, mesh
from optax_expgd._jax.types import Flag, Tree
from optax_expgd._loop import lanes
from optax_expgd._loop.method import End, Outcome, Relay
from optax_expgd._loop.problem import Function, Problem
from optax_expgd._loop.stepwise import Stepwise
from optax_expgd._numerics import trees

_T = TypeVar("_T")
_Row = TypeVar("_Row")


class Form(Protocol):
    def solve(
        self, relay: Relay[End], problem: Problem, start: object = None, label: str | None = None
    ) -> Outcome[End]:
        """Runs to the end. `start` is for the first method. With a label, it shows a bar."""

    def get(self, tree: _T) -> _T:
        """`tree`, in arrays of `xp`."""

    def bind(self, fun: Callable[..., _T], function: Function) -> Callable[..., _T]:
        """`fun(function, *args)`, for code that calls the function."""

    def call(self, fun: Callable[..., _T], *args: object) -> _T:
        """`fun(*args)` in arrays of `xp`, for code in `jax.numpy` that does not."""

    def while_loop(self, goes_on: Callable[[_T], Flag], body: Callable[[_T], _T], first: _T) -> _T:
        """As in `jax.lax`, and so are the next two."""

    def cond(
        self, condition: Flag, if_true: Callable[[], _T], if_false: Callable[[], _T]
    ) -> _T: ...

    def map(self, fun: Callable[[_Row], _T], rows: _Row) -> _T: ...


class Compiled:
    while_loop = staticmethod(jax.lax.while_loop)
    cond = staticmethod(jax.lax.cond)
    map = staticmethod(jax.lax.map)

    def solve(
        self, relay: Relay[End], problem: Problem, start: object = None, label: str | None = None
    ) -> Outcome[End]:
        return jax.lax.stop_gradient(lanes.solve(relay, problem.entered(), start, label))

    def get(self, tree: _T) -> _T:
        return tree

    def call(self, fun: Callable[..., _T], *args: object) -> _T:
        return fun(*args)

    def bind(self, fun: Callable[..., _T], function: Function) -> Callable[..., _T]:
        return functools.partial(fun, function)


_COMPILED = Compiled()


def compiled(fun: Callable[..., _T], *args: object, key: Hashable = ()) -> _T:
    """`fun(form, *args)` as one program."""
    return cache.call(cache.partial(_with_form, fun=fun), *args, key=key, solves=True)


def _with_form(*args: object, fun: Callable[..., _T]) -> _T:
    return fun(_COMPILED, *jax.lax.stop_gradient(args))


def _placed(args: object) -> set[jax.sharding.Sharding]:
    leaves = jax.tree.leaves(args)
    return {leaf.sharding for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed}


def is_plain_call(args: object) -> bool:
    """Whether Python may run a loop over these arguments."""
    # JAX's search for NaN would stop at every trial that the method is about to undo.
    debugging = jax.debug_nans.value or jax.debug_infs.value
    if debugging or checks.is_traced(args) or mesh.is_set() or _is_tracing():
        return False
    placed = _placed(args)
    on_mesh = any(isinstance(s, jax.sharding.NamedSharding) for s in placed)
    return not on_mesh and sum(len(s.device_set) for s in placed) <= 1


def device_of(args: object) -> jax.Device | None:
    """The device that the arguments of a plain call are committed to, or None."""
    return next((device for sharding in _placed(args) for device in sharding.device_set), None)


def _stepwise(objective: Objective, args: object, key: Hashable) -> Stepwise | None:
    """The form in Python, if that suits the arguments."""
    return Stepwise(objective, device_of(args), key) if is_plain_call(args) else None


@trees.mixing_dtypes
def run(fun: Callable[..., _T], objective: Objective, *args: object, key: Hashable = ()) -> _T:
    """`fun(form, *args)` in the form that suits the arguments, among which is `objective`."""
    if (form := _stepwise(objective, args, key)) is None:
        return compiled(fun, *args, key=key)
    with arrays.using(np), np.errstate(all="ignore"):
        return _as_jax(fun(form, *args), form.device)


def aux(objective: Objective, x: Tree) -> Tree:
    """The auxiliary output at `x`. If there is none, nothing is evaluated."""
    empty = objective.function.program.outputs[1]
    if not jax.tree.leaves(empty):
        return empty
    form = _stepwise(objective, (objective, x), ())
    options = None if form is None else form.options
    return cache.call(_aux, objective, x, key=objective.key(x), options=options)


def _aux(objective: Objective, x: Tree) -> Tree:
    return objective.value_and_aux(x)[1]


_same = jax.jit(lambda leaves: leaves)
_MANY = 16  # From this many scalars on, a call of `_same` is worth compiling.


def _as_jax(tree: _T, device: jax.Device | None) -> _T:
    leaves, treedef = jax.tree.flatten(tree)
    leaves = [leaf[()] if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
    scalars = [i for i, leaf in enumerate(leaves) if isinstance(leaf, np.generic)]
    if device is None and len(scalars) >= _MANY:
        # For each of them, that takes a tenth of the time of `device_put`.
        for i, leaf in zip(scalars, _same([leaves[i] for i in scalars]), strict=True):
            leaves[i] = leaf
    rest = [i for i, leaf in enumerate(leaves) if device or not isinstance(leaf, jax.Array)]
    for i, leaf in zip(rest, jax.device_put([leaves[i] for i in rest], device), strict=True):
        leaves[i] = leaf
    return jax.tree.unflatten(treedef, leaves)


def _is_tracing() -> bool:
    """Whether a `jit` around this call would trace even an operation on constants."""
    return checks.is_traced(jax.lax.stop_gradient(np.int32(0)))
