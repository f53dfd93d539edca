"""The scripts in examples/ run."""

import re
import runpy
from pathlib import Path

import pytest

from tests.support import quietly

ROOT = Path(__file__).parent.parent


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
