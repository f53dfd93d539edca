"""The simulation engine: its measures, and the same numbers however it is run."""

import dataclasses
import io
import json
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, wait

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsurv as js
from jaxsurv.simulation import _design, _job, _tasks, run
from jaxsurv.simulation._fingerprint import fingerprint
from tests.simulation.toy import DESIGN, METHODS, WITH_FATAL, average
from tests.support import HERE, close, lowers_for_cuda, refused, warned


def estimates(study):
    return study.to_frame()["estimate"]


def elsewhere(call, **environment):
    code = f"from tests.simulation.toy import *; print(js.simulation.{call}.to_frame().to_csv())"
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, cwd=HERE.parent, env=os.environ | environment, capture_output=True, text=True, check=False
    )


def test_measures_match_theory():
    study = run(DESIGN, METHODS, 4000)
    table = study.summary().set_index(["mean_parameter", "method"])
    critical = stats.t.ppf(0.975, 8)
    truths = {"bias": 0, "empirical_se": 1 / 3, "mse": 1 / 9, "coverage": 0.95, "model_se": stats.chi.mean(8) / 72**0.5}
    truths["power"] = stats.nct.sf(critical, 8, 1.5) + stats.nct.cdf(-critical, 8, 1.5)
    row, other = table.loc[0.5, "average"], table.loc[0.5, "noisy"]
    assert all(abs(row[name] - truth) < 3.5 * row[f"{name}_mc_error"] for name, truth in truths.items())
    errors = row[["bias_mc_error", "empirical_se_mc_error", "coverage_mc_error"]].astype(float) * 4000**0.5
    np.testing.assert_allclose(errors, [1 / 3, 1 / 3 / 2**0.5, (0.95 * 0.05) ** 0.5], rtol=0.1)
    assert abs(other["relative_efficiency"] - 0.5) < 3.5 * other["relative_efficiency_mc_error"] < 0.05
    assert np.isnan(other["coverage"]) and other["failed"] == 0
    assert len(study.plot(measure="coverage").get_yticks()) == 4 and "cover" in study.plot_zip().get_title()


def test_chunks_plain_python_and_other_scenarios_change_nothing():
    whole = run(DESIGN, METHODS, 60)
    close(estimates(run(DESIGN, METHODS, 60, chunk_size=7)), estimates(whole), 1e-12)
    alone = dataclasses.replace(DESIGN, scenarios=[{"mean": 0.5, "n": 9}])
    by_pandas = run(alone, {"average": lambda key, data: (pd.Series(data["y"]).mean(), None)}, 60)
    close(estimates(by_pandas), whole.to_frame().query("mean == 0.5 and method == 'average'")["estimate"], 1e-12)
    assert lowers_for_cuda(_design, "generate_batch", lambda: run(DESIGN, METHODS, 2))


def test_two_devices_give_the_same_numbers():
    done = elsewhere("run(DESIGN, METHODS, 120)", JAX_NUM_CPU_DEVICES="2")
    close(pd.read_csv(io.StringIO(done.stdout))["estimate"], estimates(run(DESIGN, METHODS, 120)), 1e-9)


def test_dask_gives_the_same_numbers_after_a_worker_is_killed(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    copies = []
    monkeypatch.setattr(_job.Job, "__getstate__", lambda job: copies.append(1) or job.__dict__, raising=False)
    (order := tmp_path / "kill").touch()
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "env": {"TOY_KILL": str(order), "PYTHONPATH": str(HERE.parent)},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        remote = run(DESIGN, WITH_FATAL, 200, executor=client, chunk_size=5)
    assert not order.exists() and 0 < len(copies) < 10, "The job is not sent with each of the 40 or more tasks."
    close(estimates(remote), estimates(run(DESIGN, WITH_FATAL, 200)), 1e-9)


def test_a_killed_process_resumes(tmp_path):
    (order := tmp_path / "kill").touch()
    done = elsewhere(
        f"run(DESIGN, WITH_FATAL, 200, chunk_size=2, checkpoint={str(tmp_path / 'c')!r})", TOY_KILL=str(order)
    )
    kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "c").glob("*.npz")}
    assert done.returncode == -9 and 0 < len(kept) < 200
    resumed = run(DESIGN, WITH_FATAL, 300, checkpoint=tmp_path / "c")
    close(estimates(resumed), estimates(run(DESIGN, WITH_FATAL, 300)), 1e-9)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


