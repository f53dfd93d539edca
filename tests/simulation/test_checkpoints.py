"""What releases stored opens whole, is never mixed with a corrected model's answers, and survives a lost executor."""

import json
import shutil
from concurrent.futures import Executor, Future

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.simulation import _job, methods, run
from jaxsurv.simulation._checkpoint import _may_be_corrected
from tests.cli.running import contents
from tests.simulation import stored, toy
from tests.support import HERE, close, warned


@pytest.fixture
def version_2(tmp_path):
    return shutil.copytree(HERE / "simulation/checkpoint_v2", tmp_path / "c")


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(_job.Job, "compute", None)


def test_version_1_opens_with_every_stored_value(tmp_path, no_work):
    folder = shutil.copytree(HERE / "simulation/checkpoint_v1", tmp_path / "c")
    found = run(toy.DESIGN, toy.METHODS, 4, checkpoint=folder).to_frame()
    for scenario, mean in enumerate([0.0, 0.5]):
        values = np.load(folder / f"chunk-{scenario}-0-4.npz")["values"]
        for place, name in enumerate(toy.METHODS):
            rows = found[(found["mean"] == mean) & (found["method"] == name)]
            np.testing.assert_array_equal(rows[["estimate", "std_error"]], values[:, place, 0, :2])


def test_version_2_opens_with_the_table_that_its_release_gave(version_2, no_work):
    before = contents(version_2)
    with warned("The answers of 'Gamma' in"):
        found = run(stored.DESIGN, stored.METHODS, 4, checkpoint=version_2).to_frame()
    expected = pd.read_csv(HERE / "simulation/checkpoint_v2.csv")
    pd.testing.assert_frame_equal(found[expected.columns].astype(expected.dtypes), expected, rtol=1e-13, atol=0)
    assert contents(version_2) == before


def test_an_earlier_models_answers_get_no_new_replicates(version_2):
    run(stored.DESIGN, {"events": stored.events}, 6, checkpoint=version_2)  # which rewrites the manifest
    before = contents(version_2)
    assert "chunk-0-4-6.npz" in before and json.loads(before["study.json"])["version"] == 2
    with pytest.raises(js.DataError, match="'Gamma' .* adds no replicates") as caught:
        run(stored.DESIGN, stored.METHODS, 6, checkpoint=version_2)
    assert len(caught.value.study.to_frame()) == 4 * 3 and contents(version_2) == before


def test_which_methods_a_correction_may_reach():
    def calls(frame, seed):
        return js.gamma_sensitivity("Surv(time, event) ~ x0", frame)

    def imports(key, data):
        from jaxsurv import impute_gamma

        return impute_gamma

    analysis = methods.Analysis(js.estimands.HazardRatio("x0"))
    assert all(map(_may_be_corrected, [methods.JumpToReference(), analysis, methods.on_frame(calls), calls, imports]))
    assert not any(map(_may_be_corrected, [methods.Cox(), toy.noisy, js.simulation.plain(toy.average)]))


class Restarted(Executor):
    """It finishes one task and drops the others, as a cluster does when it is restarted."""

    def __init__(self):
        self.submitted = 0

    def submit(self, function, *arguments):
        future, self.submitted = Future(), self.submitted + 1
        future.set_result(function(*arguments)) if self.submitted == 1 else future.cancel()
        if future.cancelled():
            future.set_running_or_notify_cancel()
        return future


def test_dropped_tasks_are_explained_and_the_study_resumes(tmp_path):
    with pytest.raises(js.JaxsurvError, match="restarted .* the checkpoint has") as caught:
        run(toy.DESIGN, toy.METHODS, 60, executor=Restarted(), checkpoint=tmp_path)
    assert len(caught.value.study.to_frame()) == 50 * 2
    (abandoned := tmp_path / f".{'0' * 32}.partial").write_bytes(b"PK")
    resumed = run(toy.DESIGN, toy.METHODS, 60, checkpoint=tmp_path)
    close(resumed.to_frame()["estimate"], run(toy.DESIGN, toy.METHODS, 60).to_frame()["estimate"], 0)
    assert not abandoned.exists()
