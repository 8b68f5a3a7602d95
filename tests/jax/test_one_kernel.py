"""XLA aborts the process on a single kernel that it cannot emit, so these run in their own."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

WORKER = Path(__file__).with_name("one_kernel_worker.py")


@pytest.mark.parametrize("first", range(0, 30, 10))
def test_random_programs_run_and_are_right(first, cached_environment):
    command = [sys.executable, WORKER, str(first), str(first + 10)]
    done = subprocess.run(
        command, env=cached_environment, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout[-500:] + done.stderr[-3_000:]
    assert done.stdout.count("right") == 10
