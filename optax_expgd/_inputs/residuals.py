"""A user's residuals: their sum of squares as an objective, and their Jacobian."""

import dataclasses
import functools
from collections.abc import Callable, Hashable

import chex
import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._inputs import cache, checks, data, losses, objective
from optax_expgd._inputs.objective import Call, Objective
from optax_expgd._inputs.rules import NO_DERIVATIVE
from optax_expgd._inputs.start import Frame
from optax_expgd._jax import jaxprs, mesh, precision, sparsity, tangents, xla
from optax_expgd._jax.types import Number, Tree, TreeDef
from optax_expgd._numerics import blocks, jacobian, trees
from optax_expgd._numerics.blocks import Layout

UNROLLED = 12  # Up to this many columns are traced one by one, which lets XLA share their terms.
_MAX_ROWS = 5_000  # For a function with only a reverse derivative, each costs a gradient.


@trees.mixing_dtypes
def ravel(residuals: Tree) -> jax.Array:
    """One real vector. A complex residual counts as two."""
    dtype, parts = trees.scalar_dtype(residuals), []
    for leaf in map(jnp.asarray, jax.tree.leaves(residuals)):
        parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    return jnp.concatenate([mesh.place(part, None).ravel().astype(dtype) for part in parts])


@trees.mixing_dtypes
def _read(residuals: Tree, aux: Tree) -> tuple[jax.Array, Tree]:
    leaves = jax.tree.leaves(residuals)
    if not leaves or not all(map(trees.is_numeric, leaves)):
        raise TypeError(
            f"`fun` must return an array of residuals or a pytree of them, got {residuals!r}."
        )
    residuals = jax.tree.map(jnp.asarray, residuals)
    for leaf in jax.tree.leaves(residuals):
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            raise TypeError(
                f"`fun` must return floating-point residuals, got {leaf.dtype}. Set `has_aux=True` "
                "if it returns (residuals, aux)."
            )
    if all(xla.at_most(np.size(leaf), 0) for leaf in leaves):
        raise ValueError("`fun` must return at least one residual.")
    return jnp.sum(jnp.square(ravel(residuals))) / 2, (residuals, aux)


def _flat(call: Call, x: Tree, numbers: Tree) -> tuple[Callable[..., jax.Array], jax.Array]:
    layout = Layout.of(x).flat()

    def fun(vector: jax.Array) -> jax.Array:
        return ravel(call(layout.unpack((vector,)), numbers)[1][0]).astype(layout.dtype)

    (at,) = layout.pack(x)
    return jaxprs.with_division(tangents.divide, fun, at), at


# Each of these stacks the columns of the Jacobian, times `scale`, and the residuals.


def _forward(call: Call, x: Tree, numbers: Tree, scale: jax.Array) -> jax.Array:
    fun, at = _flat(call, x, numbers)
    residuals, product = jax.linearize(fun, at)
    if at.size > UNROLLED or mesh.is_spread((x, numbers, residuals)):
        return jnp.concatenate([jacobian.rows(lambda v: product(v * scale), at), residuals[None]])
    # On a CPU, writing the rows in place is up to four times as fast as joining them.
    stack = jnp.broadcast_to(residuals, (at.size + 1, residuals.size))
    for k, column in enumerate(sparsity.columns(product, scale)):
        stack = jax.lax.dynamic_update_index_in_dim(stack, column, k, 0)
    return stack


def _forward_loop(call: Call, x: Tree, numbers: Tree, scale: jax.Array) -> jax.Array:
    fun, at = _flat(call, x, numbers)
    values, columns = jacobian.rows(lambda v: jax.jvp(fun, (at,), (v * scale,)), at)
    return jnp.concatenate([columns, values[:1]])


def _transposed(call: Call, x: Tree, numbers: Tree, scale: jax.Array) -> jax.Array:
    """A custom VJP is linear, and the transpose of that is the forward derivative."""
    fun, at = _flat(call, x, numbers)
    residuals, pull_back = jax.vjp(fun, at)
    _, push_forward = jax.vjp(lambda weights: pull_back(weights)[0], residuals)
    columns = jacobian.rows(lambda v: push_forward(v * scale)[0], at)
    return jnp.concatenate([columns, residuals[None]])


def _reverse(call: Call, x: Tree, numbers: Tree, scale: jax.Array) -> jax.Array:
    fun, at = _flat(call, x, numbers)
    residuals, pull_back = jax.vjp(fun, at)
    (rows,) = jacobian.rows(pull_back, residuals)
    return jnp.concatenate([(rows * scale[None]).T, residuals[None]])


