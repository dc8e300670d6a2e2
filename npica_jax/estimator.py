"""A scikit-learn estimator over the functional core."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, Self, cast

import jax
import numpy as np
from jaxtyping import Float, Shaped
from numpy.typing import ArrayLike

from . import mm, prediction
from .algorithm.kernels import pooled
from .config import Config, Rule, UnsavedRule, integer, scales_wanted, settings
from .default import outliers
from .extensions import imputation, reconstruction, streams
from .extensions.streams import FIRST_ROWS, Stream
from .fitting import initial, loop, ranking
from .fitting.fit import fit_view
from .inference import bootstrap, independence, selection
from .inference.bootstrap import Draws
from .inference.cautions import Context
from .inference.profiles import mixing_matrices
from .inference.summary import STATUS_WORDS, Summary, summary, with_rows
from .inputs import arrays, classes, frames, placement, validation
from .inputs.arrays import Table
from .inputs.transformations import logged
from .inputs.view import View, inward, view_of
from .io import legacy
from .runtime.compiling import public
from .runtime.messages import require
from .runtime.rows import Rows
from .state import Result, State, Status, ended_well

require("sklearn", "sklearn")
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["NPICAMixture"]

_PRESETS: dict[str, Any] = {"default": Config, "paper": Config.paper, "smoothed": Config.smoothed}
_AUTO = range(1, 7)
# These describe `state_`, so editing them would change nothing.
_DERIVED = "weights_", "means_", "covariances_", "unmixing_", "mixing_", "bandwidths_"
# A column is shifted if its median would err in float32 by this share of its spread. A constant one
# is judged against a spread of one, in case it varies later.
_BLURRED = 5e-4
_SAME_ROWS = 1e-5  # scores and counts of rows this close differ only by rounding


class NPICAMixture(DensityMixin, BaseEstimator):
    """A nonparametric ICA mixture, used like `sklearn.mixture.GaussianMixture`.

    There is no `bic` or `aic`, since a kernel estimate has no count of parameters. With two
    components it passes `check_estimator`, but for the equivalence of sample weights to repeated
    rows: as in `KMeans`, the random start depends on the rows' order.

    Args:
        n_components: the number of clusters. Given a list, `select_n_components` chooses from it,
            and "auto" stands for the list from 1 to 6.
        criterion: how to choose among them: "clusters" or "density".
        preset: "default", "paper" or "smoothed".
        ica: as in `Config`. For this and the next five, None means the preset's own.
        bandwidth: as in `Config`.
        shrinkage: as in `Config`.
        grid_size: as in `Config`.
        max_iter: as in `Config`.
        tol: as in `Config`.
        missing: as in `Config`.
        blocks: as in `Config`.
        n_sources: as in `Config`.
        density: as in `Config`.
        start: as in `Config`.
        transformation: as in `Config`. The means, covariances and matrices below then describe the
            transformed columns.
        n_init: the number of restarts; None means one.
        warm_start: whether to continue from the last fit. If the rows have changed, the bandwidths
            and the penalty are set afresh.
        progress: show a progress bar.
        random_state: seeds the starts and `sample`.

    Attributes:
        weights_: the components' shares (m,).
        means_: the components' means (m, r).
        covariances_: the covariances (m, r, r) of the fitted densities. With `n_sources` they are
            computed only when asked for.
        converged_: whether the run converged.
        n_iter_: its number of steps.
        unmixing_: as in `State`, with the sources `ordered` by `fit`.
        mixing_: as in `State`.
        bandwidths_: as in `State`.
        n_components_: the number of clusters.
        selection_: what `select_n_components` found, if it chose that number.
        labels_: the cluster of each row that was fitted.
        consensus_: after a fit of several restarts, the `consensus` (n, m) of their memberships
            for the rows that were fitted.
        classes_: after a fit with `labels`, each component's class. `predict` returns these.
        offset_: zero, except for a column that lies too far from zero for its spread. That column's
            median is subtracted in float64, before JAX sees the data.
        result_: the `Result`, which describes `X - offset_`.
        state_: its `State`. Assign another to change the model; the arrays above are read-only.

    Example:
        >>> import npica_jax as npica
        >>> from npica_jax.estimator import NPICAMixture
        >>> sim = npica.simulate(0, 250, 2, 2)
        >>> labels = NPICAMixture(2, random_state=0).fit_predict(sim.X)
        >>> npica.error_rate(sim.labels, labels) < 0.02
        True
    """

    _stream = Stream()
    labels_: np.ndarray

    def __init__(
        self,
        n_components: int | str | Iterable[int] = 1,
        *,
        criterion: str = "clusters",
        preset: str = "default",
        ica: str | Rule | None = None,
        bandwidth: float | Rule | None = None,
        shrinkage: float | None = None,
        grid_size: int | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        missing: str = "raise",
        blocks: Iterable[int] | None = None,
        n_sources: int | str | None = None,
        density: Rule | None = None,
        start: str | None = None,
        transformation: str | Iterable[str | None] | None = None,
        n_init: int | None = None,
        warm_start: bool = False,
        progress: bool = False,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_components = n_components
        self.criterion = criterion
        self.preset = preset
        self.ica = ica
        self.bandwidth = bandwidth
        self.shrinkage = shrinkage
        self.grid_size = grid_size
        self.max_iter = max_iter
        self.tol = tol
        self.missing = missing
        self.blocks = blocks
        self.n_sources = n_sources
        self.density = density
        self.start = start
        self.transformation = transformation
        self.n_init = n_init
        self.warm_start = warm_start
        self.progress = progress
        self.random_state = random_state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(legacy.estimator_attributes(state, vars(NPICAMixture())))
        self._freeze()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in (*_DERIVED, "n_components_", "result_"):
            raise AttributeError(
                f"{name} cannot be assigned. To change the model, assign its state, as in "
                "model.state_ = dataclasses.replace(model.state_, weights=weights)."
            )
        if name != "state_":
            return super().__setattr__(name, value)
        check_is_fitted(self)
        validation.check_state(value, "state_")
        if value.means.shape != self.state_.means.shape:
            raise ValueError(f"state_ must have means of shape {self.state_.means.shape}.")
        self._adopt(dataclasses.replace(self.result_, state=value))
        self._stream = Stream(self._stream.weight_unit)  # a stream goes on from the new state

    def _freeze(self) -> None:
        for name in vars(self).keys() & _DERIVED:
            vars(self)[name].flags.writeable = False

    def __getattr__(self, name: str) -> Any:
        if name == "covariances_" and "state_" in vars(self):  # too large to store for wide data
            return summary(self.state_).covariances
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __sklearn_is_fitted__(self) -> bool:
        return "state_" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "marginalise"
        return tags

    def fit(
        self,
        X: ArrayLike,
        y: Any = None,
        sample_weight: ArrayLike | None = None,
        *,
        init: ArrayLike | None = None,
        labels: ArrayLike | None = None,
    ) -> Self:
        """Fit the mixture. `y` is ignored.

        `init` gives labels (n,) or memberships (n, m) to start from. `labels` pins rows to classes,
        which may have any names; None, NaN or -1 marks a row whose class is unknown. With `init` or
        a warm start, each class begins as the cluster that contains its labelled rows.

        Integers below m name their own components, and other classes are sorted. Components without
        a class come last, as "cluster 2" or the next free integer.
        """
        with self._undone_on_error():
            fitted = hasattr(self, "state_") and bool(self.state_.n_rows > 0)
            resume = self.warm_start and init is None and fitted
            table = self._table(X, reset=not resume, ensure_min_samples=2)
            self._fit(table, sample_weight, init, labels, resume)
        self._warn_unless_converged()
        return self

    @contextlib.contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        """Restore the attributes after an error or an interrupt, so the last fit stays usable."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _warn_unless_converged(self) -> None:
        if not self.converged_:
            message = f"The best run did not converge: it {_words(self.result_)}."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    @public
    def _fit(self, table: Table, sample_weight: Any, init: Any, labels: Any, resume: bool) -> None:
        config, wanted = self._config(), self.n_components
        n = len(table.values)
        weights = arrays.weights(sample_weight, n)
        if not resume:
            kept = table.values if weights is None else table.values[weights > 0]
            self.offset_ = _offsets(kept, config)
            for stale in ("classes_", "selection_"):
                self.__dict__.pop(stale, None)
        config = _for_offsets(config, self.offset_)
        data = self._less_offset(table)
        is_list = wanted == "auto" if isinstance(wanted, str) else np.iterable(wanted)
        if is_list and not resume:
            if init is not None or labels is not None:
                raise ValueError("With init or labels, n_components must be one number.")
            return self._choose(data, config, weights)

        m = len(self.weights_) if is_list else integer("n_components", wanted, 1)
        known, was_named = None, hasattr(self, "classes_")
        if labels is not None:
            self.classes_, known = classes.encode(labels, n, m, getattr(self, "classes_", None))
        restarts = None
        if resume:
            view = validation.rows_to_refit(self._resumed(config, m), data, weights, known)
            if known is not None and not was_named:
                view, known = self._name_the_components(view, known)
            view = self._renewed(view, data, weights, known)
            result = loop.run_view(view, self.progress)
        elif init is not None:
            start = self._start(init, n, m, known)
            view, _ = validation.rows_to_fit(data, m, config, weights, known, start)
            view = view._replace(state=inward(initial.init_from_view(view)))
            result = loop.run_view(view, self.progress)
        else:
            view, _ = validation.rows_to_fit(data, m, config, weights, known)
            result, restarts = fit_view(self._key(), view, m, self._n_init(), self.progress)
        self._finish(result, restarts, view, n, weights, known)

    def _choose(self, data: Any, config: Config, weights: Any) -> None:
        found, restarts, view = selection.select_with_restarts(
            self._key(),
            data,
            _AUTO if isinstance(self.n_components, str) else cast(Any, self.n_components),
            config,
            criterion=self.criterion,
            n_folds=selection.N_FOLDS,
            n_restarts=self._n_init(),
            sample_weight=weights,
            progress=self.progress,
        )
        self._finish(found.result, restarts, view, len(data.values), weights, None)
        self.selection_ = found._replace(result=self.result_)

    def _n_init(self) -> int | None:
        return None if self.n_init is None else integer("n_init", self.n_init, 1)

    def _start(self, init: Any, n: int, m: int, known: Any) -> np.ndarray:
        """The memberships of `init`, in the order of `classes_` if rows are labelled."""
        start, own = classes.memberships(init, n, m)
        if known is None:
            return start
        order = classes.matching(start, known, self.classes_, self.classes_ if own is None else own)
        if own is not None:
            self.classes_ = classes.named_as_in(own[order], self.classes_, known)
        return start[:, order]

    def _name_the_components(self, view: View, known: np.ndarray) -> tuple[View, np.ndarray]:
        """Reorder `classes_` to match an earlier fit that had no labels, and recode the labels."""
        memberships = _memberships(view.rows, view.state, len(known))
        order = classes.matching(memberships, known, self.classes_, self.classes_)
        self.classes_, known = self.classes_[order.argsort()], np.where(known < 0, -1, order[known])
        labels = placement.pad(known, len(view.rows.X), np.dtype("i4"))
        return view._replace(rows=dataclasses.replace(view.rows, labels=labels)), known

    def partial_fit(
        self,
        X: ArrayLike,
        y: Any = None,
        sample_weight: ArrayLike | None = None,
        *,
        labels: ArrayLike | None = None,
    ) -> Self:
        """Learn from one more batch of rows, of any size.

        The first batch is given to `fit`, so it must contain every cluster. If it has fewer than
        100 rows, the next batches are added to it. Later rows are blended in according to their
        share of the weight seen so far. Components and sources keep their numbers, and `labels_`
        describes the last batch.

        The first batch also settles any subspace and transformation, and the unit of
        `sample_weight`. A small batch counts at once, but is also buffered until there are enough
        rows for a step. A pickle holds the buffered rows, and a file from `save` does not.
        """
        with self._undone_on_error():
            settled = hasattr(self, "state_") and self.state_.status == Status.RUNNING
            if settled and self._stream.first_rows is None:
                self._absorb(X, sample_weight, labels)
            else:
                self._open(X, sample_weight, labels)
        return self

    def _open(self, X: ArrayLike, sample_weight: Any, labels: Any) -> None:
        """Fit a stream's first rows. While they are few, keep them even if the fit fails."""
        config, earlier = self._config(), self._stream.first_rows
        table = self._table(X, reset=earlier is None)
        n, missing = len(table.values), config.missing != "raise"
        named = np.full(n, None) if labels is None else classes.as_objects(labels, n)
        batch = streams.joined(earlier, (table.values, _weights(sample_weight, n), named))
        few = int(np.count_nonzero(batch[1])) < FIRST_ROWS
        if few or earlier is not None:  # a bad row must not be kept, and is named within its batch
            validation.check_values(table, arrays.working_dtype(table.values), missing, config)
        if earlier is not None:
            table = table._replace(values=batch[0])
            sample_weight = None if (batch[1] == 1).all() else batch[1]
            labels = None if all(label is None for label in batch[2]) else batch[2]
        with contextlib.suppress(*[validation.TooFewRows] * few), self._undone_on_error():
            if not batch[1].any():
                raise validation.TooFewRows
            self._fit(table, sample_weight, None, labels, resume=False)
            self.labels_ = self.labels_[-n:]
            if not ended_well(self.result_.status):
                raise validation.TooFewRows(
                    f"This batch cannot begin the stream: its fit {_words(self.result_)}. The "
                    "first batch must show every cluster and class, so shuffle the rows, or begin "
                    "with a larger sample from the whole stream."
                )
        if few:
            self._stream = self._stream._replace(first_rows=tuple(a.copy() for a in batch))
        else:
            self._warn_unless_converged()

    @public
    def _absorb(self, X: ArrayLike, sample_weight: Any, labels: Any) -> None:
        data = self._centred(X)
        n, known = len(data.values), self._known(labels, len(data.values))
        m = self.n_components if isinstance(self.n_components, int) else self.n_components_
        state = self._resumed(_for_offsets(self._config(), self.offset_), m)
        rows, _ = validation.whole_rows(state, data)
        weights = _weights(sample_weight, n)
        weights = weights if sample_weight is None else weights * self._stream.weight_unit
        if state.transformation is not None:
            validation.unless_negative(rows, data, weights, logged(state.transformation))
        used = (weights > 0) & ~np.isnan(data.values).all(1)
        if used.any():
            batch: Any = data.values, weights, np.full(n, -1) if known is None else known
            batch = batch if used.all() else tuple(a[used] for a in batch)
            result, self._stream = streams.learn(self._stream, state, batch)
            if result.status != Status.RUNNING:
                raise ValueError(f"This batch was not learnt from: its step {_words(result)}.")
            self._adopt(result)
        self._label(view_of(rows, self.state_).rows, n, known)

    def _known(self, labels: Any, n: int) -> Any:
        """Each row's component or -1, by the classes of the last fit."""
        if labels is None:
            return None
        if not hasattr(self, "classes_"):
            raise ValueError("This model was fitted without labels.")
        return classes.encode(labels, n, len(self.classes_), self.classes_)[1]

    def _finish(
        self, result: Result, restarts: Any, view: View, n: int, weights: Any, known: Any
    ) -> None:
        self._adopt(dataclasses.replace(result, state=reconstruction.ordered(result.state)))
        self._label(view.rows, n, known)
        if restarts is not None and ranking.succeeded(restarts.status, restarts.score).any():
            p = ranking.mean_memberships(view.rows, restarts, inward(self.state_))
            p = np.asarray(p, float)[:n]
            self.consensus_ = p / p.sum(1, keepdims=True)
        total = np.inf if weights is None else np.asarray(weights).sum(dtype=float)
        self._stream = Stream(weight_unit=max(float(result.state.n_rows) / float(total), 1.0))

    def _label(self, rows: Rows, n: int, known: Any) -> None:
        self.__dict__.pop("consensus_", None)  # it described the earlier rows
        if not self.result_.state.n_rows:
            self.labels_ = np.full(n, -1)
            return
        found = _memberships(rows, inward(self.state_), n).argmax(1)
        self.labels_ = self._named(found if known is None else np.where(known < 0, found, known))

    def _adopt(self, result: Result) -> None:
        described, state = summary(result), result.state
        self.__dict__.pop("covariances_", None)
        self.__dict__.update(
            {"covariances_": described.covariances} if state.subspace is None else {},
            result_=result,
            state_=state,
            weights_=described.weights.copy(),
            means_=described.means + self.offset_,
            n_components_=len(described.weights),
            unmixing_=np.array(state.unmixing, float),
            mixing_=mixing_matrices(state),
            bandwidths_=np.array(state.bandwidths, float),
            converged_=described.status == Status.CONVERGED,
            n_iter_=described.n_iter,
        )
        self._freeze()

    def fit_predict(
        self,
        X: ArrayLike,
        y: Any = None,
        sample_weight: ArrayLike | None = None,
        *,
        init: ArrayLike | None = None,
        labels: ArrayLike | None = None,
    ) -> Shaped[np.ndarray, " n"]:
        """`fit`, then return `labels_`."""
        return self.fit(X, y, sample_weight, init=init, labels=labels).labels_

    def predict(self, X: ArrayLike) -> Shaped[np.ndarray, " n"]:
        """The most probable component (n,) of each row, or its class."""
        return self._named(self.predict_proba(X).argmax(1))

    def predict_proba(self, X: ArrayLike) -> Float[np.ndarray, "n m"]:
        """Memberships (n, m)."""
        p = self._apply(prediction.predict_proba, X)
        return p / p.sum(1, keepdims=True)

    def score_samples(
        self, X: ArrayLike, *, given: ArrayLike | None = None
    ) -> Float[np.ndarray, " n"]:
        """Each row's log density (n,), conditional on any columns marked in `given` (r,)."""
        return self._apply(functools.partial(prediction.log_density, given=cast(Any, given)), X)

    def score(
        self,
        X: ArrayLike,
        y: Any = None,
        sample_weight: ArrayLike | None = None,
        *,
        given: ArrayLike | None = None,
    ) -> float:
        """The mean of `score_samples`."""
        scores = self.score_samples(X, given=given)
        return float(np.average(scores, weights=arrays.weights(sample_weight, len(scores))))

    def sample(
        self, n_samples: int = 1
    ) -> tuple[Float[np.ndarray, "n r"], Shaped[np.ndarray, " n"]]:
        """Rows (n_samples, r) drawn from the mixture, and their components."""
        self._check_fitted()
        X, labels = prediction.sample(self._key(), self.state_, integer("n_samples", n_samples, 1))
        return np.asarray(X, float) + self.offset_, self._named(np.asarray(labels))

    def impute(
        self, X: ArrayLike, *, key: jax.Array | None = None, n_draws: int | None = None
    ) -> Float[np.ndarray, "*d n r"]:
        """`npica_jax.impute`. Without a `key`, draws are seeded by `random_state`."""
        self._check_fitted()
        table = self._table(X, reset=False)
        values, data = table.values, self._less_offset(table)
        key = self._key() if key is None and n_draws is not None else key
        filled = imputation.impute(
            self.state_, data, key=key, n_draws=n_draws, progress=self.progress
        )
        return np.where(np.isnan(values), np.asarray(filled, float) + self.offset_, values)

    def transformed(self, X: ArrayLike) -> Float[np.ndarray, "n r"]:
        """The columns as the mixture sees them, which `means_` describes."""
        return self._apply(prediction.transformed, X) + self.offset_

    def sources(self, X: ArrayLike) -> Float[np.ndarray, "m n k"]:
        """Every row's sources (m, n, k) in every component."""
        return self._apply(prediction.sources, X)

    def reconstruct(self, X: ArrayLike, exclude: ArrayLike) -> Float[np.ndarray, "n r"]:
        """The rows with some sources removed: those marked in the booleans `exclude` (m, k)."""
        self._check_fitted()
        table = self._table(X, reset=False)
        removed = reconstruction.excluded(self.state_, self._less_offset(table), cast(Any, exclude))
        return table.values - np.asarray(removed, float)

    def bootstrap(
        self,
        X: ArrayLike,
        n_replicates: int,
        sample_weight: ArrayLike | None = None,
        *,
        labels: ArrayLike | None = None,
        afresh: bool | None = None,
    ) -> Draws:
        """`npica_jax.bootstrap`, on the data that `fit` was given. Its means are in X's units."""
        data = self._centred(X)
        known = self._known(labels, len(data.values))
        given: Any = {"sample_weight": sample_weight, "labels": known, "progress": self.progress}
        draws = bootstrap.bootstrap(
            self._key(), self.state_, data, n_replicates, afresh=afresh, **given
        )
        return draws._replace(means=np.asarray(draws.means, float) + self.offset_)

    def check_independence(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        labels: ArrayLike | None = None,
    ) -> independence.Independence:
        """`npica_jax.check_independence`."""
        data = self._centred(X)
        given: Any = {
            "sample_weight": sample_weight,
            "labels": self._known(labels, len(data.values)),
        }
        return jax.device_get(independence.check_independence(self.state_, data, **given))

    def summary(
        self,
        draws: Draws | None = None,
        *,
        level: float = 0.9,
        X: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Summary:
        """`npica_jax.summary`, under the names of the columns and the classes."""
        check_is_fitted(self)
        chosen = getattr(self, "selection_", None)
        context = Context(estimator=True, restarts=hasattr(self, "consensus_"))
        if chosen is not None:
            context = context._replace(candidates=chosen.candidates, tied=selection.tied(chosen))
        found = summary(self.result_, draws, level=level)
        found = dataclasses.replace(
            found,
            means=self.means_,
            column_names=tuple(getattr(self, "feature_names_in_", found.column_names)),
            class_names=tuple(getattr(self, "classes_", ())),
            _context=context,
        )
        table = None if X is None else self._table(X, reset=False)
        return with_rows(found, table, sample_weight, self.offset_)

    def _named(self, components: np.ndarray) -> np.ndarray:
        return self.classes_[components] if hasattr(self, "classes_") else components.astype(int)

    def _config(self) -> Config:
        if self.preset not in list(_PRESETS):
            raise ValueError(f"preset must be one of {list(_PRESETS)}, got {self.preset!r}.")
        given = {
            field.name: getattr(self, field.name, None) for field in dataclasses.fields(Config)
        }
        overrides = {name: value for name, value in given.items() if value is not None}
        return _PRESETS[self.preset](**overrides)

    def _resumed(self, config: Config, m: int) -> State:
        old = self.state_
        unsaved = [k for k, v in settings(old.config).items() if isinstance(v, UnsavedRule)]
        free = ["max_iter", "tol", *(k for k in unsaved if callable(getattr(config, k)))]
        same = dataclasses.replace(old.config, **{k: getattr(config, k) for k in free}) == config
        if not same or m != len(old.weights):
            raise ValueError("With warm_start or partial_fit, only max_iter and tol may change.")
        return dataclasses.replace(old, config=config, status=jax.numpy.int32(Status.RUNNING))

    def _renewed(self, view: View, data: Table, weights: Any, known: Any) -> View:
        """If the rows have changed, initialise again, so that the state's penalty suits them."""
        rows, state = view.rows, view.state
        if self.preset == "paper":
            return view
        score = -view.objective(mm.objective_of_rows(rows, state)[0])
        n_rows = outliers.mass_within(rows, state.solver.limits)
        if np.allclose([score, n_rows], [self.result_.score, state.n_rows], _SAME_ROWS, _SAME_ROWS):
            return view
        start = _memberships(rows, state, len(data.values))
        anew, _ = validation.rows_to_fit(data, None, view.given, weights, known, start)
        new = initial.init_from_view(anew)
        return anew._replace(state=inward(new)) if new.status == Status.RUNNING else view

    def _key(self) -> jax.Array:
        return jax.random.key(check_random_state(self.random_state).randint(2**31 - 1))

    def _table(self, X: Any, reset: bool, **checks: Any) -> Table:
        """X in float64 or float32. Its values are left for the core to check."""
        # A frame is read here, since scikit-learn's errors would not name the faulty column.
        X = frames.collected(X)
        arrays.check_length(X)
        if frames.is_frame(X):
            values, names = frames.read(X)
        else:
            values, names = X if hasattr(X, "toarray") else frames.filled(X), ()
        data = check_array(
            values,
            dtype=[np.float64, np.float32],
            ensure_all_finite=False,
            estimator=self,
            **checks,
        )
        if names and not hasattr(X, "iloc"):
            self._check_names(names, reset)
        else:
            validate_data(self, X, reset=reset, skip_check_array=True)
        return Table(data, names)

    def _check_names(self, names: tuple[str, ...], reset: bool) -> None:
        """Check the names of a polars or pyarrow frame, which some scikit-learn releases miss."""
        if reset:
            self.feature_names_in_, self.n_features_in_ = np.array(names, object), len(names)
        elif not hasattr(self, "feature_names_in_"):
            warnings.warn(
                "X has feature names, but NPICAMixture was fitted without feature names",
                stacklevel=2,
            )
            validate_data(self, np.empty((1, len(names))), reset=False, skip_check_array=True)
        elif list(names) != list(self.feature_names_in_):
            raise ValueError(
                "The feature names should match those that were passed during fit, in the same "
                f"order: {list(self.feature_names_in_)}. Got {list(names)}."
            )

    def _check_fitted(self) -> None:
        check_is_fitted(self)
        if not np.asarray(self.state_.n_rows):
            raise NotFittedError(f"The fit left no model: it {_words(self.result_)}.")

    def _centred(self, X: ArrayLike) -> Any:
        self._check_fitted()
        return self._less_offset(self._table(X, reset=False))

    def _less_offset(self, table: Table) -> Any:
        """Subtract `offset_` in float64. Rows that can stay float32 get no float64 copy."""
        if not self.offset_.any():
            return table
        narrow = table.values.dtype == arrays.working_dtype(self.offset_)
        out = np.empty(table.values.shape, table.values.dtype if narrow else float)
        return table._replace(values=np.subtract(table.values, self.offset_, out=out))

    def _apply(self, function: Any, X: ArrayLike) -> np.ndarray:
        data = self._centred(X)
        return np.asarray(function(self.state_, data), float)


def _memberships(rows: Rows, state: State, n: int) -> Float[np.ndarray, "first m"]:
    """`predict_proba` for the first n of these checked rows, within any subspace."""
    unlabelled, state = dataclasses.replace(rows, labels=None), prediction.without_settings(state)
    return np.asarray(prediction.row_responsibilities(unlabelled, state))[:n]


def _words(result: Result) -> str:
    return STATUS_WORDS[Status(int(result.status))]


def _weights(sample_weight: Any, n: int) -> Float[np.ndarray, " n"]:
    """The weights of a batch, which may all be zero."""
    weights = arrays.weights(sample_weight, n, allow_zero=True)
    return np.ones(n) if weights is None else np.asarray(weights, float)


def _offsets(data: Float[np.ndarray, "n r"], config: Config) -> Float[np.ndarray, " r"]:
    """The medians of the columns that need shifting. Bad values are left for the core to report.

    The columns of a block get the same offset, or they would no longer share a density.
    """
    medians, spreads = arrays.typical_spreads(arrays.some_rows(data))
    far = np.finfo(np.float32).eps * abs(medians) > _BLURRED * spreads
    if config.blocks is not None and len(config.blocks) == len(medians):
        medians, far = pooled(cast(Any, (medians, far.astype(float))), config)
    far = np.logical_and(far, [name in (None, "auto") for name in scales_wanted(config, len(far))])
    return np.where(far, medians, 0)


def _for_offsets(config: Config, offsets: Float[np.ndarray, " r"]) -> Config:
    """A shifted column has lost its origin, so "auto" must leave it as it is."""
    if config.transformation is None or not offsets.any():
        return config
    wanted = zip(scales_wanted(config, len(offsets)), offsets, strict=True)
    return dataclasses.replace(config, transformation=tuple(None if o else w for w, o in wanted))
