"""Entropy ICA: guarded Newton steps on the sum of the sources' entropies, less log |det W|.

Steps are relative: `W <- exp(E) W`. Near independence the Hessian splits into 2 x 2 blocks, one for
each pair of sources, so a step needs only a few sums over the rows. Each preset restricts E in its
own way, through a `Move`.

The entropy of a source with several modes has local minima, in which Newton's method would stay. So
it begins from `first_rotation`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import entr
from jaxtyping import Array, Bool, Float, Int

from ..runtime import loops
from ..runtime.linalg import TINY, exponential, project, restrict
from ..state import Component, State
from . import fastica, grid, guard, kernels, rules, whitening
from .e_step import Members, Sources, look_up
from .guard import Candidate, Refit
from .kernels import pooled

# The longest step, in radians or standard deviations. The quadratic model holds to about here.
LONGEST_STEP = 0.3
# A pair of Gaussian sources has a singular Hessian, whose diagonal is lifted by this factor.
_CONVEXITY = 1.1
# The step size grows after a success, and shrinks faster after a refusal.
_GROWTH, _BACKTRACKING = 1.5, 1 / 3
# Four refusals in a row take the step size below this. The next step then keeps the matrix, and
# refits only the densities.
_LEAST_STEP_SIZE = 0.03
LEAST_INFORMATION, _LEAST_VARIANCE = 1e-3, 1e-6  # floors, for a source whose values are all equal

# A sweep's cost grows as the square of the number of sources. With this many and a few hundred
# rows, it already takes about a sixth of a fit.
_MOST_SWEPT = 32
_ANGLES = 8  # over a quarter turn; Newton's method finds a minimum from half that spacing away
_ROUNDS = 3  # visits to each pair; with two, several sources of four shallow modes may stay mixed
_BANDWIDTH = 0.25  # in standard deviations; narrow enough to tell four modes apart
_NODES, _REACH = 25, 3.6  # the cells on each axis of a pair's histogram, and the last one's centre
_CELL = 2 * _REACH / (_NODES - 1)


class Sums(NamedTuple):
    """Sums over a component's rows. psi is the score: minus the slope of log N_h q at source v."""

    psi: Float[Array, " r"]
    psi_squared: Float[Array, " r"]
    v_squared: Float[Array, " r"]
    psi_v: Float[Array, "r r"]


class Quadratic(NamedTuple):
    """The majoriser near E = 0. Entry (a, b) is for adding source b to source a."""

    gradient: Float[Array, "r r"]
    curvature: Float[Array, "r r"]
    convex: Float[Array, "r r"]  # the curvature, lifted until each pair's Hessian is positive


# Takes a component and its sums. Returns the component after a step of its `step_size`, and the
# size of that step as `ica_tol` measures it.
Move = Callable[[Members, Component, Sums], tuple[Component, Float[Array, ""]]]


def sums(sources: Sources, weights: Float[Array, " k"], of: State | Members) -> Sums:
    """The sums over a block. Gross outliers are left out, or a step would point an axis at one."""
    v, psi = jnp.clip(sources.on_grid, -grid.REACH, grid.REACH), sources.scores
    w = weights * whitening.discounts(v, of.columns.active, of.n_rows)
    psi, v = (psi, v) if sources.seen is None else (psi * sources.seen, v * sources.seen)
    return Sums(psi @ w, psi * psi @ w, v * v @ w, psi * w[None] @ v.T)


def first_rotation(members: Members, c: Component) -> Component:
    """Rotate the first whitener by FastICA and then by a sweep, which escape each other's minima.

    FastICA can miss a source with several modes, and turning two sources at a time may not
    untangle four binary ones.
    """
    c = rules.rotated(members, c, fastica.by_negentropy)
    return rules.rotated(members, c, sweep) if 1 < len(c.mean) <= _MOST_SWEPT else c


