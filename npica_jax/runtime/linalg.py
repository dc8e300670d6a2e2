"""Linear algebra: LAPACK calls that cannot deadlock, and small helpers that the steps share."""

# The first LAPACK call imports SciPy, which imports this module. That would fail in a thread that
# outlives the main one, so it is imported now.
import concurrent.futures.thread  # noqa: F401
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
from jax import lax
from jaxtyping import Array, Bool, Float

from .loops import on_target

# LAPACK batches up to this many multiplications are too small for jaxlib to spread over threads.
_SMALL_WORK = 4000
_MAY_DEADLOCK = jaxlib.version.__version_info__ < (0, 11, 1)
FARTHEST = 1e12  # sources are clipped here, so that sums of their squares fit in float32
_LARGEST_TERM = 1e30  # and so is each term of a source, so that their sum is finite
_SHORT = 8
_LEAST_EIGENVALUE = 10  # in rounding errors of the largest eigenvalue
TINY = 1e-30  # keeps a division by an empty component's weight finite


def _whole_batch(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Under vmap, call `fn` once with an extra leading axis on every argument."""
    batched = jax.custom_batching.custom_vmap(fn)

    @batched.def_vmap
    def rule(size: int, mapped: list[bool], *args: Array) -> tuple[Any, Any]:
        pairs = zip(args, mapped, strict=True)
        outputs = batched(*(a if m else jnp.broadcast_to(a, (size, *a.shape)) for a, m in pairs))
        return outputs, jax.tree.map(lambda _: True, outputs)

    # `custom_vmap` cannot be differentiated, so derivatives go round it.
    whole = jax.custom_jvp(lambda *args: batched(*args))
    whole.defjvp(lambda args, changes: (whole(*args), jax.jvp(fn, args, changes)[1]))
    return whole


def in_small_groups(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Factorise a large batch of matrices a few at a time.

    On the CPU, jaxlib 0.10 hands a batch to XLA's thread pool and waits for it from a thread of
    that pool. As many such calls at once as there are cores then deadlock. 0.11.1 does not.
    """

    def apply(*matrices: Array) -> Any:
        *batch, r, _ = matrices[0].shape
        group = _SMALL_WORK // r**3
        if math.prod(batch) <= max(group, 1):
            return fn(*matrices)

        def in_groups(*matrices: Array) -> Any:
            flat = [a.reshape(-1, *a.shape[-2:]) for a in matrices]
            outputs = lax.map(lambda each: fn(*each), flat, batch_size=group if group > 1 else None)
            return jax.tree.map(lambda a: a.reshape((*batch, *a.shape[1:])), outputs)

        return lax.platform_dependent(*matrices, cpu=in_groups, default=fn)

    return _whole_batch(apply) if _MAY_DEADLOCK else fn


cholesky = in_small_groups(functools.partial(lax.linalg.cholesky, symmetrize_input=False))
eigh = in_small_groups(lambda a: tuple(jnp.linalg.eigh(a, symmetrize_input=False)))
svd = in_small_groups(lambda a: tuple(jnp.linalg.svd(a)))
qr = in_small_groups(lambda a: jnp.linalg.qr(a).Q)


@in_small_groups
def solve(
    a: Float[Array, "*batch r r"], b: Float[Array, "*batch r c"]
) -> Float[Array, "*batch r c"]:
    """Solve a x = b. On a CPU this eliminates in `a` and `b` together.

    That avoids a loop over the pivots, which `jnp.linalg.solve` would compile at each use. An
    accelerator has a kernel for the pivots, and factorises a whole batch at once only if the
    matrices are square.
    """

    def together(a: Array, b: Array) -> Array:
        upper, right = jnp.split(lax.linalg.lu(jnp.concatenate([a, b], -1))[0], [a.shape[-1]], -1)
        return lax.linalg.triangular_solve(upper, right, left_side=True)

    return on_target(a, b, cpu=together, default=jnp.linalg.solve)


def inverse(matrices: Float[Array, "*batch r r"]) -> Float[Array, "*batch r r"]:
    eye = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    return solve(matrices, jnp.broadcast_to(eye, matrices.shape))


@in_small_groups
def log_det(matrices: Float[Array, "*batch r r"]) -> Float[Array, "*batch"]:
    """The log of the determinant's magnitude."""
    return jnp.log(abs(jnp.diagonal(lax.linalg.lu(matrices)[0], 0, -2, -1))).sum(-1)


@in_small_groups
def whitener(covariances: Float[Array, "*batch r r"]) -> Float[Array, "*batch r r"]:
    """The inverse of the Cholesky factor."""
    roots = lax.linalg.cholesky(covariances, symmetrize_input=False)
    eye = jnp.broadcast_to(jnp.eye(roots.shape[-1], dtype=roots.dtype), roots.shape)
    return lax.linalg.triangular_solve(roots, eye, left_side=True, lower=True)


def fold(combine: Callable[[Array, Array], Array], array: Array, axis: int = 0) -> Array:
    """A sum or a maximum along an axis.

    A short axis is unrolled so that XLA can fuse the operation. Without that, restarts take a third
    longer.
    """
    if array.shape[axis] > _SHORT:
        return array.sum(axis) if combine is lax.add else array.max(axis)
    parts = (lax.index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis]))
    return functools.reduce(combine, parts)


