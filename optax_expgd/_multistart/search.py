"""Rounds of starts, until the best minimum has stood for long enough."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._inputs import cache
from optax_expgd._jax import mesh
from optax_expgd._loop import forms, lanes
from optax_expgd._loop.progress import Bar
from optax_expgd._multistart import archive, causes, proposals
from optax_expgd._multistart.archive import Archive
from optax_expgd._multistart.proposals import ROUND
from optax_expgd._multistart.solver import Solver, Trip
from optax_expgd._numerics import trees

# The search goes on for this many times the starts that it took to find the best value.
_PATIENCE = 3
_LEAST_STARTS = 384  # It makes at least this many, unless the function has few minima.
# That takes so many successes, of which under such a share ended where no other run did.
_LEAST_SUCCESSES, _ALONE = 48, 0.02


class Search(NamedTuple):
    solver: Solver
    key: jax.Array
    sobol: jax.Array
    max_starts: jax.Array


class Rounds(NamedTuple):
    minima: Archive
    best: Trip  # The lowest success; or, with none, the lowest failure.
    best_start: jax.Array
    starts: jax.Array
    failures: jax.Array
    lowest_failure: jax.Array
    settled: jax.Array
    causes: jax.Array  # How many failures have had each.


def _listed(solver: Solver, runs: Trip, starts: jax.Array, before: jax.Array) -> Archive:
    ends, widths = jax.vmap(solver.endpoint)(runs)
    number = before + jnp.arange(1, len(starts) + 1, dtype=jnp.int32)
    return Archive(ends, widths, starts, jnp.ones_like(number), number).only(runs.success)


def _begin(search: Search) -> Rounds:
    solver, zero = search.solver, jnp.int32(0)
    run = jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype), solver.closure.program.outputs)
    start = solver.ranges.first()
    runs, starts = jax.tree.map(
        lambda a: jnp.broadcast_to(a, (archive.SIZE, *a.shape)), (run, start)
    )
    empty = _listed(solver, runs, starts, zero)
    never = jnp.full_like(run.value, jnp.inf)
    none = jnp.zeros(causes.COUNT, jnp.int32)
    state = Rounds(empty, run, start, zero, zero, never, jnp.array(False), none)
    return mesh.like(state, search)


def _starts(search: Search, state: Rounds) -> jax.Array:
    solver, ranges = search.solver, search.solver.ranges
    levels = archive.by_level(state.minima).take(slice(archive.LEVELS))
    parents = levels.ends.x if solver.keeps_form else levels.starts
    parents = jax.vmap(ranges.point)(parents).astype(ranges.x0.dtype)
    count = jnp.count_nonzero(levels.counts)
    points = proposals.propose(search.key, search.sobol, state.starts, parents, count)
    starts = jax.vmap(ranges.start)(points)
    return starts.at[0].set(jnp.where(state.starts == 0, ranges.first(), starts[0]))


def _lowest(runs: Trip, eligible: jax.Array) -> jax.Array:
    """The index of the first among the lowest successes, or else among the lowest failures."""
    eligible &= runs.success | ~jnp.any(runs.success & eligible)
    values = jnp.where(jnp.isfinite(runs.value), runs.value, jnp.inf)
    return jnp.argmax(eligible & (values == jnp.min(jnp.where(eligible, values, jnp.inf))))


def _has_few_minima(minima: Archive, successes: jax.Array) -> jax.Array:
    """Whether the list has room for all minima so far, and one more run would hardly add another.

    The share of the runs that ended alone estimates that chance, as Good and Turing showed.
    """
    alone = jnp.count_nonzero(minima.counts == 1)
    return (minima.counts[-1] == 0) & (successes >= _LEAST_SUCCESSES) & (alone < _ALONE * successes)


def is_settled(minima: Archive, starts: jax.Array, failures: jax.Array) -> jax.Array:
    successes, found_at = starts - failures, archive.by_level(minima).found_at[0]
    has_stood = (successes == 0) | (starts // _PATIENCE >= found_at)
    return has_stood & (_has_few_minima(minima, successes) | (starts >= _LEAST_STARTS))


def _round(search: Search, state: Rounds) -> Rounds:
    solver, starts = search.solver, _starts(search, state)
    runs = jax.vmap(solver)(starts)
    counted = jnp.arange(ROUND) < search.max_starts - state.starts
    succeeded = counted & runs.success & jnp.isfinite(runs.value)
    runs = dataclasses.replace(runs, success=succeeded)
    minima = archive.merge(state.minima, _listed(solver, runs, starts, state.starts))

    index = _lowest(runs, counted)
    lowest = jax.tree.map(lambda a: a[index], runs)
    pair = jax.tree.map(lambda *both: jnp.stack(both), state.best, lowest)
    improved = _lowest(pair, jnp.array([state.starts > 0, True])) == 1

    failed = counted & ~succeeded
    lowest_failure = jnp.min(jnp.where(failed & ~jnp.isnan(runs.value), runs.value, jnp.inf))
    total = state.starts + counted.sum(dtype=jnp.int32)
    failures = state.failures + failed.sum(dtype=jnp.int32)
    return Rounds(
        minima,
        trees.where(improved, lowest, state.best),
        jnp.where(improved, starts[index], state.best_start),
        total,
        failures,
        jnp.minimum(state.lowest_failure, lowest_failure),
        is_settled(minima, total, failures),
        state.causes.at[runs.cause].add(failed.astype(jnp.int32)),
    )


def _goes_on(search: Search, state: Rounds) -> jax.Array:
    return ~state.settled & (state.starts < search.max_starts)


def _bar(progress: bool) -> Bar:
    return Bar(progress, "multistart", unit="start", figure="best={:.6g}")


def _in_python(search: Search, progress: bool) -> Rounds:
    """Ctrl-C can stop this form."""
    device, bar = forms.device_of(search), _bar(progress)
    # The first state is placed as the later ones will be, so that one program serves all rounds.
    state = jax.device_put(cache.call(_begin, search), device)
    advance = cache.bind(_round, search, (), None, device, solves=True)
    try:
        while _goes_on(search, jax.device_get(state._replace(minima=None, best=None))):
            state = advance(state)
            if progress:
                bar.draw(state.starts, search.max_starts, state.best.value)
    finally:
        bar.close()
    return state


def _compiled(search: Search, progress: bool) -> Rounds:
    bar = _bar(progress)

    def advance(search: Search, state: Rounds) -> Rounds:
        state = _round(search, state)
        bar.show(state.starts, search.max_starts, state.best.value)
        return state

    def loop(search: Search) -> Rounds:
        goes_on, body = functools.partial(_goes_on, search), functools.partial(advance, search)
        return jax.lax.while_loop(goes_on, body, _begin(search))

    search = jax.lax.stop_gradient(search)
    if progress or not lanes.may_run_apart(search.solver.closure.program):
        state = loop(search)
        bar.finish(state.starts, search.max_starts, state.best.value)
        return state
    return lanes.apart(loop, search)


@trees.mixing_dtypes
def run(search: Search, progress: bool) -> Rounds:
    if forms.is_plain_call(search):
        return _in_python(search, progress)
    return cache.call(cache.partial(_compiled, progress=progress), search, solves=True)
