"""`python -m benchmarks gpu`, with the CPU in the GPU's place."""

import pytest

from benchmarks import gpu

QUICKEST = "Presmoothing, 10,000 resamples"


def test_it_says_when_there_is_no_gpu(capsys, monkeypatch):
    monkeypatch.setattr(gpu.jax, "devices", lambda devices=gpu.jax.devices: devices("cpu"))
    gpu.main()
    assert "no GPU" in capsys.readouterr().out


@pytest.mark.parametrize(("theirs", "agreed"), [([(2, [1.0])] * 2, True), ([(2, [1.001])] * 2, False), ([], False)])
def test_another_number_or_no_answer_is_no_agreement(theirs, agreed, monkeypatch):
    monkeypatch.setattr(gpu, "_on", lambda platform, *_: [(4, [1.0])] * 2 if platform == "cpu" else theirs)
    assert gpu.compare("cuda", "A card") is agreed


def test_work_is_stopped_at_its_limit():
    assert gpu._on("cpu", QUICKEST, 0.2) == []


@pytest.mark.long
def test_a_piece_of_work_reports_both_calls():
    (_, numbers), (_, again) = gpu._on("cpu", QUICKEST, 600)
    assert numbers == again and len(numbers) == 4
