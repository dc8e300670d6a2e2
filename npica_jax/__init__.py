"""Nonparametric ICA mixture models in JAX.

The public interface is the names below and the modules `estimator`, `plot` and `distributed`.
"""

from .alignment import align
from .config import Config
from .descent import check_descent
from .evaluation.metrics import amari_distance, error_rate
from .evaluation.parameters import from_parameters
from .evaluation.simulation import simulate
from .fitting.fit import fit, init
from .fitting.initial import init_from
from .fitting.loop import run
from .fitting.ranking import agreement, best, consensus
from .imputation import impute
from .independence import check_independence
from .io.storage import load, save
from .mm import log_joint, m_step, step, step_with_info
from .objective import smoothed_objective
from .prediction import (
    log_density,
    marginal_density,
    predict,
    predict_proba,
    sample,
    sources,
)
from .reconstruction import ordered, reconstruct
from .reports.summary import summary
from .resampling import bootstrap
from .selection.choosing import select_n_components
from .state import Result, State, Status
from .streams.blending import blend

__version__ = "0.4.0"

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
]
