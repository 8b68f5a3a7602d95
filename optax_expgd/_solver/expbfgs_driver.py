"""Drives a bare `expbfgs`, which undoes and judges its own steps, on blocks throughout."""

import dataclasses
from typing import ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp

from optax_expgd._jax import mesh, xla
from optax_expgd._numerics import blocks
from optax_expgd._numerics.blocks import Blocks, Layout
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs import probe, rule, transform
from optax_expgd._optimizers.expbfgs.state import ExpBFGSState, has_anchor, rewind, start
from optax_expgd._solver import released
from optax_expgd._solver.driver import Outcome, Problem, Standing
from optax_expgd._solver.result import Status


class _State(NamedTuple):
    inner: ExpBFGSState
    x: Blocks  # The next trial.
    box: Box | None
    first: tuple[jax.Array, jax.Array]  # The value and the gradient norm at the start.
    started: jax.Array


@dataclasses.dataclass(frozen=True)
class ExpBFGSDriver:
    memory: int
    plain: ClassVar[bool] = True

    def begin(self, problem: Problem) -> tuple[_State, int]:
        inner = None if problem.earlier is None else released.as_expbfgs(problem.earlier.opt_state)
        layout = Layout.of(problem.x0, None if inner is None else inner.scale)
        x = xla.once(layout.pack(problem.x0))
        if inner is None:
            inner = start(x, self.memory)
        else:
            inner = rewind(inner._replace(anchor=layout.pack(inner.anchor)))
        unknown = jnp.full((), jnp.nan, layout.dtype)
        box = transform.pack_box(problem.box, problem.x0, layout)
        return _State(inner, x, box, (unknown, unknown), jnp.zeros((), bool)), -1

    def propose(self, problem: Problem, state: _State) -> tuple[_State, chex.ArrayTree]:
        return state, Layout.of(problem.x0, state.x).unpack(state.x)

    def update(
        self, problem: Problem, state: _State, value: jax.Array, grad: chex.ArrayTree
    ) -> _State:
        layout = Layout.of(problem.x0, state.x)
        value, grad = xla.once((mesh.vary(value, mesh.varying_axes(state.x)), layout.pack(grad)))
        inner, x = rule.advance(state.inner, state.x, value, grad, state.box, layout)
        now = value.astype(layout.dtype), inner.anchor_norm
        first = jax.tree.map(lambda old, new: jnp.where(state.started, old, new), state.first, now)
        return _State(inner, x, state.box, first, jnp.ones_like(state.started))

    def judge(self, problem: Problem, state: _State, nit: jax.Array) -> Standing:
        inner = state.inner
        converged = inner.solved if problem.tol is None else inner.anchor_norm <= problem.tol
        converged &= state.started
        walled = inner.finished & (inner.control.grade == probe.UNDEFINED) & ~converged
        broken = state.started & (~has_anchor(inner) | walled)
        return Standing(broken, converged, state.started & inner.finished, inner.anchor_norm)

    def finish(self, problem: Problem, state: _State, status: jax.Array) -> Outcome:
        inner, layout = state.inner, Layout.of(problem.x0, state.x)
        x, success = layout.unpack(inner.anchor), status == Status.CONVERGED
        first_value, first_norm = state.first
        norm = jnp.where(has_anchor(inner), inner.anchor_norm, jnp.nan)
        size = jnp.maximum(1, blocks.length(layout.pack(problem.x0)))
        return Outcome(
            x=x,
            x_norm=blocks.length(inner.anchor),
            value=jnp.where(has_anchor(inner), inner.anchor_value, first_value).astype(
                problem.objective.dtype
            ),
            grad_norm=norm,
            success=success,
            stationary=inner.solved,
            tol=jnp.where(success, norm, 0) if problem.tol is None else problem.tol,
            opt_state=rewind(inner)._replace(anchor=x),
            last_x=x,
            start_scale=first_norm * size,
        )
