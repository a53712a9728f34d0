"""A run that is cut short leaves no process behind, loses no result, and blames no point."""

import multiprocessing
import os
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path

import psutil
import pytest
import torch

import gpsample as gs
from benchmarks.speed import kills
from gpsample.study.running import pools
from gpsample.study.running.jobs import Outcome
from gpsample.study.running.spool import Spool

pytestmark = pytest.mark.slow

SPACE, SIZES = {"a": (0, 1)}, {"budget": 6, "initial": 6}


def dask(**sizes):
    distributed = pytest.importorskip("distributed")
    return distributed.LocalCluster(
        host="127.0.0.1", dashboard_address=None, silence_logs=50, **sizes
    )


def test_each_signal_on_each_kind_of_worker(tmp_path):
    pytest.importorskip("distributed")
    cases = [*zip(kills.KINDS, kills.SIGNALS, strict=True), ("programs", signal.SIGHUP)]
    cases += [(kind, signal.SIGKILL) for kind in kills.KINDS[:3]]
    with kills.cluster() as scheduler:
        found = [
            kills.kill(kind, number, seed, tmp_path / str(seed), scheduler)
            for seed, (kind, number) in enumerate(cases)
        ]
    assert [damage[:3] for damage in found] == [(0, 0, 0)] * len(cases)
    assert sum(damage.finished for damage in found) > 0


def test_a_program_on_the_users_executor_is_ended_though_it_hides(tmp_path):
    script = (
        f"case $PWD in *1) sleep 0.3;; *) echo $$ > {tmp_path}/pid; exec env -i sleep 60;; esac"
    )
    command = gs.Command(["sh", "-c", script + "; echo 1", "{a}"])

    def interrupt(study):
        raise KeyboardInterrupt

    settings = {"asynchronous": True, "callback": interrupt, "path": tmp_path, **SIZES}
    with ThreadPoolExecutor(2) as executor, pytest.raises(KeyboardInterrupt) as stop:
        gs.run(command, SPACE, "min", executor=executor, **settings)
    assert not psutil.pid_exists(int((tmp_path / "pid").read_text()))
    assert stop.value.study.y.tolist() == [1] and len(stop.value.study.pending) == 5
    assert not [*tmp_path.glob("evaluations/.stop*")]


def test_a_signal_waits_until_a_result_is_stored(tmp_path, monkeypatch):
    tell = gs.Study.tell

    def signalled(*given, **named):
        signal.raise_signal(signal.SIGTERM)
        tell(*given, **named)

    monkeypatch.setattr(gs.Study, "tell", signalled)
    with pytest.raises(KeyboardInterrupt):
        gs.run(lambda a: a, SPACE, "min", path=tmp_path, **SIZES)
    assert len(gs.Study.load(tmp_path)) == 1
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_results_that_a_killed_run_never_stored_are_taken_in(tmp_path):
    def simulator(a):
        return {"y": complex(a, 0)}

    with gs.Study(SPACE, "approximate", initial=6, path=tmp_path) as study:
        x = study.ask(6).tolist()
    (folder := tmp_path / "study.sqlite-results").mkdir()
    for number, generation in (1, 0), (2, 1), (3, 0):
        outcome = Outcome({"y": torch.tensor(7 + 1j)}, "", 2.0)
        Spool(folder, generation).write(number, x[number - 1 : number], outcome)
    (folder / "00003.json").write_text('{"simul')
    study = gs.run(simulator, SPACE, "approximate", path=tmp_path, **SIZES)
    assert study.y.tolist() == [7, *(a for (a,) in x[1:])] and not folder.exists()


def crashing(marker, a):
    if a > 0.8 and marker.exists():
        os._exit(1)
    time.sleep(0.1)
    return a


def test_a_broken_executor_leaves_its_points_pending(tmp_path):
    (marker := tmp_path / "crash").touch()
    run = partial(gs.run, partial(crashing, marker), SPACE, "min", path=tmp_path, **SIZES)
    with ProcessPoolExecutor(3, multiprocessing.get_context("fork")) as executor:
        for _ in range(2):  # while it breaks, and once it is broken
            with pytest.raises(gs.ExecutorError, match=r"BrokenProcessPool.*next run") as error:
                run(executor=executor)
            assert not error.value.study.errors and len(error.value.study.pending)
        with pytest.raises(gs.ExecutorError):
            gs.compare("branin", "sobol", seeds=2, budget=6, executor=executor)
    marker.unlink()
    assert torch.equal((study := run()).y, study.x[:, 0]) and len(study) == 6


