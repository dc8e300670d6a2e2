"""The majoriser as a function of one unmixing matrix, and the guard that never lets it rise."""

from typing import NamedTuple

from jaxtyping import Array, Float

from ..component import Component
from ..densities import kernels
from ..densities.smoothing import Smoother
from ..runtime.linalg import log_det
from ..runtime.trees import choose


class Candidate(NamedTuple):
    """An unmixing matrix, judged under the kernel estimates that fit it best."""

    unmixing: Float[Array, "r r"]
    bins: Float[Array, "r G"]
    log_smoothed: Float[Array, "r G"]  # log N_h q
    information: Float[Array, " r"]
    criterion: Float[Array, ""]  # the majoriser per unit of membership, up to a constant


def judge(c: Component, smooth: Smoother, unmixing: Float[Array, "r r"]) -> Candidate:
    c, drop = kernels.binned(c._replace(unmixing=unmixing))
    log_q = kernels.log_estimate(c.bins, smooth)
    log_smoothed = smooth(log_q, True)
    entropies = (drop - (c.bins * log_smoothed).sum()) / c.bins[0].sum()
    criterion = entropies - log_det(unmixing * c.columns.scale[None])
    return Candidate(unmixing, c.bins, log_smoothed, kernels.information(log_q), criterion)


def better(proposal: Candidate, current: Candidate) -> Candidate:
    """A NaN criterion loses."""
    return choose(proposal.criterion <= current.criterion, proposal, current)


def if_no_worse(c: Component) -> Component:
    """Take the matrix, unless the last iteration's has a lower majoriser."""
    smooth = kernels.smoother_of(c)
    best = better(judge(c, smooth, c.unmixing), judge(c, smooth, c.previous.to_grid))
    return c._replace(unmixing=best.unmixing, bins=best.bins)
