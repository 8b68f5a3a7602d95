"""One of the two processes of test_distributed.py. Saves its shards to the given file."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from optax_expgd import auto_expgd, expgd, minimize, trajectory

STARTS = np.linspace(-3, 3, 200).reshape(4, 50)


def loss(x):
    return jnp.sum(jnp.linspace(20, 200, 50) * (x - 1) ** 2 + jnp.cos(x)) / 2


def end(optimizer, x0):
    return trajectory(loss, x0, optimizer, 25, keep_iterates=False).x


def solution(x0):
    return minimize(loss, x0).x


def runs(x0):
    """For each optimizer, `x0` as one parameter array and as four starts.

    Each is a program of its own: within one, jax 0.10 may cross the messages of unrelated loops.
    """
    methods = functools.partial(end, expgd(1e-3)), functools.partial(end, auto_expgd()), solution
    forms = [form for method in methods for form in (method, jax.vmap(method))]
    return [jax.jit(form)(x0).block_until_ready() for form in forms]


if __name__ == "__main__":
    index, address = int(sys.argv[1]), "127.0.0.1:29500"
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 1)
    jax.distributed.initialize(
        address, 2, index, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    sharding = NamedSharding(Mesh(jax.devices(), "x"), PartitionSpec("x"))
    x0 = jax.make_array_from_callback(STARTS.shape, sharding, STARTS.__getitem__)
    np.save(sys.argv[2], [x.addressable_data(0) for x in runs(x0)])
    jax.distributed.shutdown()
