"""The state of `expbfgs` as users hold and save it, and the way to and from a `Run`.

The classes, the names of their fields and the path of this module are a released format.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._jax import arrays, mesh, xla
from optax_expgd._jax.arrays import stop_gradient, xp
from optax_expgd._numerics import blocks
from optax_expgd._numerics.blocks import Blocks, each, total
from optax_expgd._optimizers.expbfgs.dense import Dense
from optax_expgd._optimizers.expbfgs.descent import Descent
from optax_expgd._optimizers.expbfgs.limited import Limited
from optax_expgd._optimizers.expbfgs.rule import Run
from optax_expgd._optimizers.expbfgs.verification import Verification
from optax_expgd._verification.findings import Finding

_CHANCE = 3.0  # A bound on the variance of log|x| among random numbers; 1.23 if they are normal.
_SPREAD = 16  # A variable that is this much above the typical size has other units.


class Control(NamedTuple):
    """The scalars of a `Run`. `to_run` says which is which."""

    reach: jax.Array
    boost: jax.Array
    rounding: jax.Array
    initial: jax.Array
    lowest: jax.Array
    least: jax.Array
    steps: jax.Array
    waited: jax.Array
    probes: jax.Array
    grade: jax.Array
    trying: jax.Array
    informed: jax.Array
    gained: jax.Array
    fell: jax.Array
    vouched: jax.Array
    rejected: jax.Array


class ExpBFGSState(NamedTuple):
    """State of `expbfgs`. The first five fields are public.

    Attributes:
        anchor: The last accepted point, shaped like the parameters, which may be at a trial.
        anchor_value: The value there; the largest float until one was finite.
        anchor_norm: The 2-norm of the (projected) gradient there.
        solved: Whether the anchor counts as a minimum: a nudge has led to nothing lower, and has
            changed the gradient by far more than its size. A plateau can pass this. `minimize`
            examines the curvature instead.
        finished: Whether the run has ended, solved or not. The parameters then stay at the anchor.
    """

    anchor: Any
    anchor_value: jax.Array
    anchor_norm: jax.Array
    solved: jax.Array
    finished: jax.Array
    anchor_grad: Blocks
    scale: Blocks
    mattered: Blocks
    distance: Blocks
    inverse: Dense | Limited
    control: Control


@arrays.jit
def _first_scale(x: Blocks) -> Blocks:
    """The start is the only clue to the units, but some of its entries are small by chance.

    So their sizes are believed only as far as they differ more than random numbers would.
    """
    sizes = each(lambda a: xp.where(xp.isfinite(a), xp.abs(a), 0), x)
    count = xp.maximum(total(xp.sign, sizes), 1)
    logs = xla.once(each(lambda a: xp.log(xp.where(a > 0, a, 1)), sizes))
    mean = total(xp.positive, logs) / count
    logs = each(lambda a, log: xp.where(a > 0, log - mean, 0), sizes, logs)
    belief = xp.maximum(0, 1 - (_CHANCE * count / xp.maximum(blocks.dot(logs, logs), 1)) ** 2)
    scale = each(lambda a, log: xp.maximum(a / _SPREAD, xp.exp(mean + belief * log)), sizes, logs)
    # Among many variables a 0 is like the others. Among few, each has a meaning of its own.
    few = blocks.real_size(x) <= _SPREAD
    return each(lambda a, w: xp.where(few & (a == 0), 1, w), sizes, scale)


def start(x: Blocks, memory: int) -> ExpBFGSState:
    """The first state, with its anchor in blocks."""
    dtype, dense = x[0].dtype, blocks.real_size(x) <= blocks.FLAT
    zero, big = xp.zeros((), dtype), xp.full((), jnp.finfo(dtype).max, dtype)
    count, no = xp.zeros((), xp.int32), xp.zeros((), bool)
    numbers = [zero] * 6 + [count] * 3 + [xp.int32(Finding.UNTESTED)]
    state = ExpBFGSState(
        anchor=x,
        anchor_value=big,
        anchor_norm=big,
        solved=no,
        finished=no,
        anchor_grad=each(xp.zeros_like, x),
        scale=_first_scale(stop_gradient(x)),
        mattered=each(lambda a: xp.zeros_like(a, bool), x),
        distance=each(xp.zeros_like, x),
        inverse=Dense.identity(x) if dense else Limited.identity(x, memory),
        control=Control(*numbers, *[no] * 6),
    )
    return mesh.vary(mesh.on_mesh(state), mesh.varying_axes(x))


def to_run(state: ExpBFGSState) -> Run:
    """Takes a state whose anchor is in blocks."""
    c = state.control
    # Formats 2 and 3 had other tests. One that was under way is dropped, and made anew at the next
    # rest. That of format 3 kept its own numbers in a dense matrix.
    graded = c.grade >= Finding.UNTESTED
    current, spoiled = graded & c.gained, graded & ~c.gained & (c.probes > 0)
    perturbing, testing = current & (c.probes < 0), graded & (c.probes != 0)
    inverse = state.inverse
    if isinstance(inverse, Dense):
        inverse = inverse.restart(spoiled, each(xp.ones_like, state.scale))
    descent = Descent(
        anchor=state.anchor,
        value=state.anchor_value,
        grad=state.anchor_grad,
        grad_norm=state.anchor_norm,
        scale=state.scale,
        inverse=inverse,
        radius=c.reach,
        boost=c.boost,
        noise=c.rounding,
        decrease=c.initial,
        least_norm=c.least,
        steps=c.steps,
        idle=c.waited,
        informed=c.informed & ~spoiled,
        rejected=c.rejected,
        inside=c.fell & graded,
        polishing=c.vouched & current,
        descending=c.trying & ~testing & ~state.finished,
    )
    former = xp.where(state.finished & ~state.solved, Finding.NOT_STATIONARY, Finding.UNTESTED)
    finding = xp.where(current | graded & state.finished, c.grade, former)
    check = Verification(
        state.distance, state.mattered, perturbing, finding, c.lowest, state.solved, state.finished
    )
    return Run(descent, check, c.trying)


def from_run(run: Run) -> ExpBFGSState:
    d, check, started = run
    control = Control(
        *(d.radius, d.boost, d.noise, d.decrease, check.threshold, d.least_norm),
        *(d.steps, d.idle, -check.perturbing.astype(d.steps.dtype), check.finding),
        *(started, d.informed, xp.ones_like(started), d.inside, d.polishing, d.rejected),
    )
    public = d.anchor, d.value, d.grad_norm, check.solved, check.finished
    return ExpBFGSState(
        *public, d.grad, d.scale, check.had_effect, check.perturbation, d.inverse, control
    )


def rewind(state: ExpBFGSState) -> ExpBFGSState:
    """The state for parameters that go back to the anchor. It proposes the same trial again."""
    no = xp.zeros_like(state.control.trying)
    return state._replace(control=state.control._replace(trying=no))
