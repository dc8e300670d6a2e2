"""A scikit-learn estimator over the functional core."""

import dataclasses
import warnings
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from . import mm, prediction
from .config import Config, integer
from .fitting import loop, restarts
from .inputs import advice, validation
from .inputs.frames import frame_values
from .io.report import STATUS_WORDS, Summary, summary
from .runtime.extras import require
from .state import State, Status

require("sklearn", "sklearn")
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["NPICAMixture"]

_PRESETS: dict[str, Any] = {"default": Config, "paper": Config.paper, "smoothed": Config.smoothed}


class NPICAMixture(DensityMixin, BaseEstimator):
    """A nonparametric ICA mixture, used like `sklearn.mixture.GaussianMixture`.

    Args:
        n_components: the number of clusters.
        preset: "default", "paper" or "smoothed".
        ica, bandwidth, grid_size, max_iter, tol: as in `Config`; None means the preset's own.
        n_init: the number of restarts; None means the preset's own.
        warm_start: go on from the last fit.
        progress: show a progress bar.
        random_state: seeds the starts and `sample`.

    Attributes:
        weights_, means_, covariances_, converged_, n_iter_: as in GaussianMixture.
        unmixing_, mixing_, bandwidths_: as in `State`.
        offset_: the column medians, subtracted in float64 before JAX sees the data.
        result_, state_: the core's objects, which describe `X - offset_`.

    Example:
        >>> import npica_jax as npica
        >>> from npica_jax.estimator import NPICAMixture
        >>> sim = npica.simulate(0, 250, 2, 2)
        >>> labels = NPICAMixture(2, random_state=0).fit_predict(sim.X)
        >>> npica.error_rate(sim.labels, labels) < 0.02
        True
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        preset: str = "default",
        ica: str | None = None,
        bandwidth: float | None = None,
        grid_size: int | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        n_init: int | None = None,
        warm_start: bool = False,
        progress: bool = False,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_components = n_components
        self.preset = preset
        self.ica = ica
        self.bandwidth = bandwidth
        self.grid_size = grid_size
        self.max_iter = max_iter
        self.tol = tol
        self.n_init = n_init
        self.warm_start = warm_start
        self.progress = progress
        self.random_state = random_state

    def fit(
        self,
        X: ArrayLike,
        y: Any = None,
        sample_weight: ArrayLike | None = None,
        *,
        init: ArrayLike | None = None,
    ) -> Self:
        """Fit, from `init` if given: labels (n,) or memberships (n, m). `y` is ignored."""
        before = dict(vars(self))
        try:
            self._fit(X, sample_weight, init)
        except BaseException:
            self.__dict__ = before  # a refused or interrupted fit leaves the last one usable
            raise
        if not self.converged_:
            words = STATUS_WORDS[Status(int(self.result_.status))]
            warnings.warn(
                f"The best run did not converge: it {words}.", ConvergenceWarning, stacklevel=2
            )
        return self

    def _fit(self, X: ArrayLike, sample_weight: ArrayLike | None, init: ArrayLike | None) -> None:
        config, m = self._config(), integer("n_components", self.n_components, 1)
        resume = self.warm_start and init is None and hasattr(self, "state_")
        data = self._values(X, reset=not resume, ensure_min_samples=2)
        weights = validation.weights(sample_weight, len(data))
        if not resume:
            self.offset_ = _medians(data if weights is None else data[weights > 0])
        data = data - self.offset_
        if resume:
            state = self._resumed(config, m)
            result = loop.run(state, data, weights, progress=self.progress)
        elif init is not None:
            memberships = _memberships(init, len(data), m)
            rows, posterior = validation.rows_and_posterior(data, memberships, config, weights)
            state = advice.on_bandwidth(mm.from_posterior(rows, posterior, config=config))
            result = loop.run_rows(rows, state, self.progress)
        else:
            n_init = None if self.n_init is None else integer("n_init", self.n_init, 1)
            result = restarts.fit(
                self._key(),
                data,
                m,
                config,
                n_restarts=n_init,
                sample_weight=weights,
                progress=self.progress,
            )
        self.result_, self.state_ = result, result.state
        described = summary(result)
        self.weights_, self.covariances_ = described.weights, described.covariances
        self.means_ = described.means + self.offset_
        self.unmixing_ = np.asarray(result.state.unmixing, float)
        self.mixing_ = np.linalg.inv(self.unmixing_)
        self.bandwidths_ = np.asarray(result.state.bandwidths, float)
        self.converged_, self.n_iter_ = described.status == Status.CONVERGED, described.n_iter

    def fit_predict(
        self,
        X: ArrayLike,
        y: Any = None,
        sample_weight: ArrayLike | None = None,
        *,
        init: ArrayLike | None = None,
    ) -> Int[np.ndarray, " n"]:
        """`fit`, then `predict`."""
        return self.fit(X, y, sample_weight, init=init).predict(X)

    def predict(self, X: ArrayLike) -> Int[np.ndarray, " n"]:
        """The most probable component (n,) of each row."""
        return self.predict_proba(X).argmax(1)

    def predict_proba(self, X: ArrayLike) -> Float[np.ndarray, "n m"]:
        """Memberships (n, m)."""
        p = self._apply(prediction.predict_proba, X)
        return p / p.sum(1, keepdims=True)

    def score_samples(self, X: ArrayLike) -> Float[np.ndarray, " n"]:
        """The log density (n,) of each row."""
        return self._apply(prediction.log_density, X)

    def score(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> float:
        """The mean log density."""
        scores = self.score_samples(X)
        return float(np.average(scores, weights=validation.weights(sample_weight, len(scores))))

    def sample(self, n_samples: int = 1) -> tuple[Float[np.ndarray, "n r"], Int[np.ndarray, " n"]]:
        """Rows (n_samples, r) drawn from the mixture, and their components."""
        check_is_fitted(self)
        X, labels = prediction.sample(self._key(), self.state_, integer("n_samples", n_samples, 1))
        return np.asarray(X, float) + self.offset_, np.asarray(labels, int)

    def summary(self) -> Summary:
        """A printable account of the fit, under the columns' names."""
        check_is_fitted(self)
        names = tuple(getattr(self, "feature_names_in_", ()))
        return dataclasses.replace(summary(self.result_), means=self.means_, column_names=names)

    def _config(self) -> Config:
        if self.preset not in list(_PRESETS):
            raise ValueError(f"preset must be one of {list(_PRESETS)}, got {self.preset!r}.")
        names = "ica", "bandwidth", "grid_size", "max_iter", "tol"
        overrides = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        return _PRESETS[self.preset](**overrides)

    def _resumed(self, config: Config, m: int) -> State:
        old = self.state_
        same = dataclasses.replace(old.config, max_iter=config.max_iter, tol=config.tol) == config
        if not same or m != len(old.weights):
            raise ValueError("With warm_start, only max_iter and tol may change between fits.")
        return dataclasses.replace(old, config=config, status=jax.numpy.int32(Status.RUNNING))

    def _key(self) -> jax.Array:
        return jax.random.key(check_random_state(self.random_state).randint(2**31 - 1))

    def _values(self, X: Any, reset: bool, **checks: Any) -> np.ndarray:
        """X in float64. Its values are left for the core to check."""
        # A frame's faulty column is named, as scikit-learn would not.
        values = frame_values(X) if hasattr(X, "columns") else X
        data = check_array(
            values, dtype=np.float64, ensure_all_finite=False, estimator=self, **checks
        )
        validate_data(self, X, reset=reset, skip_check_array=True)
        return data

    def _apply(self, function: Any, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        return np.asarray(function(self.state_, self._values(X, reset=False) - self.offset_), float)


def _medians(data: Float[np.ndarray, "n r"]) -> Float[np.ndarray, " r"]:
    """Of the finite values, so that the core can still say where a bad one lies."""
    finite = (column[np.isfinite(column)] for column in data.T)
    return np.array([np.median(values) if len(values) else 0 for values in finite], float)


def _memberships(init: Any, n: int, m: int) -> np.ndarray:
    given = np.asarray(init)
    if given.shape == (n, m):
        return given
    if given.shape != (n,):
        raise ValueError(
            f"init must be labels ({n},) or memberships ({n}, {m}); got {given.shape}."
        )
    if any(label is None or str(label) in ("nan", "<NA>") for label in set(given.tolist())):
        raise ValueError("init has a missing label.")
    classes, index = np.unique(given, return_inverse=True)
    if len(classes) != m:
        raise ValueError(f"init has {len(classes)} distinct labels, but n_components={m}.")
    return np.eye(m)[index]
