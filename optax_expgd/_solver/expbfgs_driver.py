"""Drives a bare `expbfgs`, which undoes and judges its own steps, on blocks throughout."""

import dataclasses
import functools
import operator
from typing import Any, ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp

from optax_expgd._jax import mesh, xla
from optax_expgd._numerics import blocks, trees
from optax_expgd._numerics.blocks import Blocks, Layout
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs import descent, rule, transform
from optax_expgd._optimizers.expbfgs.descent import Descent, Trial
from optax_expgd._optimizers.expbfgs.minimum import Finding
from optax_expgd._optimizers.expbfgs.state import from_run, rewind, start, to_run
from optax_expgd._solver import released
from optax_expgd._solver.driver import Driver, Outcome, Problem, Standing
from optax_expgd._solver.result import Status

_MEMORY = 10
_ALLOWANCE = 2**28  # The most numbers that the default may hold beyond what `auto_expgd` would.
_OVERHEAD = 12  # How many of those, for each variable, are not history.


def default_memory(x: chex.ArrayTree) -> int:
    """How many steps fit into the allowance; perhaps none."""
    return min(_MEMORY, (_ALLOWANCE // max(blocks.real_size(x), 1) - _OVERHEAD) // 2)


class _State(NamedTuple):
    run: rule.Run
    trial: Trial  # The last one. After a review, its `x` is the next point of the test.
    box: Box | None
    first: tuple[jax.Array, jax.Array]  # The value and the gradient norm at the start.
    evaluated: jax.Array
    paused: jax.Array


@dataclasses.dataclass(frozen=True)
class ExpBFGSDriver(Driver):
    memory: int
    kernels: bool = False  # Whether to make each half of a step one CPU kernel.
    reviews: ClassVar[bool] = True
    self_contained: bool = True

    def begin(self, problem: Problem) -> tuple[_State, int]:
        saved = None if problem.earlier is None else released.as_expbfgs(problem.earlier.opt_state)
        layout = Layout.of(problem.x0, None if saved is None else saved.scale)
        x = xla.once(layout.pack(problem.x0))
        if saved is None:
            saved = start(x, self.memory)
        else:
            saved = rewind(saved._replace(anchor=layout.pack(saved.anchor)))
        unknown, no = jnp.full((), jnp.nan, layout.dtype), jnp.zeros((), bool)
        trial = Trial(
            x, unknown, saved.anchor_grad, unknown, layout.precision(problem.objective.dtype)
        )
        box = transform.pack_box(problem.box, problem.x0, layout)
        return _State(to_run(saved), trial, box, (trial.value, trial.value), no, no), -1

    def is_plain(self, problem: Problem) -> bool:
        return blocks.real_size(problem.x0) <= 32

    def fused(self, problem: Problem) -> Driver:
        return dataclasses.replace(self, kernels=blocks.real_size(problem.x0) <= blocks.FLAT)

    def step(self, problem: Problem, state: _State) -> _State:
        layout = Layout.of(problem.x0, state.trial.x)
        call = xla.one_kernel if self.kernels else operator.call

        def observe(
            before: Descent, x: Blocks, value: jax.Array, grad: Blocks, box: Box | None
        ) -> Any:
            trial = Trial.of(x, value, grad, box, layout)
            return descent.observe(before, trial, box), trial

        before = state.run.descent
        x = xla.once(
            call(functools.partial(rule.propose, layout=layout), before, state.trial.x, state.box)
        )
        (value, _), grad = problem.objective.evaluate(layout.unpack(x))
        value, grad = xla.once((mesh.vary(value, mesh.varying_axes(x)), layout.pack(grad)))
        after, trial = call(observe, before, x, value, grad, state.box)
        return state._replace(
            run=state.run._replace(descent=after), trial=trial, paused=~after.moving
        )

    def paused(self, state: _State) -> jax.Array:
        return state.paused

    def review(self, problem: Problem, state: _State) -> _State:
        run = rule.review(state.run, state.trial, state.box)
        x = rule.propose_at_rest(run, state.box, Layout.of(problem.x0, state.trial.x))
        first = trees.where(
            state.evaluated, state.first, (state.trial.value, state.trial.grad_norm)
        )
        yes = jnp.ones_like(state.evaluated)
        return _State(run, state.trial._replace(x=x), state.box, first, yes, ~yes)

    def judge(self, problem: Problem, state: _State, nit: jax.Array) -> Standing:
        d, test, started = state.run
        converged = started & (test.solved if problem.tol is None else d.grad_norm <= problem.tol)
        ended = started & test.finished
        walled = ended & (test.finding == Finding.UNDEFINED) & ~converged
        return Standing(state.evaluated & ~started | walled, converged, ended, d.grad_norm)

    def finish(self, problem: Problem, state: _State, status: jax.Array) -> Outcome:
        d, layout = state.run.descent, Layout.of(problem.x0, state.trial.x)
        x, success = layout.unpack(d.anchor), status == Status.CONVERGED
        first_value, first_norm = state.first
        norm = jnp.where(state.run.started, d.grad_norm, jnp.nan)
        size = jnp.maximum(1, blocks.length(layout.pack(problem.x0)))
        return Outcome(
            x=x,
            x_norm=blocks.length(d.anchor),
            value=jnp.where(state.run.started, d.value, first_value).astype(
                problem.objective.dtype
            ),
            grad_norm=norm,
            success=success,
            stationary=state.run.test.solved,
            tol=jnp.where(success, norm, 0) if problem.tol is None else problem.tol,
            opt_state=rewind(from_run(state.run))._replace(anchor=x),
            last_x=x,
            start_scale=first_norm * size,
        )
