"""Two `jax.distributed` processes, in a network namespace that has only loopback."""

import os
import re
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from tests.jax import distributed_worker

pytestmark = pytest.mark.slow

SET_UP = "hostname localhost && ip link set lo up"
LAUNCH = """
timeout 300 "$0" "$1" 0 "$2/0.npy" & first=$!
timeout 300 "$0" "$1" 1 "$2/1.npy"; second=$?
wait $first && exit $second
"""


def isolated(script, *args):
    # A proxy could not be reached from the namespace, and loopback needs none.
    env = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    command = ["unshare", "-nu", "sh", "-c", script, *map(str, args)]
    return subprocess.run(command, env=env, capture_output=True, text=True, check=False)


def test_two_processes_give_the_single_device_result(x64, tmp_path):
    if not shutil.which("unshare") or isolated(SET_UP).returncode:
        pytest.skip("needs `unshare -nu`, `hostname` and `ip` to make a loopback-only network")
    script = f"{SET_UP} || exit 1{LAUNCH}"
    done = isolated(script, sys.executable, distributed_worker.__file__, tmp_path)
    assert done.returncode == 0, done.stderr
    halves = [np.load(tmp_path / f"{index}.npy") for index in range(2)]
    assert halves[0].shape == (6, 2, 50)
    expected = distributed_worker.runs(distributed_worker.STARTS)
    np.testing.assert_allclose(np.concatenate(halves, axis=1), expected, rtol=1e-7)


def overlapping_sums(compiled):
    """Collectives that need not wait for an earlier loop or branch that has some of its own.

    On CPUs, jax 0.10 may run such a pair at once, and two processes then mix up their messages.
    """
    found, talkative = [], set()
    computation = r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}"  # Each comes before its callers.
    for name, body in re.findall(computation, compiled.as_text(), re.MULTILINE | re.DOTALL):
        needs, running = {}, set()
        for result, kind, rest in re.findall(r"(%\S+) = .*? ([a-z-]+)\((.*)", body):
            inputs = set(re.findall(r"%[\w.-]+", rest))
            needs[result] = inputs.union(*(needs.get(other, ()) for other in inputs))
            if kind == "all-reduce" or inputs & talkative:
                talkative.add(name)
                found += [(earlier, result) for earlier in running - needs[result]]
                running |= {result} if kind != "all-reduce" else set()
    assert talkative
    return found


def test_the_sums_of_one_solve_come_in_one_order(x64):
    sharding = NamedSharding(Mesh(jax.devices()[:2], "x"), PartitionSpec("x"))
    x0 = jax.device_put(distributed_worker.STARTS, sharding)
    assert not overlapping_sums(jax.jit(distributed_worker.solution).lower(x0).compile())
