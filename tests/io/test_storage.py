import dataclasses
import io
import json
import os
import pickle
import types
import zipfile
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import numpy as np
import pytest

import npica_jax as npica
from npica_jax import presets
from npica_jax.estimator import NPICAMixture
from npica_jax.io import schema

from ..common import DATA, IRIS, KEY, PRESETS

FIXTURE = DATA / "model_v2.npz"


@pytest.mark.slow
@pytest.mark.parametrize("preset", PRESETS)
def test_round_trip_is_exact_and_can_go_on(tmp_path, preset):
    state = npica.step(npica.init(KEY, IRIS, 3, PRESETS[preset]()), IRIS)
    npica.save(tmp_path / "model", state)
    assert os.listdir(tmp_path) == ["model"]
    loaded = npica.load(tmp_path / "model")
    assert loaded.config == state.config
    for function in (npica.predict_proba, npica.step):
        chex.assert_trees_all_equal(function(loaded, IRIS), function(state, IRIS))
    with np.load(tmp_path / "model") as arrays:
        assert all(len(IRIS) not in array.shape for array in arrays.values())


@pytest.mark.slow
@pytest.mark.parametrize("version", range(1, schema.VERSION + 1))
def test_every_version_opens(version):
    state = npica.load(DATA / f"model_v{version}.npz")
    expected = json.loads((DATA / f"model_v{version}_outputs.json").read_text())
    np.testing.assert_allclose(
        npica.log_density(state, expected["X"]), expected["log_density"], rtol=1e-4, atol=1e-4
    )
    np.testing.assert_allclose(
        npica.predict_proba(state, expected["X"]), expected["posterior"], atol=1e-4
    )
    assert npica.step(state, IRIS).status == npica.Status.RUNNING


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    path = tmp_path / "model.npz"
    path.write_bytes(b"precious")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        npica.save(path, npica.load(FIXTURE))
    assert path.read_bytes() == b"precious"
    assert os.listdir(tmp_path) == ["model.npz"]


def rewritten(tmp_path, change):
    with np.load(FIXTURE) as archive:
        arrays = dict(archive)
    change(arrays)
    np.savez(tmp_path / "changed.npz", **arrays)
    return tmp_path / "changed.npz"


def zeroed(name):
    return lambda a: a.update({name: np.zeros_like(a[name])})


def header(**changes):
    return lambda a: a.update(header=json.dumps({**json.loads(str(a["header"])), **changes}))


@pytest.mark.parametrize(
    "change,message",
    [
        (lambda a: a.pop("header"), "not an npica_jax model"),
        (header(format="other"), "not an npica_jax model"),
        (header(version=99), "newer"),
        (header(config={"ica": "none"}), "settings are corrupt"),
        (lambda a: a.pop("weights"), "weights is missing"),
        (lambda a: a.update(weights=a["weights"][:2]), "disagree: weights"),
        (lambda a: a.update(weights=a["weights"].astype(object)), "pickled"),
        (lambda a: a.update(weights=-a["weights"]), "negative"),
        (lambda a: a.update(means=a["means"] * np.nan), "means holds NaN"),
        (zeroed("weights"), "weights is all zero"),
        (lambda a: a.update(weights=5 * a["weights"]), "weights sum to 5, not to one"),
        (lambda a: a.update(weights=a["weights"] / 2), "weights sum to 0.5, not to one"),
        (zeroed("n_rows"), "n_rows is all zero"),
        (zeroed("columns.active"), "active is all zero"),
        (zeroed("unmixing"), "singular"),
        (lambda a: a.update(unmixing=a["unmixing"][:, [0, 0, 2, 3]]), "singular"),
        (zeroed("densities.scale"), "scale holds a zero"),
        (zeroed("columns.scale"), "scale holds a zero"),
        (zeroed("densities.log_density"), "does not integrate to one"),
    ],
)
def test_bad_contents(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        npica.load(rewritten(tmp_path, change))


def test_a_failed_fit_opens_whatever_its_matrices(tmp_path):
    def fail(arrays):
        arrays.update(status=np.int32(npica.Status.SINGULAR), unmixing=0 * arrays["unmixing"])

    assert npica.summary(npica.load(rewritten(tmp_path, fail))).status == npica.Status.SINGULAR


@pytest.mark.parametrize("old,new", [(b"}", b"{"), (b"'<f4'", b"'<f4 "), (b"'shape'", b"[]     ")])
def test_a_damaged_header_is_named(tmp_path, old, new):
    with zipfile.ZipFile(FIXTURE) as good, zipfile.ZipFile(tmp_path / "bad", "w") as bad:
        for name in good.namelist():
            bad.writestr(name, good.read(name).replace(old, new, int(name == "weights.npy")))
    with pytest.raises(ValueError, match="header of weights is corrupt"):
        npica.load(tmp_path / "bad")


class Narrow(io.RawIOBase):
    """Takes a thousand bytes at a time, until it is full."""

    def __init__(self, room, when_full):
        self.held, self.room, self.when_full = b"", room, when_full

    def write(self, contents):
        part = bytes(contents[: min(1000, self.room - len(self.held))])
        self.held += part
        return len(part) or self.when_full


def test_short_writes_are_finished_or_raise():
    state, roomy = npica.load(FIXTURE), Narrow(10**6, 0)
    npica.save(roomy, state)
    chex.assert_trees_all_equal(npica.load(io.BytesIO(roomy.held)), state)
    for when_full in (0, None):
        with pytest.raises(OSError, match="would not take"):
            npica.save(Narrow(4096, when_full), state)


def test_float64_file_in_float32_warns(tmp_path):
    def widen(arrays):
        arrays.update({k: v.astype(float) for k, v in arrays.items() if v.dtype == np.float32})

    with pytest.warns(UserWarning, match="rounded to float32"):
        npica.load(rewritten(tmp_path, widen))


def test_cut_or_flipped_bytes_never_load_as_another_model(tmp_path):
    whole, path, good = FIXTURE.read_bytes(), tmp_path / "bad.npz", npica.load(FIXTURE)
    for length in range(0, len(whole), 499):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            npica.load(path)
    for position in range(0, len(whole), 37):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :])
        try:
            loaded = npica.load(path)
        except ValueError:
            continue
        chex.assert_trees_all_equal(loaded, good)  # the byte was a timestamp or the like


