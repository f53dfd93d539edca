"""Chunks on an accelerator, which a stand-in plays."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.estimators.standard import member_bytes, read_chunk_size
from jaxsurv.runtime import _chunks, choose_chunk_size
from jaxsurv.simulation import Design, generators
from jaxsurv.simulation._job import Job
from tests.support import MODEL, close, refused, simulated

GIB = 2**30


@pytest.fixture
def card(monkeypatch):
    """80 GiB, on a host with 8 GiB to spare."""
    memory = {"bytes_limit": 80 * GIB, "bytes_in_use": 0}
    device = SimpleNamespace(platform="gpu", device_kind="stand-in", memory_stats=lambda: memory)
    monkeypatch.setattr(_chunks, "_device", lambda: device)
    monkeypatch.setattr(_chunks, "available", lambda: 8 * GIB)
    return memory


@pytest.mark.parametrize(("total", "size"), [(2, 2), (20, 25), (200, 200), (201, 500), (10**6, 10_000)])
def test_a_chunk_follows_the_work(card, total, size):
    assert choose_chunk_size(member_bytes(800, 5), total) == size


def test_a_chunk_follows_the_memory_that_is_free(card):
    each = member_bytes(100_000, 10)
    assert read_chunk_size(None, each, 1000) == 200
    card["bytes_in_use"] = 78 * GIB
    assert read_chunk_size(None, each, 1000) == 10


def test_a_chosen_chunk_is_checked_against_the_device_and_not_the_host(card):
    each = member_bytes(100_000, 10)
    assert 2 * 1000 * each > 8 * GIB and read_chunk_size(1000, each, 1000) == 1000
    with refused("on the stand-in", "80.0 GiB", "`chunk_size`"):
        read_chunk_size(5000, each, 5000)


def test_an_accelerators_chunks_change_no_result(request):
    def pooled():
        return js.impute_gamma(MODEL, simulated(0), gamma=1, end="end", m=60).cox().summary()

    on_the_cpu = pooled()
    request.getfixturevalue("card")
    close(pooled(), on_the_cpu, 1e-9)


def test_a_studys_batches_follow_the_card_and_change_no_result(request, monkeypatch):
    def trial(key):
        arm = np.arange(20) % 2
        return generators.observe(generators.proportional_times(key, 0.5 * arm), end=1.0)

    def rate(key, data):
        return data["event"].sum() / data["time"].sum(), data["time"].std()

    def study(**options):
        return js.simulation.run(Design(trial, {"rate": 1.0}), {"Rate": rate}, 900, **options).to_frame()["estimate"]

    sizes, compute = [], Job.compute
    monkeypatch.setattr(Job, "compute", lambda job, task: sizes.append(job.batches[0][0]) or compute(job, task))
    on_the_cpu, memory = study(), request.getfixturevalue("card")
    assert sizes == [50] * 18
    close(study(), on_the_cpu, 1e-12)
    assert sizes[18:] == [1000]
    memory["bytes_in_use"] = memory["bytes_limit"] - 2**18
    close(study(), on_the_cpu, 1e-12)
    assert sizes[-1] < 200
