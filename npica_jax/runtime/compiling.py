"""Compiling programs, with little optimisation unless the data are large, into a bounded cache.

Each compiled program holds memory maps. Linux allows a process 65,530 of them, and JAX would keep
thousands of programs. So every set of shapes gets a `jax.jit` of its own, whose program is freed
when it drops out of the cache here. The user's caches are not touched.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from contextlib import nullcontext, suppress
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.sharding import NamedSharding, PartitionSpec

from . import loops
from .loops import is_traced
from .rows import Rows

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
KEPT = 128  # programs; a fit and its predictions take about ten
# Up to this many values, compiling takes longer than fitting, so XLA is told to optimise little.
_LARGE = 2**21
# With at most this many values, and no axis longer than this, LLVM is told not to optimise at all.
_TINY, _SHORT = 2**12, 512


def _level(arguments: tuple[Any, ...]) -> int | None:
    """The optimisation level to ask of LLVM, or None for XLA's defaults.

    Only the outermost jit may choose a level. Under a bare `jax.vmap`, that is still the library's.
    Each lower level halves the wait for a first fit, and slows the later ones.
    """
    leaves = [_with_batch_axes(leaf) for leaf in jax.tree.leaves(arguments)]
    if is_traced(leaves) or _platform(leaves) != "cpu":
        return None
    size = max(np.size(leaf) for leaf in leaves)
    short = all(length <= _SHORT for leaf in leaves for length in np.shape(leaf))
    once = not getattr(arguments[0], "reused", False)
    return None if size > _LARGE else 0 if size <= _TINY and short and once else 1


def _platform(leaves: list[Any]) -> str:
    """Where an eager call runs: with any committed array, or else on the default device."""
    committed = (d for a in leaves if getattr(a, "committed", False) for d in a.devices())
    device = next(committed, jax.default_device.value or jax.default_backend())
    return getattr(device, "platform", device)


def _with_batch_axes(leaf: Any) -> Any:
    return _with_batch_axes(leaf.val) if hasattr(leaf, "batch_dim") else leaf


@functools.cache
def _options(level: int | None) -> dict[str, Any]:
    """The compiler options for a level. Those that this release of jaxlib lacks are left out."""
    wanted: Any = {"xla_backend_optimization_level": level, "xla_cpu_use_fusion_emitters": False}
    known = {}
    for name, value in () if level is None else wanted.items():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile({name: value})
            known[name] = value
    return known


def compiled(function: F) -> F:
    """Like `jax.jit` for `function(*arrays, **settings)`, where the settings are static."""

    @functools.wraps(function)
    def call(*arguments: Any, **settings: Any) -> Any:
        if not _has_mesh(arguments):
            arguments = jax.tree.map(_off_the_mesh, arguments)
        level = _level(arguments)
        if isinstance(arguments[0], Rows):  # `reused` has set the level, and needs no new program
            arguments = dataclasses.replace(arguments[0], reused=False), *arguments[1:]
        jitted = _stored(function, tuple(settings.items()), level, _shapes(arguments))
        # An eager call runs where its rows are, whatever mesh the user has set.
        own_mesh = jax.sharding.get_abstract_mesh().empty or is_traced(arguments)
        with nullcontext() if own_mesh else jax.set_mesh(None):
            return jitted(*arguments)

    return cast(F, call)


@functools.lru_cache(KEPT)
def _stored(function: Callable[..., Any], settings: tuple, level: int | None, _: Any) -> Any:
    @functools.wraps(function)
    def own(*arguments: Any) -> Any:
        # Accelerators otherwise multiply float32 matrices in fewer bits.
        with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
            call = functools.partial(function, **dict(settings))
            arguments = jax.tree.map(_in_enabled_precision, arguments)
            if _has_mesh(arguments) or (mesh := _explicit_mesh(arguments)) is None:
                return loops.varying_together(call, *arguments)
            # There is a mesh, but the rows are not sharded. Each device does all the work, so that
            # no array needs a sharded type.
            whole = PartitionSpec()
            arguments = jax.sharding.reshard(arguments, NamedSharding(mesh, whole))
            return jax.shard_map(call, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(
                *arguments
            )

    return jax.jit(own, compiler_options=_options(level))


def _in_enabled_precision(leaf: Any) -> Any:
    """Cast float64 to the enabled precision. A state may outlive `jax.enable_x64`."""
    wide = getattr(leaf, "dtype", None) == "float64"
    return leaf.astype(jax.dtypes.canonicalize_dtype(np.float64)) if wide else leaf


def _has_mesh(arguments: tuple[Any, ...]) -> bool:
    return isinstance(arguments[0], Rows) and arguments[0].mesh is not None


def _shapes(arguments: tuple[Any, ...]) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, *((getattr(a, "shape", ()), getattr(a, "dtype", None)) for a in leaves)


def on_rows(
    row_axis: Any = None, per_row: int = 0
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile `fn(rows, *arrays, **settings)`, to run on each device's rows if they are sharded.

    The first `per_row` of the arrays have an entry for each row, and are sharded as the rows are.
    The output has its rows on `row_axis`; if that is None, every device holds the same output. A
    tuple describes several outputs.
    """

    def decorate(fn: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(fn)
        def per_device(rows: Rows, *arrays: Any, **settings: Any) -> Any:
            if rows.mesh is None:
                return fn(rows, *arrays, **settings)

            def spec(axis: int | None) -> PartitionSpec:
                return PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, rows.axis)

            def local(*arguments: Any) -> Any:
                outputs = fn(*arguments, **settings)
                return jax.tree.map(functools.partial(_of_the_first, rows.copied_along), outputs)

            sharded, whole = (rows, *arrays[:per_row]), arrays[per_row:]
            if rows.mesh.explicit_axes:
                sharded = jax.sharding.reshard(sharded, NamedSharding(rows.mesh, spec(0)))
            return jax.shard_map(
                local,
                mesh=rows.mesh,
                in_specs=(*[spec(0)] * len(sharded), *[spec(None)] * len(whole)),
                out_specs=jax.tree.map(spec, row_axis, is_leaf=lambda axis: axis is None),
                check_vma=False,
            )(*sharded, *whole)

        return compiled(per_device)

    return decorate


