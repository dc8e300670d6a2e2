"""`bandwidth`, `shrinkage` and `tol` are data: they may be traced, and compile nothing anew."""

import dataclasses
import io
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import npica_jax as npica
from npica_jax import Status

from .common import KEY, PRESETS, SIM, is_finite, near, noisy, pick

X, START = SIM.X.astype("f4"), noisy(SIM.labels, 0.1)
NAMES = "bandwidth", "shrinkage", "tol"
GOOD = [[0.2, 1, 2e-5], [0.3, 20, 1e-2], [1.5, 0.5, 1e-3]]
BAD = [[0, 1, 0], [-1, 1, 0], [np.inf, 1, 0], [1, -1, 0], [1, 1e7, 0], [1, 1, -1], [1, 1, np.nan]]


def config_of(numbers):
    return npica.Config(**dict(zip(NAMES, numbers, strict=True)), start="kmeans")


@pytest.fixture(scope="module")
def sweep():
    return swept(X)


def swept(X):
    return jax.vmap(lambda numbers: npica.fit(KEY, X, 2, config_of(numbers)))(jnp.array(GOOD + BAD))


@pytest.mark.slow
def test_each_member_is_the_fit_at_its_own_numbers(x64):
    sweep = swept(SIM.X)
    for i, numbers in enumerate(GOOD):
        member, alone = pick(sweep, i), npica.fit(KEY, SIM.X, 2, config_of(numbers))
        assert member.status == alone.status == Status.CONVERGED
        assert member.score == near(alone.score, abs=1e-7)
        np.testing.assert_allclose(member.state.bandwidths, numbers[0], rtol=1e-6)
    assert sweep.n_iter[1] < sweep.n_iter[0]
    assert np.ptp(sweep.score[:3]) > 0.1


@pytest.mark.slow
def test_a_bad_number_spoils_only_its_own_member(sweep):
    assert list(sweep.status[3:]) == [Status.INVALID_INPUT] * len(BAD)
    assert np.isneginf(sweep.score[3:]).all()
    assert is_finite((sweep.state.means, sweep.state.unmixing, sweep.state.densities))
    assert npica.best(sweep).status == Status.CONVERGED
    assert np.isnan(npica.smoothed_objective(pick(sweep.state, 6), X))
    with pytest.raises(ValueError, match="shrinkage must be between"):
        npica.save(io.BytesIO(), pick(sweep.state, 6))
    with pytest.raises(ValueError, match="must be a finite number"):
        npica.fit(KEY, X, 2, sweep.state.config)


def test_a_member_predicts_goes_on_and_saves(sweep):
    member = pick(sweep.state, 1)
    assert {member.config} == {config_of(np.float32(GOOD[1]))}
    npica.save(file := io.BytesIO(), member)
    for copy in (member, npica.load(file), pick(pickle.loads(pickle.dumps(sweep)).state, 1)):
        assert copy.config == member.config
        assert npica.error_rate(SIM.labels, npica.predict(copy, X)) < 0.02
        assert npica.run(copy, X).score == near(sweep.score[1], abs=0.01)
    assert "converged" in str(npica.summary(sweep))


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["paper", "smoothed"])
def test_the_other_presets_sweep_too_but_have_no_shrinkage(x64, preset):
    def begun(bandwidth, shrinkage):
        config = PRESETS[preset](bandwidth=bandwidth, shrinkage=shrinkage, grid_size=256)
        return npica.init_from(SIM.X, START, config)

    states = jax.vmap(begun)(jnp.array([0.9, 0.9]), jnp.array([1, 2]))
    assert list(states.status) == [Status.RUNNING, Status.INVALID_INPUT]
    np.testing.assert_allclose(
        *(npica.log_density(state, SIM.X) for state in (pick(states, 0), begun(0.9, 1))), atol=1e-7
    )


def test_new_python_numbers_compile_nothing(compiled):
    traces = []
    own = jax.jit(lambda state: traces.append(0) or state.means)

    def use(numbers):
        state = npica.fit(KEY, X, 2, config_of(numbers)).state
        own(npica.step(state, X))
        npica.predict(state, X)

    use(GOOD[0])
    compiled.clear()
    use(GOOD[1])
    assert (compiled, len(traces)) == ([], 1)
    own(dataclasses.replace(npica.init_from(X, START), config=config_of([0.6, 1, 0])))  # too wide
    assert len(traces) == 2


