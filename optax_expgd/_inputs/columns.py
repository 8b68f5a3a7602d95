"""Columns of tables, and lists of numbers, in `args`.

A function may want a list as a pytree, or a column with its own methods: `.std()` is another number
for a pandas Series than for an array. So they become arrays only where the function fails on them.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._inputs import checks, cures, start
from optax_expgd._jax.types import Tree

_Traced = TypeVar("_Traced")

_MOST_CHOICES = 30  # That is every choice among five columns.


def is_list(node: Tree) -> bool:
    return isinstance(node, list) and start.table_shape(node) is not None


def _is_column(leaf: Tree) -> bool:
    """Whether it is an array of numbers from another library, such as a Series."""
    if isinstance(leaf, np.ndarray | np.generic | jax.Array) or not hasattr(leaf, "__array__"):
        return False
    dtype: Tree = getattr(leaf, "dtype", None)
    if hasattr(dtype, "is_numeric"):  # Polars has types of its own.
        return np.asarray(leaf).dtype.kind in "biufc"
    return getattr(dtype, "kind", "O") in "biufc"


def is_convertible(leaf: Tree) -> bool:
    return isinstance(leaf, list) or _is_column(leaf)


def as_array(leaf: Tree) -> Tree:
    return jnp.array(leaf) if checks.is_traced(leaf) else np.asarray(leaf)


def name(path: jax.tree_util.KeyPath) -> str:
    return f"`args{jax.tree_util.keystr(path)}`"


def _parts(whole: frozenset[int]) -> Iterator[frozenset[int]]:
    """The smallest of its proper subsets, in the order of their size."""
    parts = (itertools.combinations(sorted(whole), size) for size in range(1, len(whole)))
    return map(frozenset, itertools.islice(itertools.chain.from_iterable(parts), _MOST_CHOICES))


def _check_indices(leaves: list[tuple[Tree, Tree]], converted: frozenset[int]) -> None:
    """Arrays are paired by position, where pandas would have paired these Series by label."""
    series = [i for i, (_, leaf) in enumerate(leaves) if _has_index(leaf)]
    for i, j in itertools.combinations(series, 2):
        first, second = leaves[i][1].index, leaves[j][1].index
        if converted.isdisjoint({i, j}) or len(first) != len(second) or first.equals(second):
            continue
        shared = first.to_flat_index().isin(second.to_flat_index())
        message = (
            f"The indices of {name(leaves[i][0])} and {name(leaves[j][0])} differ, and `fun` needs "
            "an array, which has none. Align them first, as with `a.reindex(b.index)`, or pass "
            "`.to_numpy()` to pair them by position."
        )
        if shared.all():
            raise ValueError(message)
        checks.warn(message)  # A series and its own lag are meant to be paired by position.


def _has_index(leaf: Tree) -> bool:
    return _is_column(leaf) and hasattr(getattr(leaf, "index", None), "to_flat_index")


def convert(trace: Callable[[Tree], _Traced], args: Tree) -> tuple[_Traced, Tree]:
    """`trace(args)` with as few of them made arrays as will do; and those `args`."""
    leaves, treedef = jax.tree.flatten_with_path(args, is_list)
    done: dict[frozenset[int], tuple[_Traced, Tree]] = {}
    errors: dict[frozenset[int], Exception] = {}

    def works(chosen: frozenset[int]) -> bool:
        if chosen not in done and chosen not in errors:
            some = [as_array(leaf) if i in chosen else leaf for i, (_, leaf) in enumerate(leaves)]
            try:
                done[chosen] = trace(given := jax.tree.unflatten(treedef, some)), given
            except Exception as error:
                errors[chosen] = error
        return chosen in done

    none = frozenset[int]()
    if works(none):
        return done[none]
    every = frozenset(i for i, (_, leaf) in enumerate(leaves) if is_convertible(leaf))
    chosen, lists = every, none
    if works(every):
        # A list has no methods to lose, and is far quicker to trace as an array.
        lists = frozenset(i for i in every if isinstance(leaves[i][1], list))
        for i in sorted(every - lists):
            chosen = chosen - {i} if works(chosen - {i}) else chosen
    # Columns that meet each other in `fun` can only stay as they are together.
    chosen = next(filter(works, (lists | part for part in _parts(chosen - lists))), chosen)
    if chosen not in done:
        # An array that lacks an attribute shows that the function wanted what it was given.
        error = errors[none if isinstance(errors[every], AttributeError) else every]
        cures.explain(error)
        raise error
    _check_indices(leaves, chosen)
    return done[chosen]
