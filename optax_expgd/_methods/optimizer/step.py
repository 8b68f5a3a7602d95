"""Calling any optimizer, and finding what it holds. Shared by `minimize` and `trajectory`."""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from optax_expgd._inputs import cache, checks, read_bounds
from optax_expgd._jax import mesh
from optax_expgd._jax.jaxprs import Static
from optax_expgd._jax.types import MeshAxes, Tree, TreeDef
from optax_expgd._numerics import trees
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs.transform import INITIALIZED, ExpBFGS
from optax_expgd._optimizers.extra_args import with_extra_args


def update(
    optimizer: optax.GradientTransformation,
    state: optax.OptState,
    x: chex.ArrayTree,
    value: jax.Array,
    grad: chex.ArrayTree,
    value_fn: Callable[[chex.ArrayTree], jax.Array],
) -> tuple[optax.Updates, optax.OptState]:
    """Calls the optimizer with everything that a line search needs."""
    # Line searches take `grad=` as JAX returns it, and conjugate it themselves.
    extras = {"value": value, "grad": jax.tree.map(jnp.conj, grad), "value_fn": value_fn}
    try:
        updates, new_state = with_extra_args(optimizer).update(grad, state, x, **extras)
    except (AttributeError, TypeError, ValueError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            f"`optimizer` cannot take a step: {error}\nIts `update` is given the gradient, its "
            "state, the parameters, `value`, `grad` and `value_fn`. That rules out one that needs "
            "more, as `optax.contrib.sophia` needs `obj_fn`, and one that needs parameters of its "
            "own type, as `optax.lookahead` needs `LookaheadParams`. Run those in your own loop."
        ) from error
    # Some optimizers widen their state when the value is wider, which a loop cannot carry.
    return updates, mesh.vary(optax.tree.cast_like(new_state, state), mesh.varying_axes(x))


class Settings(NamedTuple):
    """What an optimizer holds, however it is wrapped."""

    expbfgs: list[tuple[ExpBFGS, Tree]]  # Each with the shapes of the parameters that it sees.
    traced: bool  # Whether it closes over a traced value.
    axes: MeshAxes  # Those of `shard_map` along which such values differ.

    def boxes(self, x: chex.ArrayTree) -> list[Box]:
        """The bounds that were given to `expbfgs`."""
        return [_box(m.bounds, seen, x) for m, seen in self.expbfgs if m.bounds is not None]


def _box(bounds: Tree, seen: Tree, x: chex.ArrayTree) -> Box:
    """Reads bounds for the parameters as a wrapper shows them, and restates them for `x`."""

    def is_masked(node: Tree) -> bool:
        return isinstance(node, optax.MaskedNode)

    if len({jax.tree.structure(seen, is_masked), jax.tree.structure(x)}) > 1:
        raise ValueError(
            "`optimizer` rearranges the parameters for an `expbfgs` with bounds. Pass `bounds` to "
            "`minimize` instead."
        )
    part = jax.tree.map(lambda s, leaf: s if is_masked(s) else leaf, seen, x, is_leaf=is_masked)
    own, none = read_bounds.read(bounds, part, "x0"), read_bounds.read((None, None), x, "x0")
    return jax.tree.map(lambda a, b: b if is_masked(a) else a, own, none, is_leaf=is_masked)


def inspect(optimizer: optax.GradientTransformation, x: chex.ArrayTree) -> Settings:
    """Finds the settings by tracing one step."""
    if isinstance(optimizer.update, ExpBFGS):
        bounds = optimizer.update.bounds
        axes = mesh.varying_axes([b for b in jax.tree.leaves(bounds) if checks.is_traced(b)])
        return Settings([(optimizer.update, x)], checks.is_traced(bounds), axes)
    leaves, treedef = jax.tree.flatten(x)
    return _inspect(Static(optimizer), treedef, tuple(map(jax.typeof, leaves)))


@functools.lru_cache(cache.SIZE)
@trees.mixing_dtypes
def _inspect(optimizer: Static, treedef: TreeDef, types: tuple[Hashable, ...]) -> Settings:
    def value_fn(x: chex.ArrayTree) -> jax.Array:
        return jnp.asarray(optax.tree.vdot(x, x), complex).real

    def one_step(x: chex.ArrayTree) -> Tree:
        state = mesh.vary(optimizer.value.init(x), mesh.varying_axes(x))
        return update(optimizer.value, state, x, value_fn(x), x, value_fn)

    found: list[tuple[ExpBFGS, Tree]] = []
    token = INITIALIZED.set(found)
    try:
        consts = jax.make_jaxpr(one_step)(treedef.unflatten(types)).consts
    finally:
        INITIALIZED.reset(token)
    return Settings(found, checks.is_traced(consts), mesh.varying_axes(consts))
