"""Compiling: quickly for small data, side by side, and into a store of bounded size.

Each compiled program holds memory maps, of which Linux allows a process 65,530, and JAX keeps
thousands of programs. So every shape gets a `jax.jit` of its own, which frees its program when
it drops out of the store here. No cache of the user's is touched.
"""

import contextvars
import dataclasses
import functools
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from . import meshes
from .rows import Rows

F = TypeVar("F", bound=Callable[..., Any])

KEPT = 64  # programs; a fit and its predictions take about six
# Up to the second many values in X, compiling takes longer than fitting, so XLA optimises little.
# Up to the first, LLVM's optimiser is skipped. Each halves the wait for a first fit of iris.
_TINY, SMALL = 2**12, 2**17
_BUSY = 32  # a busy program repays full optimisation on data this many times smaller
_REHEARSING = contextvars.ContextVar("rehearsing", default=False)


def is_traced(*trees: Any) -> bool:
    """Whether the caller is inside a JAX transformation."""
    # Inside jit even a new constant is a tracer, which catches calls on closed-over data.
    leaves = [*jax.tree.leaves(trees), jax.lax.full((), 0)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


@functools.cache
def _options(level: int | None) -> dict[str, Any]:
    """Those that this jaxlib knows, as they come and go between releases."""
    wanted: Any = {"xla_backend_optimization_level": level, "xla_cpu_use_fusion_emitters": False}
    known = {}
    for name, value in () if level is None else wanted.items():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile({name: value})
            known[name] = value
    return known


def _level(arguments: tuple[Any, ...], busy: bool) -> int | None:
    """LLVM's optimisation level, or None for XLA's defaults."""
    # Only the outermost jit may choose options.
    if not isinstance(arguments[0], Rows) or is_traced(arguments) or jax.default_backend() != "cpu":
        return None
    rows, size = arguments[0], arguments[0].X.size
    if size * (_BUSY if busy else 1) > SMALL:
        return None
    return int(busy or rows.reused or rows.gaps > 0 or size > _TINY)


class _Entry:
    def __init__(self, function: Callable[..., Any], level: int | None) -> None:
        self.jitted = jax.jit(function, compiler_options=_options(level))
        self.thread: threading.Thread | None = None

    def rehearse(self, arguments: tuple[Any, ...]) -> Any:
        """Begin compiling on another thread, and return zeros for the outputs."""
        traced = self.jitted.trace(*arguments)
        if self.thread is None:
            thread = threading.Thread(target=_compile_quietly, args=[traced.lower()])
            with suppress(RuntimeError):  # Python starts no thread once it is shutting down
                thread.start()
                self.thread = thread
        return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), traced.out_info)


def _compile_quietly(lowered: Any) -> None:
    with suppress(Exception):  # a failure recurs in the real call, which then says why
        lowered.compile()


