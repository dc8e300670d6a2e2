"""Sphinx's settings. The README is the site's first page."""

from pathlib import Path
from typing import Any

import npica_jax

project, release = "npica_jax", npica_jax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
html_theme, html_show_copyright = "furo", False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
html_static_path, html_css_files = ["site.css"], ["site.css"]
default_role, add_module_names, smartquotes_action = "code", False, "D"
autodoc_typehints, autodoc_preserve_defaults, napoleon_use_ivar = "none", True, True
napoleon_attr_annotations = False
strip_signature_backslash = True  # or `weights_` loses its underscore


def _with_readme(_: Any, page: str, source: list[str]) -> None:
    if page == "index":
        readme = (Path(__file__).parent.parent / "README.md").read_text()
        for name in ("LICENSE", "CITATION.cff"):
            readme = readme.replace(f"]({name})", f"](../{name})")
        readme = readme.replace("](CHANGELOG.md)", "](changes.md)")
        source[0] = readme.replace("](docs/", "](") + "\n" + source[0]


def _public_signature(*given: Any) -> tuple[str | None, None]:
    """Users build no state or result by hand, and give no private argument."""
    _, _, _, value, _, signature, _ = given
    if value in (npica_jax.State, npica_jax.Result, npica_jax.Status):
        return "", None
    return signature and signature.replace(", _preset='default'", ""), None


def setup(app: Any) -> None:
    app.connect("source-read", _with_readme)
    app.connect("autodoc-process-signature", _public_signature)
