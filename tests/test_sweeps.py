"""`bandwidth`, `shrinkage` and `tol` are data: they may be traced, and compile nothing anew."""

import dataclasses
import io
import itertools
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import npica_jax as npica
from npica_jax.state import Status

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
    bad = dataclasses.replace(pick(sweep.state, 0), config=pick(sweep.state, 6).config)
    assert np.isnan(npica.smoothed_objective(bad, X))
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


def test_only_runs_of_one_objective_are_ranked(sweep):
    members = [pick(sweep, i) for i in range(2)]
    for use, runs in itertools.product([npica.best, npica.summary], [sweep, members]):
        with pytest.raises(ValueError, match="held-out rows"):
            use(runs)
    assert jax.jit(npica.best)(sweep).status == Status.INVALID_INPUT
    assert npica.agreement(members, X).min() > 0.9
    same = [members[0], pickle.loads(pickle.dumps(members[0]))]
    assert npica.best(same).score == members[0].score


def test_a_config_is_a_plain_pytree():
    configs = [config_of(numbers) for numbers in GOOD]
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(configs[0])]
    assert paths == [f".{name}" for name in NAMES]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *configs)
    assert [pick(stacked, i) for i in range(3)] == configs
    assert jax.tree.map(lambda leaf: 2 * leaf, configs[0]) == config_of(2 * np.array(GOOD[0]))


def test_an_eager_call_returns_the_settings_as_they_were_given():
    state = npica.init_from(X, START, config := config_of([1 / 3, 1 / 7, 1e-3]))
    later = npica.step(state, X)
    for each in (
        state,
        npica.ordered(state),
        npica.align(state, later),
        npica.blend(state, later, 1),
    ):
        assert (each.config.bandwidth, type(each.config.tol)) == (1 / 3, float)
    kept = later.config
    jax.jit(lambda state: state, donate_argnums=0)(later)
    assert kept == config


def test_leaves_may_be_restored_into_a_template_of_another_bandwidth():
    saved, template = (npica.init_from(X, START, config_of([h, 1, 0])) for h in (1.2, 0.1))
    restored = jax.tree.unflatten(jax.tree.structure(template), jax.tree.leaves(saved))
    chex.assert_trees_all_equal(npica.step(restored, X), npica.step(saved, X))


@pytest.mark.parametrize("first", [None, 0.3])
def test_a_new_bandwidth_takes_effect_whether_in_the_settings_or_the_state(first):
    state = npica.init_from(X, START, npica.Config(bandwidth=first))
    new = dataclasses.replace(state, config=npica.Config(bandwidth=0.1))
    np.testing.assert_allclose(npica.step(npica.step(new, X), X).bandwidths, 0.1, rtol=1e-6)
    edited = dataclasses.replace(npica.step(new, X), bandwidths=jnp.full((2, 3), 0.2))
    np.testing.assert_allclose(npica.step(edited, X).bandwidths, 0.2, rtol=1e-6)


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
    use(GOOD[2])
    assert (compiled, len(traces)) == ([], 1)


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
    assert [getattr(pick(batch, 1).config, name) for name in NAMES] == list(np.float32(numbers))
    assert config != config_of(numbers * (1 + 1e-15))
    with jax.enable_x64():
        assert jax.tree.leaves(jax.jit(lambda config: config)(config)) == list(numbers)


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
