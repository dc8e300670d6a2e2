"""A rotation that tries every angle for each pair of sources, and keeps the one of least entropy.

The entropy of a source with several modes has local minima, in which Newton's method would stay.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import entr
from jaxtyping import Array, Float, Int

from ..densities import kernels
from ..e_step.members import Members
from ..runtime import control
from ..runtime.linalg import TINY, project

# A sweep's cost grows as the square of the number of sources. With this many and a few hundred
# rows, it already takes about a sixth of a fit.
MOST_SOURCES = 32
_ANGLES = 8  # over a quarter turn; Newton's method finds a minimum from half that spacing away
_ROUNDS = 3  # visits to each pair; with two, several sources of four shallow modes may stay mixed
_BANDWIDTH = 0.25  # in standard deviations; narrow enough to tell four modes apart
_NODES, _REACH = 25, 3.6  # the cells on each axis of a pair's histogram, and the last one's centre
_CELL = 2 * _REACH / (_NODES - 1)


def rotation(
    members: Members, mean: Float[Array, " r"], whitener: Float[Array, "r r"]
) -> Float[Array, "r r"]:
    """Jacobi's method, for two sources or more. Pairs that share no source are turned together."""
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
    return control.fori_loop(count, turn, jnp.eye(r, dtype=mean.dtype))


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
