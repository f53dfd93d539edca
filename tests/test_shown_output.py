"""What the manual shows is what its code gives. After a change, run `python docs/regenerate.py`."""

import re
from pathlib import Path

import pytest

from docs.regenerate import DOCS, pages, regenerated


@pytest.mark.long
@pytest.mark.parametrize("page", pages(), ids=lambda page: page.name)
def test_a_pages_output_is_true(page):
    shown = page.read_text(encoding="utf-8")
    text, pictures = regenerated(shown)
    assert text == shown
    assert set(pictures) == {Path(link).name for link in re.findall(r"!\[.*?\]\((.*?)\)", shown, re.DOTALL)}


@pytest.mark.parametrize("page", sorted(DOCS.glob("study-*.md")), ids=lambda page: page.name)
def test_a_studys_prose_quotes_its_output(page):
    assert page in pages()
    parts = page.read_text(encoding="utf-8").split("```")
    prose, blocks = (set(re.findall(r"\d+\.\d+", " ".join(parts[first::2]))) for first in (0, 1))
    assert prose <= blocks


def test_stale_output_is_replaced_and_a_warning_is_shown():
    first, second = (
        "```python\nimport warnings, jaxsurv as js\nprint(x := 1 + 1)\n```\n",
        "```python\nwarnings.warn(js.JaxsurvWarning(f'{x} left'))\nopen('a.png', 'w').close()\n```\n",
    )
    text, pictures = regenerated(f"{first}\n```output\n3\n```\nThen\n{second}")
    assert text == f"{first}\n```output\n2\n```\nThen\n{second}\n```output\nWarning: 2 left\n```\n"
    assert pictures == {"a.png": b""}