def project(
    transform: Float[Array, "a r"], centre: Float[Array, " r"], x: Float[Array, "r k"]
) -> Float[Array, "a k"]:
    """`transform @ (x - centre)` for a block of rows, bounded so that its squares stay finite."""
    largest = lax.stop_gradient(abs(transform).max(0))[:, None]
    bound = jnp.minimum(_LARGEST_TERM / largest, jnp.finfo(x.dtype).max)
    return jnp.clip(transform @ jnp.clip(x - centre[:, None], -bound, bound), -FARTHEST, FARTHEST)


def restrict(
    matrix: Float[Array, "r r"], active: Bool[Array, " r"], diagonal: float = 1
) -> Float[Array, "r r"]:
    """Keep the active block of a matrix, and put `diagonal` times the identity outside."""
    rest = diagonal * jnp.eye(len(active), dtype=matrix.dtype)
    return jnp.where(active[:, None] & active[None], matrix, rest)


def squared_lengths(v: Float[Array, "r k"], active: Bool[Array, " r"]) -> Float[Array, " k"]:
    return fold(lax.add, jnp.where(active[:, None], v * v, 0))


def largest_is_negative(vectors: Array, axis: int) -> Array:
    """Whether each vector's entry of largest magnitude is negative. This fixes arbitrary signs."""
    return vectors.max(axis) < -vectors.min(axis)


def nearest_rotation(matrix: Float[Array, "r r"], active: Bool[Array, " r"]) -> Float[Array, "r r"]:
    """The polar factor, (M M')^(-1/2) M, which the SVD gives even for a singular M."""
    return restrict(_polar(restrict(matrix, active)), active)


# The derivatives of singular vectors and of eigenvectors are infinite where two values are equal,
# as they are for whitened sources. Those of the two functions below are not, so they are given.


@jax.custom_jvp
def _polar(matrix: Float[Array, "r r"]) -> Float[Array, "r r"]:
    left, _, right = svd(matrix)
    return left @ right


@_polar.defjvp
def _polar_change(given: tuple, changes: tuple) -> tuple[Array, Array]:
    left, values, right = svd(*given)
    change = left.T @ changes[0] @ right.T
    return left @ right, left @ (
        (change - change.T) / (values[:, None] + values[None] + TINY)
    ) @ right


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def inverse_root(covariance: Float[Array, "r r"], strict: bool) -> Float[Array, "r r"]:
    """C^(-1/2). An eigenvalue lost in rounding gets a floor, or if `strict` gives infinity."""
    roots, vectors = _eigen_roots(covariance, strict)
    return (vectors / roots[None]) @ vectors.T


@inverse_root.defjvp
def _inverse_root_change(strict: bool, given: tuple, changes: tuple) -> tuple[Array, Array]:
    roots, vectors = _eigen_roots(given[0], strict)
    slopes = -1 / (jnp.outer(roots, roots) * (roots[:, None] + roots[None]))
    change = vectors @ (slopes * (vectors.T @ changes[0] @ vectors)) @ vectors.T
    return (vectors / roots[None]) @ vectors.T, change


def _eigen_roots(covariance: Float[Array, "r r"], strict: bool) -> tuple[Array, Array]:
    (values, vectors), eps = eigh(covariance), jnp.finfo(covariance.dtype).eps
    least = _LEAST_EIGENVALUE * eps * jnp.maximum(values[-1], eps)
    return jnp.sqrt(jnp.where(values > least, values, 0 if strict else least)), vectors


def log_or_nothing(weights: Float[Array, "*each"]) -> Float[Array, "*each"]:
    """The logs. That of zero is minus infinity, with a derivative of zero in place of NaN."""
    return jnp.where(weights == 0, -jnp.inf, jnp.log(jnp.where(weights == 0, 1, weights)))


@jax.custom_jvp
def unused_shares(
    weights: Float[Array, " m"], log_ratios: Float[Array, "m k"]
) -> Float[Array, "m k"]:
    """Zeros, whose derivative is that of the shares of a mixture's components of no weight.

    A sum of logs cannot see those. `log_ratios` are of their densities to the mixture's.
    """
    return jnp.zeros_like(log_ratios)


@unused_shares.defjvp
def _unused_shares_change(given: tuple, changes: tuple) -> tuple[Array, Array]:
    weights, log_ratios = given
    ratios = jnp.exp(jnp.minimum(log_ratios, math.log(_LARGEST_TERM)))
    change = jnp.where(weights[:, None] == 0, ratios, 0) * changes[0][:, None]
    return jnp.zeros_like(log_ratios), change


def exponential(step: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """exp(E) for a short step, by products alone: a Taylor series at E / 8, squared three times.

    With `jax.scipy.linalg.expm`, a smoothed step takes a fifth longer to compile.
    """
    eye = jnp.eye(len(step), dtype=step.dtype)
    power = eye + step / 32
    for order in (3, 2, 1):
        power = eye + step @ power / (8 * order)
    return jnp.linalg.matrix_power(power, 8)


def once(array: Array) -> Array:
    """Return the same values, but make XLA compute them only once.

    XLA repeats cheap arithmetic wherever its result is used, but never repeats a division. Without
    this, a small jitted step takes 15% longer.
    """
    return array / lax.optimization_barrier(jnp.ones_like(array))
