"""Which mesh of devices a call runs on."""

from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding


def may_shard_batch(rows: Any, arguments: Any) -> bool:
    """Whether an enclosing vmap's batch may be spread over devices, outside any shard_map."""
    if rows.mesh is not None:
        return len(jax.tree.leaves(rows.axis)) < len(rows.mesh.axis_names)
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments)]
    return any(mesh.auto_axes and not mesh.manual_axes for mesh in meshes)


def of_rows(X: Any) -> tuple[Any, Any]:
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


def off_the_mesh(leaf: Any) -> Any:
    """Turn a concrete array that is replicated over a mesh into an ordinary one."""
    if isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, jax.Array):
        return leaf
    whole = isinstance(leaf.sharding, NamedSharding) and leaf.is_fully_replicated
    if not whole or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    return np.asarray(leaf)


def explicit(arguments: Any) -> Any:
    """The Explicit mesh that these tracers or new arrays are typed with, or None."""
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments)]
    if any(mesh.manual_axes for mesh in meshes):
        return None
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)
