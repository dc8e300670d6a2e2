"""The experiments' handling of users' files, and of failures."""

import numpy as np
import pytest
import skimage

from experiments import datasets
from experiments.benchmarks import accelerator
from experiments.comparisons import compare
from experiments.paper import images


def test_csv_folder(tmp_path):
    with pytest.raises(ValueError, match=r"no \.csv"):
        list(datasets.folder(tmp_path))
    file = tmp_path / "a.csv"
    file.write_bytes(b"\xef\xbb\xbflabel,x,y\r\ncat,1,2\r\ndog,3,4.5\r\n")
    (data,) = datasets.folder(tmp_path)
    assert (data.name, data.X.tolist(), data.m) == ("a", [[1, 2], [3, 4.5]], 2)
    for text, message in [("x,y\n1,2\n", "'label'"), ("x,label\n1,a\n?,b\n", "column 'x'")]:
        file.write_text(text)
        with pytest.raises(ValueError, match=message):
            list(datasets.folder(tmp_path))


@pytest.mark.parametrize("channels", [1, 3, 4])
def test_image_files(tmp_path, channels):
    grey = np.random.default_rng(0).integers(0, 256, (20, 30), np.uint8)
    skimage.io.imsave(tmp_path / "a.png", np.dstack([grey] * channels).squeeze())
    np.testing.assert_allclose(images.read(str(tmp_path / "a.png")), grey / 255, atol=1e-6)
    with pytest.raises(ValueError, match="neither a file"):
        images.read(str(tmp_path / "b.png"))


def test_the_accelerators_check_sees_each_kind_of_difference():
    cpu = dict(status="CONVERGED", score=1, labels=[0, 1] * 9, descends=True, objective=[2, 1])
    assert accelerator.compare_fits({**cpu, "labels": [1, 0] * 9}, cpu)[0]
    faults = dict(
        status="SINGULAR", score=np.nan, labels=[0] * 18, descends=False, objective=[2, 1.1]
    )
    for name, value in faults.items():
        assert not accelerator.compare_fits({**cpu, name: value}, cpu)[0]


def test_the_accelerators_jobs_go_on_after_a_failure(monkeypatch, capsys):
    def run(arguments, limit, **environment):
        if "preset" in arguments[1] and not environment:
            raise RuntimeError("out of memory")
        return ["cpu", "cpu"] if arguments[1] == "device" else [2, 1]

    monkeypatch.setattr(accelerator, "in_new_process", run)
    assert accelerator.main() == 3
    printed = capsys.readouterr().out
    assert "No accelerator" in printed
    assert (printed.count("default device: out of memory"), printed.count("\nok ")) == (3, 4)


def test_the_box_cox_peer_does_not_depend_on_the_units():
    X = (1 + 0.1 * np.random.default_rng(0).normal(size=(200, 1))) ** (-1 / 8)
    np.testing.assert_allclose(compare.box_cox(1e4 * X), compare.box_cox(X), atol=1e-4)
    assert compare.box_cox(1e4 * X).std() == pytest.approx(1)
