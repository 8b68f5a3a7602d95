"""Confidence intervals from the profile of a likelihood.

Each point of a profile is a solve with one variable fixed by equal bounds. The solver appears once,
in a loop over the ends whose first turn is the fit itself, with nothing fixed.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._derivatives import undefined
from optax_expgd._inference import crossing, minimum
from optax_expgd._inference.intervals import End, Intervals
from optax_expgd._inference.minimum import Minimum, Space
from optax_expgd._inputs import broadcast, checks, read_bounds, residuals, start
from optax_expgd._jax import mesh
from optax_expgd._jax.arrays import first_that_applies, xp
from optax_expgd._jax.types import Flag, Number, Tree
from optax_expgd._loop import forms
from optax_expgd._loop.method import Relay
from optax_expgd._loop.problem import Function, Problem
from optax_expgd._methods import relays
from optax_expgd._methods.quasi_newton.method import QuasiNewton
from optax_expgd._numerics import blocks, trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._numerics.box import Box
from optax_expgd._results import codes, fit
from optax_expgd._results.constrained import is_constrained
from optax_expgd._results.fit import Claim, Fit
from optax_expgd._solver import second_run
from optax_expgd._solver.second_run import Answer
from optax_expgd._verification.findings import Finding
from optax_expgd._verification.status import Status
from optax_expgd._verification.verdict import Verdict

_MAX_STEPS = 2_000
_NO_DERIVATIVE = "The ends of an interval have no derivative, so it is NaN."


@trees.allowing_underflow
def profile_intervals(
    fun: Callable[..., Tree],
    x: Tree,
    args: Tree = (),
    *,
    confidence: chex.Numeric = 0.6827,
    bounds: Tree = None,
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
    attempt = functools.partial(_attempt, fun, args, confidence, bounds, absolute_sigma, has_aux)
    others = args, confidence, bounds
    return second_run.settle(attempt, x, others)


def _attempt(
    fun: Callable[..., Tree],
    args: Tree,
    confidence: chex.Numeric,
    bounds: Tree,
    absolute_sigma: bool | None,
    has_aux: bool,
    x: Tree,
) -> Answer[Intervals]:
    if is_constrained(x):
        raise ValueError(
            "`x` was found with `constraints`, which `profile_intervals` does not take. Use the "
            "standard errors, or build the constraints into the model."
        )
    point, claim = fit.point("x", x), fit.claim(x)
    robust: Flag = False
    known: Flag = False
    if isinstance(x, Fit):
        _, _, robust, known = codes.details(x.finding)
    x, frame = start.split("x", point)
    rule = "between 0 and 1"
    tail = 1 - checks.hyperparameter("confidence", confidence, rule, lambda c: (c > 0) & (c < 1))
    if absolute_sigma is not None:
        known = checks.flag("absolute_sigma", absolute_sigma)
    limits = read_bounds.common((None, None) if bounds is None else bounds, x, "x")
    x = mesh.vary(x, mesh.varying_axes((limits, claim, tail)))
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
    problem = Problem(traced, x, limits, max_steps=_MAX_STEPS, absolute_sigma=known)
    ends, reasons = forms.run(_profile, traced, problem, tail, claim, robust, key=key)
    lower, upper = undefined.attach(_NO_DERIVATIVE, ends, (traced, x, limits, tail))
    found = Intervals(frame.fill(lower), frame.fill(upper), frame.fill(x), reasons)
    # For a fit, `IMPRECISE` says that it is exact.
    doubtful = [End.NO_MINIMUM, End.FAILED, *[End.IMPRECISE] * (not has_residuals)]
    in_doubt = second_run.is_possible(found) and claim.success and np.isin(reasons, doubtful).any()
    return Answer(found, second_run.same_reasons(found.reasons) if in_doubt else None)


class _Turn(NamedTuple):
    """The search for one end: 2i is the lower one of variable i, and 2i + 1 the upper.

    The turn -1 finds the minimum.
    """

    number: jax.Array
    search: crossing.Bracketing
    path: jax.Array  # The change of all variables for each unit of distance.
    least: Minimum
    ends: jax.Array  # Those found so far, with their reasons.
    reasons: jax.Array


class _Line:
    """The line along which a turn moves its variable."""

    def __init__(self, space: Space, least: Minimum, number: jax.Array) -> None:
        self.k = k = jnp.clip(number // 2, 0, len(least.x) - 1)
        self.sign = sign = jnp.where(number % 2 == 0, -1, 1).astype(least.x.dtype)
        self.centre, move = blocks.row(least.x, k), blocks.row(least.moves, k)
        self.bound = blocks.row(jnp.where(sign > 0, space.box.upper, space.box.lower), k)
        length = blocks.row(space.lengths, jnp.clip(number, 0, len(space.lengths) - 1))
        guess = jnp.maximum(blocks.row(move, k), length)
        rounding = least.rounding / least.threshold
        room, self.path = sign * (self.bound - self.centre), sign * move / blocks.row(move, k)
        self.scales = crossing.Lengths(room, jnp.abs(self.centre), guess, rounding, space.eps)

    def at(self, distance: jax.Array) -> jax.Array:
        return jnp.where(
            distance < self.scales.room, self.centre + self.sign * distance, self.bound
        )


def _first_turn(space: Space, x: jax.Array, success: Flag, robust: Flag) -> _Turn:
    one, inside = jnp.ones((), x.dtype), jnp.all(space.box.clip(x) == x)
    verdict = first_that_applies(
        (robust, End.ROBUST), (success & inside, End.FOUND), otherwise=End.NO_MINIMUM
    )
    ends = jnp.zeros(2 * len(x), x.dtype)
    least = Minimum(x, one, one, one, jnp.eye(len(x), dtype=x.dtype), one, verdict)
    search = crossing.begin(_Line(space, least, number := jnp.int32(-1)).scales)
    return mesh.like(_Turn(number, search, x, least, ends, ends.astype(jnp.int32)), x)


def _next_turn(space: Space, turn: _Turn) -> _Turn:
    """Notes the end that was found, and sets out for the next."""
    line, end = _Line(space, turn.least, turn.number), turn.search.end
    here = jnp.arange(len(turn.ends), dtype=jnp.int32) == turn.number
    found = jnp.where(end == End.FOUND, line.at(turn.search.trial), line.bound)
    ends, reasons = jnp.where(here, found, turn.ends), jnp.where(here, end, turn.reasons)
    line = _Line(space, turn.least, turn.number + 1)
    turn = _Turn(turn.number + 1, crossing.begin(line.scales), line.path, turn.least, ends, reasons)
    return mesh.like(turn, turn.least.x)


def _starts(space: Space, turn: _Turn) -> tuple[jax.Array, jax.Array]:
    """Two starts for the next solve, and the variable that it fixes.

    The line through the last point inside leads on, unless staying there is better.
    """
    line, search = _Line(space, turn.least, turn.number), turn.search
    fixed = (jnp.arange(len(turn.path), dtype=jnp.int32) == line.k) & (turn.number >= 0)
    distances = jnp.stack([jnp.where(turn.number < 0, 0, search.trial), search.inner])
    starts = turn.least.x + distances[:, None] * turn.path
    # A solver takes the size of a variable from its start, unless that is exactly 0.
    starts = jnp.where(jnp.abs(starts) < space.negligible, 0, starts)
    starts = jnp.where(fixed, line.at(search.trial), starts)
    return jnp.stack([space.layout.round((space.box.clip(s),))[0] for s in starts]), fixed


def _observed(space: Space, turn: _Turn, x: jax.Array, value: jax.Array, verdict: Verdict) -> _Turn:
    line, least = _Line(space, turn.least, turn.number), turn.least
    # A variable that diverges, or has lost its effect, leaves the value at its limit.
    level = (verdict.finding == Finding.DIVERGED) | (verdict.finding == Finding.NO_EFFECT)
    solved = verdict.success | (verdict.status == Status.STALLED) & level
    change = value.astype(x.dtype) - least.value
    distance, rise = line.sign * (blocks.row(x, line.k) - line.centre), change / least.threshold
    lower = minimum.is_lower(least, -change)
    return turn._replace(
        search=crossing.observe(turn.search, line.scales, distance, rise, solved),
        path=jnp.where((rise < 1) & (distance > 0), (x - least.x) / distance, turn.path),
        least=least._replace(verdict=jnp.where(lower, jnp.int32(End.LOWER_MINIMUM), least.verdict)),
    )


def _trial(form: forms.Form, problem: Problem, space: Space, turn: _Turn) -> _Turn:
    starts, fixed = form.call(_starts, space, turn)
    values = form.map(form.bind(Function.value, problem.function), starts)
    first = xp.where((values[1] < values[0]) | ~xp.isfinite(values[0]), starts[1], starts[0])
    limits = Box(*((xp.where(fixed, first, side),) for side in space.box))
    function = problem.function
    relay: Relay = (
        relays.for_residuals(function)._replace(review=None)
        if space.has_jacobian
        else Relay(QuasiNewton.of(function))
    )
    outcome = form.solve(relay, problem._replace(x0=(first,), box=limits))
    turn = form.call(_observed, space, turn, *outcome.x, outcome.value, outcome.verdict())

    def found() -> Minimum:
        return mesh.like(minimum.found(form, problem, space, outcome), first)

    least = form.cond(turn.number < 0, found, lambda: mesh.like(turn.least, first))
    return mesh.like(turn._replace(least=least), first)


def _profile(
    form: forms.Form, problem: Problem, tail: Number, claim: Claim, robust: Flag
) -> tuple[tuple[Tree, Tree], jax.Array]:
    problem = problem.in_blocks(layout := Layout.of(problem.x0).flat())
    space = minimum.space_of(form, problem, tail, claim)

    def is_searching(turn: _Turn) -> jax.Array:
        search = turn.search
        running = xp.where(turn.number < 0, search.trials == 0, search.end == crossing.RUNNING)
        return running & (turn.least.verdict == End.FOUND)

    def find_end(turn: _Turn) -> _Turn:
        # The number stays out of the loop, where `vmap` would give each lane its own.
        def numbered(other: _Turn) -> _Turn:
            return other._replace(number=turn.number)

        found = form.while_loop(
            is_searching, lambda t: _trial(form, problem, space, numbered(t)), turn
        )
        return form.call(_next_turn, space, numbered(found))

    turn = form.call(_first_turn, space, *problem.x0, claim.success, robust)
    turn = form.while_loop(lambda turn: turn.number < 2 * layout.size, find_end, turn)
    reasons = xp.where(turn.least.verdict == End.FOUND, turn.reasons, turn.least.verdict)
    lower, upper = xp.where(reasons >= End.FAILED, xp.nan, turn.ends).reshape(-1, 2).T
    return (layout.unpack((lower,)), layout.unpack((upper,))), reasons.reshape(-1, 2)
