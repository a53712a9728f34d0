"""The yardstick itself: it must run what a user would run, and count fairly."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

import gpsample as gs
from outside import REPORT, WORK
from suites import optimisation, optimisers
from suites.lockstep import advance
from suites.problems import Botorch, Run
from suites.scores import Metric, tables
from suites.suite import Entry, Split, Suite

RUNS = [Run(Botorch("Branin"), 3), Run(Botorch("Levy", 2), 8)]


def test_problems_in_lockstep_get_the_points_that_each_study_would():
    together = advance(RUNS, "min", "ei", 12, 2, initial=10).observed.x
    for (problem, seed), x in zip(RUNS, together, strict=True):
        settings = {"budget": 12, "batch": 2, "initial": 10, "seed": seed, "device": "cpu"}
        alone = gs.run(lambda x, f=problem: f(x[None]), [(0, 1)] * 2, "min", "ei", **settings)
        torch.testing.assert_close(x, alone.x, atol=1e-4, rtol=0)


def test_the_two_sets_share_no_instance_and_no_seed():
    for make in lambda split: optimisation.bbob(5, 80, 2, split), optimisation.noisy:
        work, report = (make(Split(first)).runs for first in (WORK, REPORT))
        assert len({run.seed for run in work + report}) == 2 * len(work)
    work, report = (optimisation.batches(Split(first)).runs for first in (WORK, REPORT))
    assert not {run.problem for run in work} & {run.problem for run in report}


def test_a_peer_that_restarts_spends_the_budget_exactly():
    pytest.importorskip("scipy", "1.14")
    x = optimisers.cobyqa(RUNS[0], 150, 1)
    assert x.shape == (150, 2)
    assert RUNS[0].problem(x).min() == pytest.approx(0.397887, abs=1e-5)


def test_peers_are_cached_and_our_side_never_is(tmp_path):
    calls = []

    def entry(name, package):
        return Entry(
            name, lambda runs: calls.append(name) or [{"y": r.seed} for r in runs], package
        )

    suite = Suite("title", RUNS, [entry("ours", None), entry("peer", "scipy")], [])
    with ThreadPoolExecutor(1) as pool:
        results = [suite.results(pool, 1, tmp_path, fresh) for fresh in (False, False, True)]
    assert calls == ["ours", "peer", "ours", "ours", "peer"]
    assert results[1].y.tolist() == [3, 8, 3, 8]


def test_means_errors_wins_and_the_worst_problem():
    errors = {"ours": [[1, 4], [8, 8], [1, 1]], "peer": [[4, 4], [2, 2], [1, 1.02]]}
    rows = [
        {"entry": entry, "problem": problem, "e": value, "log": np.log2(value)}
        for entry, table in errors.items()
        for problem, seeds in zip("abc", table, strict=True)
        for value in seeds
    ]
    ((_, ours, peer),) = tables(pd.DataFrame(rows), [Metric("log", "", tie=0.1)])
    assert ours[1] == f"{4 / 3:.2f} ± {np.std([1, 3, 0], ddof=1) / math.sqrt(3):.2f}"
    assert peer[-2:] == ["1, 1, 1", "b: 3.00 against 1.00"]
    ((_, ours, peer),) = tables(pd.DataFrame(rows), [Metric("e", "", tie=0.05, over="peer")])
    assert ours[1].startswith(f"{(0.5 * 4 / 1.02**0.5) ** (1 / 3):.2f} ±") and peer[1] == "1.00"