def test_sizes_are_checked_before_reading(tmp_path):
    with pytest.raises(ValueError, match="too large"):
        npica.load(FIXTURE, max_bytes=1000)
    path = rewritten(tmp_path, lambda a: a.pop("means"))
    with zipfile.ZipFile(path, "a") as archive, archive.open("means.npy", "w") as entry:
        claim = {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(entry, claim)
    with pytest.raises(ValueError, match="claims shape"):
        npica.load(path)


def test_the_solvers_entries_may_come_and_go(tmp_path):
    def change(arrays):
        for name in schema.OPTIONAL:
            arrays.pop(name, None)
        arrays["solver.of_a_later_release"] = np.zeros(7)

    bare, whole = npica.load(rewritten(tmp_path, change)), npica.load(FIXTURE)
    chex.assert_trees_all_equal_shapes_and_dtypes(bare, whole)
    np.testing.assert_array_equal(npica.predict_proba(bare, IRIS), npica.predict_proba(whole, IRIS))
    assert npica.step(bare, IRIS).status == npica.Status.RUNNING


def test_a_batch_of_states_pickles():
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), npica.load(FIXTURE))
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(batch)), batch)


def test_a_custom_preset_is_not_saved_as_another(tmp_path):
    config = npica.Config(_preset=presets.PAPER._replace(warm_up=2))
    with pytest.raises(ValueError, match="custom preset"):
        npica.save(tmp_path / "model", dataclasses.replace(npica.load(FIXTURE), config=config))


def test_open_files_pipes_and_either_byte_order(tmp_path):
    state, swapped = npica.load(FIXTURE), io.BytesIO()
    with open(tmp_path / "model", "wb") as file:
        npica.save(file, state)
        assert not file.closed
    with np.load(tmp_path / "model") as arrays:
        np.savez(swapped, **{name: a.astype(a.dtype.newbyteorder()) for name, a in arrays.items()})
    pipe = types.SimpleNamespace(read=io.BytesIO((tmp_path / "model").read_bytes()).read)
    for source in (swapped, pipe):
        chex.assert_trees_all_equal(npica.load(source), state)
    with open(tmp_path / "model") as text, pytest.raises(ValueError, match="binary mode"):
        npica.load(text)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe_is_written_to_and_stays_one(tmp_path):
    state, path = npica.load(FIXTURE), tmp_path / "pipe"
    os.mkfifo(path)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(npica.save, path, state)
        chex.assert_trees_all_equal(npica.load(path), state)
    assert path.is_fifo()


def test_a_path_may_be_bytes(tmp_path):
    state, path = npica.load(FIXTURE), os.fsencode(tmp_path / "model")
    npica.save(path, state)
    chex.assert_trees_all_equal(npica.load(path), state)


@pytest.mark.parametrize("weighted", [False, True])
def test_nothing_stored_holds_a_cell_of_the_rows(weighted):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(341, 3)) + 5 * rng.integers(0, 2, (341, 1))).astype("f4")
    weights = rng.uniform(0.5, 3.3, 341) if weighted else None
    model = NPICAMixture(2, random_state=0).fit(X, sample_weight=weights)
    npica.save(file := io.BytesIO(), model)
    with np.load(io.BytesIO(file.getvalue())) as stored:
        arrays = [a for name, a in stored.items() if a.dtype.kind == "f" and "log_d" not in name]
    for array in (*arrays, *jax.tree.leaves(model.state_.solver), model.offset_):
        assert not np.isin(array, X).any()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o400])
def test_a_temporary_file_is_no_more_open_than_the_one_it_replaces(tmp_path, monkeypatch, mode):
    state, path, seen = npica.load(FIXTURE), tmp_path / "model", []
    path.touch()
    path.chmod(mode)
    monkeypatch.setattr(os, "fsync", lambda file: seen.append(os.fstat(file).st_mode & 0o777))
    npica.save(path, state)
    assert (seen, path.stat().st_mode & 0o777) == ([mode & 0o600], mode)
