import gc
import shlex
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from gpsample.cli import main

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks all the objects of torch, pandas and the peers


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture
def rand(device):
    """Seeded uniform float64 tensors on the device, without touching the global generator."""
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.rand(shape, generator=generator, dtype=torch.float64).to(device)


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