def _of_the_first(axis: Any, array: Any) -> Any:
    """The first device's copy. On a GPU the others differ in rounding, and would drift apart."""
    if axis is None:
        return array
    own = jnp.where(jax.lax.axis_index(axis) == 0, array, jnp.zeros_like(array))
    return jax.lax.psum(own, axis).astype(own.dtype)


def drive(function: Callable[..., T], *arrays: Any, **settings: Any) -> T:
    """Call a function of `Rows` that contains outer loops. If traced, it becomes one program."""
    if is_traced(arrays):
        return _sequential_under_vmap(*arrays, function=function, **settings)
    return function(*arrays, **settings)


@compiled
def _sequential_under_vmap(*arrays: Any, function: Callable[..., Any], **settings: Any) -> Any:
    """Call the function so that, under vmap, a CPU runs the batch one member at a time.

    If the batch were vectorised, each member would wait for the slowest and take every branch,
    which takes four times as long. It does stay vectorised if XLA may shard it over a mesh, since
    otherwise one device would get it all.
    """
    whole = functools.partial(function, **settings)
    if _may_shard_batch(arrays[0], arrays):
        return whole(*arrays)
    # Whatever a user's rule closes over becomes an argument, since it may be vmapped too.
    program, shapes = jax.make_jaxpr(whole, return_shape=True)(*arrays)

    def one(constants: list[Any], leaves: list[Any]) -> list[Any]:
        return jaxpr_as_fun(ClosedJaxpr(program.jaxpr, constants))(*leaves)

    # `sequential_vmap` cannot be differentiated, so derivatives bypass it.
    in_turn = jax.custom_jvp(lambda *arguments: sequential_vmap(one)(*arguments))
    in_turn.defjvp(functools.partial(jax.jvp, one))
    outputs = loops.on_target(program.consts, jax.tree.leaves(arrays), cpu=in_turn, default=one)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def public(function: F) -> F:
    """Let a function's input checks read arrays on the host, whatever `jax.transfer_guard` says."""
    return cast(F, jax.transfer_guard("allow")(function))


# Which mesh of devices a call runs on.


def _may_shard_batch(rows: Any, arguments: Any) -> bool:
    """Whether an enclosing vmap's batch may be spread over devices, outside any shard_map."""
    if rows.mesh is not None:
        return len(jax.tree.leaves(rows.axis)) < len(rows.mesh.axis_names)
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments)]
    return any(mesh.auto_axes and not mesh.manual_axes for mesh in meshes)


def mesh_of(X: Any) -> tuple[Any, Any]:
    """The mesh and its axes that the rows of X are split over, or two Nones.

    Under jit an Auto mesh does not say how X is split, so its rows are split over the whole mesh.
    """
    traced = isinstance(X, jax.core.Tracer)
    sharding = jax.typeof(X).sharding if traced else getattr(X, "sharding", None)
    if not isinstance(sharding, NamedSharding):
        return None, None
    mesh, spec = sharding.mesh, sharding.spec
    if len(spec) and spec[0] is not None:
        return mesh, spec[0]
    if traced and mesh.size > 1 and mesh.are_all_axes_auto and X.shape[0] % mesh.size == 0:
        return mesh, mesh.axis_names
    return None, None


def _off_the_mesh(leaf: Any) -> Any:
    """Turn a concrete array that is replicated over a mesh into an ordinary one."""
    if isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, jax.Array):
        return leaf
    whole = isinstance(leaf.sharding, NamedSharding) and leaf.is_fully_replicated
    if not whole or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    return np.asarray(leaf)


def _explicit_mesh(arguments: Any) -> Any:
    """The Explicit mesh that these tracers or new arrays are typed with, or None."""
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments)]
    if any(mesh.manual_axes for mesh in meshes):
        return None
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)
