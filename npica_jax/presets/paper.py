"""The algorithm as Zhu and Hunter published it."""

from .. import ica, model
from ..component import chain
from ..densities import bandwidths, kernels
from ..ica import entropy, shrinkage, whitening
from ..inputs import survey
from ..starts import kmeans
from . import scoring, stopping
from .base import Preset, Steps

STEPS = Steps(
    moments=whitening.moments,
    shrink=shrinkage.none,
    whiten=whitening.whiten_or_fail,
    bandwidths=bandwidths.by_rule,
    unmix=ica.as_configured(entropy=entropy.rotate),
    densities=kernels.estimate,
)

PRESET = Preset(
    survey=survey.as_given,
    start=kmeans.start,
    first_steps=STEPS._replace(
        whiten=chain(whitening.whiten_or_fail, whitening.symmetric_in_raw_units),
        unmix=ica.as_configured(entropy=entropy.rotate_from_fastica),
    ),
    marginals=model.log_marginals,
    steps=STEPS,
    kernel=kernels.shared,
    objective=scoring.negative_log_likelihood,
    stop=stopping.weights_settle,
    score=scoring.by_objective,
    n_restarts=1,
    restarts_on_subsample=False,
)
