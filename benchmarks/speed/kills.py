"""Runs that are stopped at random moments: what is lost, what is blamed, and what runs on."""

import argparse
import collections
import itertools
import json
import multiprocessing
import os
import random
import signal
import sqlite3
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import psutil

SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL
KINDS = "functions", "programs", "programs on Dask", "functions on Dask"
DELIVERY = 0.1  # seconds from a simulator's last line, within which a result counts as unfinished
# One run in five would take a minute, so that it is there to be ended. Resumed runs are short.
PROGRAM = """echo "$1" >> "$2/started"
case $1 in *[01]) [ -e "$2/resumed" ] || sleep 60;; *) sleep 0.1$(echo $1 | cut -c4);; esac
echo "$1 $(date +%s.%N)" >> "$2/finished"; echo "$1"
"""


class Damage(NamedTuple):
    """What one kill did. All but the last should be 0."""

    lost: int
    blamed: int
    left: int
    finished: int


def function(folder: Path, endless: bool, a: float) -> float:
    """Like `PROGRAM`, of which the long runs are in a child process."""
    with (folder / "started").open("a") as log:
        print(a, file=log)
    if endless and str(a)[-1] in "01" and not (folder / "resumed").exists():
        os.spawnlp(os.P_WAIT, "sh", "sh", "-c", "sleep 60; true", str(folder))
    time.sleep(0.1 + a / 10)
    with (folder / "finished").open("a") as log:
        print(a, time.time(), file=log)
    return a


def study(kind: str, folder: Path, seed: int, scheduler: str, budget: int) -> None:
    """The process that gets the signal."""
    import gpsample as gs
    from gpsample.study.running.pools import connect

    os.setsid()
    os.environ["KILLED_STUDY"] = str(folder)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    os.dup2(os.open(folder / "stderr", os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
    simulator = (
        gs.Command(["sh", "-c", PROGRAM, "sh", "{a}", str(folder)])
        if kind.startswith("programs")
        else partial(function, folder, kind == "functions")
    )
    settings = {"executor": connect(scheduler)} if "Dask" in kind else {}
    settings |= {"workers": 4, "asynchronous": seed % 3 > 0, "initial": 6, "seed": seed}
    with suppress(KeyboardInterrupt):
        space, goal = {"a": (0, 1)}, "band:0.2:0.8"
        gs.run(simulator, space, goal, budget=budget, path=folder, **settings)


def kill(kind: str, number: int, seed: int, folder: Path, scheduler: str = "") -> Damage:
    """Start a study, send the signal `number` to it or its whole group, and resume it."""
    chance, context = random.Random(seed), multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["gpsample.study.running.loop", "distributed"])
    folder.mkdir()
    (run := context.Process(target=study, args=(kind, folder, seed, scheduler, 1000))).start()
    assert run.pid is not None
    if not _comes_true((folder / "started").exists, 60):
        raise RuntimeError((folder / "stderr").read_text())
    time.sleep(chance.uniform(0, 0.8))
    moment = time.time()
    chance.choice([os.kill, os.killpg])(run.pid, number)
    run.join(20)
    _comes_true(lambda: not _leftovers(folder), 3)
    for process in (left := _leftovers(folder)):
        with suppress(psutil.Error):
            process.kill()

    lines = [line.split() for line in _lines(folder / "finished")]
    finished = {float(a) for a, ended in lines if float(ended) < moment - DELIVERY}
    before, asked = len(_lines(folder / "started")), max(6, len(_points(folder)))
    (folder / "resumed").touch()
    (resumed := context.Process(target=study, args=(kind, folder, seed, scheduler, asked))).start()
    resumed.join()
    points, again = _points(folder), {*map(float, _lines(folder / "started")[before:])}
    if resumed.exitcode or "pending" in points.values():
        raise RuntimeError((folder / "stderr").read_text())
    lost = sum(a in again or points.get(a) != "ok" for a in finished)
    blamed = sum(status != "ok" for status in points.values())
    return Damage(lost, blamed, len(left) + (run.exitcode is None), len(finished))


@contextmanager
def cluster() -> Iterator[str]:
    """The address of a Dask scheduler on this machine, with two workers of two threads."""
    from distributed import LocalCluster

    sizes = {"n_workers": 2, "threads_per_worker": 2, "silence_logs": 50}
    with LocalCluster(host="127.0.0.1", dashboard_address=None, **sizes) as local:
        yield local.scheduler_address


def _leftovers(folder: Path) -> list[psutil.Process]:
    """The processes that the study started, itself or through Dask."""
    return [
        process
        for process in psutil.process_iter(["environ", "cmdline"])
        if str(folder) in (process.info["environ"] or {}).get("KILLED_STUDY", "")
        or str(folder) in (process.info["environ"] or {}).get("PWD", "")
        or str(folder) in (process.info["cmdline"] or ())
    ]


def _points(folder: Path) -> dict[float, str]:
    with closing(sqlite3.connect(folder / "study.sqlite")) as database:
        rows = database.execute("SELECT x, status FROM points").fetchall()
    return {json.loads(x)[0]: status for x, status in rows}


def _lines(file: Path) -> list[str]:
    return file.read_text().splitlines() if file.exists() else []


def _comes_true(condition: Callable[[], object], seconds: float) -> bool:
    end = time.monotonic() + seconds
    while not condition() and time.monotonic() < end:
        time.sleep(0.01)
    return bool(condition())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one kill of each kind")
    parser.add_argument("--first-seed", type=int, default=0)
    options, damage = parser.parse_args(), collections.defaultdict(list)
    cases = itertools.cycle(itertools.product(SIGNALS, KINDS))
    seeds = range(options.first_seed, options.first_seed + (16 if options.quick else 304))
    with tempfile.TemporaryDirectory() as root, cluster() as scheduler:
        for seed, (number, kind) in zip(seeds, cases, strict=False):
            found = kill(kind, number, seed, Path(root) / f"{seed:05}", scheduler)
            damage[kind].append(found)
            if any(found[:3]):
                print(f"Seed {seed}, {kind}, {number.name}: {found}", flush=True)
    for kind, found in damage.items():
        total = Damage(*map(sum, zip(*found, strict=True)))
        print(
            f"{kind}, {len(found)} kills: {total.lost} of {total.finished} finished results lost, "
            f"{total.blamed} points marked as failed, {total.left} processes left"
        )


if __name__ == "__main__":
    from benchmarks.speed import kills  # under its own name, so that workers can import `function`

    kills.main()