@functools.lru_cache(KEPT)
def _entry(function: Callable[..., Any], settings: tuple, level: int | None, _: Any) -> _Entry:
    @functools.wraps(function)
    def own(*arguments: Any) -> Any:
        # Accelerators otherwise multiply float32 matrices in fewer bits.
        with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
            call = functools.partial(function, **dict(settings))
            arguments = jax.tree.map(_in_enabled_precision, arguments)
            if _has_mesh(arguments) or (mesh := meshes.explicit(arguments)) is None:
                return call(*arguments)
            # Whole rows beside a mesh: each device does all the work, free of sharded types.
            whole = PartitionSpec()
            return jax.shard_map(call, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(
                *arguments
            )

    return _Entry(own, level)


def _in_enabled_precision(leaf: Any) -> Any:
    """A state may have been fitted in float64, within a context that has ended."""
    narrowed = getattr(leaf, "dtype", None) == "float64" and not _has_float64()
    return leaf.astype("float32") if narrowed else leaf


def _has_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def _has_mesh(arguments: tuple[Any, ...]) -> bool:
    return isinstance(arguments[0], Rows) and arguments[0].mesh is not None


def _without_users_mesh(arguments: tuple[Any, ...]) -> AbstractContextManager[Any]:
    """An eager call runs where its rows are, whatever mesh is set."""
    if jax.sharding.get_abstract_mesh().empty or is_traced(arguments):
        return nullcontext()
    return jax.set_mesh(None)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Raise a Ctrl-C that Python would have dropped.

    One that comes while XLA compiles is raised in the next Python code to run. That is often JAX's
    callback for the garbage collector, from which no exception can escape.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual, dropped = sys.unraisablehook, list[Any]()
    sys.unraisablehook = lambda e: (dropped.append if e.exc_type is KeyboardInterrupt else usual)(e)
    try:
        yield
    finally:
        sys.unraisablehook = usual
    if dropped:
        raise KeyboardInterrupt


def _signature(arguments: tuple[Any, ...]) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, *((getattr(a, "shape", ()), getattr(a, "dtype", None)) for a in leaves)


def _never(*_: Any) -> bool:
    return False


class Program:
    """`function(*arrays, **settings)`, compiled. The settings are static.

    `busy(*arrays)` says whether a call is worth optimising even if its rows are few.
    """

    def __init__(self, function: Callable[..., Any], busy: Callable[..., bool] = _never) -> None:
        self.function, self.busy = function, busy

    def __call__(self, *arguments: Any, **settings: Any) -> Any:
        if not _has_mesh(arguments):
            arguments = jax.tree.map(meshes.off_the_mesh, arguments)
        level = _level(arguments, self.busy(*arguments))
        if isinstance(arguments[0], Rows):  # where the mark changes no level, it needs no program
            arguments = dataclasses.replace(arguments[0], reused=False), *arguments[1:]
        entry = _entry(self.function, tuple(settings.items()), level, _signature(arguments))
        with _without_users_mesh(arguments), _interruptible():
            if _REHEARSING.get():
                return entry.rehearse(arguments)
            if entry.thread is not None:
                entry.thread.join()
            return entry.jitted(*arguments)


def rehearse(work: Callable[[], Any], rows: Rows, settings: Hashable) -> None:
    """Before a first eager call on small data, go through `work` and compile its programs."""
    if is_traced(rows) or rows.mesh is not None or rows.X.size > SMALL:
        return
    done = _rehearsed(_signature((rows,)), settings)
    if not done:
        done.append(True)
        context = contextvars.copy_context()
        context.run(_REHEARSING.set, True)
        context.run(work)


@functools.lru_cache(KEPT // 8)
def _rehearsed(*_: Hashable) -> list[bool]:
    return []


def on_rows(
    row_axis: Any = None, busy: Callable[..., bool] = _never
) -> Callable[[Callable[..., Any]], Program]:
    """Compile `fn(rows, *arrays, **settings)`, to run on each device's rows if they are sharded.

    The output has rows on `row_axis`; with None, every device holds the same output. A tuple
    describes several outputs.
    """

    def decorate(fn: Callable[..., Any]) -> Program:
        @functools.wraps(fn)
        def per_device(rows: Rows, *arrays: Any, **settings: Any) -> Any:
            if rows.mesh is None:
                return fn(rows, *arrays, **settings)

            def spec(axis: int | None) -> PartitionSpec:
                return PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, rows.axis)

            if rows.mesh.explicit_axes:
                rows = jax.sharding.reshard(rows, NamedSharding(rows.mesh, spec(0)))
            return jax.shard_map(
                functools.partial(fn, **settings),
                mesh=rows.mesh,
                in_specs=(spec(0), *[spec(None)] * len(arrays)),
                out_specs=jax.tree.map(spec, row_axis, is_leaf=lambda axis: axis is None),
                check_vma=False,
            )(rows, *arrays)

        return Program(per_device, busy)

    return decorate


def public(function: F) -> F:
    """The checks at the door read arrays on the host, whatever `jax.transfer_guard` allows."""
    return cast(F, jax.transfer_guard("allow")(_interruptible()(function)))
