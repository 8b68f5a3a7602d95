"""Derivatives that do not exist. They are NaN, and warn if they are used."""

import functools
from typing import TypeVar

import jax

from optax_expgd._inputs import checks, cures
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax import tangents
from optax_expgd._jax.types import Tree
from optax_expgd._numerics import trees
from optax_expgd._numerics.blocks import Layout

_T = TypeVar("_T")


def no_second_derivative(objective: Objective, error: Exception) -> str:
    """The cause and the cure."""
    subject = "a constraint or " * (objective.constraints is not None)
    if str(error) == cures.UNROLLED:
        return subject + cures.UNROLLED
    return (
        f"{subject}`fun` has no second derivative. With diffrax, pass "
        "`adjoint=diffrax.DirectAdjoint()` or `diffrax.ForwardMode()`. A custom rule must itself "
        f"be differentiable. JAX said: {error}"
    )


def change(values: _T, changes: tangents.Moving, cause: str) -> _T:
    """A tangent for `values`."""
    layout = Layout.of(values).flat()
    nan = tangents.undefined(layout.pack(values)[0], changes)
    return layout.unpack((tangents.warn_if_used(nan, cause),))


def attach(cause: str, values: _T, inputs: Tree) -> _T:
    """`values`, with no derivative with respect to `inputs`."""
    return _underived(cause, values, inputs) if checks.is_traced(inputs) else values


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _underived(cause: str, values: Tree, inputs: Tree) -> Tree:
    return values


@trees.mixing_dtypes
def _underived_jvp(
    cause: str, primals: tuple[Tree, Tree], changes: tuple[Tree, Tree]
) -> tuple[Tree, Tree]:
    values, moving = _underived(cause, *primals), tangents.moving(changes[1])
    return values, jax.tree.map(lambda value: change(value, moving, cause), values)


_underived.defjvp(_underived_jvp, symbolic_zeros=True)
