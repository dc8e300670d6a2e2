"""Moving one component of a fitted mixture.

With many clusters, each seeding gets a few wrong, and a swap takes one that another got right.
A move to the worst-fitted rows finds a cluster too rare for any seed, and a move to half of
another component finds two that lie too close, on the scale of the whole, for k-means to part.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..runtime.linalg import TINY
from ..runtime.rows import Rows
from . import consensus

# A rare cluster has at most this share of the rows, whose memberships average at least this.
_RARE, _DISTINCT = 0.05, 0.9
_LEAST_MEMBERSHIP = 1e-6  # so that a row of the moved component alone goes to the nearest other
_PLAIN = 0.9  # of a variance lies between two equal Gaussians that are six deviations apart
_TRACE = 1e-4  # leaves every choice some chance, and every component some rows


def _purity(rows: Rows, p: Float[Array, "m n"]) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """Each component's mass, and the mean membership of its own rows."""
    mass, squares = rows.total((p @ rows.weights, p * p @ rows.weights))
    return mass, squares / (mass + TINY)


def least_distinct(rows: Rows, p: Float[Array, "m n"], used: Int[Array, ""]) -> Int[Array, ""]:
    """An emptied component is less distinct than any."""
    return jnp.where(jnp.arange(len(p)) < used, _purity(rows, p)[1], jnp.inf).argmin()


def is_rare_cluster(
    rows: Rows, p: Float[Array, "m n"], j: Int[Array, ""], rank: Float[Array, ""]
) -> Bool[Array, ""]:
    """Whether component j is small and distinct, yet more than a few stray rows."""
    mass, purity = _purity(rows, p)
    return (rank + 2 < mass[j]) & (mass[j] < _RARE * mass.sum()) & (purity[j] > _DISTINCT)


def _pick(chances: Float[Array, " choices"], draw: Float[Array, ""]) -> Int[Array, ""]:
    return (chances.cumsum() < draw * chances.sum()).sum()


def swap(
    rows: Rows,
    p: Float[Array, "m n"],
    used: Int[Array, ""],
    others: Int[Array, "k n"],
    shares: Float[Array, " k"],
    draws: Float[Array, " trials"],
) -> Float[Array, "m n"]:
    """Memberships in which a component gives up its rows for a cluster of another partition.

    The uniform `draws` favour an indistinct component, and a large cluster unlike any present.
    """
    m = len(p)
    tables = consensus.crossed(rows, p.argmax(0).astype(jnp.int32), others, m)
    sizes = tables.sum(2, keepdims=True)
    likeness = (tables / (sizes + tables.sum(1, keepdims=True) - tables + TINY)).max(2)
    chances = shares[:, None] * sizes[..., 0] * (1 + _TRACE - likeness) ** 2
    chosen = _pick(chances.ravel(), draws[0])
    cluster = (others[chosen // m] == chosen % m)[None]
    j = _pick(jnp.where(jnp.arange(m) < used, 1 + _TRACE - _purity(rows, p)[1], 0), draws[1])
    rest = jnp.where(cluster, _TRACE * p, p)
    return jnp.where(jnp.arange(m)[:, None] == j, cluster.astype(p.dtype), rest)


def _rest(rows: Rows, p: Float[Array, "m n"], j: Int[Array, ""]) -> Bool[Array, "m 1"]:
    return ((jnp.arange(len(p)) != j) & (rows.total(p @ rows.weights) > 0))[:, None]


def farthest(
    rows: Rows, p: Float[Array, "m n"], squared: Float[Array, "m n"], j: Int[Array, ""]
) -> Bool[Array, " n"]:
    """The row farthest from all components but j, and its companions.

    The rows are standardised, and `squared` holds their squared distances from the components.
    """
    misfit = jnp.where(rows.weights > 0, jnp.where(_rest(rows, p, j), squared, jnp.inf).min(0), -1)
    worst = -rows.least(-misfit)
    at = jnp.where(misfit == worst, rows.weights, 0)
    seed = jnp.divide(*rows.total((at @ rows.X, at.sum())))
    # Its companions are over half as far from every component, and well on its side of the centre.
    return (misfit > worst / 4) & (((rows.X - seed[None]) ** 2).sum(1) < (seed**2).sum() / 2)


def swallowed(rows: Rows, p: Float[Array, "m n"], errors: Float[Array, " r"]) -> Bool[Array, " n"]:
    """One half of the component that some column most plainly cuts in two, or no rows."""
    members = p * rows.weights[None]
    mass, first = rows.total((members.sum(1)[:, None], members @ rows.X))
    centred = rows.X.T[None] - (first / (mass + TINY))[..., None]
    upper = jnp.where(centred > 0, members[:, None], 0)
    above, excess, scatter = rows.total(
        (upper.sum(2), (upper * centred).sum(2), (members[:, None] * centred**2).sum(2))
    )
    balance = above * (mass - above) / (mass**2 + TINY)
    explained = excess**2 / (balance * mass * (scatter + mass * errors[None] ** 2) + TINY)
    explained = jnp.where(balance > _RARE, explained, 0).ravel()
    j, k = jnp.divmod(explained.argmax(), len(errors))
    return (explained.max() > _PLAIN) & (p[j] > 0.5) & (centred[j, k] > 0)


def move(
    rows: Rows,
    p: Float[Array, "m n"],
    squared: Float[Array, "m n"],
    j: Int[Array, ""],
    chosen: Bool[Array, " n"],
) -> Float[Array, "m n"]:
    """Memberships in which component j gives up its rows, and takes the `chosen`."""
    others = jnp.where(_rest(rows, p, j), p + _LEAST_MEMBERSHIP / (1 + squared), 0)
    others /= others.sum(0)[None] + TINY
    return jnp.where(chosen[None], (jnp.arange(len(p))[:, None] == j).astype(p.dtype), others)
