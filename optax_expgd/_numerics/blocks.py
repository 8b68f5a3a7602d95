"""Any pytree of parameters as a few real arrays of one dtype, and arithmetic on those."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._jax import arrays, mesh, xla
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Count, Flag, Number, Tree, TreeDef
from optax_expgd._numerics import trees

_T = TypeVar("_T")

Blocks = tuple[jax.Array, ...]

FLAT = 64  # Up to this many real numbers always make one flat block.
_FEW_ENTRIES = 2**14  # Beyond this, a library is faster at a product of matrices.
_SMALL_LEAF = 4096  # Beyond this, copying a leaf at each step costs more than its own kernels.


def real_size(tree: chex.ArrayTree) -> int:
    """The number of real variables: a complex entry counts twice."""
    return sum(np.size(leaf) * (1 + np.iscomplexobj(leaf)) for leaf in jax.tree.leaves(tree))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Precision:
    """Machine epsilons."""

    fine: float  # Of the finest leaf.
    value: float
    coarse: float  # Of the coarsest leaf, or of the value.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf lies in the blocks.

    Small leaves share the first block, so that kernels and compile time do not grow with their
    number. Other leaves keep their shape, and with it their sharding.
    """

    treedef: TreeDef
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    shardings: tuple[jax.NamedSharding | None, ...]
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

    @functools.cached_property
    def size(self) -> int:
        """The number of real variables."""
        return sum(math.prod(s) * (1 + self._is_complex(i)) for i, s in enumerate(self.shapes))

    @functools.cached_property
    def is_uniform(self) -> bool:
        """Whether every leaf has the precision of the blocks."""
        return all(jnp.finfo(dtype).dtype == self.dtype for dtype in self.dtypes)

    def anonymous(self) -> "Layout":
        """One with the same `precision`, `far` and `round`, that other trees share if they can."""
        return Layout.of(np.zeros((), self.dtype)) if self.is_uniform else self

    @functools.cached_property
    def _apart(self) -> list[int]:
        return sorted({*range(len(self.shapes))} - {*self.joined})

    def _is_complex(self, index: int) -> bool:
        return self.dtypes[index].kind == "c"

    def pack(self, tree: chex.ArrayTree) -> Blocks:
        parts = []
        for index, leaf in enumerate(map(xp.asarray, self.treedef.flatten_up_to(tree))):
            real = xp.stack([leaf.real, leaf.imag], -1) if self._is_complex(index) else leaf.real
            parts.append(real.astype(self.dtype))
        apart = tuple(parts[i] for i in self._apart)
        if apart and not self.joined:
            return apart
        flat = [mesh.place(parts[i], None).ravel() for i in self.joined]
        return xp.concatenate(flat or [xp.zeros(0, self.dtype)]), *apart

    def unpack(self, blocks: Blocks) -> chex.ArrayTree:
        blocks = tuple(map(xp.asarray, blocks))
        parts = dict(zip(self._apart, blocks[len(blocks) - len(self._apart) :], strict=True))
        start = 0
        for i in self.joined:
            shape = self.shapes[i] + (2,) * self._is_complex(i)
            end = start + int(np.prod(shape))
            part = (
                blocks[0][start:end]
                if arrays.is_numpy()
                else jax.lax.slice(blocks[0], (start,), (end,))
            )
            parts[i], start = part.reshape(shape), end
        leaves = []
        for i, part in sorted(parts.items()):
            leaf = _complex(part) if self._is_complex(i) else part
            leaves.append(mesh.place(leaf.astype(self.dtypes[i]), self.shardings[i]))
        return self.treedef.unflatten(leaves)

    def precision(self, value: np.dtype) -> Precision:
        """That of a function of these leaves, whose value has the given dtype."""
        return _precision(self.dtypes or (self.dtype,), value)

    @functools.cached_property
    def far(self) -> float:
        """A size at which every leaf is still finite, and so is the way back."""
        info = jnp.finfo(self.dtype)
        halves = (float(jnp.finfo(dtype).max) / 2 for dtype in self.dtypes)
        return min([float(info.max * info.eps), *halves])

    def round(self, blocks: Blocks) -> Blocks:
        """The nearest point that the leaves' own dtypes can hold."""
        if self.is_uniform:
            return blocks
        # Without the barrier, XLA may drop the two conversions.
        return self.pack(xla.once(self.unpack(blocks)))


