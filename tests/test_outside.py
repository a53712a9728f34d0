"""The yardstick itself: it must run what a user would run, and count fairly."""

import math

import numpy as np
import pandas as pd
import pytest

import gpsample as gs
from benchmarks.outside.scores import Metric, tables
from benchmarks.outside.suites import REPORT, WORK, Bench
from benchmarks.peers import optimisers

pytestmark = pytest.mark.slow


def test_the_two_sets_share_no_seed_and_so_no_instance():
    assert not {*Bench(WORK).seeds(12)} & {*Bench(REPORT).seeds(12)}


def test_a_peer_that_restarts_spends_the_budget_exactly():
    pytest.importorskip("cobyqa")
    peer = optimisers.restarting(optimisers.cobyqa, centred=False)
    (run,) = gs.compare("branin", peer, seeds=[3], budget=100).finals.itertuples()
    assert run.samples == 100 and run.regret < 1e-5


def test_peers_are_stored_and_our_side_never_is(tmp_path):
    bench, problems = Bench(folder=tmp_path), [gs.problems.get("branin")]
    bench.ours(problems, "random", 2, 12)
    assert not [*tmp_path.iterdir()]
    bench.peers(problems, "random", 2, 12)
    assert len([*tmp_path.glob("runs/*")]) == 2


def test_means_errors_wins_and_the_worst_problem():
    errors = {"ours": [[1, 4], [8, 8], [1, 1]], "peer": [[4, 4], [2, 2], [1, 1.02]]}
    rows = [
        {"strategy": entry, "problem": problem, "e": value, "log": np.log2(value)}
        for entry, table in errors.items()
        for problem, seeds in zip("abc", table, strict=True)
        for value in seeds
    ]
    ((_, ours, peer),) = tables(pd.DataFrame(rows), [Metric("log", "", tie=0.1)])
    assert ours[1] == f"{4 / 3:.2f} ± {np.std([1, 3, 0], ddof=1) / math.sqrt(3):.2f}"
    assert peer[-2:] == ["1, 1, 1", "b: 3.00 against 1.00"]
    ((_, ours, peer),) = tables(pd.DataFrame(rows), [Metric("e", "", tie=0.05, over="peer")])
    assert ours[1].startswith(f"{(0.5 * 4 / 1.02**0.5) ** (1 / 3):.2f} ±") and peer[1] == "1.00"
