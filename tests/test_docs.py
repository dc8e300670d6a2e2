import doctest
import inspect

import matplotlib.pyplot as plt
import pytest

import npica_jax as npica
from experiments.gallery import examples, executed
from npica_jax import distributed, estimator, plot

from .common import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES.remove(ROOT / "docs" / "from_r.md")  # it fits nothing, and the tests of rules run its example
EXPORTS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (npica, distributed, estimator, plot)
    for name in module.__all__
}


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples_run(usual_promotion, page, tmp_path):
    namespace = {}
    # The two-process test runs the script that begins by joining a cluster.
    executed(page.read_text().split("For several processes")[0], tmp_path, namespace)
    fit = namespace["result"] if "result" in namespace else namespace["model"].result_
    assert fit.status == npica.Status.CONVERGED


def test_every_export_and_module_is_documented():
    api, guide = ((ROOT / "docs" / name).read_text() for name in ("api.md", "contributing.md"))
    assert [name for name in EXPORTS if api.count(f":: {name}\n") != 1] == []
    modules = [path.stem for path in (ROOT / "npica_jax").glob("[a-z]*") if path.name != "py.typed"]
    assert [name for name in modules if f"`{name}`" not in guide] == []


PUBLIC = {
    name: value
    for name, value in EXPORTS.items()
    if not name.endswith(("State", "Result", "Status"))
} | {"Config.paper": npica.Config.paper, "Config.smoothed": npica.Config.smoothed}


@pytest.mark.slow
def test_docstrings_give_arguments_results_and_examples_that_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for name, function in PUBLIC.items():
        text = inspect.getdoc(function)
        arguments = text.split("Args:")[1].split("\n\n")[0]
        for parameter in inspect.signature(function).parameters:
            assert parameter.startswith("_") or parameter in arguments, (name, parameter)
        assert inspect.isclass(function) or "Returns:" in text, name
        outcome = runner.run(doctest.DocTestParser().get_doctest(text, {}, name, name, 0))
        assert outcome.attempted, name
        assert not outcome.failed, name
        plt.close("all")


def test_the_paper_fits_on_a_page_and_needs_only_jax():
    code = examples(ROOT / "docs" / "gallery" / "paper.md")[0]
    assert code.count("\n") <= 100
    assert "npica" not in code


def test_a_study_takes_25_lines():
    assert examples(ROOT / "docs" / "gallery" / "study.md")[0].count("\n") <= 25


def test_recipes_are_short():
    recipes = examples(ROOT / "docs" / "gallery" / "recipes.md")[1:]  # after the imports
    assert len(recipes) == 13
    assert max(code.count("\n") for code in recipes) <= 25
