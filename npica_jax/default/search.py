"""The default's start: a vote among many Student's t mixtures.

1. Fit candidate mixtures from k-means partitions.
2. Let them vote on the rows. Then try swapping single clusters of the result for theirs.
3. Try the repairs.
4. Offer alternative starts too. One is an untransformed candidate that fits well but has other
   clusters. If the clusters overlap, some rough partitions are added.

A mixture is scored by its AIC, in nats per row and column. Until the repairs, its agreement with
the candidates is added, since the best fit alone often follows a quirk of the data.

With many clusters, each candidate gets a few of them wrong. A swap replaces one component by a
cluster of another candidate. The repairs correct what all the candidates miss:

- `ROUND` gives all components one diagonal covariance. On overlapping round clusters, separate
  covariances fit the noise.
- `RARE` moves a component to the worst-fitted rows, which may be a cluster too rare for any seed.
- `SPLIT` moves a component to half of another. That separates two clusters which are too close
  together, on the scale of all the data, for k-means.

Every round sets up a batch of mixtures, runs EM on them together, and scores them. So all the
rounds share one compiled loop.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import entr
from jaxtyping import Array, Bool, Float, Int

from ..algorithm.kmeans import TIE, Starts, Task
from ..runtime import loops
from ..runtime.linalg import TINY, fold
from ..runtime.rows import Rows
from . import partitions, student
from .partitions import RADIUS, STANDARD, WEIGHTED, WHITE, Standardised, Voters
from .student import Family, Fit

# The mixtures' degrees of freedom. The first is heavy-tailed, and the second nearly Gaussian.
_FREEDOMS = 8.0, 50.0
# In two thirds of the candidates, this share of each component's covariance is the pooled one. Real
# classes are often more alike in shape than the best fit makes them.
_POOLING = 0.6
# A candidate need only come near an optimum. So EM stops after this many iterations.
_EM_PASSES = 20
# The EM iterations after a swap or a repair. These begin near an optimum, and later rounds continue
# them.
_MOVE_PASSES = 10
# What full agreement with all the candidates adds to a score.
_AGREEMENT = 0.4
# A candidate whose score is this far below the best has 1 / e of a vote, and 1 / e of the chance to
# supply a cluster in a swap.
_VOTE = 0.12
# A rare cluster has at most the first share of the rows. Their responsibilities for it must average
# at least the second.
_RARE_SHARE, _DISTINCT = 0.05, 0.9
# A component is split if one cut explains this share of a column's variance, as it does for two
# equal Gaussians six standard deviations apart.
_PLAINLY_TWO = 0.9
# Elliptical components often cut overlapping clusters in the wrong place. So once the
# responsibilities keep the first share of the weights' entropy, an alternative start is tried too.
# One more is tried for each further amount of the second share.
_LEAST_OVERLAP, _OVERLAP_PER_ALTERNATIVE = 0.15, 0.02
# An untransformed candidate is also tried if its total AIC is within this many nats of the best,
# and its adjusted Rand index with the voted partition is below the second number.
_CLOSE_FIT, _OTHER_CLUSTERS = 30, 0.5
BATCH = 8  # the number of mixtures in a round
_FAILED = -1e9  # the score of a mixture with an empty cluster
_PLAIN_KMEANS = 1  # the position of the alternative that is k-means on standardised columns
STAY, ROUND, RARE, SPLIT = range(4)  # the repairs' positions in a batch
_LEAST = 1e-6  # a floor, so that the moved component's rows go to the nearest other one
_TRACE = 1e-4  # leaves every choice some chance, and every component some rows


class Draw(NamedTuple):
    """The settings for one batch of candidates. Its members alternate heavy and light tails.

    `spaces` says in which space each member's k-means runs.
    """

    transformed: Any  # whether the columns are power transformed
    pooling: Any = 0.0
    spaces: Any = (STANDARD, STANDARD, WHITE, WHITE, WEIGHTED, WEIGHTED, WHITE, WHITE)
    kmeans_passes: Any = (10,) * BATCH
    em_passes: Any = _EM_PASSES


class Plan(NamedTuple):
    candidates: tuple[Draw, ...] = (  # wide data take only the first two
        Draw(transformed=False),
        Draw(transformed=True),
        *(Draw(False, _POOLING), Draw(True, _POOLING)) * 2,
    )
    agreement: float = _AGREEMENT
    vote: float = _VOTE
    swap_rounds: int = 4  # at most; there is one for each component after the first
    repairs: tuple[int, ...] = ROUND, RARE, SPLIT
    # Rough and varied partitions, from which the ICA mixture may find clusters that elliptical
    # components cannot.
    alternatives: Draw = Draw(
        transformed=False,
        spaces=(WHITE, STANDARD, RADIUS, WHITE) * 2,
        kmeans_passes=(10, 10, 10, 0, 10, 0, 0, 0),
        em_passes=1,
    )
    least_overlap: float = _LEAST_OVERLAP
    close_fit: float = _CLOSE_FIT


PLAN = Plan()


class _Search(NamedTuple):
    """What the rounds so far have found."""

    labels: Int[Array, "drawn n"]
    fits: Float[Array, " drawn"]  # AIC, per row and column
    rand: Float[Array, "drawn voters"]  # adjusted Rand indices; valid for earlier candidates
    alternatives: Float[Array, "batch m n"]
    kept: Fit


class _Round(NamedTuple):
    """What EM is given."""

    transformed: Bool[Array, ""]
    X: Float[Array, "n r"]
    responsibilities: Float[Array, "batch m n"]
    families: Family
    passes: Int[Array, ""]


def start(task: Task, plan: Plan = PLAN) -> Starts:
    """The result of the vote, followed by the alternatives that are worth a trial."""
    data = partitions.standardised(task)
    rows, (n, r), dtype = data.plain, data.plain.X.shape, data.errors.dtype
    candidates = plan.candidates if r <= student.NARROW else plan.candidates[:2]
    draws = Draw(*map(jnp.array, zip(*candidates, plan.alternatives, strict=True)))
    voters, vote_round = len(candidates) * BATCH, len(candidates) + 1
    repair_round = vote_round + jnp.clip(task.used - 1, 1, plan.swap_rounds)
    shape = vote_round + plan.swap_rounds + 1, BATCH, task.m, voters + 1
    uniforms = jax.random.uniform(task.key, shape, "float32", TINY).astype(dtype)

    def iteration(i: Int[Array, ""], search: _Search) -> _Search:
        drawing, voting, repairing = i < vote_round, i == vote_round, i == repair_round
        uniform = uniforms[i]
        given = loops.cond(
            drawing,
            lambda: _draw(task, data, jax.tree.map(lambda a: a[i], draws), uniform),
            lambda: _move(task, data, plan, draws, search, uniform, voting, repairing),
        )
        found, labels, fits, rand = _improve(task, data, given, search.labels[:voters])

        def record() -> _Search:
            put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=i * BATCH, axis=0)
            logs = put(search.labels, labels), put(search.fits, fits), put(search.rand, rand)
            return _Search(*logs, found.responsibilities, search.kept)

        def choose() -> _Search:
            allowed = _allowed_repairs(rows, found.responsibilities, _rank(task), plan.repairs)
            repaired = jnp.where(allowed, fits, _FAILED)
            best = _first_best(jnp.where(repairing, repaired, _scores(fits, rand, plan)))
            return search._replace(kept=jax.tree.map(lambda a: a[best], found))

        return loops.cond(drawing, record, choose)

    zeros, drawn = functools.partial(jnp.zeros, dtype=dtype), vote_round * BATCH
    logs = jnp.zeros((drawn, n), "i4"), zeros(drawn), zeros((drawn, voters))
    p = zeros((BATCH, task.m, n))
    nothing = _Search(*logs, p, Fit(p[0], p[0], zeros(())))
    last = loops.fori_loop(repair_round + 1, iteration, nothing)
    p = last.kept.responsibilities
    needed = plan.least_overlap + _OVERLAP_PER_ALTERNATIVE * np.arange(BATCH)
    count = 1 + (_overlap(rows, p) > needed).sum(dtype=jnp.int32)
    rival, found = _runner_up(task, rows, plan, draws, last)
    others = jnp.concatenate([rival[None], last.alternatives])
    others = jnp.where(found, others, jnp.roll(others, -1, 0))  # if none, it goes last, untried
    return Starts(jnp.concatenate([p[None], others]), count + found)


def _runner_up(
    task: Task, rows: Rows, plan: Plan, draws: Draw, search: _Search
) -> tuple[Float[Array, "m n"], Bool[Array, ""]]:
    """The best untransformed candidate whose clusters differ from the vote's, and if there is one.

    A transform can make two unequal clusters look like one skewed column. With few rows, elliptical
    components may also narrowly prefer a wrong cut. The ICA mixture judges both cases better. So a
    candidate qualifies if it fits about as well as the best, which is rare with many rows.
    """
    scores, p = _candidate_scores(search, plan), search.kept.responsibilities
    labels, plain = search.labels[: len(scores)], ~jnp.repeat(draws.transformed[:-1], BATCH)
    nats = search.fits[: len(scores)] * _rank(task) * rows.mass()
    rand = partitions.adjusted_rand(partitions.crossed(rows, p.argmax(0)[None], labels, task.m))[0]
    counts = plain & (nats > nats.max() - plan.close_fit) & (rand < _OTHER_CLUSTERS)
    best = labels[_first_best(jnp.where(counts, scores, -jnp.inf))]
    return jax.nn.one_hot(best, task.m, dtype=p.dtype, axis=0), counts.any()


def _draw(task: Task, data: Standardised, draw: Draw, uniform: Array) -> _Round:
    points, active = partitions.chosen(data, draw.transformed), task.stats.columns.active
    p = partitions.kmeans_partitions(
        points, active, data.errors, draw.spaces, uniform, task.used, draw.kmeans_passes
    )
    pooling = jnp.full(BATCH, draw.pooling, p.dtype)
    families = Family(
        jnp.asarray(np.resize(_FREEDOMS, BATCH), p.dtype), pooling, jnp.zeros(BATCH, bool)
    )
    return _Round(draw.transformed, points.X, p, families, draw.em_passes)


def _move(
    task: Task,
    data: Standardised,
    plan: Plan,
    draws: Draw,
    search: _Search,
    uniform: Array,
    voting: Bool[Array, ""],
    repairing: Bool[Array, ""],
) -> _Round:
    """A batch of swaps or repairs, with the best candidate's transform and family."""
    scores, (p, squared, _) = _candidate_scores(search, plan), search.kept
    labels, leader = search.labels[: len(scores)], _first_best(scores)
    own = jnp.where(voting, labels[leader], p.argmax(0))
    tables = partitions.crossed(data.plain, own[None], labels, task.m)[0]
    voters = partitions.Voters(labels, tables, jnp.exp((scores - scores.max()) / plan.vote))
    p = jnp.where(voting, partitions.vote(voters), p)

    like = jax.tree.map(lambda a: a[leader // BATCH], draws)
    points = partitions.chosen(data, like.transformed)
    p, origin = _proposals(points, p, squared, data.errors, task.used, voters, uniform, repairing)
    is_round = (np.arange(BATCH) == ROUND) & repairing
    # Where clusters overlap, EM would keep the very cut that the round repair should correct, so it
    # starts afresh from k-means. Elsewhere it starts from the vote, because with few rows it wins
    # on its few parameters however it cuts.
    afresh = is_round & (_overlap(data.plain, p[STAY]) > plan.least_overlap)
    p = jnp.where(afresh[:, None, None], search.alternatives[_PLAIN_KMEANS][None], p)
    freedom = jnp.full(BATCH, jnp.asarray(np.resize(_FREEDOMS, BATCH), p.dtype)[leader % BATCH])
    families = Family(freedom, jnp.where(is_round, 1, like.pooling).astype(p.dtype), is_round)
    passes = jnp.full_like(like.em_passes, _MOVE_PASSES)
    return _Round(like.transformed, points.X - origin[None], p, families, passes)


def _improve(
    task: Task, data: Standardised, given: _Round, voters: Int[Array, "voters n"]
) -> tuple[Fit, Int[Array, "batch n"], Float[Array, " batch"], Float[Array, "batch voters"]]:
    """Run EM. Return each mixture's fit, labels, AIC and agreement with each candidate."""
    (transformed, X, p, families, passes), rows, rank = given, data.plain, _rank(task)
    active = task.stats.columns.active
    found = student.fit(rows.with_values(X), p, families, data.variances, active, passes)
    labels = found.responsibilities.argmax(1).astype(jnp.int32)
    tables = partitions.crossed(rows, labels, voters, task.m)
    aic = found.likelihood - student.n_parameters(families, task.used, rank) / rows.mass()
    aic += jnp.where(transformed, data.log_jacobian, 0)
    ok = jnp.isfinite(aic) & ((tables[:, :, 0].sum(2) > 0.5).sum(1) == task.used)
    return found, labels, jnp.where(ok, aic / rank, _FAILED), partitions.adjusted_rand(tables)


def _scores(
    fits: Float[Array, " each"], rand: Float[Array, "each voters"], plan: Plan
) -> Float[Array, " each"]:
    return fits + rand @ jnp.full(rand.shape[1], plan.agreement / rand.shape[1], fits.dtype)


def _candidate_scores(search: _Search, plan: Plan) -> Float[Array, " voters"]:
    count = search.rand.shape[1]
    earlier = jnp.tril(search.rand[:count], -1)
    return _scores(search.fits[:count], earlier + earlier.T, plan)


def _first_best(scores: Float[Array, " each"]) -> Int[Array, ""]:
    return (scores - TIE / 10 * jnp.arange(len(scores))).argmax().astype(jnp.int32)


def _rank(task: Task) -> Float[Array, ""]:
    return task.stats.columns.active.sum(dtype=task.stats.centre.dtype)


def _overlap(rows: Rows, p: Float[Array, "m n"]) -> Float[Array, ""]:
    """The share of the weights' entropy that the responsibilities keep."""
    mass, doubt = rows.total((p @ rows.weights, entr(p) @ rows.weights))
    return doubt.sum() / (mass.sum() * entr(mass / mass.sum()).sum() + TIE)


# Swaps and repairs: changes to a mixture that EM would not find by itself.


def _proposals(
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


def _allowed_repairs(
    rows: Rows, p: Float[Array, "batch m n"], rank: Float[Array, ""], repairs: tuple[int, ...]
) -> Bool[Array, " batch"]:
    """Which repairs may be kept. `RARE` must leave a small, distinct cluster, not mere outliers."""
    (mass, purity), indices = _purity(rows, p[RARE]), jnp.arange(len(p))
    j = jnp.where(mass > 0, mass, jnp.inf).argmin()
    rare = (rank + 2 < mass[j]) & (mass[j] < _RARE_SHARE * mass.sum()) & (purity[j] > _DISTINCT)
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
    explained = jnp.where(balance > _RARE_SHARE, explained, 0).ravel()
    j, k = jnp.divmod(explained.argmax(), len(errors))
    plain = explained.max() > _PLAINLY_TWO
    return plain & (p[j] > 0.5) & (rows.X[:, k] > means[j, k]), jnp.where(plain, means[j], 0)