def descend(
    members: Members, current: Candidate, refit: Refit, move: Move, known: Sums | None = None
) -> tuple[Candidate, Bool[Array, ""]]:
    """Take up to `ica_max_iter` steps, and say whether any was accepted.

    A step that is refused is tried again shorter. If only one step is allowed, it uses the `known`
    sums of `current`.
    """
    config = members.config

    def measured(at: Candidate) -> Sums:
        sources = look_up(at.marginals, jnp.zeros_like(at.component.origin))
        return members.sum(at.component, lambda v, w, seen: sums(sources(v, seen), w, members))

    def attempt(current: Candidate, found: Sums) -> tuple[Candidate, Bool[Array, ""], Array]:
        size = current.component.step_size
        moved, turn = move(members, current.component, _pooled(found, members))
        # With a step size of zero, only the densities are refitted, and that is always accepted. It
        # cannot raise the majoriser unless they were fitted to other rows or bandwidths, and then
        # the refit is needed all the more.
        resting = size == 0
        if not config.density:  # a user's rule has no such guarantee
            current = current._replace(majoriser=jnp.where(resting, jnp.inf, current.majoriser))
        best, accepted = guard.better(refit(moved), current)
        size = jnp.minimum(size * jnp.where(accepted, _GROWTH, _BACKTRACKING), 1)
        size = jnp.where(size < _LEAST_STEP_SIZE, 0, size)
        size = jnp.where(resting, _LEAST_STEP_SIZE / _BACKTRACKING, size)
        best = best._replace(component=best.component._replace(step_size=size))
        return best, accepted & ~resting, turn

    if config.ica_max_iter == 1:
        return attempt(current, known or measured(current))[:2]

    def again(last: tuple) -> tuple:
        current, any_accepted, _, count = last
        best, accepted, turn = attempt(current, measured(current))
        return best, any_accepted | accepted, turn, count + 1

    first = current, jnp.bool_(False), jnp.full_like(members.mass, jnp.inf), 0
    return loops.while_loop(
        lambda last: (last[2] > config.ica_tol) & (last[3] < config.ica_max_iter), again, first
    )[:2]


def rotation(members: Members, c: Component, found: Sums) -> tuple[Component, Float[Array, ""]]:
    """The paper's move: a rotation, which keeps whitened sources white."""
    gradient, _, convex = quadratic(members, found)
    step, turn = shortened(members, c, (gradient.T - gradient) / (convex + convex.T - 2))
    return moved_by(c, exponential(step), c.origin), turn


def at_unit_variance(spread: whitening.Spread) -> Move:
    """The smoothed preset's move, which may reach any matrix but limits the sources' scale.

    Inflating a source imitates a smaller bandwidth and always lowers the majoriser, so it is
    allowed only up to unit variance. Deflating a source would raise the majoriser, so it is not
    tried.
    """

    def move(members: Members, c: Component, found: Sums) -> tuple[Component, Float[Array, ""]]:
        change = (c.to_grid * members.columns.scale[None]) @ spread.inverse
        variances = jnp.maximum((change @ spread.covariance * change).sum(1), _LEAST_VARIANCE)
        growth = jnp.diag(jnp.maximum(-jnp.log(variances) / 2, 0))
        step, turn = shortened(members, c, mixing(quadratic(members, found)) + growth)
        return moved_by(c, exponential(step), c.origin), turn

    return move


def _pooled(found: Sums, members: Members) -> Sums:
    if members.config.blocks is None:
        return found
    *each, diagonal = pooled((*found[:3], jnp.diagonal(found.psi_v)), members.config)
    return Sums._make([*each, jnp.diag(diagonal)])


def quadratic(members: Members, found: Sums, prior_rows: Any = 0, scatter: Any = 0) -> Quadratic:
    """The quadratic model. It includes `prior_rows` pseudo-observations with this `scatter`."""
    eye = jnp.eye(len(found.psi), dtype=found.psi.dtype)
    rows = (members.column_mass + prior_rows + TINY).reshape(-1, 1)
    information = found.psi_squared / (members.column_mass + TINY) + LEAST_INFORMATION
    curvature = (jnp.outer(information, found.v_squared) + jnp.diagonal(scatter * eye)[None]) / rows
    convex = curvature * jnp.maximum(_CONVEXITY / jnp.sqrt(curvature * curvature.T + TINY), 1)
    return Quadratic((found.psi_v + scatter) / rows - eye, curvature, convex)


def mixing(local: Quadratic) -> Float[Array, "r r"]:
    """The off-diagonal part of the Newton step."""
    gradient, _, convex = local
    step = (gradient.T - convex.T * gradient) / (convex * convex.T - 1)
    return jnp.where(jnp.eye(len(step), dtype=bool), 0, step)


def shortened(
    members: Members, c: Component, step: Float[Array, "r r"]
) -> tuple[Float[Array, "r r"], Float[Array, ""]]:
    """The part of a step to take, and 1 - cos of its largest angle, as FastICA measures it."""
    step = restrict(step, members.columns.active, 0)
    length = jnp.sqrt((step * step).sum(1).max() + TINY)
    share = c.step_size * LONGEST_STEP / jnp.maximum(length, LONGEST_STEP)
    return share * step, (c.step_size * length) ** 2 / 2


