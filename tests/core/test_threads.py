"""Sharing the machine: threads follow the work and the load, and the user's settings stay."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import gpsample as gs
from gpsample_kernels import threads


@pytest.fixture
def four_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(4)
    yield
    torch.set_num_threads(before)


def test_a_small_study_takes_one_thread_and_leaves_the_simulator_its_own(four_threads):
    ours, theirs = set(), set()

    def criterion(mean, std, best):
        ours.update([torch.get_num_threads()] * mean.requires_grad)
        return std - mean

    def simulator(a):
        theirs.add(torch.get_num_threads())
        return a

    gs.run(simulator, {"a": (0, 1)}, "min", criterion, budget=7, initial=5)
    assert (ours, theirs, torch.get_num_threads()) == ({1}, {4}, 4)


@pytest.mark.parametrize(("busy", "expected"), [(0, 4), (5.1, 3), (7, 1), (30, 1)])
def test_large_work_takes_the_idle_cores(busy, expected, four_threads, monkeypatch):
    wall = idle = own = 0.0

    def now():  # a second has passed on eight cores
        nonlocal wall, idle, own
        demand = busy + torch.get_num_threads()
        wall, idle, own = wall + 1, idle + max(0, 8 - demand), own + min(1, 8 / demand)
        return threads._Clocks(wall - 1e12, idle, own)

    monkeypatch.setattr(threads._Clocks, "now", now)
    monkeypatch.setattr(threads, "allowed_cores", lambda: 8)
    monkeypatch.setattr(threads, "_state", threads._State())
    with pytest.raises(ZeroDivisionError), threads.threads_for():
        with threads.threads_for(1e9):
            for _ in range(3):
                threads.follow_load()
                assert torch.get_num_threads() == expected
        raise ZeroDivisionError if torch.get_num_threads() == 1 else AssertionError
    assert torch.get_num_threads() == 4


def test_studies_in_two_threads_leave_the_setting_for_later_threads(four_threads):
    begun, ended = threading.Event(), threading.Event()

    def later():
        with threads.threads_for():
            begun.set()
            ended.wait()

    with threads.threads_for():
        (other := threading.Thread(target=later)).start()
        begun.wait()
    ended.set()
    other.join()
    with ThreadPoolExecutor(1) as fresh:
        assert fresh.submit(torch.get_num_threads).result() == torch.get_num_threads() == 4


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it needs Linux")
@pytest.mark.parametrize(("given", "expected"), [("3", 3), (None, 1)])
def test_workers_follow_the_users_setting_or_else_the_affinity(given, expected, monkeypatch):
    for name in "OMP", "MKL", "OPENBLAS":
        monkeypatch.delenv(f"{name}_NUM_THREADS", raising=False)
    if given:
        monkeypatch.setenv("OMP_NUM_THREADS", given)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0})

    def simulator(a):
        return int(os.environ.get("OPENBLAS_NUM_THREADS", os.environ["OMP_NUM_THREADS"]))

    assert gs.run(simulator, {"a": (0, 1)}, "min", budget=1, workers=1).y.item() == expected
