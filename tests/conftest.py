import gc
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

DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks all the objects of torch, pandas and the peers


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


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