@functools.lru_cache
def _precision(leaves: tuple[np.dtype, ...], value: np.dtype) -> Precision:
    epsilons = [float(jnp.finfo(dtype).eps) for dtype in leaves]
    eps = max(float(jnp.finfo(value).eps), min(epsilons))
    return Precision(min(epsilons), eps, max(eps, *epsilons))


def _complex(pairs: jax.Array) -> jax.Array:
    if arrays.is_numpy():
        joined = np.ascontiguousarray(pairs).view(np.result_type(pairs, np.complex64))
        return xp.asarray(joined[..., 0])
    return jax.lax.complex(pairs[..., 0], pairs[..., 1])


def each(fun: Callable[..., jax.Array], *vectors: Blocks) -> Blocks:
    """Applies an elementwise function block by block."""
    return tuple([fun(*blocks) for blocks in zip(*vectors, strict=True)])


def rows(block: jax.Array) -> list[jax.Array]:
    return [jax.lax.index_in_dim(block, i, keepdims=False) for i in range(len(block))]


def rsqrt(values: jax.Array) -> jax.Array:
    return 1 / xp.sqrt(values) if arrays.is_numpy() else jax.lax.rsqrt(values)


def row(matrix: jax.Array, k: jax.Array) -> jax.Array:
    if arrays.is_numpy():
        return matrix[k]
    return jax.lax.dynamic_index_in_dim(matrix, k, keepdims=False, allow_negative_indices=False)


def repeat(count: int, body: Callable[..., _T], first: _T, like: Tree) -> _T:
    """A `fori_loop` whose carry comes to depend on `like`."""
    if arrays.is_numpy():
        return functools.reduce(lambda carry, k: body(k, carry), range(count), first)
    first = mesh.like(first, like)
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), body, first) if count else first


def while_loop(
    goes_on: Callable[[_T], Flag],
    body: Callable[[_T], _T],
    first: _T,
    like: Tree,
    checked: bool = False,
) -> _T:
    """The same for a `while_loop`. One that is `checked` may stand under `checkify` of `vmap`."""
    if not arrays.is_numpy():
        loop = xla.while_any_lane if checked else jax.lax.while_loop
        return loop(goes_on, body, mesh.like(first, like))
    while goes_on(first):
        first = body(first)
    return first


def times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    if arrays.is_numpy():
        return matrix @ vector
    return jnp.dot(matrix, vector, precision=jax.lax.Precision.HIGHEST)


def products(first: jax.Array, second: jax.Array) -> jax.Array:
    """The inner product of each row of `first` with each row of `second`."""
    if arrays.is_numpy():
        return first @ second.T
    if len(first) > FLAT // 2 + 1 or not xla.at_most(second.size, _FEW_ENTRIES):
        return jnp.matmul(first, second.T, precision=jax.lax.Precision.HIGHEST)
    # A product of two matrices would keep a small loop from becoming one kernel.
    if first.shape[1] <= 32 and len(first) * second.size <= xla.SMALL:
        return jnp.sum(first[:, None] * second[None], -1)
    if xla.NEEDS_HINTS:
        return jax.lax.map(functools.partial(times, second), first)
    # In the single kernels that newer XLA makes, this sum runs faster than `times`.
    return jax.lax.map(lambda row: jnp.sum(second * row[None], -1), first)


def gram(rows: jax.Array) -> jax.Array:
    return products(rows, rows)


