"""A check of a minimum that shares nothing with the solvers."""

from collections.abc import Callable

import jax
import numpy as np


def decrements(
    fun: Callable[[jax.Array], jax.Array], points: jax.Array, starts: np.ndarray
) -> np.ndarray:
    """The Newton decrement gᵀ|H|⁻¹g over max(|f|, f₀ - f), by the exact, equilibrated Hessian.

    It is infinite where that has a negative eigenvalue beyond rounding, or is not finite.
    """

    def derivatives(x: jax.Array, start: jax.Array) -> tuple[jax.Array, ...]:
        return *jax.value_and_grad(fun)(x), jax.hessian(fun)(x), fun(start)

    def decrement(value: float, grad: np.ndarray, hessian: np.ndarray, first: float) -> float:
        if not np.isfinite(hessian).all():
            return np.inf
        size = np.sqrt(np.abs(np.diagonal(hessian)))
        size = np.where(size > 0, size, 1)
        curvatures, directions = np.linalg.eigh(hessian / size / size[:, None])
        squares = (directions.T @ (grad / size)) ** 2 / np.maximum(np.abs(curvatures), 1e-15)
        return squares.sum() / max(abs(value), first - value) if curvatures[0] > -1e-6 else np.inf

    with np.errstate(all="ignore"):
        return np.array(
            list(map(decrement, *map(np.array, jax.jit(jax.vmap(derivatives))(points, starts))))
        )
