"""The errors of quantities that are derived from a fit."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._covariance.covariance import Covariance, Rooted, Tabulated
from optax_expgd._covariance.reasons import NO_DERIVATIVE, Reason
from optax_expgd._derivatives import undefined
from optax_expgd._inputs import cache, checks, residuals, start
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax import precision
from optax_expgd._jax.types import Tree
from optax_expgd._linearization import stacks
from optax_expgd._loop.problem import Function
from optax_expgd._numerics import jacobian, trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._results.fit import Fit, Uncertainty
from optax_expgd._solver import second_run
from optax_expgd._solver.second_run import Answer


@trees.allowing_underflow
def propagate(fun: Callable[[Tree], Tree], fit: Fit | Uncertainty) -> tuple[Tree, Tree]:
    """The value of a function of the fitted variables, and its standard error.

    This is the delta method: the variance is g·C·g, with g the gradient of each output and C the
    covariance. A variable that is fixed, or on a bound, counts as constant. The error is NaN for an
    output that depends on a variable with no error, and where the covariance has too few digits.

    Args:
        fun: A function `fun(x)` that returns any pytree. For a confidence band, it returns the
            model on a grid.
        fit: A `Fit` or an `Uncertainty`.

    Returns:
        `fun(fit.x)`, and the errors in the same shape. They have no derivative.

    Examples:
        >>> import jax.numpy as jnp
        >>> from optax_expgd import least_squares, propagate
        >>> t, y = jnp.arange(5.0), jnp.array([4.1, 2.4, 1.5, 0.8, 0.6])
        >>> fit = least_squares(lambda p: p["a"] * jnp.exp(-p["k"] * t) - y, {"a": 1, "k": 1})
        >>> half_life, error = propagate(lambda p: jnp.log(2) / p["k"], fit)
        >>> print(f"{half_life:.2f} ± {error:.2f}")
        1.35 ± 0.04
    """
    _check(fun, fit)
    return second_run.settle(lambda fit: Answer(_propagate(fun, fit)), fit, ())


def _propagate(fun: Callable[[Tree], Tree], fit: Fit | Uncertainty) -> tuple[Tree, Tree]:
    x, frame = start.split("fit.x", fit.x)
    with precision.full():
        value = fun(frame.fill(x))
    if not any(map(_varies, jax.tree.leaves(value))):
        return value, jax.tree.map(_no_error, value)

    def outputs(x: Tree) -> list[jax.Array]:
        return list(filter(_varies, jax.tree.leaves(fun(x))))

    traced, x = residuals.trace(outputs, x, frame, (), False)
    if traced.jacobian is None:
        raise ValueError(
            f"`propagate` forms the Jacobian of `fun`, which serves up to {jacobian.MAX_COLUMNS:,} "
            "variables and 2^27 entries. Pass a `fun` with fewer outputs."
        )
    stderr = start.split("fit.stderr", fit.stderr)[0]
    found, lost = cache.call(
        _errors, traced, x, stderr, fit.covariance, fit.reasons, getattr(fit, "root", None)
    )
    if not checks.is_traced(lost) and lost:
        checks.warn(
            "Some errors are NaN, since the covariance of `fit` has too few digits for them. Turn "
            "on `jax_enable_x64`, or fit data with an origin nearby.",
            RuntimeWarning,
        )
    errors = iter(undefined.attach(NO_DERIVATIVE, found, (traced, x)))
    return value, jax.tree.map(lambda v: next(errors) if _varies(v) else _no_error(v), value)


def _check(fun: object, fit: object) -> None:
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, got {fun!r}.")
    if not isinstance(fit, Fit | Uncertainty):
        raise TypeError(
            f"`fit` must be a `Fit` or an `Uncertainty`, got {type(fit).__name__}. After "
            "`minimize`, call `uncertainty` first."
        )
    if fit.covariance is None:
        raise ValueError("`fit` has no covariance, since its Jacobian was too large to form.")
    if np.ndim(fit.covariance) > 2:
        raise ValueError("`fit` is a batch of results. Pass it under `jax.vmap`.")


def _varies(leaf: Tree) -> bool:
    return trees.is_numeric(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def _no_error(leaf: Tree) -> Tree:
    return jnp.zeros(np.shape(leaf)) if trees.is_numeric(leaf) else leaf


def _errors(
    traced: Objective,
    x: Tree,
    stderr: Tree,
    matrix: jax.Array,
    reasons: jax.Array,
    root: jax.Array | None,
) -> tuple[list[jax.Array], jax.Array]:
    """Those of the outputs, and whether rounding has cost any."""
    traced, x, stderr, matrix, root = jax.lax.stop_gradient((traced, x, stderr, matrix, root))
    layout = Layout.of(x).flat()
    (at,), stored = layout.pack(x), (layout.pack(stderr)[0], reasons)
    errors: Covariance = (
        Tabulated.restored(*stored, matrix) if root is None else Rooted.restored(*stored, root)
    )
    random = errors.stderr > 0
    scale = jnp.where(random, errors.stderr, jnp.abs(at) + (at == 0))
    stack = stacks.at(Function(traced, layout), at, scale, None)
    slopes, values = stack[:-1], stack[-1]
    unknown = jnp.isnan(errors.stderr) & (reasons != Reason.ON_BOUND)
    missing = jnp.any(unknown[:, None] & (slopes != 0), 0) | jnp.isnan(values)

    terms = jnp.where(random[:, None], slopes, 0)
    bound = jnp.sum(jnp.abs(terms), 0)
    spread = errors.spread(terms / jnp.where(bound > 0, bound, 1))
    outputs = Layout.of(traced.value_and_aux(x)[1][0]).flat()
    lost = jnp.isnan(spread) & jnp.isfinite(bound) & ~missing
    return outputs.unpack((jnp.where(missing, jnp.nan, bound * spread),)), jnp.any(lost)
