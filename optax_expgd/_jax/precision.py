"""The precision of products of matrices, which GPUs and TPUs lower by default."""

import contextlib

import jax
import numpy as np

from optax_expgd._jax.types import Tree


def full() -> contextlib.AbstractContextManager[None]:
    """Traces at the highest precision, unless the user has chosen one."""
    if jax.default_matmul_precision.value is None:
        return jax.default_matmul_precision("highest")
    return contextlib.nullcontext()


def is_wide() -> bool:
    """Whether x64 is on."""
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def exceeds_setting(tree: Tree) -> bool:
    """Whether it has NumPy's numbers in float64, which JAX would round."""
    leaves = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, np.ndarray | np.generic))
    return not is_wide() and any(leaf.dtype in (np.float64, np.complex128) for leaf in leaves)
