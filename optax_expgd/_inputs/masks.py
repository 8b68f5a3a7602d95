"""Masked arrays. JAX refuses those of NumPy, but reads through the mask of Astropy's."""

import numpy as np

from optax_expgd._inputs import cures
from optax_expgd._jax import jaxprs
from optax_expgd._jax.types import Tree


def hides_values(leaf: Tree) -> bool:
    """Whether it is a masked array, of NumPy or of Astropy, in which anything is masked."""
    return isinstance(leaf, np.ndarray) and bool(np.any(getattr(leaf, "mask", False)))


def was_dropped(constant: Tree) -> bool:
    """Whether a constant of a trace is a view of a masked array, and shows a hidden value."""
    source = jaxprs.unwrapped(constant)
    while isinstance(source, np.ndarray) and not hasattr(source, "mask"):
        source = source.base
    if not hides_values(source) or source.dtype.names:
        return False
    hidden, shown = np.asarray(source)[source.mask], np.asarray(constant)
    # A slice may lie beside the masked entries, and hold the same number by right.
    repeats = np.isin(np.asarray(source)[~source.mask], hidden).sum()
    return shown.size == source.size or np.isin(shown, hidden).sum() > repeats


def dropped_error(constant: Tree) -> ValueError:
    return ValueError(
        f"`fun` uses a masked array of shape {np.shape(constant)}, and so the values under its "
        f"mask. {cures.MASKED} If those values are meant, use `np.array(array.unmasked)`."
    )
