"""One column of a Jacobian, without the terms that belong to other variables.

JAX tracks zero tangents by whole arrays, and XLA may not fold 0·x. So for `p[0] * f(p[1])`, every
column would compute the terms of all.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from optax_expgd._jax import jaxprs, mesh


def _support(eqn: core.JaxprEqn, known: np.ndarray | None) -> list[np.ndarray | None]:
    """Where the outputs of a linear equation can be nonzero, given that of its first input."""
    name, params = eqn.primitive.name, eqn.params
    if known is None:
        return [None] * len(eqn.outvars)
    if name == "slice":
        ends = (
            params["start_indices"],
            params["limit_indices"],
            params["strides"] or [1] * known.ndim,
        )
        return [known[tuple(map(slice, *ends))]]
    if name == "squeeze" or name == "reshape" and params["dimensions"] is None:
        return [known.reshape(jaxprs.array_type(eqn.outvars[0]).shape)]
    if name == "unstack":
        return list(np.moveaxis(known, params["axis"], 0))
    if name == "split":
        return list(np.split(known, np.cumsum(params["sizes"])[:-1], params["axis"]))
    return [None] * len(eqn.outvars)


def columns(linear: Callable[[jax.Array], jax.Array], scale: jax.Array) -> list[jax.Array]:
    """The image of each unit vector, times its entry of `scale`."""
    closed = jax.make_jaxpr(linear)(scale)
    jaxpr = jaxprs.unclosed(closed)

    def column(one_hot: np.ndarray) -> jax.Array:
        support: dict[object, np.ndarray | None] = {jaxpr.invars[0]: one_hot}
        kept, dropped = [], []
        for eqn in jaxpr.eqns:
            first, *_ = inputs = [
                None if isinstance(v, core.Literal) else v for v in eqn.invars
            ] or [None]
            reads = [support[var] for var in inputs if var in support]
            if reads and not eqn.effects and all(r is not None and not r.any() for r in reads):
                support |= dict.fromkeys(eqn.outvars, np.zeros((), bool))
                dropped += eqn.outvars
                continue
            kept.append(eqn)
            if reads:
                support.update(zip(eqn.outvars, _support(eqn, support.get(first)), strict=True))
        zeros = [
            mesh.vary(jnp.zeros(kind.shape, kind.dtype), mesh.varying(kind))
            for kind in map(jaxprs.array_type, dropped)
        ]
        sparse = core.Jaxpr(
            [],
            [*jaxpr.constvars, *jaxpr.invars, *dropped],
            jaxpr.outvars,
            kept,
            debug_info=jaxprs.unnamed(jaxpr),
        )
        return jax.core.eval_jaxpr(
            sparse, [], *closed.consts, jnp.where(one_hot, scale, 0), *zeros
        )[0]

    return list(map(column, np.eye(scale.size, dtype=bool)))
