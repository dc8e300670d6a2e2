"""Linear algebra that sees its whole batch, however many vmaps it comes from."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

# LAPACK batches up to this many multiplications are too small for jaxlib to spread over threads.
_SMALL_WORK = 4000
_MAY_DEADLOCK = jaxlib.version.__version_info__ < (0, 11, 1)
FARTHEST = 1e12  # sources are clipped here, so that sums of their squares fit in float32
_HEADROOM = 0.7  # rows are clipped at this power of the largest float, lest a product overflow
TINY = 1e-30  # keeps a division by an empty component's weight finite


def whole_batch(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Under vmap, call `fn` once with an extra leading axis on every argument."""
    batched = jax.custom_batching.custom_vmap(fn)

    @batched.def_vmap
    def rule(size: int, mapped: list[bool], *args: Array) -> tuple[Any, Any]:
        pairs = zip(args, mapped, strict=True)
        outputs = batched(*(a if m else jnp.broadcast_to(a, (size, *a.shape)) for a, m in pairs))
        return outputs, jax.tree.map(lambda _: True, outputs)

    return batched


def _in_small_groups(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Factorise a large batch of matrices a few at a time.

    On the CPU, jaxlib 0.10 hands a batch to XLA's thread pool and waits for it from a thread of
    that pool. As many such calls at once as there are cores then deadlock. 0.11.1 does not.
    """

    def apply(*matrices: Array) -> Any:
        *batch, r, _ = matrices[0].shape
        group = _SMALL_WORK // r**3
        if math.prod(batch) <= max(group, 1) or not _MAY_DEADLOCK:
            return fn(*matrices)

        def in_groups(*matrices: Array) -> Any:
            flat = [a.reshape(-1, r, r) for a in matrices]
            outputs = lax.map(lambda each: fn(*each), flat, batch_size=group if group > 1 else None)
            return jax.tree.map(lambda a: a.reshape((*batch, *a.shape[1:])), outputs)

        return lax.platform_dependent(*matrices, cpu=in_groups, default=fn)

    return whole_batch(apply)


cholesky = _in_small_groups(functools.partial(lax.linalg.cholesky, symmetrize_input=False))
eigh = _in_small_groups(lambda a: tuple(jnp.linalg.eigh(a, symmetrize_input=False)))
svd = _in_small_groups(lambda a: tuple(jnp.linalg.svd(a)))
_inverse = _in_small_groups(jnp.linalg.inv)
solve_lower = _in_small_groups(
    functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)
)
_log_det = _in_small_groups(  # slogdet's sign would take longer to compile than the rest
    lambda a: jnp.log(jnp.abs(jnp.diagonal(lax.linalg.lu(a)[0], axis1=-2, axis2=-1))).sum(-1)
)


# `custom_vmap` cannot be differentiated, so the two that predictions use get rules of their own.
@jax.custom_jvp
def inverse(matrices: Float[Array, "*batch r r"]) -> Float[Array, "*batch r r"]:
    return _inverse(matrices)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    found = inverse(*primals)
    return found, -found @ changes[0] @ found


@jax.custom_jvp
def log_det(matrices: Float[Array, "*batch r r"]) -> Float[Array, "*batch"]:
    """log |det|."""
    return _log_det(matrices)


log_det.defjvps(lambda change, _, matrices: (inverse(matrices).mT * change).sum((-2, -1)))


def project(
    transform: Float[Array, "r r"], centre: Float[Array, " r"], x: Float[Array, "r k"]
) -> Float[Array, "r k"]:
    """`transform @ (x - centre)` for a block of rows, bounded so that its squares stay finite."""
    bound = float(jnp.finfo(x.dtype).max) ** _HEADROOM
    return jnp.clip(transform @ jnp.clip(x - centre[:, None], -bound, bound), -FARTHEST, FARTHEST)


def restrict(
    matrix: Float[Array, "r r"], active: Bool[Array, " r"], diagonal: float = 1
) -> Float[Array, "r r"]:
    """Keep the active block of a matrix, and put `diagonal` times the identity outside."""
    rest = diagonal * np.eye(len(active), dtype=matrix.dtype)
    return jnp.where(active[:, None] & active[None], matrix, rest)


def squared_lengths(v: Float[Array, "r k"], active: Bool[Array, " r"]) -> Float[Array, " k"]:
    return jnp.where(active[:, None], v * v, 0).sum(0)


def nearest_rotation(matrix: Float[Array, "r r"], active: Bool[Array, " r"]) -> Float[Array, "r r"]:
    """The polar factor, (M M')^(-1/2) M, which the SVD gives even for a singular M."""
    left, _, right = svd(restrict(matrix, active))
    return restrict(left @ right, active)
