"""Saved runs continue bit for bit, and states saved by earlier releases still restore."""

from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest
from flax import serialization

from helpers import OPTIMIZERS, descend, every_optimizer
from optax_expgd import expgd, scale_by_expgd
from problems import rosenbrock

# Never rewrite this file: a new state format gets a new fixture, and a migration from this one.
FIXTURE = Path(__file__).with_name("fixtures") / "states_v1.msgpack"
SAVED = OPTIMIZERS | {
    "chain": optax.chain(scale_by_expgd(), optax.scale(-1e-3)),
    "schedule": expgd(optax.linear_schedule(1e-3, 1e-4, 100)),
}


def fresh(optimizer):
    params = jnp.array([-0.6, 0.8])
    return {"params": params, "state": optimizer.init(params)}


def advance(optimizer, run, steps):
    params, state = descend(rosenbrock, run["params"], optimizer, steps, ["value"], run["state"])
    return {"params": params, "state": state}


@every_optimizer
def test_a_restored_run_continues_bit_for_bit(optimizer, tmp_path):
    go_on = jax.jit(lambda run: advance(optimizer, run, 15))
    saved = go_on(fresh(optimizer))
    assert optax.tree.get(saved["state"], "k", default=2) > 1

    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", saved)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "run", fresh(optimizer))
    from_flax = serialization.from_bytes(fresh(optimizer), serialization.to_bytes(saved))
    chex.assert_trees_all_equal(go_on(saved), go_on(from_orbax), go_on(from_flax))


@pytest.mark.parametrize("name", SAVED)
def test_format_1_restores_whole(name):
    optimizer, record = SAVED[name], serialization.msgpack_restore(FIXTURE.read_bytes())[name]
    restored = serialization.from_state_dict(fresh(optimizer), record["saved"])
    chex.assert_trees_all_equal(serialization.to_state_dict(restored), record["saved"])
    chex.assert_trees_all_equal_shapes_and_dtypes(restored, fresh(optimizer))
    # Not bit for bit, since compilers round differently.
    np.testing.assert_allclose(advance(optimizer, restored, 1)["params"], record["next"], rtol=1e-4)
