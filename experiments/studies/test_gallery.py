"""The gallery's pages, each of which asserts what it claims."""

import re

import pytest

from experiments.gallery import executed
from tests.common import ROOT, python

GALLERY = sorted((ROOT / "docs" / "gallery").glob("*.md"))


def wording(text):
    """Without what depends on the processor: numbers, verdicts on them, and their alignment."""
    return re.sub(r"[-+]?[\d.]+(e[-+]\d+)?|True|False|Caution:.*", "", text).split()


@pytest.mark.parametrize("page", GALLERY, ids=lambda page: page.name)
def test_the_gallery_shows_what_its_code_makes(usual_promotion, page, tmp_path):
    assert wording(executed(page.read_text(), tmp_path, {})) == wording(page.read_text())
    shown = set(re.findall(r"\]\((\w+\.png)\)", page.read_text()))
    assert shown == {figure.name for figure in tmp_path.glob("*.png")}


def test_the_restarts_page_runs_on_every_core():
    page = (ROOT / "docs" / "gallery" / "restarts.md").read_text()
    (code,) = re.findall(r"```{code-block} python\n(.*?)```", page, re.DOTALL)
    assert "CONVERGED" in python(code)
