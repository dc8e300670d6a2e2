"""The counts that keep the paper easy to find. import-linter checks the imports."""

import re

from .common import ROOT

PACKAGE = ROOT / "npica_jax"


def test_the_package_has_few_entries():
    assert len([*PACKAGE.glob("[a-z]*.py"), *PACKAGE.glob("*/__init__.py")]) <= 18


def test_the_papers_algorithm_is_short():
    assert sum(path.read_text().count("\n") for path in PACKAGE.glob("algorithm/*.py")) <= 1800


def test_few_files_know_of_point_masses():
    texts = (path.read_text() for path in PACKAGE.rglob("*.py"))
    assert sum(bool(re.search(r"(?i)point.?mass", text)) for text in texts) <= 8
