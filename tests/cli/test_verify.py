"""`verify` tells an altered table from another version's. A stand-in for the run gives the tables."""

import hashlib
import json

import pandas as pd
import pytest

from jaxsurv.cli import _verify
from jaxsurv.files import as_transport
from jaxsurv.report._run import WrittenReport
from tests.cli.running import PLAN, command

EARLIER = PLAN.replace("version = 3", "version = 2")


def tables(primary=0.8, imputed=0.9, seen=5.0, drawn=7.0, subject="007"):
    completed = pd.DataFrame({"USUBJID": [subject, "008"], "AVAL": [seen, drawn], "DTYPE": ["", "IMPUTED"]})
    return {
        "results.csv": f"analysis,estimate\nprimary,{primary}\ngamma,{imputed}\n".encode(),
        "completed-a.csv": completed.to_csv(index=False).encode(),
        "completed-b.xpt": as_transport(completed, "A", {}),
    }


@pytest.fixture
def verify(here, monkeypatch, capsys):
    """Store these files with a manifest that fits them, and verify them."""

    def digests(files):
        return {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}

    def run(files, version="0.3.0", then=None):
        manifest = {"version": 1, "plan": digests({"mine.toml": EARLIER.encode()}), "outputs": digests(files)}
        manifest |= {"inputs": digests({"trial.csv": (here / "trial.csv").read_bytes()})}
        beside = {"mine.toml": EARLIER, "manifest.json": json.dumps(manifest | {"versions": {"jaxsurv": version}})}
        for name, content in (files | {name: text.encode() for name, text in beside.items()} | (then or {})).items():
            (here / name).write_bytes(content)
        return command("verify", here), capsys.readouterr().out

    monkeypatch.setattr(_verify, "__version__", "0.3.0")
    monkeypatch.setattr(_verify, "run_plan", lambda *_: WrittenReport(tables(), []))
    return run


def test_rounding_is_no_difference(verify):
    status, said = verify(tables(imputed=0.9 + 1e-9, drawn=7 + 1e-9))
    assert status == 0 and said.startswith("Verified")


@pytest.mark.parametrize(("change", "column"), [({"drawn": 7.01}, "AVAL"), ({"subject": "7"}, "USUBJID")])
def test_completed_data_are_compared_in_either_format(verify, change, column):
    status, said = verify(tables(**change))
    assert status == 1
    assert all(f"{name} differs from the rerun in {column}" in said for name in ("completed-a.csv", "completed-b.xpt"))


def test_another_versions_imputed_results_are_vouched_for_by_their_checksums(verify):
    status, said = verify(tables(), "0.2.0")
    assert status == 0 and said.startswith("Verified:")
    released = tables(imputed=0.5, drawn=6.5)
    assert verify(released, "0.3.0")[0] == 1
    status, said = verify(released, "0.2.0")
    assert status == 0 and "in part" in said and "results.csv, completed-a.csv and completed-b.xpt" in said
    status, said = verify(released, "0.2.0", then={"results.csv": tables(imputed=0.4)["results.csv"]})
    assert status == 1 and "results.csv is not the file that the manifest lists" in said


@pytest.mark.parametrize(("change", "name"), [({"primary": 0.7}, "results.csv"), ({"seen": 6.0}, "completed-b.xpt")])
def test_another_versions_observed_results_must_still_agree(verify, change, name):
    status, said = verify(tables(**change), "0.2.0")
    assert status == 1 and name in said
