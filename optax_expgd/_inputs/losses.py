"""SciPy's robust losses, as residuals whose plain sum of squares is the robust cost.

With z = (r/f_scale)², the residual r becomes ±f_scale·√ρ(z). So the solver, the examination and the
derivatives need to know nothing of the loss.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from optax_expgd._inputs import checks
from optax_expgd._jax.types import Number

# Each is ρ(a²). Its second argument is a, but no more than can be squared.
_LOSSES: dict[str, Callable[[jax.Array, jax.Array], jax.Array]] = {
    "huber": lambda a, b: jnp.where(a <= 1, b**2, 2 * a - 1),
    "soft_l1": lambda a, b: 2 * a * (b / (1 + jnp.sqrt(1 + b**2))),
    "cauchy": lambda a, b: jnp.where(a > b, 2 * jnp.log(a), jnp.log1p(b**2)),
    "arctan": lambda a, b: jnp.arctan(b**2),
}


def read(loss: str, f_scale: ArrayLike) -> Number | None:
    """Checks both options, and returns the scale."""
    if not isinstance(loss, str) or loss not in ["linear", *_LOSSES]:
        raise ValueError(f"`loss` must be one of {['linear', *_LOSSES]}, got {loss!r}.")
    rule = "finite and above 0"
    return checks.hyperparameter("f_scale", f_scale, rule, lambda v: (v > 0) & (v < np.inf))


def soften(loss: str, residuals: jax.Array, f_scale: Number) -> jax.Array:
    eps = float(jnp.finfo(residuals.dtype).eps)
    f_scale = jnp.asarray(f_scale, residuals.dtype)
    size = jnp.abs(residuals) / f_scale
    # Near 0 the loss changes nothing but for rounding, and its root has no derivative.
    plain = size < eps**0.5
    a = jnp.where(plain, 1, size)
    root = jnp.sqrt(_LOSSES[loss](a, jnp.where(a > 1 / eps, 1 / eps, a)))
    # A bounded loss must not make an infinite residual look good.
    return jnp.where(plain, residuals, jnp.sign(residuals) * f_scale * root + 0 * residuals)
