"""Plots. Each draws on the matplotlib axes given as `ax`, or on new ones, and returns them.

`fit` may be a `State`, a `Result` or a fitted `NPICAMixture`.
"""

from ..runtime.messages import require

require("matplotlib.pyplot", "plot")
from .by_cluster import clusters, columns
from .by_source import basis, marginals, sources
from .curves import objective, scores

__all__ = ["basis", "clusters", "columns", "marginals", "objective", "scores", "sources"]
