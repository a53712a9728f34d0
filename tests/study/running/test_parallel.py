"""Workers, executors and external programs, and what a kill leaves behind."""

import collections
import math
import os
import random
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import psutil
import pytest
import torch

import gpsample as gs
from gpsample.cli import main

SPACE = {"a": (0, 1), "b": (0, 1)}

pytestmark = pytest.mark.slow


def wait_for(condition, seconds=60):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.005)


def gone(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


def shell(script, *words, **settings):
    return gs.Command(["sh", "-c", script, "sh", *words], **settings)


def test_closures_run_in_workers_and_a_death_fails_only_its_own_point():
    parent, offset = os.getpid(), 3

    def simulator(a, b):
        if a > 0.8:
            os._exit(9)
        time.sleep(0.3 * b)
        return a + offset if os.getpid() != parent else math.nan

    with pytest.warns(gs.GpsampleWarning, match="worker died"):
        study = gs.run(simulator, SPACE, "min", budget=10, initial=10, workers=2)
    assert torch.equal(study.y.nan_to_num(0), (study.x[:, 0] + 3) * (study.x[:, 0] <= 0.8))


def test_the_order_of_completion_changes_nothing_and_retries_mend_failures():
    tries = collections.Counter()

    def flaky(a, b):
        tries[a, b] += 1
        time.sleep(0.05 * b)
        return math.sin(5 * a) + b if tries[a, b] > 2 * (a > 0.5) else math.nan

    settings = {"budget": 14, "batch": 4, "initial": 6}
    with ThreadPoolExecutor(4) as executor:
        study = gs.run(flaky, SPACE, "min", executor=executor, retries=2, **settings)
    assert torch.equal(
        study.x, gs.run(lambda a, b: math.sin(5 * a) + b, SPACE, "min", **settings).x
    )


def test_a_slow_point_holds_up_no_one_in_asynchronous_mode():
    finished = []

    def simulator(a, b):
        if a == b == 0:
            wait_for(lambda: len(finished) == 8)
        finished.append(a + b)
        return a + b

    with ThreadPoolExecutor(2) as executor:
        study = gs.run(
            simulator,
            SPACE,
            "max",
            budget=9,
            initial="grid:2",
            executor=executor,
            asynchronous=True,
        )
    assert finished[-1] == 0 and study.y.isfinite().sum() == 9


def test_a_program_gets_templates_and_plain_values_and_is_read_by_pattern(tmp_path):
    (tmp_path / "deck.in.template").write_text("x = {a:.3f} {keep} {}\n")
    script = 'cp deck.in out.dat; printf "%s" "$1" > seen; echo "gain: 1"; echo "gain: 2.5D+01"'
    outputs = {"gain": "gain: {number}", "x": {"file": "out.dat", "pattern": r"x = (\S+) \{keep}"}}
    command = shell(
        script, "{c}", templates=["deck.in.template"], outputs=outputs, directory=tmp_path
    )
    space = {"a": (0, 1), "c": gs.Choice(["$(echo b); {a}"])}
    study = gs.run(command, space, gs.Minimize("x"), budget=3, workers=2, path=tmp_path)
    assert study.y.tolist() == pytest.approx(study.x[:, 0].tolist(), abs=5e-4)
    assert study.to_frame().gain.tolist() == [25] * 3
    assert (tmp_path / "evaluations" / "00003" / "seen").read_text() == "$(echo b); {a}"


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("echo no licence >&2; exit 3", "exit status 3: no licence .see .*00001"),
        ("kill -9 $$", "signal 9"),
        ("echo 1; echo done", "not a number or a JSON object: 'done'"),
        ("echo nan", "not a finite number"),
    ],
)
def test_a_programs_failure_is_recorded_with_its_cause(script, words, tmp_path):
    with pytest.raises(gs.SimulatorError, match=words):
        gs.run(shell(script, "{a}", "{b}"), SPACE, "min", budget=2, path=tmp_path)


def test_a_timeout_ends_the_whole_tree(tmp_path):
    script = "(setsid sleep 60 & echo $! > pids); sleep 60 & echo $! >> pids; wait"
    with pytest.raises(gs.SimulatorError, match=r"timeout after 0\.5 s"):
        shell(script, timeout=0.5).run({}, tmp_path / "one")
    pids = [*map(int, (tmp_path / "one" / "pids").read_text().split())]
    assert len(pids) == 2
    wait_for(lambda: all(map(gone, pids)), 5)


def test_workers_of_programs_do_not_import_torch():
    code = "import sys, gpsample.study.running.jobs"
    code += "; print('torch' in sys.modules, 'numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False False\n"


# Forking from one warm process spares each of the 21 starts its import of torch.
KILLED = """
import os, sys, torch, gpsample as gs
torch.set_num_threads(1)
script = 'echo "$1 $2" >> "$3"; sleep 0.0$(echo $2 | cut -c4); echo "$1"'
def run(folder):
    command = gs.Command(["sh", "-c", script, "sh", "{a}", "{b}", folder + ".log"])
    settings = {"budget": 120, "batch": 10, "initial": 10, "workers": 10, "path": folder}
    gs.run(command, {"a": (0, 1), "b": (0, 1)}, "band:0.4:0.6", "qor:candidates=5", **settings)
run(sys.argv[1] + "/straight")
for _ in sys.stdin:
    if (pid := os.fork()) == 0:
        run(sys.argv[1] + "/killed")
        os._exit(0)
    print(pid, flush=True)
    print(os.waitpid(pid, 0)[1], flush=True)
"""


