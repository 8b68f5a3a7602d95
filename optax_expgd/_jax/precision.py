"""The precision of products of matrices, which GPUs and TPUs lower by default."""

import contextlib

import jax


def full() -> contextlib.AbstractContextManager[None]:
    """Traces at the highest precision, unless the user has chosen one."""
    if jax.default_matmul_precision.value is None:
        return jax.default_matmul_precision("highest")
    return contextlib.nullcontext()
