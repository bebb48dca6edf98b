import pytest

from torchalign.kernels.cpu import model1
from torchalign.tasks import doctor


@pytest.fixture(autouse=True)
def one_trial(monkeypatch):
    monkeypatch.setattr(doctor, "TRIALS", {"Model 1": doctor.TRIALS["Model 1's E step"]})


def test_a_healthy_machine(run, monkeypatch):
    monkeypatch.setattr("torchalign.kernels.interpreting", lambda: False)
    report = run("doctor --device cpu").stdout
    assert "torch 2." in report
    assert "  cpu:\n    Model 1: agrees with the reference\n    soft edit distance" in report
    assert "  cuda: not available" in report


def test_a_wrong_back_end_fails(run, monkeypatch):
    expect = model1.expect
    monkeypatch.setattr(model1, "expect", lambda *x: expect(*x) + 0.01)
    result = run("doctor", fails=True)
    assert "Model 1: FAILED" in result.stdout
    assert "1 of the checks failed" in result.stderr
