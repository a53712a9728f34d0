"""The scalar loops as CUDA kernels, as far as that can be shown without a GPU."""

import functools
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from gpsample.cli.checks import EXERCISES
from gpsample_kernels import lbfgsb
from gpsample_kernels.native import targets
from gpsample_kernels.native.host import HOST, Target

SIMULATE = """
import cuda_simulator
from gpsample.cli.checks import EXERCISES
print([cuda_simulator.fault(exercise, items=40, size=3) for exercise in EXERCISES.values()])
"""


class Recorder(Target):
    """Keeps each loop's arguments, with arrays for tensors."""

    def __init__(self):
        self.arguments = {}

    def hold(self, state):
        self.state = type(state)(*map(as_array, state))
        return super().hold(state)

    def run(self, one, items, state, *others):
        self.arguments[one] = (self.state, *map(as_array, others))
        super().run(one, items, state, *others)


class Idle(Target):
    """Leaves out the last item."""

    def run(self, one, items, state, entries, *others):
        is_first = others[:1] == (True,)
        super().run(one, items if is_first else items - 1, state, entries, *others)


def as_array(value):
    return value.numpy() if isinstance(value, torch.Tensor) else value


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kernels"), [("lbfgsb", 2), ("newton", 2), ("labels", 1)])
def test_the_loops_compile_for_sm_90(name, kernels, monkeypatch):
    pytest.importorskip("numba_cuda")
    from numba import cuda, int64, typeof

    from gpsample_kernels.native.cuda import over_items

    hopper = SimpleNamespace(compute_capability=(9, 0))
    monkeypatch.setattr("numba.cuda.dispatcher.get_current_device", lambda: hopper)
    recorder = Recorder()
    EXERCISES[name](recorder, 8, 3)
    assert len(recorder.arguments) == kernels
    for one, arguments in recorder.arguments.items():
        signature = int64, typeof(arguments)
        ptx, _ = cuda.compile_ptx(over_items(one), signature, cc=(9, 0), device=False)
        assert ".target sm_90" in ptx and ".visible .entry" in ptx


@pytest.mark.slow
def test_the_kernels_pass_their_exercises_in_the_simulator():
    done = subprocess.run(
        [sys.executable, "-c", SIMULATE],
        env=os.environ | {"NUMBA_ENABLE_CUDASIM": "1"},
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert done.stdout == "['', '', '']\n", done.stderr


@pytest.fixture
def extra(monkeypatch):
    """As if the extra were installed, and nothing checked yet."""
    monkeypatch.delenv("GPSAMPLE_CUDA_ROUNDS", raising=False)
    monkeypatch.setattr(targets, "_has_extra", lambda: True)
    monkeypatch.setattr(targets, "_checked", functools.cache(targets._checked.__wrapped__))


@pytest.mark.usefixtures("extra")
def test_a_loop_runs_on_a_gpu_once_it_has_passed_unless_that_is_turned_off(monkeypatch):
    sound = Target()
    monkeypatch.setattr(targets, "gpu_target", lambda device: sound)
    assert targets.target_for(torch.device("cuda"), lbfgsb.exercise) is sound
    monkeypatch.setenv("GPSAMPLE_CUDA_ROUNDS", "0")
    assert targets.target_for(torch.device("cuda"), lbfgsb.exercise) is HOST


@pytest.mark.usefixtures("extra")
@pytest.mark.parametrize("make", [lambda device: Idle(), lambda device: __import__("no_driver")])
def test_a_faulty_loop_gives_way_to_the_host_with_one_warning(make, monkeypatch):
    monkeypatch.setattr(targets, "gpu_target", make)
    with pytest.warns(RuntimeWarning, match="runs on the host") as caught:
        chosen = [targets.target_for(torch.device("cuda"), lbfgsb.exercise) for _ in range(2)]
    assert chosen == [HOST, HOST] and len(caught) == 1
