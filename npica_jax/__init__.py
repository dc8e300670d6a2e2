"""Nonparametric ICA mixture models in JAX.

The public interface is the names below and the modules `estimator`, `plot` and `distributed`.
"""

from .config import Config, UnsavedRule
from .extensions.blending import blend
from .extensions.imputation import impute
from .extensions.reconstruction import ordered, reconstruct
from .extensions.streams import Stream
from .fitting.alignment import align
from .fitting.fit import fit, init
from .fitting.initial import init_from
from .fitting.loop import run
from .fitting.ranking import agreement, best, consensus
from .inference.bootstrap import Draws, bootstrap
from .inference.cautions import Context
from .inference.descent import Descent, check_descent
from .inference.independence import Independence, check_independence
from .inference.selection import ClusterSelection, Selection, select_n_components
from .inference.summary import Intervals, Summary, summary
from .inference.truths import Simulation, amari_distance, error_rate, from_parameters, simulate
from .io.storage import load, save
from .mm import Info, log_joint, m_step, step, step_with_info
from .objective import smoothed_objective
from .prediction import (
    log_density,
    marginal_density,
    predict,
    predict_proba,
    sample,
    sources,
    transformed,
)
from .state import Densities, Result, State, Status

__version__ = "0.5.0"

# A pickle names the module of each record that it holds. These all give the package as theirs, so
# that they can move within it.
for _record in (
    *(Config, UnsavedRule, State, Densities, Status, Result, Info, Descent, Independence, Draws),
    *(Selection, ClusterSelection, Summary, Intervals, Context, Simulation, Stream),
):
    _record.__module__ = __name__

__all__ = [
    "Config",
    "Result",
    "State",
    "Status",
    "agreement",
    "align",
    "amari_distance",
    "best",
    "blend",
    "bootstrap",
    "check_descent",
    "check_independence",
    "consensus",
    "error_rate",
    "fit",
    "from_parameters",
    "impute",
    "init",
    "init_from",
    "load",
    "log_density",
    "log_joint",
    "m_step",
    "marginal_density",
    "ordered",
    "predict",
    "predict_proba",
    "reconstruct",
    "run",
    "sample",
    "save",
    "select_n_components",
    "simulate",
    "smoothed_objective",
    "sources",
    "step",
    "step_with_info",
    "summary",
    "transformed",
]
