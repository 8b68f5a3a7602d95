"""Names for the types that recur.

`jax.Array` also stands for a NumPy array in code that is written with `xp`.
"""

from collections.abc import Hashable
from typing import Any, TypeAlias

import jax
from jax.extend import core

Tree: TypeAlias = Any  # A user's pytree, such as the variables or the data; or one shaped like it.

# Each of these may be traced.
Flag: TypeAlias = jax.Array | bool
Count: TypeAlias = jax.Array | int
Number: TypeAlias = jax.Array | float

TreeDef: TypeAlias = jax.tree_util.PyTreeDef
AnyJaxpr: TypeAlias = core.Jaxpr | core.ClosedJaxpr
MeshAxes: TypeAlias = frozenset[Hashable]  # Of a mesh.
