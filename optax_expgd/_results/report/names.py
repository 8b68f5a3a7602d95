"""The real variables of a pytree in one order, and what a user calls them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.typing import ArrayLike

from optax_expgd._jax.types import Tree
from optax_expgd._numerics import blocks, trees

_MOST_NAMES = 5


class Leaf(NamedTuple):
    """A leaf that holds numbers. Its shape is that in one lane."""

    name: str
    number: int  # Among all leaves.
    first: int  # The position of its first real number, among those of all leaves.
    shape: tuple[int, ...]
    is_complex: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)

    def name_of(self, k: int) -> str:
        """The name of its k-th real number."""
        parts = [".real", ".imag"] if self.is_complex else [""]
        *index, part = map(int, np.unravel_index(k, (*self.shape, len(parts))))
        return f"{self.name}{str(index) * bool(index)}{parts[part]}"

    def entries(self, leaf: Tree) -> np.ndarray:
        """The real numbers of a leaf like it, along the last axis. Lanes keep their axes."""
        array = np.asarray(leaf)
        lanes = array.shape[: array.ndim - len(self.shape)]
        array = np.stack([array.real, array.imag], -1) if self.is_complex else array
        return array.reshape(*lanes, self.size)


def leaves(tree: Tree, root: str = "x", lanes: int = 0) -> Iterator[Leaf]:
    """`lanes` is the number of leading axes that `vmap` has added."""
    first = 0
    for number, (path, leaf) in enumerate(jax.tree.leaves_with_path(tree)):
        if trees.is_numeric(leaf) and not isinstance(leaf, bool):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            name = name if name[:1].isalpha() and root == "x" else root + jax.tree_util.keystr(path)
            found = Leaf(name, number, first, np.shape(leaf)[lanes:], np.iscomplexobj(leaf))
            first += found.size
            yield found


def count(tree: Tree, lanes: int = 0) -> int:
    """The real numbers in one lane."""
    return sum(leaf.size for leaf in leaves(tree, lanes=lanes))


def at(tree: Tree, position: int, root: str = "x") -> str:
    """The name of one real number."""
    leaf = next(leaf for leaf in leaves(tree, root) if position < leaf.first + leaf.size)
    return leaf.name_of(position - leaf.first)


def entries(tree: Tree, lanes: tuple[int, ...] = ()) -> np.ndarray:
    """All real numbers, along the last axis. `lanes` is the shape of a batch."""
    arrays = jax.tree.leaves(tree)
    parts = (leaf.entries(arrays[leaf.number]) for leaf in leaves(tree, lanes=len(lanes)))
    return np.concatenate([np.zeros((*lanes, 0)), *(part.astype(float) for part in parts)], -1)


def from_blocks(x: Tree, marks: Sequence[ArrayLike]) -> np.ndarray:
    """Marks that an optimizer keeps in blocks, in that order. Empty unless they are for all `x`."""
    if sum(map(np.size, marks)) != count(x) or not any(map(np.any, marks)):
        return np.zeros(0, bool)
    arrays = jax.tree.leaves(x)
    flags = cast(blocks.Blocks, tuple(np.asarray(mark, np.float32) for mark in marks))
    layout = blocks.Layout.of([arrays[leaf.number] for leaf in leaves(x)], flags)
    return entries(flags if len(flags) == 1 else layout.unpack(flags)) != 0


def marked(tree: Tree, marks: np.ndarray, root: str = "x") -> str:
    """Names the first few marked entries of a tree, which may have millions."""
    found = [f"`{at(tree, k, root)}`" for k in np.flatnonzero(marks)[:_MOST_NAMES].tolist()]
    more = np.count_nonzero(marks) - _MOST_NAMES
    *most, last = [*found, *[f"{more:,} more"] * int(more > 0)] or [""]
    return f"{', '.join(most)} and {last}" if most else last
