"""The examples and the code in the manual run, and its links lead somewhere."""

import ast
import re
import runpy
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
@pytest.mark.parametrize("name", [name for name, blocks in CODE.items() if blocks])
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


@pytest.mark.long
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
@pytest.mark.optimised
def test_an_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with quietly():
        runpy.run_path(str(script))
    printed = capsys.readouterr().out
    assert "estimate" in printed or "bias" in printed
    assert not script.stem.startswith("own_") or ("stops being" in printed and "coverage" in printed)
    assert len(list(tmp_path.glob("jaxsurv-examples/*.png"))) == script.read_text(encoding="utf-8").count("savefig(")


@pytest.mark.parametrize("name", ["own_assumption", "own_estimand", "neural_cox", "hierarchical_model", "new_imputer"])
def test_an_extension_is_short_and_needs_nothing_private(name):
    code = (ROOT / f"examples/{name}.py").read_text(encoding="utf-8")
    assert len(code.splitlines()) < (30 if name.startswith("own_") else 40) and not re.search(r"(\.|import )_", code)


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
