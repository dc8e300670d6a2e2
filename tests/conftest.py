import functools
import gc
import os
from importlib.metadata import version

# The tests are small, so they spend most of their time tracing and compiling.
FLAGS = " --xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
LEAN = version("jaxlib").startswith("0.10.")
if LEAN:  # an unknown flag would end the process
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + FLAGS
for pool in ("PJRT_NPROC", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(pool, "1")  # the other workers have the other cores
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(200_000, 50, 100)
os.environ["MPLBACKEND"] = "Agg"
os.environ.pop("TQDM_DISABLE", None)

import jax
import jaxtyping
import pytest

from . import shapes  # noqa: F401

jaxtyping.install_import_hook("npica_jax", "tests.shapes.checked")

from npica_jax.inputs import placement
from npica_jax.runtime import compiling, padding

compiling.SMALL = 2**30
_users_level = compiling._level


def _level(given, busy):
    """Here, optimising repays itself only on many rows or many fits."""
    return _users_level(given, busy) and int(len(given[0].X) > 16000 or given[0].reused)


compiling._level = _level
compiling._compile_quietly = lambda _: None  # the other cores are busy, so threads only add work
# Most tests have three columns and a few hundred rows. Padded alike, they share their programs.
placement.padded_length = lambda n, r: max(padding.padded_length(n, r), 768 * (r == 3))
# Lean programs hold few memory maps, so more can be kept for the tests that follow.
compiling._entry = functools.lru_cache(400 if LEAN else 0)(compiling._entry)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def optimised(monkeypatch):
    """For a test that runs one program for longer than it takes to compile."""
    monkeypatch.setattr(compiling, "_level", lambda *given: None if _level(*given) is None else 1)
