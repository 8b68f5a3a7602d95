"""The Theorem, applied to a user's function."""

import math
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_expgd._inputs import cache, checks, objective, start
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax.types import Tree
from optax_expgd._numerics import hessian, trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._numerics.norm import safe_norm
from optax_expgd.theory import _rates, _spectrum

_EIGENVALUE_TOL = 0.02  # Relative error bound at which an eigenvalue counts as converged.
_NEAR = 0.05  # Longest Newton step from a point near a minimum, relative to max(1, |x|).
_STEADY = 0.1  # Largest relative change of an eigenvalue over that step.


class Prediction(NamedTuple):
    """What `predict` found. A figure that the theorem does not support is NaN.

    Attributes:
        lambda_max: The largest eigenvalue of the Hessian.
        lambda_min: The smallest.
        is_minimum: Whether the point is near a non-degenerate minimum.
        converged: Whether both eigenvalues are known to within 2%.
        in_range: Whether τ is below 1/λmax.
        best_learning_rate: The τ with the highest rate.
        rate: The Theorem's c.
        steps_per_digit: Steps that divide the distance to the minimum by 10.
        steps_per_cycle: Steps between restarts.
        gain: `rate` over the rate of plain descent with the same τ.
        rounding_limited: Whether r is too small for this dtype, so that a real run is slower.
            A cycle shrinks the stiffest mode by about exp(-2.5/r), which must stay above eps.
    """

    lambda_max: jax.Array
    lambda_min: jax.Array
    is_minimum: jax.Array
    converged: jax.Array
    in_range: jax.Array
    best_learning_rate: jax.Array
    rate: jax.Array
    steps_per_digit: jax.Array
    steps_per_cycle: jax.Array
    gain: jax.Array
    rounding_limited: jax.Array

    @property
    def message(self) -> str | list:
        """The prediction, or why there is none, in words; nested lists of them after `vmap`."""
        describe = np.vectorize(lambda *fields: _describe(Prediction(*fields)), otypes=[object])
        return describe(*map(np.asarray, self)).tolist()


def _describe(p: Prediction) -> str:
    spectrum = f"The Hessian's eigenvalues run from {p.lambda_min:.4g} to {p.lambda_max:.4g}."
    if not np.isfinite(p.lambda_max - p.lambda_min):
        return "The function or its Hessian is not finite at `x`."
    if p.lambda_min > 0 and not p.converged:
        return "The eigenvalue estimates have not converged. Raise `max_products`."
    if not p.is_minimum:
        return (
            f"`x` is not near a non-degenerate minimum, so the theorem does not apply. {spectrum} "
            "Minimize further first; if the smallest is lost in rounding, use float64."
        )
    best = f"The best `learning_rate` is {p.best_learning_rate:.3g}."
    if not p.in_range:
        limit = f"between 0 and 1/λmax = {1 / p.lambda_max:.3g}"
        return f"The theorem needs a `learning_rate` {limit}. {spectrum} {best}"
    caveat = " But rounding will slow the run: raise `growth_rate`." if p.rounding_limited else ""
    return (
        f"Expect {p.steps_per_digit:.3g} steps per digit, {p.gain:.3g} times as fast as plain "
        f"descent, with a restart every {p.steps_per_cycle:.3g} steps.{caveat} {spectrum} {best}"
    )


