"""The state of `expbfgs`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._jax import mesh
from optax_expgd._numerics import blocks
from optax_expgd._numerics.blocks import Blocks, each, total
from optax_expgd._optimizers.expbfgs.dense import Dense
from optax_expgd._optimizers.expbfgs.limited import Limited

_FEW = 16  # Up to this many variables are too few to tell their units from chance.
_CHANCE = 2.0  # A bound on the variance of log|x| among random numbers; 1.23 if they are normal.
_SPREAD = 16  # Among many variables, one that is this much above the typical size has other units.


class Control(NamedTuple):
    """The scalars that steer a run. Lengths are in scaled variables."""

    reach: jax.Array  # The radius: the longest step allowed.
    boost: jax.Array  # The most that the quasi-Newton step may be multiplied by.
    rounding: jax.Array  # The error lately seen in the values.
    initial: jax.Array  # The size of the first value.
    lowest: jax.Array  # The value at its last record.
    least: jax.Array  # The gradient norm at its last record.
    steps: jax.Array
    waited: jax.Array  # Steps since a record.
    probes: jax.Array  # Which probe is out; 0 while descending.
    grade: jax.Array  # What the last probes showed.
    trying: jax.Array  # Whether the next point is a trial, and not the anchor itself.
    informed: jax.Array  # Whether H has any curvature in it yet.
    gained: jax.Array  # Whether this cycle has set any record.
    fell: jax.Array  # Whether it has found a lower value more than half the digits away.
    vouched: jax.Array  # Whether the probes before this cycle showed a minimum.
    rejected: jax.Array  # Whether the last trial was undone.


class ExpBFGSState(NamedTuple):
    """State of `expbfgs`. The first five fields are public.

    Attributes:
        anchor: The last accepted point, shaped like the parameters, which may be at a trial.
        anchor_value: The value there; the largest float until one was finite.
        anchor_norm: The 2-norm of the (projected) gradient there.
        solved: Whether the anchor has passed the test for a minimum.
        finished: Whether the run has ended, solved or not. The parameters then stay at the anchor.
    """

    anchor: Any
    anchor_value: jax.Array
    anchor_norm: jax.Array
    solved: jax.Array
    finished: jax.Array
    anchor_grad: Blocks
    scale: Blocks  # The unit of each variable.
    mattered: Blocks  # Whether a variable has ever had a gradient.
    distance: Blocks  # How far the next probe moves each variable.
    inverse: Dense | Limited  # The inverse Hessian, in scaled variables.
    control: Control


@jax.jit
def _first_scale(x: Blocks) -> Blocks:
    sizes = each(lambda a: jnp.where(jnp.isfinite(a), jnp.abs(a), 0), x)
    if blocks.real_size(x) <= _FEW:
        return each(lambda a: jnp.where(a > 0, a, 1), sizes)
    # Among many variables some are small by chance, and a scale that is too small does more harm.
    # So sizes are believed only as far as they differ more than random numbers would.
    count = jnp.maximum(total(jnp.sign, sizes), 1)
    mean = total(lambda a: jnp.log(jnp.where(a > 0, a, 1)), sizes) / count
    logs = each(lambda a: jnp.where(a > 0, jnp.log(a) - mean, 0), sizes)
    belief = jnp.maximum(0, 1 - _CHANCE * count / jnp.maximum(blocks.dot(logs, logs), 1))
    return each(lambda a, log: jnp.maximum(a / _SPREAD, jnp.exp(mean + belief * log)), sizes, logs)


def start(x: Blocks, memory: int) -> ExpBFGSState:
    """The first state, with its anchor in blocks."""
    dtype, dense = x[0].dtype, blocks.real_size(x) <= blocks.FLAT
    zero, big = jnp.zeros((), dtype), jnp.full((), jnp.finfo(dtype).max, dtype)
    count, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    state = ExpBFGSState(
        anchor=x,
        anchor_value=big,
        anchor_norm=big,
        solved=no,
        finished=no,
        anchor_grad=each(jnp.zeros_like, x),
        scale=_first_scale(jax.lax.stop_gradient(x)),
        mattered=each(lambda a: jnp.zeros_like(a, bool), x),
        distance=each(jnp.zeros_like, x),
        inverse=Dense.identity(x) if dense else Limited.identity(x, memory),
        control=Control(*[zero] * 6, *[count] * 4, *[no] * 6),
    )
    return mesh.vary(mesh.on_mesh(state), mesh.varying_axes(x))


def has_anchor(state: ExpBFGSState) -> jax.Array:
    """Whether any value has been finite."""
    return state.anchor_value < jnp.finfo(state.anchor_value.dtype).max


def rewind(state: ExpBFGSState) -> ExpBFGSState:
    """The state for parameters that go back to the anchor. It proposes the same trial again."""
    no = jnp.zeros_like(state.control.trying)
    return state._replace(control=state.control._replace(trying=no))