def totals(fun: Callable[..., Sequence[jax.Array]], *vectors: Blocks) -> list[jax.Array]:
    """The sums over all entries of an elementwise function with several outputs."""

    def sums(terms: Sequence[jax.Array]) -> list[jax.Array]:
        like = terms[0]
        small = not arrays.is_numpy() and like.ndim == 1 and xla.at_most(like.size, FLAT)
        if small and len(terms) * like.size > 32 and not mesh.is_spread(like):
            # XLA would split each sum of over 32 terms into three kernels.
            return rows(times(xp.stack(terms), xp.ones_like(like)))
        return list(map(xp.sum, terms))

    parts = (sums(fun(*blocks)) for blocks in zip(*vectors, strict=True))
    return [functools.reduce(operator.add, column) for column in zip(*parts, strict=True)]


def total(fun: Callable[..., jax.Array], *vectors: Blocks) -> jax.Array:
    """The sum of an elementwise function over all entries."""
    return (
        functools.reduce(operator.add, map(xp.sum, map(fun, *vectors)))
        if arrays.is_numpy()
        else totals(lambda *blocks: [fun(*blocks)], *vectors)[0]
    )


def every(fun: Callable[..., jax.Array], *vectors: Blocks) -> jax.Array:
    """Whether an elementwise condition holds for all entries."""
    return total(lambda *blocks: (~fun(*blocks)).astype(xp.float32), *vectors) == 0


def dot(first: Blocks, second: Blocks) -> jax.Array:
    return total(operator.mul, first, second)


def inner(first: jax.Array, second: jax.Array) -> jax.Array:
    """The same for two single blocks."""
    return xp.sum(first * second)


def length(vector: Blocks) -> jax.Array:
    """The 2-norm. Dividing by the 1-norm first keeps the squares in range, with no branch."""
    bound = total(xp.abs, vector)
    divisor = xp.where(bound > 0, bound, 1)
    return bound * xp.sqrt(total(lambda v: xp.square(v / divisor), vector))


def largest(vector: Blocks) -> jax.Array:
    """The largest entry, or 0 if that is more."""
    return functools.reduce(xp.maximum, (xp.max(block, initial=0) for block in vector))


def is_first(flags: jax.Array) -> jax.Array:
    """Marks the first true entry of a flat block."""
    index = xp.arange(len(flags), dtype=xp.int32)
    return index == xp.min(xp.where(flags, index, len(flags)), initial=len(flags))


def uneven(like: Blocks) -> Blocks:
    """Fixed factors between 1 and 2 that follow no pattern, for breaking symmetries."""

    def factors(number: int, block: jax.Array) -> jax.Array:
        # A small one is a constant, which JAX cannot batch in a branch on a mesh.
        constant = arrays.is_numpy() or xla.at_most(block.size, FLAT) and not mesh.is_set()
        phase: Number | np.ndarray = number / 2**0.5
        for axis, size in enumerate(block.shape):
            index = np.arange(size) if constant else jax.lax.iota(block.dtype, size)
            index = (index + 1).reshape(-1, *[1] * (block.ndim - axis - 1))
            phase = (1 + phase % 1) * index * (5**0.5 - 1) / 2
        return xp.asarray(1 + phase % 1, block.dtype)

    return tuple(factors(*numbered) for numbered in enumerate(like))


def noise(like: Blocks, seed: Count) -> Blocks:
    """Random numbers of either sign, from 0.5 to 1.5 in size. A hash compiles faster than a key."""

    def numbers(number: int, block: jax.Array) -> jax.Array:
        bits = jnp.asarray(seed, jnp.uint32) * 977 + number
        for axis, size in enumerate(block.shape):
            index = jax.lax.iota(jnp.uint32, size).reshape(-1, *[1] * (block.ndim - axis - 1))
            bits = bits * 40_503 + index
        for _ in range(3):
            bits = (bits ^ bits >> 16) * 73_244_475
        centred = (bits >> 8).astype(block.dtype) / 2**23 - 1
        return centred + jnp.copysign(0.5, centred).astype(block.dtype)

    return tuple(numbers(*numbered) for numbered in enumerate(like))