def test_a_checkpoint_of_another_study_is_refused_and_a_truncated_chunk_is_redone(tmp_path):
    whole = run(DESIGN, METHODS, 60, checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    other = dataclasses.replace(DESIGN, generate=lambda key, mean, n: {"y": jnp.ones(n)})
    for fact, arguments in {
        "seed": (DESIGN, METHODS, 60, 1),
        "design": (other, METHODS),
        "methods": (DESIGN, METHODS | {"noisy": average}),
    }.items():
        with refused(f"differs in its {fact}"):
            run(*arguments, checkpoint=tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
    (chunk := tmp_path / "chunk-1-0-50.npz").write_bytes(before[chunk][:500])
    with warned("chunk-1-0-50.npz was truncated"):
        close(estimates(run(DESIGN, METHODS, 60, checkpoint=tmp_path)), estimates(whole), 0)


def test_a_stored_version_1_checkpoint_opens(tmp_path, monkeypatch):
    folder = shutil.copytree(HERE / "simulation/checkpoint_v1", tmp_path / "c")
    fresh = estimates(run(DESIGN, METHODS, 4))
    monkeypatch.setattr(_job.Job, "compute", None)
    assert json.loads((folder / "study.json").read_text())["version"] == 1
    close(estimates(run(DESIGN, METHODS, 4, checkpoint=folder)), fresh, 1e-9)


def test_failures_are_counted_and_faults_are_named():
    def fussy(key, data):
        if data["y"][0] > 1:
            raise js.DataError("too large")
        return data["y"].mean(), 1.0

    with warned("'fussy' failed in", "The first: too large"):
        study = run(DESIGN, {"fussy": fussy}, 50)
    assert study.summary()["failed"].sum() == study.to_frame()["failed"].sum() > 0
    with refused("the method 'wide' returned shape (9,)", "['mean']"):
        run(DESIGN, {"wide": lambda key, data: (data["y"], None)})
    with refused("replicate 0, the method 'broken' looked for an entry 'x', and found none. The data set has 'y'."):
        run(DESIGN, {"broken": lambda key, data: data["x"]})


def test_an_interrupt_keeps_what_has_finished():
    calls = iter(range(10**6))

    def interrupted(key, data):
        if next(calls) == 70:
            raise KeyboardInterrupt
        return 0.0, None

    with pytest.raises(KeyboardInterrupt) as caught:
        run(DESIGN, {"interrupted": js.simulation.plain(interrupted)}, 500)
    assert 50 <= len(caught.value.study.to_frame()) < 1000


def test_an_edit_to_a_users_own_class_makes_another_study():
    def assumption(power, scale):
        class Own(js.assumptions.Assumption):
            multiple = scale

            def fit(self, cohort):
                return self.multiple

            def cumulative_hazard(self, rate, cohort, time):
                return rate * time**power

        return fingerprint(js.simulation.methods.Analysis(js.estimands.HazardRatio("x0"), assume=Own()))

    assert assumption(1, 1) == assumption(1, 1) and len({assumption(1, 1), assumption(2, 1), assumption(1, 2)}) == 3


def test_the_first_replicate_that_fails_is_named_whichever_task_ends_first(monkeypatch):
    compute, later_failed = _job.Job.compute, threading.Event()

    def first_task_last(job, task):
        if (task.scenario, task.first) == (0, 0):
            later_failed.wait()
        return compute(job, task)

    def waited(*arguments, **options):
        ended = wait(*arguments, **options)
        later_failed.set()
        return ended

    monkeypatch.setattr(_job.Job, "compute", first_task_last)
    monkeypatch.setattr(_tasks, "wait", waited)
    with ThreadPoolExecutor(2) as pool, refused("mean = 0.0, n = 9, replicate 0, the method 'broken'"):
        run(DESIGN, {"broken": lambda key, data: data["x"]}, 100, executor=pool)
