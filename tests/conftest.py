import hypothesis
import jax
import pytest

jax.config.update("jax_num_cpu_devices", 8)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _reset_precision():
    """Every test starts in JAX's default float32, whatever the one before it did."""
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def x64():
    jax.config.update("jax_enable_x64", True)
