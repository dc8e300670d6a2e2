import atexit
import functools
import gc
import os
import tempfile
from importlib.metadata import version

# The tests are small, so they spend most of their time tracing and compiling.
FLAGS = " --xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
LEAN = version("jaxlib").startswith("0.10.")
if LEAN:  # an unknown flag would end the process
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + FLAGS
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # workers and child processes inherit it
    CACHE = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    atexit.register(CACHE.cleanup)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = CACHE.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
gc.set_threshold(200_000, 50, 100)
os.environ["MPLBACKEND"] = "Agg"
os.environ.pop("TQDM_DISABLE", None)

import jax
import jaxtyping
import pytest

from . import shapes  # noqa: F401

jaxtyping.install_import_hook("npica_jax", "tests.shapes.checked")

from npica_jax.runtime import compiling, padding

compiling.SMALL = 2**30
_level = compiling._level  # here, optimising repays itself only on many rows
compiling._level = lambda given, busy: _level(given, busy) and int(len(given[0].X) > 8192)
padding._FEWEST_ROWS = 768  # so that all small data of one width share their programs
# Lean programs hold few memory maps, so more can be kept for the tests that follow.
compiling._entry = functools.lru_cache(256 if LEAN else 0)(compiling._entry)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
