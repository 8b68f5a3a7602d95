"""The derivative of the best result: that of `solve`, run once more to the same minimum."""

import dataclasses

import jax
import jax.numpy as jnp

from optax_expgd._jax import tangents
from optax_expgd._multistart.solver import Arrays, Solver, Trip
from optax_expgd._numerics import trees
from optax_expgd._results import endpoints


@jax.custom_jvp
def attach(solver: Solver, best: Trip, start: jax.Array) -> Arrays:
    """The arrays of `best`, as a function of all that `solve` closes over."""
    return best.arrays


def _again(solver: Solver, best: Trip, start: jax.Array) -> tuple[Arrays, jax.Array]:
    """Also returns whether it did end in that minimum.

    A long descent may round differently in another program, and so end elsewhere. Starting at the
    minimum is safer, but `solve` may change the start that it gets. So both are tried.
    """
    starts = [best.x.astype(start.dtype)] * solver.keeps_form + [start]
    runs = jax.vmap(solver)(jnp.stack(starts))
    fixed, ended = jax.lax.stop_gradient((solver, runs))
    (wanted, width), (ends, _) = fixed.endpoint(best), jax.vmap(fixed.endpoint)(ended)
    there = endpoints.same_minimum(wanted, ends, width)
    there &= ended.success == best.success
    index = len(starts) - 1 - jnp.argmax(there[::-1])
    return [leaf[index] for leaf in runs.arrays], there.any()


@trees.mixing_dtypes
def _attach_jvp(primals: tuple, changes: tuple) -> tuple[Arrays, Arrays]:
    solver, best, start = primals
    best, start = jax.lax.stop_gradient((best, start))
    fun, some = tangents.restrict(
        lambda closure: _again(dataclasses.replace(solver, closure=closure), best, start),
        (solver.closure,),
        moving := tangents.moving(changes[0].closure),
    )
    _, moves, there = jax.jvp(fun, (some,), (moving,), has_aux=True)
    moves = [t if t.dtype == jax.dtypes.float0 else tangents.nan_unless(there, t) for t in moves]
    return attach(*primals), moves


attach.defjvp(_attach_jvp, symbolic_zeros=True)
