"""The plan of the default's start: a consensus of many Student's t mixtures.

1. Draw candidates, from k-means.
2. Let them vote. Then try swapping single clusters of the result for other candidates'.
3. Try the repairs of `moves`.
4. Where the clusters overlap, offer rough partitions as challengers.

A mixture scores its AIC and, until the repairs, its agreement with the candidates: the best fit
alone is often a quirk of the data. `search` carries the plan out.
"""

from typing import Any, NamedTuple

from .. import constants
from . import moves
from .views import RADIUS, STANDARD, STRESSED, WHITE

LANES = 8  # mixtures in a round


class Draw(NamedTuple):
    """One round of mixtures from k-means. Its lanes take heavy and light tails in turn.

    `spaces` says where each lane's k-means runs.
    """

    transformed: Any  # whether the columns are, by their power transforms
    pooling: Any = 0.0
    spaces: Any = (STANDARD, STANDARD, WHITE, WHITE, STRESSED, STRESSED, WHITE, WHITE)
    kmeans_passes: Any = (10,) * LANES
    em_passes: Any = constants.EM_PASSES


class Plan(NamedTuple):
    candidates: tuple[Draw, ...] = (  # wide data take only the first two
        Draw(transformed=False),
        Draw(transformed=True),
        *(Draw(False, constants.POOLING), Draw(True, constants.POOLING)) * 2,
    )
    agreement: float = constants.AGREEMENT
    vote: float = constants.VOTE
    swap_rounds: int = 4  # at most: one for each component past the first
    repairs: tuple[int, ...] = moves.ROUND, moves.RARE, moves.SPLIT
    # Rough and various partitions, from which the ICA mixture may find what ellipsoids cannot.
    challengers: Draw = Draw(
        transformed=False,
        spaces=(WHITE, STANDARD, RADIUS, WHITE) * 2,
        kmeans_passes=(10, 10, 10, 0, 10, 0, 0, 0),
        em_passes=1,
    )
    least_overlap: float = constants.LEAST_OVERLAP


PLAN = Plan()