@functools.lru_cache(cache.SIZE)
def _flat_type(treedef: TreeDef, types: tuple[Hashable, ...]) -> jax.core.AbstractValue:
    pack = trees.mixing_dtypes(lambda x: Layout.of(x).flat().pack(x))
    return jax.make_jaxpr(pack)(treedef.unflatten(types)).out_avals[0]


def _modes(traced: Objective, call: Call, x: Tree) -> list[Call]:
    """The ways to the Jacobian that may work, cheapest first."""
    program = traced.function.program
    rows = count(traced)
    reverse = [_reverse] * xla.at_most(rows, _MAX_ROWS)
    if not jacobian.fits(x, program.outputs[1][0]):
        return []
    if program.has_custom_rules and not objective.works_forward(call, x, traced.args):
        return [_transposed, *reverse]
    if not program.primitives.isdisjoint({"while", "scan"}):
        return [_forward_loop]  # One pass for all columns, with nothing stored.
    wide = xla.at_most(2 * rows, blocks.real_size(x) - UNROLLED)
    # A custom JVP need not be one that JAX can transpose, or even split from its value.
    return [*(reverse if wide else []), _forward, _forward_loop]


def _softened(call: Call, loss: str) -> Call:
    """`call` with a robust loss, whose scale is the last of the numbers."""

    def softened(x: Tree, numbers: list[Tree]) -> tuple[jax.Array, Tree]:
        _, plain = call(x, numbers[:-1])
        soft = losses.soften(loss, ravel(plain[0]), numbers[-1])
        return jnp.sum(jnp.square(soft)) / 2, (soft, plain)

    return softened


def _with_jacobian(traced: Objective, call: Call, x: chex.ArrayTree) -> Objective:
    scale = _flat_type(jax.tree.structure(x), tuple(map(jax.typeof, jax.tree.leaves(x))))
    for mode in (modes := _modes(traced, call, x)):
        try:
            derived = objective.derive(mode, call, traced.function, x, traced.args, scale)
            return dataclasses.replace(traced, jacobian=derived)
        except NO_DERIVATIVE:
            if mode is modes[-1] and mode is not _transposed:
                raise
    return traced


def trace(
    fun: Call,
    x: chex.ArrayTree,
    frame: Frame,
    args: Tree,
    has_aux: bool,
    loss: str = "linear",
    f_scale: Number | None = None,
) -> tuple[Objective, chex.ArrayTree]:
    """The cost, with (residuals, aux) as its auxiliary output. A large Jacobian is left out.

    With a robust loss that output is (softened residuals, (residuals, aux)), and `f_scale` comes
    last in its `args`.
    """

    def attempt(args: tuple[Tree, ...]) -> tuple[Objective, chex.ArrayTree]:
        call, numbers = objective.bind(fun, frame, args, has_aux, _read)
        if loss != "linear":
            call, numbers = _softened(call, loss), [*numbers, f_scale]
        traced, typed = objective.of(call, x, numbers)
        return _with_jacobian(traced, call, typed), typed

    with precision.full():
        return data.trace_with(attempt, args)


def trace_either(
    fun: Call, x: chex.ArrayTree, frame: Frame, args: Tree, has_aux: bool
) -> tuple[Objective, chex.ArrayTree]:
    """As `trace`, but a scalar is the value itself, and leaves None in place of the residuals."""

    def read(out: Tree, _: object) -> tuple[jax.Array, Tree]:
        if trees.is_numeric(out) and np.shape(out) == ():
            return objective.scalar(out, (None, None))
        return _read(out, None)

    def attempt(args: tuple[Tree, ...]) -> tuple[Objective, chex.ArrayTree]:
        call, numbers = objective.bind(fun, frame, args, has_aux, read)
        traced, typed = objective.of(call, x, numbers)
        return _with_jacobian(traced, call, typed) if count(traced) else traced, typed

    with precision.full():
        return data.trace_with(attempt, args)


def count(traced: Objective) -> int:
    """How many real residuals there are."""
    return blocks.real_size(traced.function.program.outputs[1][0])


def check_scalar(traced: Objective, x: Tree, robust: bool) -> None:
    """A scalar may be one equation in one unknown. For more unknowns, it is surely a loss."""
    outputs = traced.function.program.outputs[1]
    if [leaf.shape for leaf in jax.tree.leaves(outputs[1][0] if robust else outputs[0])] != [()]:
        return
    message = (
        "`fun` returns a scalar, which `least_squares` would square. For a loss, use `minimize`. "
        "If it is the only residual, return it as an array of shape (1,)."
    )
    if blocks.real_size(x) > 1:
        raise ValueError(message)
    checks.warn(message)
