"""A comparison's folder gives every run in it, whichever call, job or release made it."""

import json
import math
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import gpsample as gs
from gpsample.bench.comparison import statistics
from gpsample.bench.problems.problem import Problem

STORED = Path(__file__).parents[2] / "stored"
SIZES = {"budget": 6, "initial": 4}


def seeds_by_pair(result):
    return {pair: [run.seed for run in runs] for pair, runs in result._traces.items()}


def test_later_calls_add_to_what_is_loaded(tmp_path):
    gs.compare("branin", "sobol", seeds=[0, 1], path=tmp_path, **SIZES)
    later = gs.compare("branin", "sobol", seeds=[2, 3], path=tmp_path, **SIZES)
    gs.compare(["branin", "levy"], "random", seeds=[1, 2, 7], path=tmp_path, **SIZES)
    whole = gs.Comparison.load(tmp_path)
    assert seeds_by_pair(later) == {("branin", "sobol"): [2, 3]}
    assert seeds_by_pair(whole) == {
        ("branin", "sobol"): [0, 1, 2, 3],
        ("branin", "random"): [1, 2, 7],
        ("levy", "random"): [1, 2, 7],
    }
    at_once = gs.compare("branin", "sobol", seeds=4, **SIZES)
    assert whole.runs.y[:24].tolist() == pytest.approx(at_once.runs.y.tolist())
    assert whole.summary().seeds.tolist() == [4, 3, 3]
    assert whole.suite().losses["branin"].values.shape == (2, 2, 6)
    assert "Comparison of sobol, random" in gs.report.html(whole)


def test_strategies_that_share_no_seed_are_ranked_but_not_tested(tmp_path):
    gs.compare("branin", "sobol", seeds=[0, 1], path=tmp_path, **SIZES)
    gs.compare("branin", "random", seeds=[2, 3, 4], path=tmp_path, **SIZES)
    whole = gs.Comparison.load(tmp_path)
    regret = whole.finals.regret.to_numpy()
    assert whole.tests()[["p", "p_holm"]].isna().all(axis=None)
    assert whole.ranks()["sobol"] == pytest.approx(1 + (regret[:2, None] > regret[2:]).mean())
    assert "may be chance" in gs.report.html(whole)


def test_a_seed_that_one_strategy_has_run_alone_earns_it_no_rank():
    ragged = pd.DataFrame({"worse": [2.0, 2, 2, 2], "better": [1, math.nan, math.nan, math.nan]})
    assert statistics.mean_ranks([ragged]).to_dict() == {"worse": 2, "better": 1}
    full = pd.DataFrame(np.random.default_rng(0).integers(3, size=(9, 4)).astype(float))
    assert statistics.mean_ranks([full]).tolist() == pytest.approx(
        full.rank(axis=1).mean().tolist()
    )
    assert statistics.holm(np.array([0.2, math.nan, 0.01]))[[0, 2]].tolist() == [0.2, 0.02]


@pytest.mark.parametrize(("slope", "seeds"), [(1, [0, 1]), (2, [0])])
def test_a_job_checks_what_another_has_stored_since_it_began(tmp_path, slope, seeds):
    def job(function, seed):
        problem = Problem("line", function, [(0, 1)])
        return gs.compare(problem, "sobol", seeds=[seed], path=tmp_path, **SIZES)

    waiting = [lambda: job(lambda x: slope * x[..., 0], 1)]

    def interrupted(x):
        if waiting and (tmp_path / "settings.json").exists():
            with ThreadPoolExecutor(1) as other:
                other.submit(waiting.pop()).result()
        return x[..., 0]

    job(interrupted, 0)
    assert seeds_by_pair(gs.Comparison.load(tmp_path)) == {("line", "sobol"): seeds}
    assert len([*tmp_path.glob("runs/*")]) == 2


JOB = """
import pathlib, sys, time, gpsample as gs
compare = gs.compare  # imported before the start
folder, job = pathlib.Path(sys.argv[1]), int(sys.argv[2])
(folder / f"ready-{job}").touch()
while len([*folder.glob("ready-*")]) < 3:
    time.sleep(0.01)
entries = {"shared": lambda mean, std, best: std - mean}
entries |= {f"{job}-{i}": "random" for i in range(6)}
compare("branin", entries, seeds=[job], budget=6, initial=5, path=folder / "runs")
"""


@pytest.mark.slow
def test_jobs_that_run_at_once_lose_nothing(tmp_path):
    jobs = [subprocess.Popen([sys.executable, "-c", JOB, tmp_path, str(job)]) for job in range(3)]
    assert [job.wait(300) for job in jobs] == [0, 0, 0]
    found = seeds_by_pair(gs.Comparison.load(tmp_path / "runs"))
    assert sorted(found.pop(("branin", "shared"))) == [0, 1, 2]
    assert found == {("branin", f"{job}-{i}"): [job] for job in range(3) for i in range(6)}


def test_the_commands_files_hold_every_call(cli, tmp_path):
    for strategy in "sobol", "random":
        line = f"compare --problem branin --strategy {strategy} --seeds 1 --budget 6 --out runs"
        assert cli(line)[0] == 0
    assert pd.read_csv(tmp_path / "runs" / "summary.csv").strategy.tolist() == ["sobol", "random"]


