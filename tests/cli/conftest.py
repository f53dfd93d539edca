import pytest

from tests.cli.running import PLAN


@pytest.fixture
def here(tmp_path, trial, monkeypatch):
    """A working folder with trial.csv and a plan for it, mine.toml."""
    trial.to_csv(tmp_path / "trial.csv", index=False)
    (tmp_path / "mine.toml").write_text(PLAN)
    monkeypatch.chdir(tmp_path)
    return tmp_path
