"""Input checks: an error for concrete values, a NaN for traced ones."""

import operator
import sys
import types
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from optax_expgd._jax.types import Count, Flag, Number, Tree


def is_traced(*values: Tree) -> bool:
    """Whether any of `values` is known only when the program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warns at the line from which this package was called."""
    frame, level = sys._getframe(), 1
    while frame.f_back and str(frame.f_globals.get("__name__")).startswith("optax_expgd."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def hyperparameter(
    name: str, value: ArrayLike, rule: str, holds: Callable[[Number], Flag]
) -> float | jax.Array:
    """Returns `value` as a real scalar, which is NaN if it is traced and breaks the rule."""
    is_number = isinstance(value, int | float | np.ndarray | np.generic | jax.Array)
    if not is_number or isinstance(value, bool | np.bool_ | str):
        raise TypeError(f"`{name}` must be a number, got {value!r}.")
    if np.ndim(value) != 0:
        raise ValueError(
            f"`{name}` must be a scalar, got shape {np.shape(value)}. Use jax.vmap for a sweep."
        )
    # `optax.inject_hyperparams` makes every hyperparameter complex if the parameters are.
    if is_traced(value):
        traced = jnp.asarray(value)
        return jnp.where(holds(traced.real) & (traced.imag == 0), traced.real, jnp.nan)
    number = complex(np.asarray(value).item())
    if number.imag or not holds(number.real):
        raise ValueError(f"`{name}` must be {rule}, got {value}.")
    return number.real


def non_negative(name: str, value: ArrayLike) -> float | jax.Array:
    """Checks a hyperparameter that must be finite and at least 0."""
    return hyperparameter(name, value, "finite and at least 0", lambda v: (v >= 0) & (v < np.inf))


def count(name: str, value: Count, minimum: int = 0) -> int:
    """Checks a concrete integer, which may be written as 1e4."""
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    try:
        number = int(value) if whole else operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be a concrete integer, got {value!r}.") from None
    if number < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, got {number}.")
    return number


def stopping(tol: Number | None, max_steps: Count) -> tuple[Number | None, Count]:
    """Checks a solver's `tol` and `max_steps`, either of which may be traced."""
    if not is_traced(max_steps):
        max_steps = min(count("max_steps", max_steps), 2**31 - 1)
    elif jnp.shape(max_steps) != () or not jnp.issubdtype(jnp.result_type(max_steps), jnp.integer):
        raise TypeError(f"`max_steps` must be an integer, got {max_steps!r}.")
    return None if tol is None else non_negative("tol", tol), max_steps


def module_for(tree: Tree) -> types.ModuleType:
    """NumPy for concrete arrays, since that needs no compiling; and otherwise `jax.numpy`."""
    return jnp if is_traced(tree) else np


def flag(name: str, value: object) -> bool:
    """Checks an on/off option."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, got {value!r}.")
    return bool(value)


def scalar(name: str, value: ArrayLike) -> jax.Array:
    """Checks a value of the objective."""
    if jnp.shape(value) != ():
        raise ValueError(f"`{name}` must be a scalar, got shape {jnp.shape(value)}.")
    return jnp.real(value)


def transformation(name: str, value: object) -> None:
    """Checks that `value` is an optimizer, and not, say, the function that makes one."""
    if not (hasattr(value, "init") and hasattr(value, "update")):
        raise TypeError(
            f"`{name}` must be an optax.GradientTransformation, such as optax.adam(1e-3), "
            f"got {value!r}."
        )


def state(optimizer: str, value: object, kind: type) -> None:
    """Checks that a state belongs to the optimizer whose `update` has been given it."""
    if not isinstance(value, kind):
        raise TypeError(
            f"`state` must be the `{kind.__name__}` from the `init` of `{optimizer}`, got "
            f"{type(value).__name__}."
        )


def other_optimizer() -> ValueError:
    return ValueError("To resume `x0`, pass the same `optimizer`; or start from its `x`.")
