"""The best distinct minima so far, in arrays of a fixed length.

Minima with the same value form a *level*. Symmetry can give a level any number of points, as when
the peaks of a spectrum swap their labels. So each of the best levels keeps a place in the list.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_expgd._results import endpoints
from optax_expgd._results.endpoints import Endpoint

SIZE = 16
LEVELS = 8  # So many are sure of a place.
_NEVER = 2**31 - 1


class Archive(NamedTuple):
    """Minima in the order of their values. An empty place has a count of 0 and a value of inf."""

    ends: Endpoint
    widths: jax.Array
    starts: jax.Array  # Those of the runs that are listed.
    counts: jax.Array
    found_at: jax.Array  # How many starts it took to find each.

    def take(self, index: jax.Array | slice) -> "Archive":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def only(self, kept: jax.Array) -> "Archive":
        """Empties the other places."""

        def blank(leaf: jax.Array, fill: float) -> jax.Array:
            return jnp.where(kept.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, fill)

        empty = Endpoint._make((jnp.nan, jnp.inf, 0, 0)), jnp.nan, jnp.nan, 0, _NEVER
        return jax.tree.map(blank, self, Archive._make(empty))


def _leaders(related: jax.Array) -> jax.Array:
    """For each entry, the first that a chain of related ones leads back to."""
    leader = jnp.argmax(related | jnp.eye(len(related), dtype=bool), 1)
    doublings = len(related).bit_length()
    return jax.lax.fori_loop(0, doublings, lambda _, leader: leader[leader], leader)


def _levels(archive: Archive) -> jax.Array:
    """For each entry, the first with the same value."""
    return _leaders(jax.vmap(endpoints.same_value, (0, None))(archive.ends, archive.ends))


def _gathered(archive: Archive, leader: jax.Array) -> Archive:
    """Each entry hands its runs to its leader."""
    follows = leader[None] == jnp.arange(len(leader))[:, None]
    return archive._replace(
        counts=jnp.sum(jnp.where(follows, archive.counts, 0), 1, archive.counts.dtype),
        found_at=jnp.min(jnp.where(follows, archive.found_at, _NEVER), 1),
    )


def merge(archive: Archive, runs: Archive) -> Archive:
    """Adds the runs of a round. Of those in one minimum, the lowest stands for all."""
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), archive, runs)
    both = both.take(jnp.argsort(both.ends.value, stable=True))
    # Row by row, or XLA would store the differences of all pairs.
    same = jax.lax.map(lambda row: endpoints.same_minimum(row.ends, both.ends, row.widths), both)
    both = _gathered(both, _leaders(same))
    both = both.only(both.counts > 0)

    place, level, distinct = jnp.arange(len(both.counts)), _levels(both), both.counts > 0
    heads = distinct & (level == place)
    sure = heads & (jnp.cumsum(heads) <= LEVELS)
    others = distinct & ~sure
    kept = sure | others & (jnp.cumsum(others) <= SIZE - sure.sum())
    # A point that finds no room still counts for its level.
    both = _gathered(both, jnp.where(kept, place, level)).only(kept)
    return both.take(jnp.argsort(~kept, stable=True)[:SIZE])


def by_level(archive: Archive) -> Archive:
    """The best levels, each as its first point, with the runs of all its points."""
    levels = _gathered(archive, _levels(archive))
    return levels.only(levels.counts > 0).take(jnp.argsort(levels.counts == 0, stable=True))
