import os

# The tests are small, so they spend most of their time compiling.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
os.environ["MPLBACKEND"] = "Agg"

import jax
import jaxtyping
import pytest

from . import shapes  # noqa: F401

jaxtyping.install_import_hook("npica_jax", "tests.shapes.checked")

from npica_jax.runtime import compiling  # noqa: E402

compiling._QUICK["xla_backend_optimization_level"] = 0
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Each compiled kernel takes memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()
