"""The minimum that the profiles start from: their threshold, their directions, and any refusal."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._covariance import points
from optax_expgd._covariance.reasons import is_other_problem
from optax_expgd._inference import survey, threshold
from optax_expgd._inference.intervals import End
from optax_expgd._inputs import residuals
from optax_expgd._jax.arrays import first_that_applies, xp
from optax_expgd._jax.types import Flag, Number
from optax_expgd._loop.forms import Form
from optax_expgd._loop.method import Outcome
from optax_expgd._loop.problem import Problem
from optax_expgd._methods.endings import Ending, OptimizerEnding
from optax_expgd._numerics import blocks, jacobian, trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._numerics.box import Box
from optax_expgd._results.fit import Claim
from optax_expgd._verification.thresholds import ROUNDING_MARGIN, digits

_LOWER = 0.05  # A fall of the log-likelihood that shows another minimum, or the point to be none.
_COARSE = 0.1  # The most rounding of the value, in thresholds.
_FARTHEST = (
    0.25  # A guess from the slope exceeds that from the curvature by this share of the digits.
)
_NEGLIGIBLE = 1e-3  # A variable below this share of its lengths is as good as 0.


class Minimum(NamedTuple):
    x: jax.Array
    value: jax.Array
    variance: jax.Array  # Of the noise: the rise of the value that is 1 in the log-likelihood.
    threshold: jax.Array
    moves: jax.Array  # For each variable, the change of all that should take it to its upper end.
    rounding: jax.Array  # Of the value.
    verdict: jax.Array  # An `End`.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """All that the search knows of the problem, with its variables as one real vector."""

    box: Box
    tail: jax.Array
    absolute_sigma: Flag
    given: jax.Array  # The value at the user's point.
    other_problem: jax.Array  # Whether the gradient there is far above what a solver has recorded.
    lengths: jax.Array  # As in a `Survey`.
    negligible: jax.Array  # For each variable, a magnitude that is as good as 0.
    rounding: jax.Array  # That which the survey has shown.
    layout: Layout  # Anonymous.
    eps: float = dataclasses.field(metadata={"static": True})
    has_residuals: bool = dataclasses.field(metadata={"static": True})
    has_jacobian: bool = dataclasses.field(metadata={"static": True})


def _moves(end: Ending | OptimizerEnding) -> jax.Array:
    """For each variable, the change of all that moves it by one standard error."""
    if isinstance(end, Ending):
        assert end.estimate is not None
        scale, inverse = end.estimate.inverse.unit, blocks.gram(end.estimate.inverse.root)
        inverse = jnp.where(jnp.eye(len(scale), dtype=bool) & (inverse == 0), 1, inverse)
    else:
        (scale,) = end.opt_state.scale
        inverse = jacobian.rows(lambda v: end.opt_state.inverse.times((v,))[0], scale)
    return inverse * jax.lax.rsqrt(jacobian.diagonal(inverse))[:, None] * scale[None]


def _minimum(space: Space, outcome: Outcome, count: jax.Array, grad: jax.Array) -> Minimum:
    """`count` is that of the residuals that are not missing."""
    (x,), tail = outcome.x, space.tail
    value, free = outcome.value.astype(x.dtype), space.box.lower < space.box.upper
    variance, quantile = jnp.ones_like(value), threshold.chi_squared(tail)
    degrees_of_freedom, exact = jnp.int32(1), jnp.zeros((), bool)
    if space.has_residuals:
        if not space.has_jacobian:
            degrees_of_freedom = count - jnp.sum(free, dtype=jnp.int32)
        else:  # A variable on a bound has been fitted too.
            found = outcome.end.estimate
            on_bound = jnp.sum(free & space.box.on(x), dtype=jnp.int32)
            degrees_of_freedom, exact = found.degrees_of_freedom - on_bound, found.exact
        scatter = 2 * value / degrees_of_freedom.astype(x.dtype)
        fisher = threshold.fisher(tail, jnp.maximum(degrees_of_freedom, 1))
        variance, quantile, degrees_of_freedom, exact = trees.where(
            space.absolute_sigma,
            (variance, quantile, jnp.int32(1), jnp.zeros((), bool)),
            (scatter, fisher, degrees_of_freedom, exact),
        )
    rise, moves = variance * quantile / 2, _moves(outcome.end) * jnp.sqrt(quantile)
    if not space.has_jacobian:
        moves *= jnp.sqrt(variance)

    # Away from an active bound, the slope alone reaches the threshold.
    guess, alone = jacobian.diagonal(moves), space.box.holds(x, grad)
    usable = (guess > 0) & jnp.all(jnp.isfinite(moves), 1)
    guess = jnp.where(usable, guess, jnp.abs(x) + (x == 0))
    guess = jnp.where(
        alone, jnp.minimum(rise / jnp.abs(grad), guess / digits(space.eps, _FARTHEST)), guess
    )
    own = jnp.where(jnp.eye(len(x), dtype=bool), guess[:, None], 0)
    moves = jnp.where((usable & ~alone)[:, None], moves, own)

    rounding = jnp.maximum(space.eps * jnp.abs(value), space.rounding)
    least = Minimum(x, value, variance, rise, moves, rounding, jnp.int32(End.FOUND))
    failed = ~outcome.verdict().success | ~space.box.is_valid() | jnp.isnan(tail + space.given)
    lower = is_lower(least, space.given - value)
    verdict = first_that_applies(
        (space.other_problem & (failed | lower), End.OTHER_PROBLEM),
        (failed, End.NO_MINIMUM),
        (degrees_of_freedom <= 0, End.NO_DEGREES_OF_FREEDOM),
        (exact | (rounding >= _COARSE * rise), End.IMPRECISE),
        (lower, End.LOWER_MINIMUM),
        otherwise=End.FOUND,
    )
    return least._replace(verdict=verdict)


def space_of(form: Form, problem: Problem, tail: Number, claim: Claim) -> Space:
    """For a problem in one block with a box, whose start is the user's point."""
    (traced, layout), box = problem.function, problem.sides
    assert box is not None
    x, count = box.clip(*problem.x0), residuals.count(traced)
    value, grad = survey.evaluator(form, problem.function)(x)
    # One standard error raises the value by half the variance of the noise.
    unit = xp.where(problem.absolute_sigma, xp.full_like(value, 0.5), value / xp.maximum(count, 1))
    lengths, rooms, rounding = survey.survey(form, problem, x, value, unit.astype(x.dtype))
    shorter = xp.min(xp.where(lengths > 0, lengths, rooms).reshape(-1, 2), 1)
    grad_norm = blocks.length((box.project(x, grad),))
    return Space(
        box=box,
        tail=xp.asarray(tail, x.dtype),
        absolute_sigma=problem.absolute_sigma,
        given=value,
        other_problem=is_other_problem(grad_norm, form.get(claim.grad_norm)),
        lengths=lengths,
        negligible=xp.where(shorter < xp.inf, _NEGLIGIBLE * shorter, 0),
        rounding=rounding,
        layout=layout.anonymous(),
        eps=layout.precision(traced.dtype).coarse,
        has_residuals=bool(count),
        has_jacobian=traced.jacobian is not None,
    )


def is_lower(least: Minimum, fall: jax.Array) -> jax.Array:
    return fall > _LOWER * least.variance + ROUNDING_MARGIN * least.rounding


def found(form: Form, problem: Problem, space: Space, outcome: Outcome) -> Minimum:
    """From the solve with no variable fixed."""
    count = xp.int32(0)
    if space.has_jacobian:
        estimate = points.recounted(form, problem, outcome.x, outcome.end.estimate, robust=False)
        outcome = outcome._replace(end=outcome.end._replace(estimate=estimate))
    elif space.has_residuals:
        count = points.count(form, problem, outcome.x, robust=False)
    _, grad = survey.evaluator(form, problem.function)(*form.get(outcome.x))
    return form.call(_minimum, space, outcome, count, grad)
