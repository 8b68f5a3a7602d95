"""All that exists only to keep saved files restoring.

A checkpoint fixes the names of the fields of a state, and a pickle also the path of its class. So
some fields hold other things than their names say. Only this module reads or writes those.
"""

import collections
import importlib
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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

# The paths in pickles: each former one, and the present one.

_MOVED_MODULES = {
    "_auto": "_optimizers.auto",
    "_expgd": "_optimizers.expgd",
    "_minimize": "_solver.minimize",
    "_result": "_solver.result",
    "_solver.released": "_formats",
    "_solver.uncertainty": "_inference.uncertainty",
    "_trajectory": "_solver.trajectory",
}
_MOVED_CLASSES = {
    "_optimizers.expbfgs.state.Control": "_formats.Control",
    "_optimizers.minibatch.Record": "_optimizers.minibatch.losses.Record",
    "_optimizers.minibatch.Window": "_optimizers.minibatch.losses.Window",
    "_optimizers.minibatch._Record": "_optimizers.minibatch.losses.Record",
    "_optimizers.minibatch._Window": "_optimizers.minibatch.losses.Window",
    "_solver.result.Status": "_solver.message.Status",
}


def alias_moved_names() -> None:
    """Lets pickles of earlier formats find their classes."""

    def locate(path: str) -> tuple[Any, str]:
        module, _, name = f"optax_expgd.{path}".rpartition(".")
        return importlib.import_module(module), name

    for old, new in _MOVED_MODULES.items():
        sys.modules[f"optax_expgd.{old}"] = importlib.import_module(f"optax_expgd.{new}")
    for old, new in _MOVED_CLASSES.items():
        setattr(*locate(old), getattr(*locate(new)))


# The state of `expbfgs`. The method itself works on a `Run`.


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


def with_finding(state: ExpBFGSState, when: jax.Array, finding: jax.Array) -> ExpBFGSState:
    control = state.control._replace(grade=jnp.where(when, finding, state.control.grade))
    solved = jnp.where(when, is_minimum(finding), state.solved)
    return state._replace(control=control, solved=solved)


def blamed(state: ExpBFGSState) -> Blocks:
    """If the finding is `IMPRECISE`, a mark on the variable that is to be centred."""
    return state.distance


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


def default_state(state: ExpBFGSState) -> Any:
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


# The state of `minibatch_expgd`. Flax would not restore a saved one into a class with more fields.


def progress(state: Any) -> Any:
    """With `total_steps`, the `Budget`. Without, the share of the warm-up that has passed."""
    return state.warmth


def with_progress(state: Any, progress: Any) -> Any:
    return state._replace(warmth=progress)


def window_and_spikes(state: Any) -> tuple[Any, jax.Array]:
    """The history of the spikes is a number below 1, and is saved as a fraction of the size."""
    size = jnp.floor(state.window.size)
    return state.window._replace(size=size), state.window.size - size


def with_window(state: Any, window: Any, spikes: jax.Array) -> Any:
    return state._replace(window=window._replace(size=window.size + spikes))


# `Fit.finding`, an int32. From its lowest bit, it holds the four fields of `Details`.

_FINDINGS, _COUNTS = 2**4, 2**26
_ROBUST = _FINDINGS * _COUNTS


class Details(NamedTuple):
    finding: Any
    missing: Any  # How many residuals are missing.
    robust: Any  # Whether the loss is.
    absolute_sigma: Any  # The sign bit.

    def pack(self) -> Any:
        packed = self.finding + _FINDINGS * xp.clip(self.missing, 0, _COUNTS - 1)
        sign = xp.where(self.absolute_sigma, xp.int32(-(2**31)), 0)
        return (packed + _ROBUST * self.robust + sign).astype(xp.int32)


def details(fit: Any) -> Details:
    packed = fit.finding if checks.is_traced(fit.finding) else np.asarray(fit.finding)
    missing = packed // _FINDINGS % _COUNTS
    return Details(packed % _FINDINGS, missing, packed & _ROBUST != 0, packed < 0)


# `Minima.accuracy`. If the last place of the list is empty, its entry holds the commonest cause of
# failure, as a negative number.


def with_cause(accuracy: jax.Array, counts: jax.Array, causes: jax.Array) -> jax.Array:
    """`causes` says how many runs have failed for each."""
    code = (-1 - causes.argmax()).astype(accuracy.dtype)
    return accuracy.at[-1].set(jnp.where(causes.any() & (counts[-1] == 0), code, accuracy[-1]))


def cause(minima: Any) -> np.ndarray:
    """It is -1 if none is known."""
    return (-1 - np.minimum(np.asarray(minima.accuracy)[..., -1], 0)).astype(int)


# A result with no `opt_state`. After `max_steps`, its codes would say nothing that its status does
# not. So they hold a `Resumption`, as a negative number: the `reasons` of a `Fit`, and the
# `finding` of a `ConstrainedResult`.

_LEVELS = 16  # For each factor of 2 in the damping.
_LEAST_EXPONENT = -128


class Resumption(NamedTuple):
    """What a run that was cut short must remember, or short runs might never get anywhere."""

    damping: Any  # With constraints, the reciprocal of the trust region's radius.
    descended: Any  # Whether the cost has clearly fallen since the first start.


def with_resumption(codes: Any, cut_short: Any, resumption: Resumption) -> Any:
    exponent = xp.maximum(xp.log2(resumption.damping) - _LEAST_EXPONENT, 0)
    level = xp.round(_LEVELS * exponent).astype(xp.int32)
    return xp.where(cut_short, -1 - 2 * level - xp.int32(resumption.descended), codes)


def resumption(codes: Any, first_damping: float, dtype: np.dtype) -> Resumption:
    """`codes` may be None, or those of a run that was not cut short."""
    if codes is None:
        return Resumption(first_damping, xp.zeros((), bool))
    code = -1 - xp.min(codes, initial=0)
    damping = xp.exp2((code // 2).astype(dtype) / _LEVELS + _LEAST_EXPONENT)
    return Resumption(xp.where(code < 0, first_damping, damping), (code >= 0) & (code % 2 == 1))
