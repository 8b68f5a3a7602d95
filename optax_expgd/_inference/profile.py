"""Confidence intervals from the profile of a likelihood.

Each point of a profile is a solve with one variable fixed by equal bounds. The solver is compiled
once, in a loop over the ends whose first turn is the fit itself, with nothing fixed.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from optax_expgd._inference import crossing, threshold
from optax_expgd._inference.intervals import End, Intervals
from optax_expgd._inputs import broadcast, cache, checks, read_bounds, residuals, start
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax import mesh
from optax_expgd._numerics import blocks, box, jacobian, trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers import introspection
from optax_expgd._optimizers.expbfgs.nudge import Finding
from optax_expgd._solver import fit
from optax_expgd._solver.fit import Fit
from optax_expgd._solver.message import Status
from optax_expgd._solver.run import lanes
from optax_expgd._solver.run.driver import Outcome, Problem
from optax_expgd._solver.run.expbfgs_driver import ExpBFGSDriver, default_memory
from optax_expgd._solver.run.least_squares_driver import LeastSquaresDriver
from optax_expgd._solver.solution import derivatives

_MAX_STEPS = 2_000
_LOWER = 0.05  # A fall of the log-likelihood that shows another minimum, or the point to be none.
_COARSE = 0.1  # The most rounding of the value, in thresholds.
_NO_DERIVATIVE = "The ends of an interval have no derivative, so it is NaN."


def profile_intervals(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    confidence: chex.Numeric = 0.6827,
    bounds: Any = None,
    absolute_sigma: bool | None = None,
    has_aux: bool = False,
) -> Intervals:
    """Asymmetric confidence intervals, as from Minuit's MINOS or lmfit's `conf_interval`.

    Each variable is moved away from the minimum, with the others fitted again, until the
    likelihood has fallen by a threshold. An end that a bound cuts off is that bound, and one that
    is never reached is infinite. One whose solves fail is NaN, and so are all if the search finds a
    lower minimum. It works under `jit` and `vmap`. The ends have no derivative.

    Args:
        fun: A function `fun(x, *args)`. If it returns a scalar, that is a negative log-likelihood.
            Anything else is residuals, as for `least_squares` with its default loss.
        x: The minimum, or the `Result` or `Fit` that holds it. A `Fit` with a robust loss is
            refused, or gives NaN if it is traced.
        args: Further arguments of `fun`, as in `minimize`.
        confidence: The probability of each interval. The default is one standard deviation.
        bounds: Those that the minimum was found with.
        absolute_sigma: Whether the residuals have a standard deviation of 1. If not, it is
            estimated, and the threshold is that of the F test. By default it is as the `Fit` was
            made, and False for any other `x`.
        has_aux: Whether `fun` returns a pair (value, aux).

    Returns:
        The `Intervals`. Their `summary()` gives the reason for any unusual end.

    Examples:
        >>> import jax.numpy as jnp
        >>> from optax_expgd import minimize, profile_intervals
        >>> def poisson(mean):
        ...     return mean - 3 * jnp.log(mean)
        >>> ends = profile_intervals(poisson, minimize(poisson, 1.0))
        >>> print(f"{ends.lower:.2f} {ends.upper:.2f}")
        1.58 5.08
    """
    point = fit.point("x", x)
    success = True if point is x else x.success
    robust, known = False, False
    if isinstance(x, Fit):
        robust, known = fit.is_robust(x), fit.has_absolute_sigma(x)
    x, frame = start.split("x", point)
    rule = "between 0 and 1"
    tail = 1 - checks.hyperparameter("confidence", confidence, rule, lambda c: (c > 0) & (c < 1))
    if absolute_sigma is not None:
        known = checks.flag("absolute_sigma", absolute_sigma)
    limits = read_bounds.common((None, None) if bounds is None else bounds, x, "x")
    x = mesh.vary(x, mesh.varying_axes((limits, success, tail)))
    traced, x = residuals.trace_either(fun, x, frame, args, has_aux)
    has_residuals = bool(residuals.count(traced))
    broadcast.check(traced.function, x, has_residuals)
    if not has_residuals:
        robust, known = False, True
    if not checks.is_traced(robust) and robust:
        raise ValueError(
            "`x` was fitted with a robust loss, which is no likelihood and has no profile. Use its "
            "`stderr`, or pass the negative log-likelihood of heavy-tailed noise as `fun`."
        )

    key = traced.rules(2, x) if traced.jacobian is None else ()
    ends, reasons = cache.call(_profile, traced, x, limits, tail, success, robust, known, key=key)
    lower, upper = derivatives.without(_NO_DERIVATIVE, ends, (traced, x, limits, tail))
    return Intervals(frame.fill(lower), frame.fill(upper), frame.fill(x), reasons)


class _Minimum(NamedTuple):
    x: jax.Array
    value: jax.Array
    variance: jax.Array  # Of the noise: the rise of the value that is 1 in the log-likelihood.
    threshold: jax.Array
    moves: jax.Array  # For each variable, the change of all that should take it to its upper end.
    verdict: jax.Array  # An `End`.


class _Space:
    """The problem, with its variables as one real vector."""

    def __init__(
        self, traced: Objective, x: chex.ArrayTree, limits: Box, absolute_sigma: Any
    ) -> None:
        self.absolute_sigma = absolute_sigma
        self.traced, self.layout, self.valid = traced, Layout.of(x).flat(), limits.is_valid()
        self.box = Box(*(self.layout.pack(side)[0] for side in box.fill(limits, x)))
        self.eps = self.layout.precision(traced.dtype).coarse
        self._memory = max(1, default_memory(x))

    def tree(self, vector: jax.Array) -> chex.ArrayTree:
        return self.layout.unpack((vector,))

    def value(self, vector: jax.Array) -> jax.Array:
        return self.traced.value(self.tree(vector)).astype(vector.dtype)

    def solve(self, first: jax.Array, fixed: jax.Array) -> tuple[Outcome, Any]:
        """The outcome, and whether its value is the least that the free variables give."""
        limits = Box(*(self.tree(jnp.where(fixed, first, side)) for side in self.box))
        problem = Problem(
            self.traced, self.tree(first), None, limits, None, _MAX_STEPS, self.absolute_sigma
        )
        if self.traced.jacobian is None:
            outcome, status, _ = lanes.solve(ExpBFGSDriver(self._memory), problem)
            finding = introspection.finding(outcome.opt_state)
        else:
            outcome, status, _ = lanes.solve(LeastSquaresDriver(), problem)
            finding = outcome.opt_state.finding
        # A variable that runs off, or has lost its effect, leaves the value at its limit.
        level = (finding == Finding.RAN_OFF) | (finding == Finding.NO_EFFECT)
        return outcome, outcome.success | (status == Status.STALLED) & level

    def moves(self, outcome: Outcome) -> jax.Array:
        """For each variable, the change of all that moves it by one standard error."""
        found = outcome.opt_state
        if self.traced.jacobian is not None:
            (scale,), inverse = found.error, blocks.gram(found.root)
            inverse = jnp.where(jnp.eye(len(scale), dtype=bool) & (inverse == 0), 1, inverse)
        else:
            own = Layout.of(outcome.x, found.scale)

            def flat(vector: blocks.Blocks) -> jax.Array:
                return self.layout.pack(own.unpack(vector))[0]

            scale = flat(found.scale)
            inverse = jacobian.rows(
                lambda v: flat(found.inverse.times(own.pack(self.tree(v)))), scale
            )
        return inverse * jax.lax.rsqrt(jacobian.diagonal(inverse))[:, None] * scale[None]


def _minimum(space: _Space, outcome: Outcome, given: jax.Array, tail: jax.Array) -> _Minimum:
    (x,), found = space.layout.pack(outcome.x), outcome.opt_state
    value, free = outcome.value.astype(x.dtype), space.box.lower < space.box.upper
    variance, quantile, freedom = jnp.ones_like(value), threshold.chi_squared(tail), jnp.int32(1)
    exact = jnp.zeros((), bool)
    if residuals.count(space.traced):
        if space.traced.jacobian is None:
            freedom = residuals.count(space.traced) - jnp.sum(free, dtype=jnp.int32)
        else:  # A variable on a bound has been fitted too.
            freedom = found.freedom - jnp.sum(free & space.box.on(x), dtype=jnp.int32)
            exact = found.threshold == 0
        scatter = 2 * value / freedom.astype(x.dtype)
        variance, quantile, freedom, exact = trees.where(
            space.absolute_sigma,
            (variance, quantile, jnp.int32(1), False),
            (scatter, threshold.fisher(tail, jnp.maximum(freedom, 1)), freedom, exact),
        )
    rise, moves = variance * quantile / 2, space.moves(outcome) * jnp.sqrt(quantile)
    if space.traced.jacobian is None:
        moves *= jnp.sqrt(variance)

    # Away from a bound that holds a variable, the slope alone reaches the threshold.
    (grad,) = space.layout.pack(space.traced.evaluate(outcome.x)[1])
    guess, alone = jacobian.diagonal(moves), space.box.holds(x, grad)
    usable = (guess > 0) & jnp.all(jnp.isfinite(moves), 1)
    guess = jnp.where(usable, guess, jnp.abs(x) + (x == 0))
    guess = jnp.where(alone, jnp.minimum(rise / jnp.abs(grad), guess / space.eps**0.25), guess)
    own = jnp.where(jnp.eye(len(x), dtype=bool), guess[:, None], 0)

    rounding = space.eps * jnp.abs(value)
    verdict = jnp.int32(End.FOUND)
    for applies, code in [
        (~(space.value(given) - value <= _LOWER * variance + 4 * rounding), End.LOWER_MINIMUM),
        (exact | (rounding >= _COARSE * rise), End.IMPRECISE),
        (freedom <= 0, End.NO_DEGREES_OF_FREEDOM),
        (~outcome.success | ~space.valid | jnp.isnan(tail), End.NO_MINIMUM),
    ]:
        verdict = jnp.where(applies, jnp.int32(code), verdict)
    moves = jnp.where((usable & ~alone)[:, None], moves, own)
    return _Minimum(x, value, variance, rise, moves, verdict)


def _turn(space: _Space, tail: jax.Array, least: _Minimum, turn: jax.Array) -> tuple[_Minimum, Any]:
    """Finds one end: 2i is the lower one of variable i, and 2i + 1 the upper. -1 is the minimum."""
    k, sign = jnp.maximum(turn, 0) // 2, jnp.where(turn % 2 == 0, -1, 1).astype(least.x.dtype)
    fixed = (jnp.arange(len(least.x), dtype=jnp.int32) == k) & (turn >= 0)
    centre, move = blocks.row(least.x, k), blocks.row(least.moves, k)
    bound = blocks.row(jnp.where(sign > 0, space.box.upper, space.box.lower), k)
    guess, rounding = blocks.row(move, k), space.eps * jnp.abs(least.value) / least.threshold
    scales = crossing.Scales(sign * (bound - centre), jnp.abs(centre), guess, rounding, space.eps)

    def trial(carry: Any) -> Any:
        search, path, least = carry
        at = jnp.where(search.trial < scales.room, centre + sign * search.trial, bound)
        # The line through the last point inside leads on, unless staying there is better.
        ahead = jnp.where(turn < 0, 0, search.trial)
        starts = jnp.where(fixed, at, least.x + jnp.stack([ahead, search.inner])[:, None] * path)
        starts = jnp.stack([space.layout.round((space.box.clip(s),))[0] for s in starts])
        values = jax.lax.map(space.value, starts)
        first = jnp.where((values[1] < values[0]) | ~jnp.isfinite(values[0]), starts[1], starts[0])
        outcome, solved = space.solve(first, fixed)

        (x,), change = space.layout.pack(outcome.x), outcome.value.astype(first.dtype) - least.value
        distance, rise = sign * (blocks.row(x, k) - centre), change / least.threshold
        search = crossing.observe(search, scales, distance, rise, solved)
        path = jnp.where((rise < 1) & (distance > 0), (x - least.x) / distance, path)
        lower = change < -_LOWER * least.variance - 4 * space.eps * jnp.abs(least.value)
        least = least._replace(
            verdict=jnp.where(lower, jnp.int32(End.LOWER_MINIMUM), least.verdict)
        )
        least = jax.lax.cond(
            turn < 0,
            lambda: mesh.like(_minimum(space, outcome, least.x, tail), first),
            lambda: mesh.like(least, first),
        )
        return mesh.like((search, path, least), first)

    def going(carry: Any) -> jax.Array:
        search, _, least = carry
        running = jnp.where(turn < 0, search.trials == 0, search.end == crossing.RUNNING)
        return running & (least.verdict == End.FOUND)

    first = mesh.like((crossing.begin(scales), sign * move / guess, least), least.x)
    search, _, least = jax.lax.while_loop(going, trial, first)
    end = jnp.where(search.trial < scales.room, centre + sign * search.trial, bound)
    return least, (jnp.where(search.end == End.FOUND, end, bound), search.end)


def _profile(*inputs: Any) -> tuple[Any, jax.Array]:
    traced, x, limits, tail, success, robust, absolute_sigma = jax.lax.stop_gradient(inputs)
    space = _Space(traced, x, limits, absolute_sigma)
    (at,) = space.layout.pack(x)
    one, inside = jnp.ones((), at.dtype), jnp.all(space.box.clip(at) == at)
    verdict = jnp.where(success & inside, jnp.int32(End.FOUND), jnp.int32(End.NO_MINIMUM))
    verdict = jnp.where(robust, jnp.int32(End.ROBUST), verdict)
    least = mesh.like(_Minimum(at, one, one, one, jnp.eye(len(at), dtype=at.dtype), verdict), at)
    turn = functools.partial(_turn, space, jnp.asarray(tail, at.dtype))
    least, found = jax.lax.scan(turn, least, jnp.arange(-1, 2 * len(at), dtype=jnp.int32))
    ends, reasons = (rows[1:].reshape(-1, 2) for rows in found)
    reasons = trees.where(least.verdict == End.FOUND, reasons, least.verdict)
    ends = jnp.where(reasons >= End.FAILED, jnp.nan, ends)
    return (space.tree(ends[:, 0]), space.tree(ends[:, 1])), reasons
