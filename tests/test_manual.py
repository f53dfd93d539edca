"""The examples and the code in the manual run, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest

import jaxsurv as js
from tests.support import quietly

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = {page.name: re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL) for page in PAGES}


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name, blocks in CODE.items() if blocks])
def test_a_pages_code_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    with quietly():
        exec("\n".join(CODE[name]), scope)
    assert "js" in scope


@pytest.mark.long
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_an_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with quietly():
        runpy.run_path(str(script))
    assert "estimate" in capsys.readouterr().out
    assert list(tmp_path.glob("jaxsurv-examples/*.png"))


def test_the_reference_names_everything_public():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert [name for name in js.__all__ if f"`{name}" not in text] == []


def test_links():
    targets = {
        (page.parent / link).resolve()
        for page in PAGES
        for link in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8"))
    }
    assert [target for target in targets if not target.exists()] == []
    assert set(PAGES[1:]) <= targets
