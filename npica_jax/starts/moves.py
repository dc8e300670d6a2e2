"""Changes to a fitted mixture that EM would not find by itself.

With many clusters each seeding gets a few wrong, and a swap takes one that another got right.
The repairs mend what all seedings miss:

- `ROUND`: one diagonal covariance for all. On overlapping round clusters, free ones fit the noise.
- `RARE`: a component on the worst-fitted rows, which may be a cluster too rare for any seed.
- `SPLIT`: a component on half of another, for two clusters too close, on the scale of the whole,
  for k-means to part.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..constants import DISTINCT, PLAINLY_TWO, RARE_SHARE
from ..runtime.linalg import TINY, fold
from ..runtime.rows import Rows
from .consensus import Voters

STAY, ROUND, RARE, SPLIT = range(4)  # lanes
_LEAST = 1e-6  # responsibility: a row of the moved component alone goes to the nearest other
_TRACE = 1e-4  # leaves every choice some chance, and every component some rows


def propose(
    rows: Rows,
    p: Float[Array, "m n"],
    squared: Float[Array, "m n"],
    errors: Float[Array, " r"],
    used: Int[Array, ""],
    voters: Voters,
    uniform: Float[Array, "lanes m draws"],
    repairing: Bool[Array, ""],
) -> tuple[Float[Array, "lanes m n"], Float[Array, " r"]]:
    """Responsibilities for each lane, and the point near which EM must be most accurate.

    In a move, an indistinct component gives up its rows and takes others. A swap favours a large
    cluster of a good partition, unlike any present.
    """
    (labels, tables, shares), m, waits = voters, len(p), -jnp.log(uniform)
    mass, purity = _purity(rows, p)
    doubts = jnp.where(jnp.arange(m) < used, 1 + _TRACE - purity, 0)
    sizes = tables.sum(0)
    likeness = (tables / (sizes[None] + tables.sum(2, keepdims=True) - tables + TINY)).max(0)
    chances = shares[:, None] * sizes * (1 + _TRACE - likeness) ** 2
    # Of exponential waits at these rates, the shortest is a draw in proportion to them.
    lent = (chances[None] / waits[..., 1:].mT).reshape(len(waits), -1).argmax(1)
    movers = (doubts[None] / jnp.where(repairing, 1, waits[..., 0])).argmax(1)

    (half, origin), lane = swallowed(rows, p, errors), jnp.arange(len(waits))[:, None]
    repair = jnp.where(lane == RARE, farthest(rows, squared, mass > 0)[None], half[None])
    taken = jnp.where(repairing, repair, labels[lent // m] == lent[:, None] % m)[:, None]
    own = jnp.arange(m)[None, :, None] == movers[:, None, None]
    rest = jnp.where(own | (mass == 0)[None, :, None], 0, (p + _LEAST / (1 + squared))[None])
    moved = jnp.where(
        taken, own + _TRACE * p[None], rest / (fold(lax.add, rest, 1)[:, None] + TINY)
    )
    stays = (lane == STAY) | (repairing & (lane == ROUND))
    return jnp.where(stays[..., None], p[None], moved), jnp.where(repairing, origin, 0)


def allowed(
    rows: Rows, p: Float[Array, "lanes m n"], rank: Float[Array, ""], repairs: tuple[int, ...]
) -> Bool[Array, " lanes"]:
    """`RARE` must leave a small, distinct cluster, and not a few strays."""
    (mass, purity), lanes = _purity(rows, p[RARE]), jnp.arange(len(p))
    j = jnp.where(mass > 0, mass, jnp.inf).argmin()
    rare = (rank + 2 < mass[j]) & (mass[j] < RARE_SHARE * mass.sum()) & (purity[j] > DISTINCT)
    return jnp.isin(lanes, jnp.array([STAY, *repairs])) & ((lanes != RARE) | rare)


def _purity(rows: Rows, p: Float[Array, "m n"]) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """Each component's mass, and the mean responsibility of its own rows."""
    mass, squares = rows.total((p @ rows.weights, p * p @ rows.weights))
    return mass, squares / (mass + TINY)


def farthest(
    rows: Rows, squared: Float[Array, "m n"], among: Bool[Array, " m"]
) -> Bool[Array, " n"]:
    """The standardised row farthest from these components, and its companions."""
    misfit = jnp.where(rows.weights > 0, jnp.where(among[:, None], squared, jnp.inf).min(0), -1)
    worst = -rows.least(-misfit)
    at = jnp.where(misfit == worst, rows.weights, 0)
    seed = rows.total(at @ rows.X) / rows.reweighted(at).mass()
    # Its companions are over half as far from every component, and well on its side of the centre.
    return (misfit > worst / 4) & (((rows.X - seed[None]) ** 2).sum(1) < (seed**2).sum() / 2)


def swallowed(
    rows: Rows, p: Float[Array, "m n"], errors: Float[Array, " r"]
) -> tuple[Bool[Array, " n"], Float[Array, " r"]]:
    """Half of the component that some column most plainly cuts in two, and its mean; or zeros."""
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
