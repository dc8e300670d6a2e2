import re

import matplotlib.pyplot as plt
import pytest

import npica_jax as npica

from .pages import LAUNCH, ROOT, examples

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code in examples(page):
        if LAUNCH not in code:
            exec(compile(code, page.name, "exec"), namespace)
    plt.close("all")
    assert namespace["result"].status == npica.Status.CONVERGED


def test_links_resolve():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_every_export_and_module_is_documented():
    api, guide = ((ROOT / "docs" / name).read_text() for name in ("api.md", "contributing.md"))
    assert [name for name in npica.__all__ if f"`{name}" not in api] == []
    modules = [path.stem for path in (ROOT / "npica_jax").glob("[a-z]*.py")]
    assert [name for name in modules if f"`{name}`" not in guide] == []
