"""The code in the manual runs, and its links lead somewhere."""

import ast
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.results._base import Result
from tests.support import quietly

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = {page.name: re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL) for page in PAGES}
# The worked studies show all their output, which test_shown_output.py runs and compares.
UNSHOWN = [name for name, blocks in CODE.items() if blocks and not name.startswith("study-")]


def values_of(code):
    """Run code a statement at a time, as a notebook does. Yields each one's text, and what it shows or assigns."""
    scope = {}
    for statement in ast.parse(code).body:
        text, before = ast.unparse(statement), dict(scope)
        if isinstance(statement, ast.Expr):
            yield text, eval(text, scope)
        else:
            exec(text, scope)
            yield from ((text, value) for name, value in list(scope.items()) if value is not before.get(name))


def numbers_in(value):
    """The main numbers of a result, a table or an array. Anything else has none."""
    if isinstance(value, js.Curves):
        value = value.summary().dropna()
    elif isinstance(value, Result):
        assert value.title in repr(value)
        value = value.summary()
    if isinstance(value, pd.DataFrame):
        value = value.select_dtypes("number").filter(regex="^(estimate|p_value|gamma|fitted|bias)$")
        return value.to_numpy(float) if value.shape[1] else None
    is_numbers = isinstance(value, float) or (isinstance(value, jax.Array) and value.dtype.name.startswith("float"))
    return np.asarray(value, float) if is_numbers else None


@pytest.mark.long
@pytest.mark.parametrize("name", UNSHOWN)
def test_a_pages_code_gives_numbers_and_pictures(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    checked = 0
    with quietly():
        for text, value in values_of("\n".join(CODE[name])):
            if (numbers := numbers_in(value)) is not None:
                assert numbers.size and not np.isnan(numbers).any(), text
                checked += 1
            if isinstance(value, str) and text.endswith(")") and "conclusion" in text:
                assert re.search(r"\d", value) and not re.search(r"\bnan\b", value), value
    assert checked
    assert all(ax.has_data() for number in plt.get_fignums() for ax in plt.figure(number).axes)
    assert len(plt.get_fignums()) >= "".join(CODE[name]).count(".plot(")


def test_the_reference_names_everything_public():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    names = [*js.__all__, *js.simulation.generators.__all__, *js.simulation.methods.__all__]
    assert [name for name in names if f"`{name}" not in text] == []


def test_links():
    targets = {
        (page.parent / link).resolve()
        for page in PAGES
        for link in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8"))
    }
    assert [target for target in targets if not target.exists()] == []
    assert set(PAGES[1:]) <= targets
