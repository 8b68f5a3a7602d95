import gc
import os

import hypothesis
import jax
import numpy as np
import pytest

from optax_expgd._inputs import cache
from optax_expgd._jax import arrays

jax.config.update("jax_num_cpu_devices", 8)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _cold_subprocesses():
    """Scripts that the tests start compile for themselves, as a user's do."""
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)


@pytest.fixture
def cached_environment():
    """For a process that may share this one's cache. Only what has compiled is ever in that."""
    folder = jax.config.jax_compilation_cache_dir
    return os.environ | ({"JAX_COMPILATION_CACHE_DIR": folder} if folder else {})


@pytest.fixture(autouse=True)
def _reset_precision():
    """Every test starts in JAX's default float32, whatever the one before it did."""
    yield
    jax.config.update("jax_enable_x64", False)
    # In JAX, a NumPy array keeps the precision of any trace of it that is still alive.
    gc.collect()
    gc.freeze()  # So the next collection need not visit what the caches hold.


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Compiled code takes memory maps, which a process has too few of. Frozen garbage keeps it."""
    yield
    cache._kept_solver.cache_clear()
    gc.unfreeze()
    gc.collect()
    gc.freeze()


@pytest.fixture
def x64():
    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def in_numpy(x64):
    """For calling the parts of a method directly, as the loop in Python does."""
    with arrays.using(np), np.errstate(all="ignore"):
        yield


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def rtol(request):
    """Runs a test in both precisions, and gives the accuracy to expect."""
    jax.config.update("jax_enable_x64", request.param)
    return 1e-8 if request.param else 1e-4


@pytest.fixture
def no_warnings(monkeypatch):
    """Fails if this package warns. Other libraries may."""
    messages = []
    monkeypatch.setattr("optax_expgd._inputs.checks.warn", lambda text, *_: messages.append(text))
    yield
    assert messages == []


@pytest.fixture(params=["stepwise", pytest.param("compiled", marks=pytest.mark.slow)])
def form(request, monkeypatch):
    """Runs a test through both forms of the loop: in Python, and as one program."""
    if request.param == "compiled":
        monkeypatch.setattr("optax_expgd._loop.forms._is_tracing", lambda: True)
    return request.param