def test_twenty_kills_lose_and_repeat_nothing(tmp_path):
    file, log, moments = (
        tmp_path / "killed" / "study.sqlite",
        tmp_path / "killed.log",
        random.Random(0),
    )

    def stored():
        if not file.exists():
            return []
        with (
            closing(sqlite3.connect(file, timeout=30)) as database,
            suppress(sqlite3.OperationalError),
        ):
            return database.execute("SELECT x, outputs FROM points WHERE status = 'ok'").fetchall()
        return []

    def started():
        return log.read_text().splitlines() if log.exists() else []

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", KILLED, str(tmp_path)], **pipes) as server:
        kept = set()
        for kill in range(21):
            already = len(started())
            print(file=server.stdin, flush=True)
            pid = int(server.stdout.readline())
            if kill < 20:
                wait_for(lambda least=4 * kill: len(stored()) >= least)
                time.sleep(moments.uniform(0, 0.08))
                os.kill(pid, signal.SIGKILL)
            assert int(server.stdout.readline()) == (signal.SIGKILL if kill < 20 else 0)
            assert not {x.strip("[]").replace(",", "") for x, _ in kept} & {*started()[already:]}
            assert kept <= (kept := {*stored()})
    killed, straight = (gs.Study.load(tmp_path / name) for name in ("killed", "straight"))
    assert len(killed) == len(kept) == 120
    assert torch.equal(killed.x, straight.x) and torch.equal(killed.y, straight.y)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_children_and_leaves_a_study_that_resumes(stop, tmp_path):
    (tmp_path / "sim.sh").write_text(
        'case $PWD in *00001|*-2) ;; *) echo $$ >> ../pids; exec sleep 60;; esac; echo "$1"'
    )
    (tmp_path / "s.toml").write_text(
        'goal = "min"\nbudget = 3\ninitial = 3\nworkers = 2\n[inputs]\na = [0, 1]\n'
        '[simulator]\ncommand = ["sh", "sim.sh", "{a}"]\n'
    )
    words, pids = (
        ["run", str(tmp_path / "s.toml"), "--out", str(tmp_path)],
        tmp_path / "evaluations" / "pids",
    )
    usual = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(
        [sys.executable, "-m", "gpsample", *words], stderr=subprocess.PIPE, **usual
    ) as run:
        wait_for(lambda: pids.exists() and len(pids.read_text().split()) == 2)
        run.send_signal(stop)
        assert b"Stopped with 1 results" in run.communicate(timeout=30)[1]
    assert run.returncode == 130 and all(gone(int(pid)) for pid in pids.read_text().split())
    with pytest.raises(SystemExit, match="0"):
        main(words)
    assert gs.Study.load(tmp_path).y.isfinite().tolist() == [True] * 3


def test_dask_loses_nothing_when_a_worker_is_killed_and_takes_comparisons(tmp_path):
    distributed = pytest.importorskip("distributed")
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:

        def simulator(a, b):
            if a > 0.5 and not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return a + b

        study = gs.run(simulator, SPACE, "min", budget=12, initial=8, executor=client)
        assert (
            (tmp_path / "died").exists()
            and torch.equal(study.y, study.x.sum(-1))
            and len(study) == 12
        )
        sizes = {"seeds": 4, "budget": 6}
        spread = gs.compare("branin", "sobol", executor=client, **sizes)
        assert spread.runs.y.equals(gs.compare("branin", "sobol", **sizes).runs.y)
        with pytest.raises(SystemExit, match="0"):
            main(["init", str(tmp_path)])
        with pytest.raises(SystemExit, match="0"):
            words = f"run {tmp_path}/study.toml --budget 6 --out {tmp_path} --scheduler"
            main([*words.split(), cluster.scheduler_address])
    assert gs.Study.load(tmp_path).y.isfinite().sum() == 6


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("budget =", "budgit =", "Unknown key 'budgit' .did you mean 'budget'"),
        ("timeout =", "timout =", r"key in \[simulator\] 'timout' .did you mean 'timeout'"),
        ("log = true", "log = 'yes'", "inputs.width.log should be a valid boolean"),
        ("low = 2,", "low = 20,", "In inputs.plies: low .20. is above"),
        ('goal = "min"', "", "The key goal is missing"),
        ("batch = 5", "batch = ", "line 5"),
        ("{width}", "{widht}", "did you mean 'width'"),
        ('"python"', '"pythonn"', "'pythonn' was not found"),
    ],
)
def test_a_mistake_in_a_study_file_names_its_key(old, new, words, tmp_path):
    with pytest.raises(SystemExit, match="0"):
        main(["init", str(tmp_path)])
    path = tmp_path / "study.toml"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(gs.InputError, match=words):
        file = gs.StudyFile.read(path)
        gs.run(file.simulator, **file.arguments)
