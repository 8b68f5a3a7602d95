"""Solves problems in raw units, and grades each answer.

The fits go to `least_squares`, and the likelihoods to `minimize` and `uncertainty`. A success is
right if each value is within half its error of the minimum, and each error within 15%. A refusal of
a fit is needless if a peer is right: in float64, SciPy's `least_squares` from the same start; in
float32, Gauss-Newton steps by QR in that precision, from the answer itself. For a likelihood the
peer is Newton's method from the answer.

Data are spoiled if rounding them to float32 changes the answer before any solver sees them. A
success counts under that heading if it is right for the rounded data, fits them to four last
places, or leaves variables undetermined.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks.problems import raw_likelihoods, raw_problems
from benchmarks.problems.raw_problems import FAMILIES, Case
from optax_expgd import least_squares, minimize, uncertainty

LIKELIHOODS = raw_likelihoods.FAMILIES


class Found(NamedTuple):
    x: Any
    stderr: Any
    success: Any
    nit: Any


def cases(family: str, count: int, seed: int = 0) -> list[Case]:
    return (raw_likelihoods if family in LIKELIHOODS else raw_problems).cases(family, count, seed)


def residuals(family: str, p: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
    return FAMILIES[family](p, t, jnp) - y


def solve(family: str, cases: list[Case], plain: bool = False) -> list[Found]:
    """As one compiled batch, or in `plain` calls."""

    def one(start: jax.Array, t: jax.Array, y: jax.Array) -> Found:
        if family not in LIKELIHOODS:
            fit = least_squares(functools.partial(residuals, family), start, (t, y))
            return Found(fit.x, fit.stderr, fit.success, fit.nit)
        fun = functools.partial(LIKELIHOODS[family], t=t, y=y, xp=jnp)
        result = minimize(fun, start)
        return Found(result.x, uncertainty(fun, result).stderr, result.success, result.nit)

    if plain:
        return [jax.device_get(one(*case[:3])) for case in cases]
    fits = jax.device_get(
        jax.jit(jax.vmap(one))(*map(np.array, list(zip(*cases, strict=True))[:3]))
    )
    return [jax.tree.map(lambda leaf, i=i: leaf[i], fits) for i in range(len(cases))]


def verdict(family: str, case: Case, fit: Found) -> str:
    if not fit.success:
        return "refused"
    if case.is_right(fit.x, fit.stderr):
        return "right"
    x, eps = fit.x.astype(float), np.finfo(fit.x.dtype).eps
    # `minimize` cannot know the errors, so it is for `uncertainty` to refuse a rounded minimum.
    rounded = np.all(abs(x - case.x) <= case.stderr / 2 + eps * abs(case.x))
    if family in LIKELIHOODS and rounded and np.isnan(fit.stderr).all():
        return "refused"
    if fit.x.dtype != np.float32 or case.is_right(*(seen := case.narrowed())[3:5]):
        return "wrong"
    excused = seen.is_right(fit.x, fit.stderr) or np.isnan(fit.stderr).any()
    if family in FAMILIES:  # Rounding may have swallowed the noise, and left an exact fit.
        misses = FAMILIES[family](x, seen.t, np) - seen.y
        excused |= abs(misses).max() <= 4 * eps * abs(seen.y).max()
    return "spoiled data" if excused else "wrong"


@functools.partial(jax.jit, static_argnums=0)
def linearize(family: str, p: jax.Array, t: jax.Array, y: jax.Array) -> Any:
    """The residuals, and their Jacobian times `p`, which keeps it in range."""
    values, product = jax.linearize(lambda p: residuals(family, p, t, y), p)
    return values, jax.vmap(product)(jnp.diag(p)).T


def _gauss_newton(family: str, case: Case, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The next point, and the errors at this one."""
    values, matrix = linearize(family, x, case.t, case.y)
    peaks, peak = abs(matrix).max(0), abs(values).max()
    q, r = jnp.linalg.qr(matrix / peaks)
    inverse = jax.scipy.linalg.solve_triangular(r, jnp.eye(len(x))) * (peak / peaks)[:, None]
    noise = jnp.linalg.norm(values / peak) / np.sqrt(len(values) - len(x))
    errors = abs(x) * noise * np.linalg.norm(np.asarray(inverse, float), axis=1)
    return x - x * (inverse @ (q.T @ (values / peak))), errors


@functools.partial(jax.jit, static_argnums=0)
def _newton(family: str, x: jax.Array, unit: jax.Array, t: jax.Array, y: jax.Array) -> Any:
    """The next point, and the errors at this one."""

    def fun(change: jax.Array) -> jax.Array:
        return LIKELIHOODS[family](x + unit * change, t, y, jnp)

    inverse = jnp.linalg.inv(jax.hessian(fun)(0 * x))
    return x - unit * (inverse @ jax.grad(fun)(0 * x)), unit * jnp.diagonal(inverse) ** 0.5


def peer_is_right(family: str, case: Case) -> bool:
    if family in LIKELIHOODS:
        x = case.x
        for _ in range(3):
            x, stderr = _newton(family, x, case.stderr, case.t, case.y)
        return case.is_right(x, stderr)
    if jax.config.jax_enable_x64:
        fun = functools.partial(residuals, family, t=case.t, y=case.y)

        def jacobian(p: np.ndarray) -> np.ndarray:
            return np.asarray(linearize(family, p, case.t, case.y)[1]) / p

        tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": None, "x_scale": "jac", "max_nfev": 200}
        x = scipy.optimize.least_squares(
            lambda p: np.array(fun(p)), case.start, jacobian, **tight
        ).x
    else:
        x = jnp.asarray(case.x)
        for _ in range(3):
            x, _ = _gauss_newton(family, case, x)
    return case.is_right(x, _gauss_newton(family, case, x)[1])
