"""The compiled loops' cache, and the checks of what a loop is given."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import torch

from gpsample_kernels.loops import hashes
from gpsample_kernels.native import library

PREDICT = """
import sys, gpsample as gs
model = gs.Kriging().fit([0, 1, 2, 3, 4], [0, 1, 4, 9, 16])
print(round(model.predict([2.5]).mean.item(), 1), "numba" in sys.modules)
"""
FORK = """
import multiprocessing, numpy as np, gpsample as gs
def fit():
    x = np.random.default_rng(0).random((60, 4))
    return gs.Kriging("matern52").fit(x, np.sin(5 * x).sum(-1)).predict(x).std.max().item()
fit()
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply_async(fit).get(timeout=60)
"""


@pytest.fixture
def compiled(monkeypatch):
    """The remarks of each compilation, which takes a moment and gives made-up code."""
    remarks = []

    def compile_(remark):
        remarks.append(remark)
        time.sleep(0.05)
        return b"code"

    monkeypatch.setattr(library, "_compiled", compile_)
    return remarks


@pytest.mark.slow
def test_processes_that_start_together_compile_once_and_never_import_numba(tmp_path):
    def run(_):
        environment = os.environ | {"GPSAMPLE_CACHE": str(tmp_path), "NUMBA_DISABLE_JIT": "1"}
        command = [sys.executable, "-c", PREDICT]
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)

    with ThreadPoolExecutor(3) as pool:
        first = list(pool.map(run, range(3)))
    later = run(None)
    assert [done.stdout for done in [*first, later]] == ["6.2 False\n"] * 4
    assert sum("Compiling" in done.stderr for done in first) == 1
    assert later.stderr == ""


def test_those_that_wait_for_the_lock_take_what_the_first_compiled(compiled, tmp_path):
    with ThreadPoolExecutor(4) as pool:
        codes = list(pool.map(library._compiled_and_stored, [tmp_path / "new" / "loops.bin"] * 4))
    assert codes == [b"code"] * 4 and len(compiled) == 1


@pytest.mark.parametrize("damage", [lambda code: code[:-1], lambda code: b"", lambda c: c + b"x"])
def test_a_damaged_file_is_made_again(damage, compiled, tmp_path):
    path = tmp_path / "loops.bin"
    library._compiled_and_stored(path)
    path.write_bytes(damage(path.read_bytes()))
    assert library._stored(path) is None
    assert library._compiled_and_stored(path) == library._stored(path) == b"code"
    assert len(compiled) == 2


def test_a_folder_that_cannot_be_written_costs_only_the_time(compiled, tmp_path):
    (tmp_path / "file").touch()
    assert library._compiled_and_stored(tmp_path / "file" / "loops.bin") == b"code"
    assert "set GPSAMPLE_CACHE" in compiled[0]


def test_the_cache_is_outside_the_installation_and_named_for_the_processor(monkeypatch, tmp_path):
    monkeypatch.delenv("GPSAMPLE_CACHE", raising=False)
    monkeypatch.setattr(library, "_users_cache", lambda: str(tmp_path))
    here = library.cache_file()
    monkeypatch.setattr(library, "_processor", lambda: ("x86_64", "another", ""))
    assert here.parent == tmp_path and library.cache_file().name != here.name


@pytest.mark.parametrize("values", [torch.empty(2, 3), torch.empty(3, 2, dtype=torch.float64).T])
def test_a_loop_refuses_a_tensor_that_it_would_misread(values):
    with pytest.raises(TypeError, match="takes a contiguous"):
        hashes.uniform(2, torch.arange(2), 3, values)


@pytest.mark.slow
def test_an_interrupt_leaves_no_compiler_running(tmp_path):
    environment = os.environ | {"GPSAMPLE_CACHE": str(tmp_path)}
    # A job that a shell has put in the background would ignore the signal.
    heed = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    command = [sys.executable, "-c", heed + PREDICT]
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        assert "Compiling" in process.stderr.readline()
        time.sleep(0.5)
        builders = psutil.Process(process.pid).children()
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.stderr.read()
    assert builders and not any(builder.is_running() for builder in builders)
    assert not list(tmp_path.glob("*.bin"))


@pytest.mark.slow
def test_a_small_fit_starts_no_threads_that_would_hang_a_forked_child():
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", FORK], env=environment, check=True)
