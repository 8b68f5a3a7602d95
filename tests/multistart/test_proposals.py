"""The starts of a round."""

import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._multistart import proposals
from optax_expgd._multistart.proposals import ROUND


@jax.jit
def rounds(parents, count, numbers, seed=0):
    key, table = jax.random.key(seed), jnp.asarray(proposals.sobol(parents.shape[1]))
    return jax.vmap(lambda k: proposals.propose(key, table, k * ROUND, parents, count))(numbers)


def explorers(points):
    return np.concatenate([points[0], *points[1:, :8]])


def test_the_explorers_fill_the_cube_evenly_and_do_not_repeat():
    points = explorers(rounds(jnp.full((8, 5), jnp.nan), 0, jnp.arange(253)))
    assert len(points) == len(np.unique(points, axis=0)) == 2048
    for axis in points[:128].T:
        assert sorted((128 * axis).astype(int)) == list(range(128))
    other = explorers(rounds(jnp.full((8, 5), jnp.nan), 0, jnp.arange(253), 1))
    assert np.mean(other != points) > 0.99


def test_children_are_changes_to_the_better_parents():
    parents = jnp.repeat(jnp.array([0.1, 0.4, 0.6, 1.5, *[jnp.nan] * 4])[:, None], 5, 1)
    children = np.asarray(rounds(parents, 4, jnp.arange(253))[1:, 8:]).reshape(-1, 5)
    assert np.all((children >= 0) & (children <= 1))
    kept = children[:, None] == np.asarray(parents[:3])
    assert not kept.all(2).any()
    first, second, third = kept.any(2).mean(0)
    assert first > 2 * second > 2 * third > 0


def test_variables_beyond_the_sequence_are_random():
    points = rounds(jnp.full((8, 1100), jnp.nan), 0, jnp.arange(2))
    assert abs(points[..., 1024:].mean() - 0.5) < 0.02
    assert abs(points[..., 1024:].std() - 12**-0.5) < 0.02
