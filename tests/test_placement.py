"""Which device "auto" takes, studies that repeat, and comparisons over several workers."""

import os
import warnings
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

import gpsample as gs
from gpsample.bench.comparison import spreading
from gpsample.cli import checks
from gpsample.core import devices
from gpsample_kernels import repeatable
from pretend_gpu import pretend_gpu

BRANIN = gs.problems.get("branin")


@pytest.fixture
def gpu():
    """One that pays from 12 samples in two inputs."""
    setting = {"GPSAMPLE_CROSSOVER": str(devices.work_of(1, 12, 2))}
    with pretend_gpu(), mock.patch.dict("os.environ", setting):
        yield


def run(budget, **settings):
    return gs.run(BRANIN, BRANIN.space, "min", budget=budget, initial=8, **settings)


def test_a_study_moves_to_the_gpu_once_that_pays(gpu, tmp_path):
    assert run(11, path=tmp_path).device.type == gs.Study.load(tmp_path).device.type == "cpu"
    study = run(14, path=tmp_path)
    assert study.device.type == gs.Study.load(tmp_path).device.type == "cuda"
    assert_close(study.x, run(14, device="cpu").x, rtol=0, atol=1e-3)


def test_a_comparison_counts_its_seeds(gpu):
    few, many = (gs.compare(BRANIN, "sobol", seeds=seeds, budget=8) for seeds in (1, 4))
    assert [own.record["environment"]["device"][:3] for own in (few, many)] == ["cpu", "cud"]


@pytest.mark.parametrize(
    "trouble", [{"return_value": (10**6, 2**30)}, {"side_effect": RuntimeError("old")}]
)
def test_a_card_that_is_full_or_unsupported_is_left_alone(gpu, trouble):
    with mock.patch.object(torch.cuda, "mem_get_info", **trouble):
        run(11)  # which does not so much as look at it
        with pytest.warns(gs.GpsampleWarning, match="GPU is not used") as caught:
            assert run(14).device.type == "cpu"
    assert len(caught) == 1


def test_the_doctor_measures_the_crossover(monkeypatch):
    monkeypatch.setattr(checks, "_step_seconds", lambda n, on: 150 if on.type == "cuda" else n)
    assert f"={devices.work_of(1, 200, 6):.1e}" in checks.measured_crossover(torch.device("cuda"))


def test_what_stands_in_on_cuda_equals_torchs_own(host_rand):
    values, index = host_rand(3, 9), (4 * host_rand(9)).long()
    values[0, 2:5], values[1] = torch.nan, torch.nan

    def work(device):
        own, whole = values.to(device), values.nan_to_num().to(device)
        sums = repeatable.sums_by(index.to(device), whole, 5)
        return [t.cpu() for t in (repeatable.median(own), repeatable.kth_least(whole, 3), sums)]

    with pretend_gpu():
        assert_close(work("cuda"), work("cpu"), equal_nan=True)


@pytest.mark.parametrize("goal", ["min", "near-min:5", "approximate"])
def test_a_study_runs_the_same_under_deterministic_algorithms(goal):
    expected = gs.run(BRANIN, BRANIN.space, goal, budget=16, batch=3).x
    torch.use_deterministic_algorithms(True)
    try:
        assert torch.equal(gs.run(BRANIN, BRANIN.space, goal, budget=16, batch=3).x, expected)
    finally:
        torch.use_deterministic_algorithms(False)


def test_workers_take_turns_on_the_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert [own.index for own in devices.places_for(torch.device("cuda"), 3)] == [0, 1, 0]
    assert {own.index for own in devices.places_for(torch.device("cuda:1"), 3)} == {1}


def process(y):
    if len(y) == 9:
        warnings.warn("From afar.", gs.GpsampleWarning, stacklevel=1)
    return os.getpid()


@pytest.mark.slow
@pytest.mark.parametrize("workers", [2, None])
def test_workers_share_the_seeds_and_hand_back_their_warnings(workers, monkeypatch):
    monkeypatch.setattr(spreading, "_LONG", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    settings = {"seeds": 4, "budget": 9, "initial": 8, "device": "cpu"}
    with pytest.warns(gs.GpsampleWarning, match="From afar"):
        spread = gs.compare(BRANIN, "ei", metrics={"pid": process}, workers=workers, **settings)
    if workers or os.cpu_count() > 1:
        assert spread.finals.pid.nunique() == 2 and os.getpid() not in {*spread.finals.pid}
    alone = gs.compare(BRANIN, "ei", workers=1, **settings)
    assert_close(*(own.samples("branin", "ei") for own in (spread, alone)), rtol=0, atol=1e-4)
