import io
from contextlib import redirect_stderr

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import npica_jax as npica
from npica_jax.estimator import NPICAMixture
from npica_jax.plot import by_source

from ..common import KEY, SIM

N, LABELS = 1500, np.arange(1500) % 3 // 2


def clusters(seed):
    """Far apart. The first has three distinct sources; the second, two Gaussian ones."""
    rng = np.random.default_rng(seed)
    flat, skewed, peaked = rng.uniform(-1.7, 1.7, N), rng.exponential(size=N), rng.laplace(size=N)
    S = np.where(LABELS, [flat, *rng.normal(size=(2, N))], [flat, skewed, peaked])
    return S.T @ (np.eye(3) + 0.3 * rng.normal(size=(3, 3))) + 15 * LABELS[:, None]


def bootstrapped(n_replicates):
    X = clusters(0)
    state = npica.run(npica.init_from(X, np.eye(2)[LABELS]), X).state
    return X, state, npica.bootstrap(KEY, state, X, n_replicates)


@pytest.fixture(scope="module")
def fitted():
    return bootstrapped(20)


@pytest.mark.slow
def test_failures_are_counted_and_left_out_also_under_vmap(x64):
    config = npica.Config.paper(ica="none", grid_size=256, max_iter=5, bandwidth=2.0)
    X, rare = SIM.X[:, :1] / 9 + 1000 * (np.arange(300) < 2)[:, None], (np.arange(300) < 2) * 1
    weights = np.where(rare, 0.1, 1)  # the rare rows often draw next to no weight
    state = npica.init_from(X, np.eye(2)[rare], config, sample_weight=weights)
    with (
        pytest.warns(UserWarning, match="of 30 replicates failed"),
        redirect_stderr(io.StringIO()) as bar,
    ):
        draws = npica.bootstrap(KEY, state, X, 30, sample_weight=weights, progress=True)
    assert "30/30" in bar.getvalue()
    failed = np.asarray(draws.status > npica.Status.MAX_ITER)
    assert 0 < int(draws.n_failed) == failed.sum() < 25
    assert np.isnan(draws.means[failed]).all()
    assert draws.interval("weights")[0, 1] >= np.min(draws.weights[~failed, 1]) > 0

    each = jax.vmap(lambda key: npica.bootstrap(key, state, X, 30, sample_weight=weights))
    np.testing.assert_allclose(each(KEY[None]).weights[0], draws.weights, atol=1e-10)


@pytest.mark.slow
def test_summary_and_bands(fitted):
    X, state, draws = fitted
    described = npica.summary(state, draws, level=0.8)
    low, high = described.intervals.weights[:, 1]
    assert f"({low:.3f}, {high:.3f})" in str(described)
    assert "80%, from 20 replicates, of which 0 failed" in str(described)
    ax = by_source.marginals(state, X, draws=draws)[0, 0]
    band, (u, density) = ax.collections[0].get_paths()[0], ax.lines[0].get_data()
    assert band.contains_points(np.column_stack([u, density])[density > 0.05]).mean() > 0.8
    plt.close("all")
    with pytest.raises(ValueError, match="level"):
        npica.summary(state, draws, level=90)
    with pytest.raises(ValueError, match="bootstrap returned"):
        npica.summary(state, draws._replace(means=draws.means[:, :1]))


@pytest.mark.slow
def test_the_estimators_means_keep_their_offset():
    X = clusters(0) + 1e9
    model = NPICAMixture(2, random_state=0).fit(X, init=LABELS)
    low, high = model.summary(model.bootstrap(X, 20)).intervals.means
    assert ((low < model.means_) & (model.means_ < high) & (high - low < 0.5)).all()


@pytest.mark.slow
def test_clusters_in_doubt_are_searched_for_afresh():
    X = npica.simulate(1, 300, 3, 2, separation=2).X
    state = npica.fit(KEY, X, 2).state
    found = {
        afresh: npica.bootstrap(KEY, state, X, 12, afresh=afresh) for afresh in (None, True, False)
    }
    np.testing.assert_array_equal(found[None].means, found[True].means)
    widths = {
        afresh: np.diff(draws.interval("means"), axis=0).mean() for afresh, draws in found.items()
    }
    assert widths[True] > 1.5 * widths[False]
    assert found[False].too_narrow
    assert 0 <= found[True].interval("weights").min() < found[True].interval("weights").max() <= 1
    with pytest.raises(ValueError, match="afresh must be"):
        npica.bootstrap(KEY, state, X, 12, afresh="yes")


@pytest.mark.slow
def test_separate_clusters_go_on_and_a_search_gives_the_same_weights(fitted):
    X, state, draws = fitted
    same, fresh = (npica.bootstrap(KEY, state, X, 20, afresh=afresh) for afresh in (False, True))
    np.testing.assert_array_equal(draws.means, same.means)
    np.testing.assert_allclose(fresh.weights, draws.weights, atol=2e-3)
    assert not fresh.too_narrow