def moved_by(c: Component, change: Float[Array, "r r"], origin: Float[Array, " r"]) -> Component:
    return c._replace(unmixing=c.scale[:, None] * (change @ c.to_grid), origin=change @ origin)


def sweep(
    members: Members, mean: Float[Array, " r"], whitener: Float[Array, "r r"]
) -> Float[Array, "r r"]:
    """Jacobi's method: try every angle for each pair of sources, and keep that of least entropy.

    Pairs that share no source are turned together. There must be two sources or more.
    """
    r, active = len(mean), members.columns.active
    schedule = jnp.asarray(_schedule(r))
    # The first angle is zero, so that a tie leaves a pair as it is.
    angles = jnp.asarray(np.pi / 2 * np.fft.fftfreq(_ANGLES), mean.dtype)
    projections = _projections(angles)

    def turn(i: Int[Array, ""], rotation: Float[Array, "r r"]) -> Float[Array, "r r"]:
        pairs = schedule[i % len(schedule)]
        a, b = rotation[pairs]
        counts = _histograms(members, mean, jnp.concatenate([a, b]) @ whitener)
        # A pair's second source is the first of its histogram turned by a right angle.
        densities = jnp.tensordot(jnp.stack([counts, jnp.rot90(counts, -1, (1, 2))]), projections)
        best = angles[entr(densities).sum((0, 3)).argmin(1)]
        angle = jnp.where(active[pairs].all(0), best, 0)[:, None]
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return rotation.at[pairs].set(jnp.stack([cos * a + sin * b, cos * b - sin * a]))

    count = min(_ROUNDS, r - 1) * len(schedule)
    return loops.fori_loop(count, turn, jnp.eye(r, dtype=mean.dtype))


def _schedule(r: int) -> Int[np.ndarray, "turns 2 pairs"]:
    """A round-robin tournament, in which each source meets every other once."""
    odd = r - 1 + r % 2
    turns, steps = np.arange(odd)[:, None], np.arange(r % 2, (odd + 1) // 2)
    opponents = np.where(steps == 0, odd, (turns - steps) % odd)
    return np.stack([(turns + steps) % odd, opponents], 1).astype(np.int32)


def _histograms(
    members: Members, mean: Float[Array, " r"], unmixing: Float[Array, "paired r"]
) -> Float[Array, "pairs nodes nodes"]:
    """The joint histogram of each source in the first half with its partner in the second.

    All the angles are tried on these, so the rows are binned once, not once for each angle.
    """
    pairs = jnp.arange(len(unmixing) // 2, dtype=jnp.int32)[:, None]

    def counts(x: Float[Array, "r k"], w: Float[Array, " k"], p: Float[Array, " k"]) -> Array:
        u, v = jnp.split(project(unmixing, mean, x), 2)
        # A row that lies beyond the histogram moves to its rim, and keeps its direction.
        per_unit = _REACH / _CELL / jnp.maximum(jnp.sqrt(u * u + v * v), _REACH)
        i, j = ((s * per_unit + _NODES / 2).astype(jnp.int32) for s in (u, v))
        empty = jnp.zeros(len(pairs) * _NODES**2, x.dtype)
        return empty.at[(pairs * _NODES + i) * _NODES + j].add((w * p)[None])

    shares = members.rows.sum(counts, members.responsibilities) / (members.mass + TINY)
    shares = shares.reshape(len(pairs), -1)
    # Many equal rows, such as a zeroed stretch, show no direction. But they would favour the angle
    # that puts the most other rows beside them, so the fullest cell counts as the next fullest.
    fullest = jnp.arange(_NODES**2)[None] == shares.argmax(1)[:, None]
    most = jnp.where(fullest, 0, shares).max(1, keepdims=True)
    return jnp.minimum(shares, most).reshape(-1, _NODES, _NODES)


def _projections(angles: Float[Array, " angles"]) -> Float[Array, "nodes nodes angles nodes"]:
    """The kernel that each cell of a histogram adds to the density of its first source, turned."""
    nodes = jnp.asarray(np.linspace(-_REACH, _REACH, _NODES), angles.dtype)
    at = jnp.outer(nodes, jnp.cos(angles))[:, None] + jnp.outer(nodes, jnp.sin(angles))[None]
    heights = kernels.gaussian(at[..., None] - nodes[None, None, None], 0, _BANDWIDTH)
    return heights / (heights.sum(3, keepdims=True) + TINY)
