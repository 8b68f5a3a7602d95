"""Chooses between the two forms of the loop, and lets the code around it be written once.

With concrete inputs on one device, Python runs the loop, and NumPy does the bookkeeping before and
after it, which then needs no compiling. In any other case all of it is one compiled program.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, Protocol

import jax
import numpy as np

from optax_expgd._inputs import cache, checks
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax import arrays, mesh
from optax_expgd._numerics import trees
from optax_expgd._solver.run import lanes
from optax_expgd._solver.run.driver import Driver, Outcome, Problem
from optax_expgd._solver.run.stepwise import Stepwise


class Form(Protocol):
    def solve(self, driver: Driver, problem: Problem, label: str | None = None) -> Outcome:
        """Runs a method to its end. With a label, it shows a progress bar."""

    def get(self, tree: Any) -> Any:
        """`tree`, in arrays of `xp`."""

    def bind(self, fun: Callable[..., Any], problem: Problem) -> Callable[..., Any]:
        """`fun(problem, *args)`, for code that calls the function."""

    def call(self, fun: Callable[..., Any], *args: Any) -> Any:
        """`fun(*args)` in arrays of `xp`, for code in `jax.numpy` that does not."""

    def while_loop(
        self, goes_on: Callable[[Any], Any], body: Callable[[Any], Any], first: Any
    ) -> Any:
        """As in `jax.lax`, and so are the next two."""

    def cond(
        self, condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]
    ) -> Any: ...

    def map(self, fun: Callable[[Any], Any], rows: Any) -> Any: ...


class Compiled:
    while_loop = staticmethod(jax.lax.while_loop)
    cond = staticmethod(jax.lax.cond)
    map = staticmethod(jax.lax.map)

    def solve(self, driver: Driver, problem: Problem, label: str | None = None) -> Outcome:
        return jax.lax.stop_gradient(lanes.solve(driver, problem.entered(), label))

    def get(self, tree: Any) -> Any:
        return tree

    def call(self, fun: Callable[..., Any], *args: Any) -> Any:
        return fun(*args)

    def bind(self, fun: Callable[..., Any], problem: Problem) -> Callable[..., Any]:
        return functools.partial(fun, problem)


_COMPILED = Compiled()


def compiled(fun: Callable[..., Any], *args: Any, key: Hashable = ()) -> Any:
    """`fun(form, *args)` as one program."""
    return cache.call(cache.partial(_with_form, fun=fun), *args, key=key, solves=True)


def _with_form(*args: Any, fun: Callable[..., Any]) -> Any:
    return fun(_COMPILED, *jax.lax.stop_gradient(args))


def _placed(args: Any) -> set[Any]:
    leaves = jax.tree.leaves(args)
    return {leaf.sharding for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed}


def is_plain_call(args: Any) -> bool:
    """Whether Python may run a loop over these arguments."""
    # JAX's search for NaN would stop at every trial that the method is about to undo.
    debugging = jax.debug_nans.value or jax.debug_infs.value
    if debugging or checks.is_traced(args) or mesh.is_set() or _is_tracing():
        return False
    placed = _placed(args)
    on_mesh = any(isinstance(s, jax.sharding.NamedSharding) for s in placed)
    return not on_mesh and sum(len(s.device_set) for s in placed) <= 1


def device_of(args: Any) -> Any:
    """The device that the arguments of a plain call are committed to, or None."""
    return next((device for sharding in _placed(args) for device in sharding.device_set), None)


def _stepwise(objective: Objective, args: Any, key: Hashable) -> Stepwise | None:
    """The form in Python, if that suits the arguments."""
    return Stepwise(objective, device_of(args), key) if is_plain_call(args) else None


@trees.mixing_dtypes
def run(fun: Callable[..., Any], objective: Objective, *args: Any, key: Hashable = ()) -> Any:
    """`fun(form, *args)` in the form that suits the arguments, among which is `objective`."""
    if (form := _stepwise(objective, args, key)) is None:
        return compiled(fun, *args, key=key)
    with arrays.using(np), np.errstate(all="ignore"):
        return _as_jax(fun(form, *args), form.device)


def aux(objective: Objective, x: Any) -> Any:
    """The auxiliary output at `x`. If there is none, nothing is evaluated."""
    empty = objective.function.program.outputs[1]
    if not jax.tree.leaves(empty):
        return empty
    form = _stepwise(objective, (objective, x), ())
    options = None if form is None else form.options
    return cache.call(_aux, objective, x, key=objective.key(x), options=options)


def _aux(objective: Objective, x: Any) -> Any:
    return objective.value_and_aux(x)[1]


_same = jax.jit(lambda leaves: leaves)
_MANY = 16  # From this many scalars on, a call of `_same` is worth compiling.


def _as_jax(tree: Any, device: Any) -> Any:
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
