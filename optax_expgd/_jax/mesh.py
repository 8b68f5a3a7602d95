"""The types that arrays need on a device mesh."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from optax_expgd._jax import arrays
from optax_expgd._jax.types import MeshAxes, Tree

_T = TypeVar("_T")


def is_set() -> bool:
    """Whether there is a current mesh, as there also is inside `shard_map`."""
    return not jax.sharding.get_abstract_mesh().empty


def on_mesh(tree: _T) -> _T:
    """Ties constants to the current mesh.

    JAX traces them with no mesh, and then cannot batch a loop over them along an explicit axis.
    """

    def tie(leaf: jax.Array) -> jax.Array:
        loose = jnp.ndim(leaf) == 0 or is_set() and jax.typeof(leaf).sharding.mesh.empty
        return jnp.where(True, leaf, leaf) if loose else leaf

    return tree if arrays.is_numpy() else jax.tree.map(tie, tree)


def _types(tree: Tree) -> list[jax.core.ShapedArray]:
    return [] if arrays.is_numpy() else [jax.typeof(leaf) for leaf in jax.tree.leaves(tree)]


def is_spread(tree: Tree) -> bool:
    """Whether a leaf may lie on several devices. Inside `shard_map` it lies on one."""
    meshes = (kind.sharding.mesh for kind in _types(tree))
    return any(m.shape[name] > 1 for m in meshes for name in {*m.axis_names} - {*m.manual_axes})


def allows_vmap(leaf: Tree) -> bool:
    """Inside `shard_map`, some releases before jax 0.10 cannot batch a sum over devices."""
    return jax.__version_info__ >= (0, 10) or not jax.typeof(leaf).sharding.mesh.manual_axes


def varying(kind: jax.core.ShapedArray) -> MeshAxes:
    """The axes of `shard_map` along which an array of this type differs from device to device."""
    # Before jax 0.10, the name was `vma`.
    return kind.mat.varying if hasattr(kind, "mat") else kind.vma  # type: ignore[attr-defined]


def varying_axes(tree: Tree) -> MeshAxes:
    """Those along which any leaf differs."""
    return frozenset().union(*map(varying, _types(tree)))


def vary(tree: _T, axes: MeshAxes) -> _T:
    """Declares that every leaf may differ along `axes`, as the carry of a loop must at once."""

    def cast(leaf: jax.Array) -> jax.Array:
        missing = tuple(axes - varying_axes(leaf))
        if not missing:
            return leaf
        if hasattr(jax.lax, "pcast"):
            return jax.lax.pcast(leaf, missing, to="varying")
        return jax.lax.pvary(leaf, missing)  # type: ignore[attr-defined, unused-ignore]

    return jax.tree.map(cast, tree) if axes else tree


def like(tree: _T, others: Tree) -> _T:
    """`tree`, typed as it will be once it has been computed with `others`."""
    return vary(on_mesh(tree), varying_axes(others))


def unvary(leaf: jax.Array, axes: MeshAxes) -> jax.Array:
    """Undoes `vary`: of a leaf that in fact differs along `axes` only, it declares so."""
    extra = tuple(varying_axes(leaf) - axes)
    if not extra:
        return leaf
    inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
    return (jax.lax.pmean if inexact else jax.lax.pmax)(leaf, extra).astype(leaf.dtype)


def explicit_sharding(leaf: Tree) -> jax.NamedSharding | None:
    """The sharding in the type of `leaf`; None unless it is split along an explicit axis."""
    if arrays.is_numpy():
        return None
    sharding = jax.typeof(leaf).sharding
    return sharding if any(axis is not None for axis in sharding.spec) else None


def place(leaf: jax.Array, sharding: jax.NamedSharding | None) -> jax.Array:
    """Gives `leaf` a result of `explicit_sharding`. None puts all of it on every device."""
    current = explicit_sharding(leaf)
    if current == sharding:
        return leaf
    whole = current and current.update(spec=PartitionSpec())
    return jax.sharding.reshard(leaf, sharding or whole)