def test_predictions_read_no_fitting_setting(compiled):
    state = npica.init_from(X, START)

    def predictions(config):
        changed = dataclasses.replace(state, config=config)
        uses = npica.predict, npica.predict_proba, npica.log_density, npica.sources, npica.impute
        return [use(changed, X) for use in uses], npica.sample(KEY, changed, 3)

    expected = predictions(state.config)
    compiled.clear()
    for config in (
        npica.Config(bandwidth=3, shrinkage=0, tol=1, max_iter=2, ica="ics", start="kmeans"),
        npica.Config.paper(grid_size=256, ica_max_iter=3, density=abs),
    ):
        chex.assert_trees_all_equal(predictions(config), expected)
    assert compiled == []


@pytest.mark.parametrize("seed", range(3))
def test_a_config_comes_back_from_jit_equal_and_hashable(seed):
    numbers = 10 ** np.random.default_rng(seed).uniform([-1, -9, -12], [1, 6, 0])
    config = config_of(numbers)
    state = dataclasses.replace(npica.init_from(X, START), config=config)
    batch = jax.vmap(lambda _: state)(jnp.arange(2))
    for found in (jax.jit(lambda s: s)(state), batch, pick(batch, 1)):
        assert {found.config} == {config}
        assert [getattr(found.config, name) for name in NAMES] == list(numbers)
    assert config != config_of(numbers * (1 + 1e-15))
    assert dataclasses.replace(batch, config=npica.Config()).config == npica.Config()
    assert {len(a) for a in jax.tree.leaves(dataclasses.replace(batch, config=config))} == {2}


def test_a_traced_states_config_may_be_changed_in_a_scan_or_made_static():
    config = npica.Config(bandwidth=0.3)
    state = dataclasses.replace(npica.init_from(X, START), config=config)

    def anneal(state, shrinkage):
        config = dataclasses.replace(state.config, shrinkage=shrinkage)
        tol = jax.jit(lambda config: config.tol, static_argnums=0)(config)
        return dataclasses.replace(state, config=config), tol

    last, tols = jax.lax.scan(anneal, state, jnp.array([9.0, 4.0]))
    assert last.config.shrinkage == 4
    np.testing.assert_allclose(tols, 2e-5)


def test_the_objective_is_linear_in_shrinkage_and_so_is_its_gradient():
    state = npica.init_from(X, START)

    def objective(shrinkage):
        config = npica.Config(shrinkage=shrinkage)
        return npica.smoothed_objective(dataclasses.replace(state, config=config), X)

    assert jax.grad(objective)(1.0) == near((objective(10) - objective(0)) / 10, rel=1e-3)


def test_a_config_may_be_an_argument_of_a_jitted_function():
    config, begin = npica.Config(shrinkage=1 / 3), jax.jit(npica.init_from)
    assert jax.eval_shape(begin, X, START, config).means.shape == (2, 3)
    assert jax.jit(lambda c: npica.init_from(X, START, c).config)(config) == config


def test_what_cannot_be_traced_is_refused():
    for make, message in [
        (lambda a: npica.Config(tol=a), "tol must be one real number"),
        (lambda a: npica.Config(bandwidth=a[0] > 0), "bandwidth must be one real number"),
        (lambda a: npica.Config(alpha=a[0]), "alpha must be a finite number"),
        (lambda a: npica.Config(max_iter=a[0]), "static"),
    ]:
        with pytest.raises(ValueError, match=message):
            jax.eval_shape(make, jnp.ones(2))


def test_a_rule_may_close_over_a_vmapped_integer():
    def begun(tenths):
        def rule(sources, weights):
            return jnp.full(3, 0.1 * tenths.astype("f4"))

        config = npica.Config.paper(ica="none", grid_size=256, bandwidth=rule)
        return npica.init_from(X, START, config).bandwidths[0, 0]

    np.testing.assert_allclose(jax.vmap(begun)(jnp.array([2, 3])), [0.2, 0.3], rtol=1e-6)
