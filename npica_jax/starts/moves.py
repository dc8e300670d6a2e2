"""Changes to a fitted mixture that EM would not find by itself.

With many clusters, each candidate gets a few of them wrong. A swap replaces one component by a
cluster of another candidate. The repairs correct what all the candidates miss:

- `ROUND` gives all components one diagonal covariance. On overlapping round clusters, separate
  covariances fit the noise.
- `RARE` moves a component to the worst-fitted rows, which may be a cluster too rare for any seed.
- `SPLIT` moves a component to half of another. That separates two clusters which are too close
  together, on the scale of all the data, for k-means.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..constants import DISTINCT, PLAINLY_TWO, RARE_SHARE
from ..runtime.linalg import TINY, fold
from ..runtime.rows import Rows
from .partitions import Voters

STAY, ROUND, RARE, SPLIT = range(4)  # their positions in a batch
_LEAST = 1e-6  # a floor, so that the moved component's rows go to the nearest other one
_TRACE = 1e-4  # leaves every choice some chance, and every component some rows


def propose(
    rows: Rows,
    p: Float[Array, "m n"],
    squared: Float[Array, "m n"],
    errors: Float[Array, " r"],
    used: Int[Array, ""],
    voters: Voters,
    uniform: Float[Array, "batch m draws"],
    repairing: Bool[Array, ""],
) -> tuple[Float[Array, "batch m n"], Float[Array, " r"]]:
    """The responsibilities after each move of a batch, and a point to centre the rows on for EM.

    In a move, a poorly separated component gives up its rows and takes others. A swap favours a
    large cluster of a good candidate that is unlike any present component.
    """
    (labels, tables, shares), m, waits = voters, len(p), -jnp.log(uniform)
    mass, purity = _purity(rows, p)
    doubts = jnp.where(jnp.arange(m) < used, 1 + _TRACE - purity, 0)
    sizes = tables.sum(0)
    likeness = (tables / (sizes[None] + tables.sum(2, keepdims=True) - tables + TINY)).max(0)
    chances = shares[:, None] * sizes * (1 + _TRACE - likeness) ** 2
    # Draw a cluster with probability proportional to `chances`, and a component to move with
    # probability proportional to `doubts`.
    lent = (chances[None] / waits[..., 1:].mT).reshape(len(waits), -1).argmax(1)
    movers = (doubts[None] / jnp.where(repairing, 1, waits[..., 0])).argmax(1)

    (half, origin), index = swallowed(rows, p, errors), jnp.arange(len(waits))[:, None]
    repair = jnp.where(index == RARE, farthest(rows, squared, mass > 0)[None], half[None])
    taken = jnp.where(repairing, repair, labels[lent // m] == lent[:, None] % m)[:, None]
    own = jnp.arange(m)[None, :, None] == movers[:, None, None]
    rest = jnp.where(own | (mass == 0)[None, :, None], 0, (p + _LEAST / (1 + squared))[None])
    moved = jnp.where(
        taken, own + _TRACE * p[None], rest / (fold(lax.add, rest, 1)[:, None] + TINY)
    )
    stays = (index == STAY) | (repairing & (index == ROUND))
    return jnp.where(stays[..., None], p[None], moved), jnp.where(repairing, origin, 0)


def allowed(
    rows: Rows, p: Float[Array, "batch m n"], rank: Float[Array, ""], repairs: tuple[int, ...]
) -> Bool[Array, " batch"]:
    """Which repairs may be kept. `RARE` must leave a small, distinct cluster, not mere outliers."""
    (mass, purity), indices = _purity(rows, p[RARE]), jnp.arange(len(p))
    j = jnp.where(mass > 0, mass, jnp.inf).argmin()
    rare = (rank + 2 < mass[j]) & (mass[j] < RARE_SHARE * mass.sum()) & (purity[j] > DISTINCT)
    return jnp.isin(indices, jnp.array([STAY, *repairs])) & ((indices != RARE) | rare)


def _purity(rows: Rows, p: Float[Array, "m n"]) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """Each component's mass, and the mean responsibility of its own rows."""
    mass, squares = rows.total((p @ rows.weights, p * p @ rows.weights))
    return mass, squares / (mass + TINY)


def farthest(
    rows: Rows, squared: Float[Array, "m n"], among: Bool[Array, " m"]
) -> Bool[Array, " n"]:
    """Mark the standardised row that is farthest from these components, and the rows near it."""
    misfit = jnp.where(rows.weights > 0, jnp.where(among[:, None], squared, jnp.inf).min(0), -1)
    worst = -rows.least(-misfit)
    at = jnp.where(misfit == worst, rows.weights, 0)
    seed = rows.total(at @ rows.X) / rows.reweighted(at).mass()
    # Those are over half as far from every component, and well on its side of the centre.
    return (misfit > worst / 4) & (((rows.X - seed[None]) ** 2).sum(1) < (seed**2).sum() / 2)


def swallowed(
    rows: Rows, p: Float[Array, "m n"], errors: Float[Array, " r"]
) -> tuple[Bool[Array, " n"], Float[Array, " r"]]:
    """Find the component that one column most clearly cuts in two.

    Returns the rows of its upper half and its mean, or zeros if there is no clear cut.
    """
    members = p * rows.weights[None]
    mass, first = rows.total(((p @ rows.weights)[:, None], members @ rows.X))
    means = first / (mass + TINY)
    centred = rows.X.T[None] - means[..., None]
    upper = jnp.where(centred > 0, members[:, None], 0)
    above, excess, scatter = rows.total(
        (upper.sum(2), (upper * centred).sum(2), (members[:, None] * centred**2).sum(2))
    )
    balance = above * (mass - above) / (mass**2 + TINY)
    explained = excess**2 / (balance * mass * (scatter + mass * errors[None] ** 2) + TINY)
    explained = jnp.where(balance > RARE_SHARE, explained, 0).ravel()
    j, k = jnp.divmod(explained.argmax(), len(errors))
    plain = explained.max() > PLAINLY_TWO
    return plain & (p[j] > 0.5) & (rows.X[:, k] > means[j, k]), jnp.where(plain, means[j], 0)
