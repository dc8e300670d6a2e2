"""Nonparametric ICA mixture models in JAX.

The public interface is the names below and the modules `estimator`, `plot` and `distributed`.
"""

from .config import Config
from .evaluation import amari_distance, error_rate, simulate
from .fitting import fit, run
from .mm import init_from, step
from .model import log_density, marginal_density, predict, predict_proba, sample, sources
from .objective import check_descent, smoothed_objective
from .report import summary
from .selection import select_n_components
from .starts import init
from .state import Result, State, Status
from .storage import load, save

__version__ = "0.1.0"

__all__ = [
    "Config",
    "Result",
    "State",
    "Status",
    "amari_distance",
    "check_descent",
    "error_rate",
    "fit",
    "init",
    "init_from",
    "load",
    "log_density",
    "marginal_density",
    "predict",
    "predict_proba",
    "run",
    "sample",
    "save",
    "select_n_components",
    "simulate",
    "smoothed_objective",
    "sources",
    "step",
    "summary",
]