def test_workers_that_were_forked_during_a_run_can_be_terminated():
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
        gs.run(partial(crashing, Path("absent")), SPACE, "min", executor=executor, **SIZES)
        os.kill(executor.submit(os.getpid).result(), signal.SIGTERM)
        with pytest.raises(BrokenExecutor):
            executor.submit(time.sleep, 1).result()


def test_a_lost_scheduler_leaves_its_points_pending(tmp_path):
    run = partial(gs.run, lambda a: time.sleep(a) or a, SPACE, "min", path=tmp_path, **SIZES)
    with dask(n_workers=1, threads_per_worker=2, processes=False, protocol="tcp") as cluster:
        client = sys.modules["distributed"].Client(cluster.scheduler_address, timeout=1)
        with pytest.raises(gs.ExecutorError, match="next run") as error:
            run(executor=client, asynchronous=True, callback=lambda study: cluster.close())
        client.close()
    assert not error.value.study.errors and 0 < len(error.value.study) < 6
    assert run(workers=6).y.isfinite().sum() == 6


def test_a_point_that_shares_a_dask_worker_with_a_crash_is_not_blamed(tmp_path):
    def simulator(a):
        time.sleep(0.2 if a else 0.5)
        return os._exit(1) if a else 5

    settings = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "scheduler_kwargs": {"allowed_failures": 0},
    }
    with dask(**settings) as cluster, cluster.get_client() as client:  # noqa: SIM117
        with pytest.warns(gs.GpsampleWarning, match="1 of 2 runs failed.*KilledWorker"):
            study = gs.run(simulator, SPACE, "min", budget=2, initial=[[0], [1]], executor=client)
    assert study.y[0] == 5


def test_an_empty_cluster_is_reported_and_waited_for(monkeypatch):
    monkeypatch.setattr(pools, "_NO_WORKERS", 0.3)
    said = []
    with (
        dask(n_workers=0, processes=False, protocol="tcp") as cluster,
        cluster.get_client() as client,
    ):
        monkeypatch.setattr(pools, "warn", lambda words: (said.append(words), cluster.scale(1)))
        study = gs.run(lambda a: a, SPACE, "min", executor=client, workers=2, **SIZES)
    assert len(study) == 6 and len(said) == 1 and "no worker for 0.3 s" in said[0]


def test_a_folder_that_cannot_be_written_is_not_the_points_fault(tmp_path):
    (tmp_path / "evaluations").touch()
    with pytest.raises(gs.ExecutorError, match="Cannot write an evaluation's folder"):
        gs.run(gs.Command(["echo", "{a}"]), SPACE, "min", path=tmp_path, **SIZES)
    assert len(gs.Study.load(tmp_path).pending) == 6


@pytest.mark.filterwarnings("default::gpsample.GpsampleWarning")
@pytest.mark.parametrize(
    "line", ["run branin --goal min --budget 7", "compare --problem branin --budget 7 --seeds 2"]
)
def test_files_that_are_open_elsewhere_fail_the_command_once_every_run_is_made(
    line, cli, monkeypatch
):
    def replace(draft, path, replace=Path.replace):
        if path.suffix in (".csv", ".html"):
            raise PermissionError(13, "Access is denied")
        return replace(draft, path)

    monkeypatch.setattr(Path, "replace", replace)
    status, _, said = cli(f"{line} --strategy sobol --out out")
    assert status == 2 and "report.html: Access is denied. No result is lost" in said
    assert len([*Path("out").glob("*.png")]) == 1
    monkeypatch.setattr(Path, "replace", replace.__defaults__[0])
    assert cli(f"{line} --strategy sobol --out out")[0] == 0 and Path("out/report.html").exists()


def test_reading_a_study_keeps_the_locks_of_this_process(tmp_path):
    gs.run(lambda a: a, SPACE, "min", path=tmp_path, **SIZES)
    file = tmp_path / "study.sqlite"
    rival = f"import sqlite3; sqlite3.connect({str(file)!r}, timeout=0).execute('BEGIN IMMEDIATE')"
    with closing(sqlite3.connect(file)) as held:
        held.execute("BEGIN IMMEDIATE")
        gs.Study.load(tmp_path)
        assert (
            b"locked" in subprocess.run([sys.executable, "-c", rival], capture_output=True).stderr
        )
