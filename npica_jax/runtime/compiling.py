"""Compiling: quickly for small data, side by side, and into a store of bounded size.

Each compiled program holds memory maps, of which Linux allows a process 65,530, and JAX keeps
thousands of programs. So every shape gets a `jax.jit` of its own, which frees its program when
it drops out of the store here. No cache of the user's is touched.
"""

import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from . import meshes
from .rows import Rows

KEPT = 64  # programs; a fit and its predictions take about six
# Up to the second many values in X, compiling takes longer than fitting, so the options below are
# used: they compile nearly three times as fast, and run 0.6 as fast. Up to the first, LLVM's
# optimiser is skipped too, which is as great a change again.
_TINY, SMALL = 2**12, 2**17
_BUSY = 32  # a busy program repays full optimisation on data this many times smaller
_QUICK: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_cpu_use_fusion_emitters": False,
}


def is_traced(*trees: Any) -> bool:
    """Whether the caller is inside a JAX transformation."""
    # Inside jit even a new constant is a tracer, which catches calls on closed-over data.
    leaves = [*jax.tree.leaves(trees), jax.lax.full((), 0)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


@functools.cache
def _quick_options() -> dict[str, Any]:
    """Those of `_QUICK` that this jaxlib knows: its options come and go between releases."""

    def known(name: str) -> bool:
        try:
            jax.jit(lambda: None).lower().compile({name: _QUICK[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _QUICK.items() if known(name)}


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
        options = None if level is None else dict(_quick_options())
        if options and level == 0:
            options["xla_backend_optimization_level"] = 0
        self.jitted = jax.jit(function, compiler_options=options)
        self.outputs: Any = None
        self.compiling: Future[Any] | None = None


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
    narrowed = getattr(leaf, "dtype", None) == "float64" and not jax.config.read("jax_enable_x64")
    return leaf.astype("float32") if narrowed else leaf


def _has_mesh(arguments: tuple[Any, ...]) -> bool:
    return isinstance(arguments[0], Rows) and arguments[0].mesh is not None


def _without_users_mesh(arguments: tuple[Any, ...]) -> AbstractContextManager[Any]:
    """An eager call runs where its rows are, whatever mesh is set."""
    if jax.sharding.get_abstract_mesh().empty or is_traced(arguments):
        return nullcontext()
    return jax.set_mesh(None)


def _never(*_: Any) -> bool:
    return False


class Program:
    """`function(*arrays, **settings)`, compiled. The settings are static.

    `busy(*arrays)` says whether a call is worth optimising even if its rows are few.
    """

    def __init__(self, function: Callable[..., Any], busy: Callable[..., bool] = _never) -> None:
        self.function, self.busy = function, busy

    def _find(self, arguments: tuple[Any, ...], settings: dict[str, Any]) -> _Entry:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple((getattr(a, "shape", ()), getattr(a, "dtype", None)) for a in leaves)
        return _entry(
            self.function,
            tuple(settings.items()),
            _level(arguments, self.busy(*arguments)),
            (structure, shapes),
        )

    def __call__(self, *arguments: Any, **settings: Any) -> Any:
        if not _has_mesh(arguments):
            arguments = jax.tree.map(meshes.off_the_mesh, arguments)
        entry = self._find(arguments, settings)
        if entry.compiling is not None:
            wait([entry.compiling])  # if it failed, the call below says why
        with _without_users_mesh(arguments):
            return entry.jitted(*arguments)

    def anticipate(self, *arguments: Any, **settings: Any) -> Any:
        """Begin compiling on another thread, and return the shapes of the outputs.

        Arguments may be such shapes themselves.
        """
        entry = self._find(arguments, settings)
        if entry.outputs is None:
            with _without_users_mesh(()):
                traced = entry.jitted.trace(*arguments)
                lowered = traced.lower()
            entry.outputs = jax.tree.map(
                lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), traced.out_info
            )
            pool = ThreadPoolExecutor(1)
            entry.compiling = pool.submit(lowered.compile)
            pool.shutdown(wait=False)
        return entry.outputs


def on_rows(
    sharded_inputs: int = 1, row_axis: Any = None, busy: Callable[..., bool] = _never
) -> Callable[[Callable[..., Any]], Program]:
    """Compile `fn(rows, *arrays, **settings)`, to run on each device's rows if they are sharded.

    The first `sharded_inputs` arguments have rows on their first axis. The output has them on
    `row_axis`; with None, every device holds the same output. A tuple describes several outputs.
    """

    def decorate(fn: Callable[..., Any]) -> Program:
        @functools.wraps(fn)
        def per_device(rows: Rows, *arrays: Any, **settings: Any) -> Any:
            if rows.mesh is None:
                return fn(rows, *arrays, **settings)

            def spec(axis: int | None) -> PartitionSpec:
                return PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, rows.axis)

            given = [rows, *arrays]
            if rows.mesh.explicit_axes:
                target = NamedSharding(rows.mesh, spec(0))
                given[:sharded_inputs] = jax.sharding.reshard(given[:sharded_inputs], target)
            return jax.shard_map(
                functools.partial(fn, **settings),
                mesh=rows.mesh,
                in_specs=tuple(
                    spec(0 if i < sharded_inputs else None) for i in range(1 + len(arrays))
                ),
                out_specs=jax.tree.map(spec, row_axis, is_leaf=lambda axis: axis is None),
                check_vma=False,
            )(*given)

        return Program(per_device, busy)

    return decorate
