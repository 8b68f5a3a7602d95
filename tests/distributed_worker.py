"""One of the two processes of test_distributed.py. Saves its shards to the given file."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from optax_expgd import auto_expgd, expgd, minimize, trajectory

STARTS = np.linspace(-3, 3, 200).reshape(4, 50)


def loss(x):
    return jnp.sum(jnp.linspace(20, 200, 50) * (x - 1) ** 2 + jnp.cos(x)) / 2


@jax.jit
def runs(x0):
    """For each optimizer, `x0` as one parameter array and as four starts."""
    ends = []
    for optimizer in [expgd(1e-3), auto_expgd()]:

        def end(x0, optimizer=optimizer):
            return trajectory(loss, x0, optimizer, 25, keep_iterates=False).x

        ends += [end(x0), jax.vmap(end)(x0)]

    def solution(x0):
        return minimize(loss, x0).x

    return [*ends, solution(x0), jax.vmap(solution)(x0)]


if __name__ == "__main__":
    index, address = int(sys.argv[1]), "127.0.0.1:29500"
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 1)
    jax.distributed.initialize(
        address, 2, index, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    sharding = NamedSharding(Mesh(jax.devices(), "x"), PartitionSpec("x"))
    x0 = jax.make_array_from_callback(STARTS.shape, sharding, STARTS.__getitem__)
    np.save(sys.argv[2], [end.addressable_data(0) for end in runs(x0)])
    jax.distributed.shutdown()
