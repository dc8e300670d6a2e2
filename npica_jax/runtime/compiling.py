"""Compiling a function of rows: quickly for small data, and per device for sharded data."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec

from .rows import Rows

# Up to this many values in X, compiling takes far longer than fitting.
_SMALL = 2**15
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


def on_rows(
    *static: str, sharded_inputs: int = 1, row_axis: Any = None
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile `fn(rows, *arrays, **static)`, to run on each device's rows if they are sharded.

    The first `sharded_inputs` arguments have rows on their first axis. The output has them on
    `row_axis`; with None, every device holds the same output. A tuple describes several outputs.
    """

    def decorate(fn: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(fn)
        def per_device(rows: Rows, *arrays: Any, **settings: Any) -> Any:
            local: Any = functools.partial(fn, **settings)
            if rows.mesh is not None:
                split, whole = PartitionSpec(rows.axis), PartitionSpec()
                inputs = tuple(
                    split if i < sharded_inputs else whole for i in range(1 + len(arrays))
                )
                output = jax.tree.map(
                    lambda axis: (
                        whole if axis is None else PartitionSpec(*[None] * axis, rows.axis)
                    ),
                    row_axis,
                    is_leaf=lambda axis: axis is None,
                )
                local = jax.shard_map(
                    local, mesh=rows.mesh, in_specs=inputs, out_specs=output, check_vma=False
                )
            # Accelerators otherwise multiply float32 matrices in fewer bits.
            with jax.default_matmul_precision("highest"):
                return local(rows, *arrays)

        @functools.cache
        def compiled(quick: bool) -> Callable[..., Any]:
            options = _quick_options() if quick else None
            return jax.jit(per_device, static_argnames=static, compiler_options=options)

        def call(rows: Rows, *arrays: Any, **settings: Any) -> Any:
            # Only the outermost jit may choose options.
            quick = (
                rows.X.size <= _SMALL
                and jax.default_backend() == "cpu"
                and not is_traced(rows, arrays)
            )
            return compiled(quick)(rows, *arrays, **settings)

        return call

    return decorate
