"""The default's start: a vote among many Student's t mixtures.

1. Fit candidate mixtures from k-means partitions.
2. Let them vote on the rows. Then try swapping single clusters of the result for theirs.
3. Try the repairs of `moves`.
4. Offer alternative starts too. One is an untransformed candidate that fits well but has other
   clusters. If the clusters overlap, some rough partitions are added.

A mixture is scored by its AIC. Until the repairs, its agreement with the candidates is added, since
the best fit alone often follows a quirk of the data.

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

from .. import constants
from ..runtime import control
from ..runtime.linalg import TINY
from ..runtime.rows import Rows
from . import TIE, Starts, Task, moves, partitions, standardised, student
from .standardised import RADIUS, STANDARD, WEIGHTED, WHITE, Standardised
from .student import Family, Fit

BATCH = 8  # the number of mixtures in a round
_FAILED = -1e9  # the score of a mixture with an empty cluster
_PLAIN_KMEANS = 1  # the position of the alternative that is k-means on standardised columns
_FREEDOMS = np.resize(constants.FREEDOMS, BATCH)


class Draw(NamedTuple):
    """The settings for one batch of candidates. Its members alternate heavy and light tails.

    `spaces` says in which space each member's k-means runs.
    """

    transformed: Any  # whether the columns are power transformed
    pooling: Any = 0.0
    spaces: Any = (STANDARD, STANDARD, WHITE, WHITE, WEIGHTED, WEIGHTED, WHITE, WHITE)
    kmeans_passes: Any = (10,) * BATCH
    em_passes: Any = constants.EM_PASSES


class Plan(NamedTuple):
    candidates: tuple[Draw, ...] = (  # wide data take only the first two
        Draw(transformed=False),
        Draw(transformed=True),
        *(Draw(False, constants.POOLING), Draw(True, constants.POOLING)) * 2,
    )
    agreement: float = constants.AGREEMENT
    vote: float = constants.VOTE
    swap_rounds: int = 4  # at most; there is one for each component after the first
    repairs: tuple[int, ...] = moves.ROUND, moves.RARE, moves.SPLIT
    # Rough and varied partitions, from which the ICA mixture may find clusters that elliptical
    # components cannot.
    alternatives: Draw = Draw(
        transformed=False,
        spaces=(WHITE, STANDARD, RADIUS, WHITE) * 2,
        kmeans_passes=(10, 10, 10, 0, 10, 0, 0, 0),
        em_passes=1,
    )
    least_overlap: float = constants.LEAST_OVERLAP
    close_fit: float = constants.CLOSE_FIT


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
    data = standardised.of(task)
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
        given = control.cond(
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
            allowed = moves.allowed(rows, found.responsibilities, _rank(task), plan.repairs)
            repaired = jnp.where(allowed, fits, _FAILED)
            best = _first_best(jnp.where(repairing, repaired, _scores(fits, rand, plan)))
            return search._replace(kept=jax.tree.map(lambda a: a[best], found))

        return control.cond(drawing, record, choose)

    zeros, drawn = functools.partial(jnp.zeros, dtype=dtype), vote_round * BATCH
    logs = jnp.zeros((drawn, n), "i4"), zeros(drawn), zeros((drawn, voters))
    p = zeros((BATCH, task.m, n))
    nothing = _Search(*logs, p, Fit(p[0], p[0], zeros(())))
    last = control.fori_loop(repair_round + 1, iteration, nothing)
    p = last.kept.responsibilities
    needed = plan.least_overlap + constants.OVERLAP_PER_ALTERNATIVE * np.arange(BATCH)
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
    counts = plain & (nats > nats.max() - plan.close_fit) & (rand < constants.OTHER_CLUSTERS)
    best = labels[_first_best(jnp.where(counts, scores, -jnp.inf))]
    return jax.nn.one_hot(best, task.m, dtype=p.dtype, axis=0), counts.any()


def _draw(task: Task, data: Standardised, draw: Draw, uniform: Array) -> _Round:
    points, active = standardised.chosen(data, draw.transformed), task.stats.columns.active
    p = standardised.kmeans_partitions(
        points, active, data.errors, draw.spaces, uniform, task.used, draw.kmeans_passes
    )
    pooling = jnp.full(BATCH, draw.pooling, p.dtype)
    families = Family(jnp.asarray(_FREEDOMS, p.dtype), pooling, jnp.zeros(BATCH, bool))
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
    points = standardised.chosen(data, like.transformed)
    p, origin = moves.propose(
        points, p, squared, data.errors, task.used, voters, uniform, repairing
    )
    is_round = (np.arange(BATCH) == moves.ROUND) & repairing
    # Where clusters overlap, EM would keep the very cut that the round repair should correct, so it
    # starts afresh from k-means. Elsewhere it starts from the vote, because with few rows it wins
    # on its few parameters however it cuts.
    afresh = is_round & (_overlap(data.plain, p[moves.STAY]) > plan.least_overlap)
    p = jnp.where(afresh[:, None, None], search.alternatives[_PLAIN_KMEANS][None], p)
    freedom = jnp.full(BATCH, jnp.asarray(_FREEDOMS, p.dtype)[leader % BATCH])
    families = Family(freedom, jnp.where(is_round, 1, like.pooling).astype(p.dtype), is_round)
    passes = jnp.full_like(like.em_passes, constants.MOVE_PASSES)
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
