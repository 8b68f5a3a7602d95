"""Two `jax.distributed` processes, in a network namespace that has only loopback."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import distributed_worker

SET_UP = "hostname localhost && ip link set lo up"
LAUNCH = """
timeout 120 "$0" "$1" 0 "$2/0.npy" & first=$!
timeout 120 "$0" "$1" 1 "$2/1.npy"; second=$?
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
