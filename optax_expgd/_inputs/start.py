"""A user's start: the variables in it, and the leaves that only pass through."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._inputs import masks
from optax_expgd._jax import mesh
from optax_expgd._jax.types import Tree, TreeDef
from optax_expgd._numerics import trees


def table_shape(node: Tree) -> tuple[int, ...] | None:
    """The shape of a scalar or of a rectangular nest of lists of scalars; else None."""
    if not isinstance(node, list):
        return () if trees.is_numeric(node) and np.ndim(node) == 0 else None
    shapes = set(map(table_shape, node))
    shape = shapes.pop() if len(shapes) == 1 else None
    return None if shape is None else (len(node), *shape)


class Frame(NamedTuple):
    """A start without its variables: functions, strings, flags and PRNG keys."""

    treedef: TreeDef
    others: list[Tree]  # None where a variable goes.

    def fill(self, params: chex.ArrayTree) -> Tree:
        """The start's tree, with `params` for its variables."""
        variables = iter(jax.tree.leaves(params))
        return self.treedef.unflatten([next(variables) if o is None else o for o in self.others])


@trees.mixing_dtypes
def split(name: str, start: Tree) -> tuple[chex.ArrayTree, Frame]:
    """The variables as float arrays, with None for other leaves. A list of numbers is one array."""
    leaves, treedef = jax.tree.flatten(start, is_leaf=lambda node: table_shape(node) is not None)

    def convert(leaf: Tree) -> jax.Array | None:
        if not isinstance(leaf, list) and (isinstance(leaf, bool) or not trees.is_numeric(leaf)):
            return None
        if masks.hides_values(leaf):
            raise ValueError(f"`{name}` has masked values.")
        leaf = trees.snapshot(leaf)
        # Going to float at once keeps large integers from wrapping around.
        dtype = jnp.result_type(*(entries := jax.tree.leaves(leaf)), float)
        if mesh.is_set() or any(isinstance(entry, jax.Array) for entry in entries):
            return jnp.asarray(leaf, dtype)
        return jax.device_put(np.asarray(leaf, dtype))  # `asarray` would compile for each shape.

    variables = list(map(convert, leaves))
    others = [leaf if var is None else None for leaf, var in zip(leaves, variables, strict=True)]
    if all(var is None for var in variables) and (leaves or start is None):
        raise TypeError(f"`{name}` must hold numbers or arrays to optimize, got {start!r}.")
    return jax.tree.unflatten(treedef, variables), Frame(treedef, others)
