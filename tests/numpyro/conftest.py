import jax
import pytest


@pytest.fixture
def quick_compiles():
    """For runs so short that optimising their program costs far more than it saves."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
