"""The Main Lemma, the Theorem and the Corollary."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from optax_expgd._jax.types import Flag
from optax_expgd.theory import _domain
from optax_expgd.theory._spence import phi

_PAST_ZERO = 12.6  # Φ is negative from here on, so every root lies below.


def log_product(q: ArrayLike, growth_rate: ArrayLike, n: ArrayLike) -> jax.Array:
    """The Main Lemma's approximation (Φ(q) - Φ(q·e^(rn)))/r of log|∏ₖ₌₀ⁿ (1 - q·e^(rk))|.

    Args:
        q: τλ, between 0 and 1.
        growth_rate: r, above 0.
        n: The last index of the product, at least 0. It need not be whole.

    Examples:
        >>> from optax_expgd import theory
        >>> print(f"{theory.log_product(0.1, 0.02, 149):.1f}")
        -118.2
    """
    q_, r, n_ = _domain.reals(q=q, growth_rate=growth_rate, n=n)
    valid = _domain.positive("q", q_) & _domain.require("q", q_, "below 1", q_ < 1)
    valid = valid & _domain.positive("growth_rate", r)
    valid = valid & _domain.require("n", n_, "finite and at least 0", (n_ >= 0) & (n_ < np.inf))
    return _log_product(*_domain.nan_unless(valid, q_, r, n_))


@jax.jit
def _log_product(q: jax.Array, r: jax.Array, n: jax.Array) -> jax.Array:
    span = r * n
    log_end = jnp.log(q) + span
    # Beyond e^40, Φ equals its asymptote, which cannot overflow.
    near_end = phi(jnp.exp(jnp.minimum(log_end, 40)))
    end = jnp.where(log_end > 40, math.pi**2 / 3 - log_end**2 / 2, near_end)
    # Over a short span the two values of Φ cancel, but the integrand is smooth.
    short = span < jnp.minimum(1, -jnp.log(q) / 4)
    nodes, weights = (a.astype(q.dtype) for a in np.polynomial.legendre.leggauss(8))
    exponents = jnp.where(short, span, 0)[..., None] * (nodes + 1) / 2
    mean = jnp.sum(jnp.log1p(-q[..., None] * jnp.exp(exponents)) * weights / 2, axis=-1)
    return jnp.where(short, n * mean, (phi(q) - end) / r)


def _valid(
    lambda_max: jax.Array, lambda_min: jax.Array, tau: jax.Array, tau_limit: int = 1
) -> Flag:
    valid = _domain.positive("lambda_max", lambda_max) & _domain.positive("lambda_min", lambda_min)
    ordered = lambda_min <= lambda_max
    valid = valid & _domain.require("lambda_min", lambda_min, "at most `lambda_max`", ordered)
    valid = valid & _domain.positive("learning_rate", tau)
    safe = tau * lambda_max < tau_limit
    return valid & _domain.require("learning_rate", tau, f"below {tau_limit}/`lambda_max`", safe)


def _quadratic(
    lambda_max: ArrayLike,
    lambda_min: ArrayLike,
    learning_rate: ArrayLike,
    tau_limit: int = 1,
    **positives: ArrayLike,
) -> list[jax.Array]:
    """The checked and broadcast arguments, followed by any others that must be positive."""
    stiff, soft, tau, *rest = _domain.reals(
        lambda_max=lambda_max, lambda_min=lambda_min, learning_rate=learning_rate, **positives
    )
    valid = _valid(stiff, soft, tau, tau_limit)
    for name, value in zip(positives, rest, strict=True):
        valid = valid & _domain.positive(name, value)
    return _domain.nan_unless(valid, stiff, soft, tau, *rest)


def _lead(y: jax.Array, ratio: jax.Array) -> jax.Array:
    """Φ(y) - Φ(ratio·y). From y = τλmax on, its rise is how much more the stiff mode has shrunk."""
    stiff, soft = phi(jnp.stack([y, ratio * y]))
    return stiff - soft


@jax.jit
def _cycle(
    lambda_max: jax.Array, lambda_min: jax.Array, tau: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The Theorem's x and c."""
    ratio, q = lambda_min / lambda_max, tau * lambda_max
    two = jnp.full_like(q, 2)
    # Until y = 2 every mode shrinks, so an earlier root causes no restart.
    at_two, at_start = _lead(jnp.stack([two, q]), ratio)
    early = at_two <= at_start
    # Those entries solve a harmless stand-in, to keep their gradients finite.
    ratio_, q_ = jnp.where(early, 0.1, ratio), jnp.where(early, 0.1, q)
    level = _lead(q_, ratio_)

    def bisect(imbalance: Callable[[jax.Array], jax.Array], low: jax.Array) -> jax.Array:
        def halve(_: int, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            low, high = bracket
            middle = (low + high) / 2
            before = imbalance(middle) > 0
            return jnp.where(before, middle, low), jnp.where(before, high, middle)

        # The imbalance falls on all of this bracket.
        bracket = low, jnp.minimum(2 / ratio_, _PAST_ZERO)
        return jax.lax.fori_loop(0, jnp.finfo(q.dtype).nmant + 3, halve, bracket)[1]

    y = jax.lax.custom_root(
        lambda y: _lead(y, ratio_) - level, two, bisect, lambda g, b: b / g(jnp.ones_like(b))
    )
    # Separate logarithms, since τλmax may underflow.
    x = jnp.log(jnp.where(early, 2, y)) - jnp.log(tau) - jnp.log(lambda_max)
    # Both modes give c at the root, but only the soft one does so without cancellation.
    end, start = jnp.where(early, 2, ratio_ * y), jnp.where(early, q, ratio_ * q_)
    phi_end, phi_start = phi(jnp.stack([end, start]))
    return x, (phi_end - phi_start) / x


def cycle(
    lambda_max: ArrayLike, lambda_min: ArrayLike, learning_rate: ArrayLike
) -> tuple[jax.Array, jax.Array]:
    """Both x and c, from one search for the root."""
    return _cycle(*_quadratic(lambda_max, lambda_min, learning_rate))


def cycle_exponent(
    lambda_max: ArrayLike, lambda_min: ArrayLike, learning_rate: ArrayLike
) -> jax.Array:
    """The Theorem's x: the step grows by a factor eˣ between restarts.

    It is the positive root of Φ(τλmax) - Φ(τλmax·eˣ) = Φ(τλmin) - Φ(τλmin·eˣ), or log(2/(τλmax))
    if that is larger, as it is for close eigenvalues.

    Args:
        lambda_max: The largest eigenvalue of the Hessian.
        lambda_min: The smallest, above 0.
        learning_rate: τ, between 0 and 1/λmax.

    Examples:
        >>> from optax_expgd import theory
        >>> print(f"{theory.cycle_exponent(200, 2, 1e-3):.4f}")
        4.0072
    """
    return cycle(lambda_max, lambda_min, learning_rate)[0]


def convergence_rate(
    lambda_max: ArrayLike, lambda_min: ArrayLike, learning_rate: ArrayLike
) -> jax.Array:
    """The Theorem's c: the rate of `expgd` in the limit of a small growth rate.

    The arguments are those of `cycle_exponent`.

    Examples:
        >>> from optax_expgd import theory
        >>> print(f"{theory.convergence_rate(200, 2, 1e-3):.5f}")
        0.02774
    """
    return cycle(lambda_max, lambda_min, learning_rate)[1]


def restart_density(
    lambda_max: ArrayLike, lambda_min: ArrayLike, learning_rate: ArrayLike, growth_rate: ArrayLike
) -> jax.Array:
    """Restarts per step, r/x, for a small `growth_rate` r above 0.

    The other arguments are those of `cycle_exponent`.

    Examples:
        >>> from optax_expgd import theory
        >>> print(f"{theory.restart_density(200, 2, 1e-3, 0.1):.4f}")
        0.0250
    """
    *values, r = _quadratic(lambda_max, lambda_min, learning_rate, growth_rate=growth_rate)
    return r / _cycle(*values)[0]


def descent_rate(
    lambda_max: ArrayLike, lambda_min: ArrayLike, learning_rate: ArrayLike
) -> jax.Array:
    """The rate of plain descent, -log max(|1 - τλmin|, |1 - τλmax|), for τ below 2/λmax.

    Examples:
        >>> from optax_expgd import theory
        >>> print(f"{theory.descent_rate(200, 2, 1e-3):.6f}")
        0.002002
    """
    stiff, soft, tau = _quadratic(lambda_max, lambda_min, learning_rate, tau_limit=2)
    return -jnp.log1p(-jnp.minimum(tau * soft, 2 - tau * stiff))


def rate_lower_bound(
    lambda_max: ArrayLike, lambda_min: ArrayLike, learning_rate: ArrayLike
) -> jax.Array:
    """The Corollary's bound on c: 12/log(13/(τλmax)) · λmin/λmax.

    It holds for λmin <= λmax/100 and τλmax <= 0.1098, a narrower range than the paper states.

    Examples:
        >>> from optax_expgd import theory
        >>> print(f"{theory.rate_lower_bound(200, 2, 1e-4):.5f}")
        0.01853
    """
    stiff, soft, tau = _domain.reals(
        lambda_max=lambda_max, lambda_min=lambda_min, learning_rate=learning_rate
    )
    valid = _valid(stiff, soft, tau)
    slack = 1 + 4 * float(np.finfo(tau.dtype).eps)  # The ends of the range belong to it.
    apart, small = soft <= stiff * (0.01 * slack), tau * stiff <= 0.1098 * slack
    valid = valid & _domain.require("lambda_min", soft, "at most `lambda_max`/100", apart)
    valid = valid & _domain.require("learning_rate", tau, "at most 0.1098/`lambda_max`", small)
    stiff, soft, tau = _domain.nan_unless(valid, stiff, soft, tau)
    return 12 / (math.log(13) - jnp.log(tau) - jnp.log(stiff)) * (soft / stiff)
