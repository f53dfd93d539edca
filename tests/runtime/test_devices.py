"""Chunks on an accelerator, which a stand-in plays."""

from types import SimpleNamespace

import pytest

import jaxsurv as js
from jaxsurv.models import member_bytes, read_chunk_size
from jaxsurv.runtime import _chunks, choose_chunk_size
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
        return js.impute_gamma(MODEL, simulated(0), gamma=1, m=60).cox().summary()

    on_the_cpu = pooled()
    request.getfixturevalue("card")
    close(pooled(), on_the_cpu, 1e-9)
