import functools
import gc
import inspect
import os
from importlib import import_module
from importlib.metadata import version

# The tests are small, so they spend most of their time tracing and compiling.
FLAGS = " --xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):  # an unknown flag would end the process
    FLAGS += " --xla_cpu_use_fusion_emitters=false --xla_llvm_disable_expensive_passes=true"
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + FLAGS
for pool in ("PJRT_NPROC", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(pool, "1")  # the other workers have the other cores
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")  # if a cache is set
gc.set_threshold(200_000, 50, 100)
# On a GPU no result repeats to the last bit, as many tests expect. See docs/scaling.md.
os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ["MPLBACKEND"] = "Agg"
os.environ.pop("TQDM_DISABLE", None)

import jax
import jaxtyping
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# A test runs each program only a few times, so it pays to optimise fewer of them.
LIMITS = {
    "runtime.compiling": {"_TINY": 2**15, "_SHORT": 2048},
    "inference.selection": {"_MANY": 100},
}
USUAL = {}


def pytest_configure(config):
    if config.option.markexpr != "not slow":
        check_annotations()
    compile_less()


def check_annotations():
    """Hold every call in the library to its array annotations. This must precede its import."""
    import_module("tests.shapes")
    jaxtyping.install_import_hook("npica_jax", "tests.shapes.checked")
    # These annotate no array, and run for every leaf of every call, so checks would only cost.
    for name in ("runtime.compiling", "runtime.loops"):
        found = vars(import_module(f"npica_jax.{name}"))
        found.update({k: inspect.unwrap(v) for k, v in found.items() if inspect.isfunction(v)})


def compile_less():
    for name, limits in LIMITS.items():
        module = import_module(f"npica_jax.{name}")
        USUAL.update({(module, limit): getattr(module, limit) for limit in limits})
        vars(module).update(limits)
    compiling = import_module("npica_jax.runtime.compiling")
    compiling._stored = functools.lru_cache(3 * compiling.KEPT)(compiling._stored.__wrapped__)


@pytest.fixture
def usual_limits(monkeypatch):
    for place, limit in USUAL.items():
        monkeypatch.setattr(*place, limit)


@pytest.fixture
def usual_promotion():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compiled():
    """The names of the programs that are compiled, or fetched from the cache, meanwhile."""
    names = []

    def listen(event, _, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def pytest_collection_modifyitems(items):
    """Tests in float64 share programs only with each other, so let one worker have them all."""
    items.sort(key=lambda item: "x64" not in item.fixturenames)
