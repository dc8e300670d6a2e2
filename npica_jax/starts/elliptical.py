"""The default's start: a consensus of many Student's t mixtures, and moves that may better it.

The candidates differ in their k-means seeds, in whether the columns are straightened, and in their
tails. The best fit alone is often a quirk of the data, so agreement with the others counts too.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..runtime.linalg import TINY, cholesky, restrict, solve_lower
from ..runtime.rows import Rows
from ..runtime.trees import choose
from . import consensus, kmeans, relocation, student, views
from .base import TIE, Task

# A candidate costs n * r**2 per iteration, so wide data get fewer.
_CANDIDATES, _WIDE_CANDIDATES, _WIDE = 32, 16, 32
_SWAPS = 8  # for each component past the first, but no more than there are candidates
_FREEDOMS = 8.0, 50.0  # heavy-tailed, and nearly Gaussian
_STRAIGHT, _WHITE, _LIGHT = 1, 2, 4  # the bits of a candidate's number, which give its kind
_KMEANS_PASSES, _EM_PASSES = 10, 25  # a start need only find the basin
# In nats per row and column: what full agreement with all others is worth, and how far behind the
# leader a candidate has 1 / e of its vote.
_AGREEMENT, _VOTE = 0.4, 0.06
_LENDING = 3  # candidates this many times further behind still lend their clusters to swaps
_LEAST_MASS, _FAILED = 0.5, -1e9  # in rows, and the fit of a candidate with less in a cluster

# What the attempts are, in order. One loop serves them all, so that EM is compiled once.
_CANDIDATE = 0  # from k-means
_CONSENSUS = 1  # from the candidates' vote
_SWAP = 2  # from the kept mixture, with one component on another candidate's cluster
_DROP = 3  # from the kept mixture, less its least distinct component
_RARE = 4  # from that, with the component on the worst-fitted rows
_SPLIT = 5  # from the kept mixture, with that component on a cluster that another swallowed
_ROUND = 6  # from k-means, with one diagonal covariance for all components


class _Judged(NamedTuple):
    found: student.Fit
    fit: Float[Array, ""]  # the ICL criterion, per row and column
    score: Float[Array, ""]  # that, with the worth of its agreement
    evidence: Float[Array, ""]  # the log likelihood, less the covariances' number of parameters


class _Search(NamedTuple):
    labels: Int[Array, "candidates n"]
    fits: Float[Array, " candidates"]
    agreement: Float[Array, " candidates"]  # summed adjusted Rand indices with the others
    latest: student.Fit
    kept: _Judged


def start(
    task: Task,
    candidates: int = _CANDIDATES,
    agreement: float = _AGREEMENT,
    vote: float = _VOTE,
    swaps: int = _SWAPS,
    straighten: bool = True,
) -> Float[Array, "m n"]:
    """The memberships of the mixture that is kept after all the attempts.

    A rival is one candidate on the plain columns, hardly past its k-means partition.
    """
    rows, straight, jacobian, errors, gaps = views.of(task, straighten)
    m, active, r, dtype = task.m, task.survey.columns.active, len(errors), errors.dtype
    w, n, rank = rows.weights, rows.total(rows.weights.sum()), active.sum(dtype=dtype)

    count = candidates if r <= _WIDE else min(candidates, _WIDE_CANDIDATES)
    swapping = jnp.minimum(swaps * (task.used - 1), count)
    ends = count + np.array([0, 1, 1, 2, 3, 4, 5], "i4") + swapping * (np.arange(7) >= _SWAP)
    rival = task.rival > 0
    draws = jax.random.uniform(task.key, (count, m, kmeans.TRIALS), "float32").astype(dtype)

    def ranked(so_far: _Search) -> tuple[Float[Array, " candidates"], Int[Array, ""]]:
        scores = so_far.fits + agreement * so_far.agreement / count
        return scores, (scores >= scores.max() - TIE).argmax().astype(jnp.int32)

    def attempt(i: Int[Array, ""], so_far: _Search) -> _Search:
        stage, kept, (scores, leader) = (i >= ends).sum(), so_far.kept, ranked(so_far)
        kind = jnp.where(i < count, i, jnp.where(stage < _DROP, leader, leader & _LIGHT))
        straightened, whitened, light = (kind & bit > 0 for bit in (_STRAIGHT, _WHITE, _LIGHT))
        view, is_round = (
            rows.with_values(jnp.where(straightened, straight, rows.X)),
            stage == _ROUND,
        )
        j = relocation.least_distinct(rows, kept.found.memberships, task.used)

        def voted() -> Float[Array, "m n"]:
            tables = consensus.crossed(rows, so_far.labels[leader], so_far.labels, m)
            return consensus.vote(tables, so_far.labels, jax.nn.softmax(scores / vote))

        def swapped() -> Float[Array, "m n"]:
            shares, own = jax.nn.softmax(scores / (_LENDING * vote)), draws[i - count - 1, 0]
            p = kept.found.memberships
            return relocation.swap(rows, p, task.used, so_far.labels, shares, own)

        def moved() -> Float[Array, "m n"]:
            p, squared, *_ = choose(stage == _RARE, so_far.latest, kept.found)
            chosen = (stage == _RARE) & relocation.farthest(rows, p, squared, j)
            chosen |= (stage == _SPLIT) & relocation.swallowed(rows, p, errors)
            return relocation.move(rows, p, squared, j, chosen)

        seeded = functools.partial(_seeded, draws[kind], task.used, view, active, whitened)
        memberships = lax.switch(stage % _ROUND, (seeded, voted, swapped, moved))
        freedom = jnp.where(light, _FREEDOMS[1], _FREEDOMS[0]).astype(dtype)
        passes = jnp.where((stage == _DROP) | rival, 1, _EM_PASSES)
        found = student.fit(view, memberships, errors, active, freedom, passes, gaps, is_round)

        p = found.memberships
        labels = p.argmax(0).astype(jnp.int32)
        hard = jax.nn.one_hot(labels, m, dtype=dtype, axis=0)
        mass, entropy = rows.total((hard @ w, -(p * jnp.log(p + TINY)).sum(0) @ w))
        likelihood = found.likelihood + jnp.where(straightened, jacobian, 0)
        sound = jnp.isfinite(likelihood) & ((mass > _LEAST_MASS).sum() == task.used)
        fit = jnp.where(sound, (likelihood - entropy / n) / rank, _FAILED)
        rand = consensus.adjusted_rand(consensus.crossed(rows, labels, so_far.labels, m))
        free = jnp.where(is_round, rank, task.used * rank * (rank + 1) / 2)
        new = _Judged(found, fit, fit + agreement * rand.mean(), n * likelihood - free)

        keep = rival | (stage == _CONSENSUS) | ((stage == _SWAP) & (new.score > kept.score + TIE))
        rare = relocation.is_rare_cluster(rows, p, j, rank)
        keep |= (((stage == _RARE) & rare) | (stage == _SPLIT)) & (fit > kept.fit + TIE)
        keep |= is_round & sound & (new.evidence > kept.evidence)
        rand = jnp.where((jnp.arange(count) < i) & (stage == _CANDIDATE), rand, 0)
        return _Search(
            so_far.labels.at[i].set(labels, mode="drop"),
            so_far.fits.at[i].set(fit, mode="drop"),
            (so_far.agreement + rand).at[i].set(rand.sum(), mode="drop"),
            found,
            choose(keep, new, kept),
        )

    zeros, none = jnp.zeros(count, dtype), jnp.zeros((m, len(w)), dtype)
    blank, unlabelled = (
        student.Fit(none, none, n, n, jnp.int32(0)),
        jnp.zeros((count, len(w)), "i4"),
    )
    first = _Search(unlabelled, zeros, zeros, blank, _Judged(blank, n, n, n))
    begin = task.rival % 2 * _WHITE
    last = lax.fori_loop(begin, jnp.where(rival, begin + 1, ends[_ROUND]), attempt, first)
    # Should EM from the vote empty a component, and no move mend that, the leader stands.
    leader = ranked(last)[1]
    led = jax.nn.one_hot(last.labels[leader], m, dtype=dtype, axis=0)
    emptied = ~rival & (last.kept.fit == _FAILED) & (last.fits[leader] > _FAILED)
    return jnp.where(emptied, led, last.kept.found.memberships)


def _seeded(
    draws: Float[Array, "m trials"],
    used: Int[Array, ""],
    rows: Rows,
    active: Bool[Array, " r"],
    whitened: Bool[Array, ""],
) -> Float[Array, "m n"]:
    """k-means. Standardising suits round clusters; whitening finds long ones side by side."""
    eye, z, w = jnp.eye(len(active), dtype=rows.X.dtype), rows.X.T, rows.weights
    scatter, n = rows.total(((z * w[None]) @ z.T, w.sum()))
    correlations = restrict(scatter / n + student.RIDGE * eye, active)
    metric = solve_lower(cholesky(jnp.where(whitened, correlations, eye)), eye)
    view = rows.with_values(rows.X @ metric.T)
    return kmeans.assign(kmeans.kmeans(draws, used, view, _KMEANS_PASSES), view.X.T, rows.labels)
