"""The state of `expbfgs` as saved files have it. The method itself works on a `Run`."""

import collections
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_expgd._inputs import checks
from optax_expgd._jax.arrays import first_that_applies, xp
from optax_expgd._numerics.blocks import Blocks, each
from optax_expgd._optimizers.auto import AutoExpGDState
from optax_expgd._optimizers.expbfgs.dense import Dense
from optax_expgd._optimizers.expbfgs.descent import Descent
from optax_expgd._optimizers.expbfgs.rule import Run
from optax_expgd._optimizers.expbfgs.state import ExpBFGSState
from optax_expgd._optimizers.expbfgs.verification import Verification
from optax_expgd._verification.findings import Finding, is_minimum
from optax_expgd._verification.phases import Phase


class Control(NamedTuple):
    """The scalars of a `Run`."""

    reach: jax.Array  # `radius`
    boost: jax.Array
    rounding: jax.Array  # `noise`
    initial: jax.Array  # `decrease`
    lowest: jax.Array  # `threshold`
    least: jax.Array  # The gradient norm. It is no longer read.
    steps: jax.Array
    waited: jax.Array  # `idle`
    probes: jax.Array  # -1 while perturbing. Format 3 counted the steps of its own test.
    grade: jax.Array  # `finding`. Format 2 had other numbers, all below those of a `Finding`.
    trying: jax.Array  # `started`
    informed: jax.Array
    gained: jax.Array  # Always true. Format 3 left it false.
    fell: jax.Array  # `inside`
    vouched: jax.Array  # `polishing`
    rejected: jax.Array


def from_run(run: Run) -> ExpBFGSState:
    d, check, started = run
    control = Control(
        reach=d.radius,
        boost=d.boost,
        rounding=d.noise,
        initial=d.decrease,
        lowest=check.threshold,
        least=d.grad_norm,
        steps=d.steps,
        waited=d.idle,
        probes=-check.perturbing.astype(d.steps.dtype),
        grade=check.finding,
        trying=started,
        informed=d.informed,
        gained=xp.ones_like(started),
        fell=d.inside,
        vouched=d.polishing,
        rejected=d.rejected,
    )
    return ExpBFGSState(
        anchor=d.anchor,
        anchor_value=d.value,
        anchor_norm=d.grad_norm,
        solved=check.finished & is_minimum(check.finding),
        finished=check.finished,
        anchor_grad=d.grad,
        scale=d.scale,
        mattered=check.had_effect,
        distance=check.workspace,
        inverse=d.inverse,
        control=control,
    )


def to_run(state: ExpBFGSState) -> Run:
    """Takes a state whose anchor is in blocks.

    Formats 2 and 3 had other tests for a minimum. One that was under way is dropped, and the point
    is verified anew at the next termination.
    """
    c = state.control
    since_3 = c.grade >= Finding.UNTESTED
    since_4 = since_3 & c.gained
    # The test of format 3 kept its own numbers in the dense matrix.
    overwritten, inverse = since_3 & ~since_4 & (c.probes > 0), state.inverse
    if isinstance(inverse, Dense):
        inverse = inverse.restart(overwritten, each(xp.ones_like, state.scale))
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
        steps=c.steps,
        idle=c.waited,
        informed=c.informed & ~overwritten,
        rejected=c.rejected,
        inside=c.fell & since_3,
        polishing=c.vouched & since_4,
        descending=c.trying & ~(since_3 & (c.probes != 0)) & ~state.finished,
    )
    former = first_that_applies(
        (state.solved, Finding.MINIMUM),
        (state.finished, Finding.NOT_STATIONARY),
        otherwise=Finding.UNTESTED,
    )
    finding = xp.where(since_4 | since_3 & state.finished, c.grade, former)
    phase = first_that_applies(
        (state.finished, Phase.FINISHED),
        (since_4 & (c.probes < 0), Phase.PERTURBING),
        (descent.polishing & (finding == Finding.MINIMUM), Phase.POLISHING),
        (descent.polishing, Phase.RETURNING),
        otherwise=Phase.DESCENDING,
    )
    check = Verification(phase, finding, c.lowest, state.mattered, state.distance)
    return Run(descent, check, c.trying)


def final_finding(state: ExpBFGSState) -> jax.Array:
    return jnp.where(state.finished, state.control.grade, Finding.UNTESTED)


def with_finding(
    state: ExpBFGSState, when: jax.Array, finding: jax.Array, marks: Blocks
) -> ExpBFGSState:
    """The `marks` are kept for `blamed`, if they are for the variables that the state has."""
    control = state.control._replace(grade=xp.where(when, finding, state.control.grade))
    state = state._replace(
        control=control, solved=xp.where(when, is_minimum(finding), state.solved)
    )
    if list(map(jnp.shape, marks)) != list(map(jnp.shape, state.distance)):
        return state
    return state._replace(
        distance=each(
            lambda m, old: xp.where(when, m.astype(old.dtype), old), marks, state.distance
        )
    )


def blamed(state: ExpBFGSState) -> Blocks:
    """Marks the variable that is to be centred, or those that diverge, by the finding."""
    return each(lambda mark: mark == 1, state.distance)


def was_rejected(state: ExpBFGSState) -> jax.Array:
    return state.control.rejected


# The state of `minimize` with no `optimizer`.

DefaultState = collections.namedtuple(  # type: ignore[misc]
    "DefaultState", AutoExpGDState._fields + ExpBFGSState._fields
)
DefaultState.__doc__ = """The `opt_state` of a result of `minimize` with no `optimizer`.

It holds the fields of an `ExpBFGSState`. Saved files have eight more before those, which are never
read. It is no state for an optimizer's `update`: to go on, pass the result to `minimize`.
"""


def default_state(state: ExpBFGSState) -> optax.OptState:
    real, whole = xp.zeros_like(state.anchor_norm), xp.zeros_like(state.control.steps)
    unused = AutoExpGDState(real, real, real, real, real, whole, whole, real)
    return DefaultState._make([*unused, *state])


def is_former_default(state: optax.OptState) -> bool:
    """Whether the former default made `state`. `expbfgs` then takes over at its best point."""
    return isinstance(state, AutoExpGDState)


def as_expbfgs(state: optax.OptState) -> ExpBFGSState | None:
    """The state that `expbfgs` resumes with; None if it takes over from the former default."""
    if isinstance(state, AutoExpGDState):
        return None
    if not isinstance(state, ExpBFGSState | DefaultState):
        raise checks.other_optimizer()
    return ExpBFGSState._make(getattr(state, field) for field in ExpBFGSState._fields)
