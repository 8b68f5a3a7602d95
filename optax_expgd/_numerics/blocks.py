"""Any pytree of parameters as a few real arrays of one dtype, and arithmetic on those."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._jax import mesh
from optax_expgd._numerics import trees

Blocks = tuple[jax.Array, ...]

FLAT = 64  # Up to this many real numbers always make one flat block.
_SMALL_LEAF = 4096  # Beyond this, copying a leaf at each step costs more than its own kernels.
_UNROLLED = 4  # Up to this many terms are added one by one, which lets XLA fuse the sum.


def real_size(tree: chex.ArrayTree) -> int:
    """The number of real variables: a complex entry counts twice."""
    return sum(np.size(leaf) * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(tree))


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf lies in the blocks.

    Small leaves share the first block, so that kernels and compile time do not grow with their
    number. Other leaves keep their shape, and with it their sharding.
    """

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    shardings: tuple[Any, ...]
    joined: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, params: chex.ArrayTree, blocks: Blocks | None = None) -> "Layout":
        """The layout for `params`; or, given `blocks`, the one that those were made with."""
        leaves, treedef = jax.tree.flatten(params)
        joined = tuple(i for i, leaf in enumerate(leaves) if np.size(leaf) <= _SMALL_LEAF)
        apart = mesh.is_spread(leaves) if blocks is None else len(blocks) == len(leaves)
        if real_size(leaves) > FLAT and (apart or len(joined) < 2):
            joined = ()
        return cls(
            treedef,
            tuple(map(np.shape, leaves)),
            tuple(jnp.result_type(leaf) for leaf in leaves),
            tuple(map(mesh.explicit_sharding, leaves)),
            joined,
            trees.scalar_dtype(leaves),
        )

    def flat(self) -> "Layout":
        """The layout with everything in one block."""
        return dataclasses.replace(self, joined=tuple(range(len(self.shapes))))

    @property
    def _apart(self) -> list[int]:
        return sorted({*range(len(self.shapes))} - {*self.joined})

    def _is_complex(self, index: int) -> bool:
        return jnp.issubdtype(self.dtypes[index], jnp.complexfloating)

    def pack(self, tree: chex.ArrayTree) -> Blocks:
        parts = []
        for index, leaf in enumerate(map(jnp.asarray, self.treedef.flatten_up_to(tree))):
            real = jnp.stack([leaf.real, leaf.imag], -1) if self._is_complex(index) else leaf.real
            parts.append(real.astype(self.dtype))
        apart = tuple(parts[i] for i in self._apart)
        if apart and not self.joined:
            return apart
        flat = [mesh.place(parts[i], None).ravel() for i in self.joined]
        return jnp.concatenate(flat or [jnp.zeros(0, self.dtype)]), *apart

    def unpack(self, blocks: Blocks) -> chex.ArrayTree:
        parts = dict(zip(self._apart, blocks[len(blocks) - len(self._apart) :], strict=True))
        start = 0
        for i in self.joined:
            shape = self.shapes[i] + (2,) * self._is_complex(i)
            end = start + int(np.prod(shape))
            parts[i], start = jax.lax.slice(blocks[0], (start,), (end,)).reshape(shape), end
        leaves = []
        for i, part in sorted(parts.items()):
            leaf = jax.lax.complex(part[..., 0], part[..., 1]) if self._is_complex(i) else part
            leaves.append(mesh.place(leaf.astype(self.dtypes[i]), self.shardings[i]))
        return self.treedef.unflatten(leaves)

    def resolutions(self) -> tuple[float, float]:
        """The machine epsilons of the finest and the coarsest leaf."""
        epsilons = [float(jnp.finfo(dtype).eps) for dtype in self.dtypes or [self.dtype]]
        return min(epsilons), max(epsilons)

    def far(self) -> float:
        """A size at which every leaf is still finite, and so is the way back."""
        info = jnp.finfo(self.dtype)
        halves = (float(jnp.finfo(dtype).max) / 2 for dtype in self.dtypes)
        return min([float(info.max * info.eps), *halves])

    def round(self, blocks: Blocks) -> Blocks:
        """The nearest point that the leaves' own dtypes can hold."""
        if all(jnp.finfo(dtype).dtype == self.dtype for dtype in self.dtypes):
            return blocks
        # Without the barrier, XLA may drop the two conversions.
        return self.pack(jax.lax.optimization_barrier(self.unpack(blocks)))


def each(fun: Callable[..., jax.Array], *vectors: Blocks) -> Blocks:
    """Applies an elementwise function block by block."""
    return tuple(fun(*blocks) for blocks in zip(*vectors, strict=True))


def _reduce(terms: Blocks, combine: Callable[..., Any], reduce: Callable[..., Any]) -> jax.Array:
    parts: list[jax.Array] = []
    for block in terms:
        parts += rows(block) if block.ndim == 1 and is_tiny(block) else [reduce(block)]
    return functools.reduce(combine, parts)


def is_tiny(block: jax.Array) -> bool:
    return 0 < len(block) <= _UNROLLED and mesh.explicit_sharding(block) is None


def rows(block: jax.Array) -> list[jax.Array]:
    return [jax.lax.index_in_dim(block, i, keepdims=False) for i in range(len(block))]


def total(fun: Callable[..., jax.Array], *vectors: Blocks) -> jax.Array:
    """The sum of an elementwise function over all entries."""
    return _reduce(each(fun, *vectors), operator.add, jnp.sum)


def every(fun: Callable[..., jax.Array], *vectors: Blocks) -> jax.Array:
    """Whether an elementwise condition holds for all entries."""
    return _reduce(each(fun, *vectors), operator.and_, jnp.all)


def dot(first: Blocks, second: Blocks) -> jax.Array:
    return total(operator.mul, first, second)


def length(vector: Blocks) -> jax.Array:
    """The 2-norm. Dividing by the 1-norm first keeps the squares in range, with no branch."""
    bound = total(jnp.abs, vector)
    divisor = jnp.where(bound > 0, bound, 1)
    return bound * jnp.sqrt(total(lambda v: jnp.square(v / divisor), vector))
