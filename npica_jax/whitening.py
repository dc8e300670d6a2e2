"""Steps 3a and 3b for one component: weighted centring and whitening.

Moments are taken in the component's previous source coordinates, where the covariance is near
the identity. That keeps float32 accurate whatever the units and correlations of the columns.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .batching import eigh, svd


class Moments(NamedTuple):
    """Sums over rows. All but `mass` discount rows by their trust."""

    mass: Array
    trusted: Array
    first: Array  # (r,)
    second: Array  # (r, r)


def project(transform: Array, centre: Array, x: Array) -> Array:
    """`transform @ (x - centre)` for a block (r, k), bounded so that its squares stay finite."""
    bound = float(jnp.finfo(x.dtype).max) ** 0.7
    return jnp.clip(transform @ jnp.clip(x - centre[:, None], -bound, bound), -1e12, 1e12)


def distances(v: Array, active: Array) -> Array:
    """Squared lengths (k,) of sources (r, k)."""
    return jnp.where(active[:, None], v * v, 0).sum(0)


def moments(v: Array, weights: Array, trust: Array | float = 1.0) -> Moments:
    trusted = weights * trust
    return Moments(weights.sum(), trusted.sum(), v @ trusted, (v * trusted[None]) @ v.T)


def mean_and_covariance(sums: Moments, active: Array) -> tuple[Array, Array]:
    """Both are zero along inactive sources."""
    total = jnp.maximum(sums.trusted, 1e-30)
    mean = jnp.where(active, sums.first / total, 0)
    return mean, restrict(sums.second / total - jnp.outer(mean, mean), active, 0)


def restrict(matrix: Array, active: Array, diagonal: float = 1) -> Array:
    """Keep the active block of an (r, r) matrix, and put `diagonal` times the identity outside."""
    rest = diagonal * jnp.eye(len(active), dtype=matrix.dtype)
    return jnp.where(active[:, None] & active[None], matrix, rest)


def inverse_root(covariance: Array, active: Array) -> tuple[Array, Array]:
    """The symmetric whitener, kept finite, and whether the covariance was singular."""
    values, vectors = eigh(restrict(covariance, active))
    eps = jnp.finfo(values.dtype).eps
    least = 10 * eps * jnp.maximum(values[-1], eps)
    root = (vectors / jnp.sqrt(jnp.maximum(values, least))[None]) @ vectors.T
    return restrict(root, active), ~(values[0] > least)


def nearest_rotation(matrix: Array, active: Array) -> Array:
    """The polar factor, (M M')^(-1/2) M, which the SVD gives even for a singular M."""
    left, _, right = svd(restrict(matrix, active))
    return restrict(left @ right, active)


def symmetrise(whitener: Array, units: Array, active: Array) -> Array:
    """Rotate a whitener into the symmetric one for columns measured in `units`."""
    return nearest_rotation(whitener * units[None], active).T @ whitener
