"""One step of `expbfgs` on blocks: descend, or else start, verify or stay."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._jax import mesh
from optax_expgd._jax.arrays import stop_gradient, xp
from optax_expgd._numerics import blocks, trees
from optax_expgd._numerics.blocks import Blocks, Layout, each, every
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs import descent, scaling, verification
from optax_expgd._optimizers.expbfgs.dense import Dense
from optax_expgd._optimizers.expbfgs.descent import Descent, Trial
from optax_expgd._optimizers.expbfgs.limited import Limited
from optax_expgd._optimizers.expbfgs.verification import Verification
from optax_expgd._verification.findings import Finding
from optax_expgd._verification.phases import Phase

_Review = Callable[..., tuple[Descent, Verification]]


class Run(NamedTuple):
    descent: Descent
    check: Verification
    started: jax.Array  # If not, the next point is the anchor: a new or a resumed run.


def first_run(x: Blocks, memory: int) -> Run:
    """A run that has yet to evaluate its start."""
    dtype, dense = x[0].dtype, blocks.real_size(x) <= blocks.FLAT
    zero, big = xp.zeros((), dtype), xp.full((), jnp.finfo(dtype).max, dtype)
    count, no = xp.zeros((), xp.int32), xp.zeros((), bool)
    d = Descent(
        anchor=x,
        value=big,
        grad=each(xp.zeros_like, x),
        grad_norm=big,
        scale=scaling.from_start(stop_gradient(x)),
        inverse=Dense.identity(x) if dense else Limited.identity(x, memory),
        **dict.fromkeys(["radius", "boost", "noise", "decrease"], zero),
        **dict.fromkeys(["steps", "idle"], count),
        **dict.fromkeys(["informed", "rejected", "inside", "polishing", "descending"], no),
    )
    check = Verification(
        phase=xp.int32(Phase.DESCENDING),
        finding=xp.int32(Finding.UNTESTED),
        threshold=zero,
        had_effect=each(lambda a: xp.zeros_like(a, bool), x),
        workspace=each(xp.zeros_like, x),
    )
    return mesh.vary(mesh.on_mesh(Run(d, check, no)), mesh.varying_axes(x))


def rewind(run: Run) -> Run:
    """The run for parameters that go back to the anchor. It proposes the same trial again."""
    no = xp.zeros_like(run.started)
    return run._replace(descent=run.descent._replace(descending=no), started=no)


def propose(d: Descent, otherwise: Blocks, box: Box | None, layout: Layout) -> Blocks:
    """The next point: the descent's trial, or else the point from `propose_terminated`."""
    return trees.where(d.descending, _land(d, descent.propose(d, box), box, layout), otherwise)


def propose_terminated(run: Run, box: Box | None, layout: Layout) -> Blocks:
    """The perturbed point, or the anchor."""
    step = verification.propose(stop_gradient(run.descent), run.check, box)
    return _land(run.descent, each(lambda s: xp.where(run.started, s, 0), step), box, layout)


def _land(d: Descent, step: Blocks, box: Box | None, layout: Layout) -> Blocks:
    far = layout.far
    x = each(lambda a, s: xp.clip(a - s, xp.minimum(a, -far), xp.maximum(a, far)), d.anchor, step)
    if box is not None:
        x = trees.where(d.inside, box.interior(d.anchor), box).clip(x)
    return layout.round(x)


def has_just_terminated(run: Run) -> jax.Array:
    """Whether the descent has just terminated."""
    return run.started & ~run.descent.descending & ~run.check.perturbing & ~run.check.finished


def review(run: Run, trial: Trial, box: Box | None) -> Run:
    """Takes in a trial that the descent has ignored, or at which it has terminated."""
    d, check, started = run
    fresh = ~started & trial.finite
    descending = xp.where(started, d.descending, sets_out(check, trial))
    # The history stays out of the branches, which would copy it.
    light, restore = d.inverse.without_history()

    def constant(stage: _Review, *more: Box | None) -> _Review:
        return lambda *inputs: stage(*stop_gradient((*inputs, *more)))

    stages: list[_Review] = [
        lambda d, check, _: (d, check),
        functools.partial(start_or_resume, box=box),
        constant(verification.perturbed, box),
        constant(functools.partial(verification.after_termination, examination=None)),
    ]
    stage = xp.where(has_just_terminated(run), 3, xp.where(started & check.perturbing, 2, fresh))
    d, check = jax.lax.switch(
        stage, stages, d._replace(inverse=light, descending=descending), check, trial
    )
    return Run(d._replace(inverse=restore(d.inverse)), check, started | trial.finite)


def sets_out(check: Verification, trial: Trial) -> jax.Array:
    """Whether the descent goes on at once from the first point of a resumed run."""
    return trial.finite & ~check.perturbing & ~check.finished


def start_or_resume(
    d: Descent, check: Verification, trial: Trial, box: Box | None
) -> tuple[Descent, Verification]:
    """A resumed run goes on if it meets what it left. If not, the objective has changed."""
    grad = trial.grad if box is None else box.project(trial.x, trial.grad)
    same = every(lambda x, a, h, g: (x == a) & (h == g), trial.x, d.anchor, grad, d.grad)
    return trees.where(same & (trial.value == d.value), (d, check), _start(d, check, trial, box))


def _start(
    d: Descent, check: Verification, trial: Trial, box: Box | None
) -> tuple[Descent, Verification]:
    d = descent.restart(descent.accept(d, True, trial, box), informed=False)
    # This gives the first direction a length of about 1, in any units of the value.
    unit = 1 / blocks.total(lambda g, w: xp.abs(g * w), stop_gradient(d.grad), d.scale)
    diagonal = each(lambda w: xp.where(xp.isfinite(unit), unit, xp.ones_like(w)), d.scale)
    no, zero = xp.zeros_like(d.descending), xp.zeros_like(d.noise)
    d = d._replace(noise=zero, decrease=zero, polishing=no, inside=no, descending=~no)
    return d._replace(inverse=d.inverse.restart(True, diagonal)), check._replace(
        had_effect=each(lambda g: g != 0, trial.grad),
        phase=xp.full_like(check.phase, Phase.DESCENDING),
        finding=xp.full_like(check.finding, Finding.UNTESTED),
    )
