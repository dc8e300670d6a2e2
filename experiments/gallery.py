"""Run the gallery's code, and write its printed output and figures into its pages."""

import argparse
import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

ROOT = Path(__file__).parent.parent
_EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(\n```text output\n.*?^```\n)?", re.S | re.M)


def examples(page: Path) -> list[str]:
    return [example[1] for example in _EXAMPLE.finditer(page.read_text())]


def executed(text: str, folder: Path, namespace: dict[str, Any]) -> str:
    """A page with each example's output after it. The files that they write go to `folder`."""
    shutil.copytree(ROOT / "experiments" / "data", folder / "experiments" / "data")

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example[1], namespace)
        output = f"\n```text output\n{printed.getvalue()}```\n"
        return f"```python\n{example[1]}```\n" + output * bool(printed.getvalue())

    with contextlib.chdir(folder):
        text = _EXAMPLE.sub(run, text)
    plt.close("all")
    return text


def main() -> None:
    pages = {page.stem: page for page in sorted((ROOT / "docs" / "gallery").glob("*.md"))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=pages, default=list(pages))
    for name in parser.parse_args().only:
        with tempfile.TemporaryDirectory() as folder:
            pages[name].write_text(executed(pages[name].read_text(), Path(folder), {}))
            for figure in Path(folder).glob("*.png"):
                shutil.copy(figure, pages[name].parent)


if __name__ == "__main__":
    main()