def earlier_folder(name, folder, **changes):
    """A stored folder, as a later call of its release would have left it."""
    shutil.copytree(STORED / name, folder, dirs_exist_ok=True)
    record = json.loads((folder / "settings.json").read_text())
    record |= {key: change(record[key]) for key, change in changes.items()}
    (folder / "settings.json").write_text(json.dumps(record))
    return pd.read_csv(folder / "runs.csv").set_index(["problem", "strategy", "seed", "evaluation"])


def test_runs_that_an_earlier_release_no_longer_listed_are_loaded(tmp_path):
    rows = earlier_folder(
        "comparison-1",
        tmp_path,
        seeds=lambda seeds: seeds[1:],
        pairs=lambda pairs: pairs[:2],
        measures=lambda measures: {"branin": measures["branin"]},
    )
    whole = gs.Comparison.load(tmp_path)
    found = whole.runs.set_index(rows.index.names)
    pd.testing.assert_series_equal(found.y.sort_index(), rows.y.sort_index())
    assert whole.record["measures"]["sasena2"] == ["regret", 1, pytest.approx(0.007483083)]


def test_unlabelled_runs_of_a_users_problem_are_known_by_repeating_them(tmp_path):
    rows = earlier_folder("comparison-1-entries", tmp_path, pairs=lambda pairs: pairs[:5])
    with pytest.warns(gs.GpsampleWarning, match="holds 1 runs.*without labels"):
        gs.Comparison.load(tmp_path)
    bowl = Problem("bowl", lambda x: x.square().sum(-1), [(-1, 2)], 0)
    result = gs.compare(bowl, ["random", "sobol"], seeds=1, budget=9, path=tmp_path)
    assert result.reused == 1
    assert result.runs.y[9:].tolist() == pytest.approx(
        rows.y.sort_index()["bowl", "sobol"].tolist()
    )
    assert len(gs.Comparison.load(tmp_path).finals) == 7


@pytest.mark.parametrize(
    ("power", "high", "b", "reused", "left"),
    [(2, 2, 1, 1, 3), (2, 2, 1.01, 0, 3), (4, 2, 1, 0, 1), (2, 3, 1, 0, 1)],
)
def test_an_earlier_releases_runs_are_checked_too(tmp_path, power, high, b, reused, left):
    earlier_folder("comparison-1-entries", tmp_path)
    bowl = Problem("bowl", lambda x: x[..., 0] ** power, [(-1, high)], 0)
    entry = {"lcb": gs.Entry(f"lcb:b={b}", batch=2)}
    assert gs.compare(bowl, entry, seeds=1, budget=9, path=tmp_path).reused == reused
    assert (gs.Comparison.load(tmp_path).finals.problem == "bowl").sum() == left


def test_a_steps_time_is_cpu_time_with_the_seeds_that_shared_it(tmp_path, monkeypatch):
    clock = [0.0]

    class Busy(gs.strategies.Random):
        def propose(self, scene, count):
            clock[0] += 8
            return super().propose(scene, count)

    monkeypatch.setattr(time, "process_time", lambda: clock[0])
    for seeds in [0], [1, 2, 3, 4]:
        gs.compare("branin", Busy(), seeds=seeds, path=tmp_path, **SIZES)
    whole, shown = gs.Comparison.load(tmp_path), ["seconds_per_step", "shared_by"]
    assert whole.finals[shown].to_numpy().tolist() == [[8, 1], *[[2, 4]] * 4]
    assert whole.summary()[shown].to_numpy().tolist() == [[2, 4]]


def test_times_that_lack_their_number_of_seeds_are_not_mixed_with_others(tmp_path):
    earlier_folder("comparison-1-objects", tmp_path)
    assert gs.Comparison.load(tmp_path).finals.shared_by.isna().all()
    result = gs.compare("sasena2", "ei", seeds=2, budget=9, path=tmp_path)
    assert result.finals.shared_by.isna().tolist() == [True, False]
    assert result.summary().seconds_per_step[0] == result.finals.seconds_per_step[1]


def test_no_absolute_path_is_in_a_label_or_an_error(tmp_path):
    x = torch.linspace(0, 1, 12)
    pd.DataFrame({"a": x, "y": x.sin()}).to_csv(tmp_path / "runs.csv", index=False)

    class Lost(gs.strategies.Random):
        def propose(self, scene, count):
            return (tmp_path / "missing.txt").read_text()

    with pytest.warns(gs.GpsampleWarning, match="missing.txt"):
        result = gs.compare(str(tmp_path / "runs.csv"), [Lost, "random"], seeds=1, **SIZES)
    assert str(tmp_path) not in result.finals.to_csv()


def test_a_tables_name_takes_the_readers_options(tmp_path):
    rows = "".join(f"{a},5;{a * a},25\n" for a in range(12))
    (tmp_path / "runs.csv").write_text(f"a;y\n{rows}")
    assert gs.problems.get(f"{tmp_path / 'runs.csv'}:decimal=,").optimum == 0.25