@trees.allowing_underflow
def predict(
    fun: Callable[..., Tree],
    x: chex.ArrayTree,
    learning_rate: chex.Numeric,
    growth_rate: chex.Numeric = 0.1,
    *,
    args: Tree = (),
    has_aux: bool = False,
    max_products: int = 500,
) -> Prediction:
    """Predicts how fast `expgd` converges to the minimum of `fun` near `x`.

    `x` counts as near a non-degenerate minimum if the Hessian is positive definite beyond
    rounding, the Newton step is shorter than max(1, |x|)/20, and neither extreme eigenvalue
    changes by more than 10% over that step.

    Args:
        fun: A twice differentiable function `fun(x, *args)` with a real scalar value.
        x: A point near the minimum, such as the `x` of a result of `minimize`.
        learning_rate: τ, above 0.
        growth_rate: r, above 0. It does not change `rate`.
        args: Further arguments of `fun`, as in `minimize`.
        has_aux: Whether `fun` returns a pair (value, aux).
        max_products: Hessian-vector products for each of three passes. With more parameters
            than this, the Lanczos method runs and no Hessian is formed.

    Returns:
        A `Prediction`, whose `message` sums it up.

    Examples:
        >>> from optax_expgd import theory
        >>> def rosenbrock(p):
        ...     return p[0] ** 2 + 100 * (p[1] - p[0] ** 2) ** 2
        >>> prediction = theory.predict(rosenbrock, [0, 0], learning_rate=1e-3)
        >>> print(f"{prediction.rate:.5f} {prediction.gain:.1f}")
        0.02774 13.9
    """
    traced, x = objective.trace(fun, *start.split("x", x), args, has_aux, precise=True)
    if optax.tree.size(x) == 0:
        raise ValueError("`x` must hold at least one number.")
    tau, r = (
        checks.hyperparameter(name, value, "finite and above 0", lambda v: (v > 0) & (v < np.inf))
        for name, value in [("learning_rate", learning_rate), ("growth_rate", growth_rate)]
    )
    run = cache.partial(_predict, max_products=checks.count("max_products", max_products, 2))
    return cache.call(run, traced, x, tau, r, key=traced.key(x, tau, r, order=2))


def _predict(
    traced: Objective, x: chex.ArrayTree, tau: jax.Array, r: jax.Array, max_products: int
) -> Prediction:
    layout = Layout.of(x).flat()
    (point,) = layout.pack(x)

    def gradient(vector: jax.Array) -> jax.Array:
        return traced.gradient_in(layout)((vector,))[0]

    grad, product = hessian.linearize(gradient, point)
    step = optax.tree.scale(-1, hessian.conjugate_gradients(product, grad, 1e-5, max_products))

    def spectrum(at: jax.Array) -> tuple[jax.Array, jax.Array]:
        ends, error = _spectrum.extremes(hessian.linearize(gradient, at)[1], at, max_products)
        return jnp.where(jnp.isfinite(traced.value(layout.unpack((at,)))), ends, jnp.nan), error

    (ends, moved), (error, _) = jax.lax.map(spectrum, jnp.stack([point, point + step]))
    lambda_min, lambda_max = ends
    eps = trees.resolution(x)
    rounding = 8 * eps * jnp.abs(lambda_max)
    converged = jnp.all(error <= jnp.maximum(_EIGENVALUE_TOL * jnp.abs(ends), rounding))
    is_minimum = (lambda_min > rounding) & jnp.all(jnp.abs(moved - ends) <= _STEADY * ends)
    is_minimum &= safe_norm(step) <= _NEAR * jnp.maximum(1, safe_norm(point))

    stiff = jnp.where(is_minimum & converged, lambda_max, jnp.nan)
    tau, r = tau.astype(point.dtype), r.astype(point.dtype)
    # The rate is flat around its peak, so a grid finds it well enough.
    grid = jnp.linspace(0.002, 0.998, 499, dtype=point.dtype) / stiff
    exponents, rates = _rates.cycle(stiff, lambda_min, jnp.append(grid, tau))
    best, rate = grid[jnp.argmax(rates[:-1])], rates[-1]
    q = tau * stiff
    return Prediction(
        lambda_max=lambda_max,
        lambda_min=lambda_min,
        is_minimum=is_minimum,
        converged=converged,
        in_range=(lambda_max > 0) & (tau * lambda_max < 1),
        best_learning_rate=best,
        rate=rate,
        steps_per_digit=math.log(10) / rate,
        steps_per_cycle=exponents[-1] / r,
        gain=rate / _rates.descent_rate(stiff, lambda_min, tau),
        rounding_limited=_rates.log_product(q, r, jnp.log(2 / q) / r) < math.log(eps),
    )
