"""Rewrite the output and the pictures that the manual shows: `python docs/regenerate.py [PAGE ...]`.

Each page's code runs from top to bottom. What a `python` block prints goes in an `output` block after it, and each
picture that it saves goes into docs/.
"""

import contextlib
import io
import re
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
WIDTH = 84
BLOCK = re.compile(r"(?P<fence>```python\n(?P<code>.*?)```\n)(?P<output>\n```output\n.*?```\n)?", re.DOTALL)


def pages() -> list[Path]:
    """Those that have code."""
    every = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
    return [page for page in every if "```python\n" in page.read_text(encoding="utf-8")]


def regenerated(text: str) -> tuple[str, dict[str, bytes]]:
    """A page with true output, and its pictures by name. A warning is part of the output."""
    scope: dict[str, object] = {}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(record=True) as given:
            warnings.simplefilter("always", UserWarning)
            exec(block["code"], scope)
        lines = [*printed.getvalue().splitlines(), *(f"Warning: {each.message}" for each in given if _is_ours(each))]
        shown = "\n".join(map(_wrapped, lines)).rstrip()
        return block["fence"] + (f"\n```output\n{shown}\n```\n" if shown else "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        try:
            return BLOCK.sub(run, text), {path.name: path.read_bytes() for path in Path().glob("*.png")}
        finally:
            plt.close("all")


def _wrapped(line: str) -> str:
    """Wrap a sentence, and leave a row of a table as it is."""
    return line.rstrip() if "  " in line else textwrap.fill(line, WIDTH, break_on_hyphens=False)


def _is_ours(warning: warnings.WarningMessage) -> bool:
    return warning.category.__module__.startswith("jaxsurv.")


if __name__ == "__main__":
    matplotlib.use("agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        text, pictures = regenerated(page.read_text(encoding="utf-8"))
        page.write_text(text, encoding="utf-8")
        for name, content in pictures.items():
            (DOCS / name).write_bytes(content)
        print(page.name, *pictures)
