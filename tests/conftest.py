import gc
import os
import shlex
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from gpsample.cli import main
from pretend_gpu import pretend_gpu

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# With STAND_IN=1, the tests that take a device run on the stand-in as they would on a card.
STAND_IN = os.environ.get("STAND_IN") == "1" and not torch.cuda.is_available()
DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() or STAND_IN else ["cpu"]


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks all the objects of torch, pandas and the peers


@pytest.fixture(params=DEVICES)
def device(request):
    pretended = STAND_IN and request.param == "cuda"
    if pretended and request.node.get_closest_marker("real_card"):
        pytest.skip("the stand-in cannot follow this")
    with pretend_gpu() if pretended else nullcontext():
        yield torch.device(request.param)


@pytest.fixture
def host_rand():
    """Seeded uniform float64 tensors on the CPU, without touching the global generator."""
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.rand(shape, generator=generator, dtype=torch.float64)


@pytest.fixture
def rand(host_rand, device):
    """The same on the device."""
    return lambda *shape: host_rand(*shape).to(device)


@pytest.fixture
def gpu(monkeypatch):
    """A real GPU or else the stand-in, which `device="auto"` takes however small the work."""
    monkeypatch.setenv("GPSAMPLE_CROSSOVER", "0")
    with nullcontext() if torch.cuda.is_available() else pretend_gpu():
        yield


@pytest.fixture
def data():
    """The folder of reference data, which is not distributed with the source."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data is not beside the checkout")
    return folder


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in the test's folder, and gives its status, output and messages."""
    monkeypatch.chdir(tmp_path)

    def call(line):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line))
        return stop.value.code, *capsys.readouterr()

    return call
