"""Custom derivative rules are Python code, so only a trace of a derivative shows what they do."""

from collections.abc import Callable, Hashable, Iterable

import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._inputs import checks
from optax_expgd._inputs.program import Closure
from optax_expgd._jax import jaxprs, tangents
from optax_expgd._jax.types import Tree
from optax_expgd._numerics import trees

Call = Callable[[Tree, Tree], Tree]  # Of an objective and a point.

# What JAX and its libraries raise for a derivative that does not exist. Catch these only around
# a derivative of the user's own code.
NO_DERIVATIVE = ValueError, TypeError, RuntimeError


def _restrict(fun: Call, moving: Iterable[int], objective: Tree, x: Tree) -> Tree:
    """The real and complex outputs, as a function of `x` and some leaves of the objective."""

    def inexact(*args: Tree) -> list[jax.Array]:
        leaves = jax.tree.leaves(fun(*args))
        return [leaf for leaf in leaves if jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)]

    own = len(jax.tree.leaves(objective))
    indices = [*(i for i in moving if i < own), *range(own, own + len(jax.tree.leaves(x)))]
    return tangents.restrict(inexact, (objective, x), indices)


def pulled_back(fun: Call, moving: Iterable[int]) -> Call:
    """A function that takes the derivative of `fun` in reverse mode."""

    def derivative(objective: Tree, x: Tree) -> Tree:
        out, back = jax.vjp(*_restrict(fun, moving, objective, x))
        return out, back(out)

    return derivative


def _pushed_forward(fun: Call, moving: Iterable[int]) -> Call:
    def derivative(objective: Tree, x: Tree) -> Tree:
        partial, some = _restrict(fun, moving, objective, x)
        return jax.jvp(partial, (some,), (some,))

    return derivative


def fingerprint(fun: Call, depth: int, moving: Iterable[int], objective: Tree, x: Tree) -> Hashable:
    """Equal for two objectives if `fun` has the same derivatives, up to the order `depth`."""

    def content(leaf: Tree) -> Tree:
        return np.asarray(leaf) if trees.is_numeric(leaf) and not checks.is_traced(leaf) else leaf

    for mode in [pulled_back, _pushed_forward]:
        try:
            traced = Closure.trace(mode(fun, moving), objective, x)
        except NO_DERIVATIVE:
            continue
        more = depth > 1 and traced.program.has_custom_rules
        higher = fingerprint(traced.__call__, depth - 1, moving, objective, x) if more else ()
        return traced.program, jaxprs.fingerprint(list(map(content, traced.data))), higher
    return ()
