"""Tells a point that the user has masked from one at which the model and the data are both 0.

Either has a residual of 0 that depends on no variable, as a·t − y does at t = y = 0. But a mask
acts on the difference of model and data: it selects 0 in its place, or gives it a weight of 0. So
the function is evaluated once more, with each such difference that is exactly 0 made slightly
positive. A residual that is still 0 has been masked.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend import core

from optax_expgd._inputs import checkify, residuals
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax import jaxprs
from optax_expgd._jax.types import Tree

_Arrays = Callable[..., list[jax.Array]]


def _never_zero(eqn: core.JaxprEqn, *operands: jax.Array) -> list[jax.Array]:
    result = eqn.primitive.bind(*operands, **eqn.params)
    return [jnp.where(result == 0, float(jnp.finfo(result.dtype).eps), result)]


def _shifted(closed: core.ClosedJaxpr, varies: list[bool]) -> tuple[_Arrays, list[bool]]:
    """The changed function, given which inputs depend on the variables; and which outputs do."""
    jaxpr, changed = jaxprs.unclosed(closed), dict[int, _Arrays]()
    varying = {var for var, flag in zip(jaxpr.invars, varies, strict=True) if flag}

    def flags(variables: Sequence[core.Var | core.Literal]) -> list[bool]:
        return [not isinstance(var, core.Literal) and var in varying for var in variables]

    for eqn in jaxpr.eqns:
        if not any(inputs := flags(eqn.invars)):
            continue
        outputs = [True] * len(eqn.outvars)
        if eqn.primitive.name in ("add", "sub") and not all(inputs):
            if jnp.issubdtype(jaxprs.array_type(eqn.outvars[0]).dtype, jnp.inexact):
                changed[id(eqn)] = functools.partial(_never_zero, eqn)
        elif jaxprs.is_call(eqn):
            changed[id(eqn)], outputs = _shifted(eqn.params["jaxpr"], inputs)
        elif eqn.primitive.name == "scan":
            body = _shifted(eqn.params["jaxpr"], inputs)[0]
            changed[id(eqn)] = functools.partial(jaxprs.with_body, eqn, body)
        varying.update(var for var, flag in zip(eqn.outvars, outputs, strict=True) if flag)

    def run(*args: jax.Array) -> list[jax.Array]:
        return jaxprs.evaluate(closed, args, lambda eqn: changed.get(id(eqn)))

    return run, flags(jaxpr.outvars)


def count_present(objective: Objective, x: Tree, robust: bool) -> jax.Array:
    """How many residuals are not masked. `x` must be a point at which none is 0 by chance."""

    def plain(x: Tree) -> jax.Array:
        outputs = checkify.ignored(objective, objective.value_and_aux, x)[1]
        return residuals.ravel(outputs[1][0] if robust else outputs[0])

    leaves = jax.tree.leaves(x)
    (shifted,) = _shifted(jax.make_jaxpr(plain)(x), [True] * len(leaves))[0](*leaves)
    return jnp.sum(jnp.abs(shifted) > 0, dtype=jnp.int32)
