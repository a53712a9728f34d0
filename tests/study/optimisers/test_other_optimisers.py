"""Another library's optimiser, or one's own criterion, when things do not go by the book."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpsample as gs
from gpsample.study.optimisers.optuna import OptunaStudy
from gpsample.study.running.pools import open_pool


@given(st.permutations([0, 1, 2, 3]))
def test_each_result_is_told_once_in_any_order_of_completion(order):
    asked, told = [], []

    class Counting:
        def __init__(self, bounds, seed):
            pass

        def ask(self, count):
            asked.extend(0.01 * (len(asked) + 1) for _ in range(count))
            return np.array(asked[-count:])[:, None]

        def tell(self, x, y):
            told.extend(zip(x[:, 0].round(9).tolist(), y.tolist(), strict=True))

    study = gs.Study([(0, 1)], "min", Counting)
    study.tell([[0.5]], [9])
    x = study.ask(4)
    for row in order:
        study.tell(x[row : row + 1], [row])
        study.ask()
    assert told[1:] == [(round(0.01 * (row + 1), 9), row) for row in order]


def test_optunas_cma_es_has_no_false_failures():
    pytest.importorskip("cmaes")
    made, sampler = [], pytest.importorskip("optuna").samplers.CmaEsSampler

    def make(space, seed, objectives):
        made.append(OptunaStudy(sampler, space, seed, objectives))
        return made[-1]

    study = gs.Study([(0, 1)] * 2, "min", make)
    study.ask(5)
    for _ in range(40):
        x = study.pending[-2:-1]
        study.tell(x, (x - 0.3).square().sum(-1))
        study.ask()
    trials = made[0].study.trials
    assert len(made) == 1 and not any(trial.state.name == "FAIL" for trial in trials)
    done = [trial for trial in trials if trial.state.name == "COMPLETE"]
    assert len(done) == 40
    for trial in done:
        assert trial.value == pytest.approx(sum((v - 0.3) ** 2 for v in trial.params.values()))


def test_cma_es_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cmaes", None)
    with pytest.raises(gs.InputError, match=r"gpsample\[suites\]"):
        gs.Study([(0, 1)] * 2, "min", "optuna:sampler=cma-es")


def of_moments(mean, std, best):
    return (-1 - std).log()


def of_model(model):
    return lambda X: (-1 - model.posterior(X).variance).log().sum((-1, -2))


@pytest.mark.parametrize("criterion", [of_moments, of_model])
@pytest.mark.parametrize("space", [[(0, 1)] * 2, [gs.Integer(0, 9)] * 2])
def test_a_criterion_that_is_nan_everywhere_fails(criterion, space):
    with pytest.raises(gs.InputError, match="NaN at every point"):
        gs.run(lambda x: x.square().sum(-1), space, "min", criterion, budget=12, vectorized=True)


def test_a_comparison_counts_such_a_criterion_as_failed():
    with pytest.warns(gs.GpsampleWarning, match="NaN at every point"):
        result = gs.compare("branin", [of_moments, "ei"], seeds=2, budget=9, initial=8)
    assert len(result.failures) == 2


def test_an_executor_that_forks_after_cuda_is_told_to_spawn(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    forking = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with forking, pytest.raises(gs.GpsampleWarning, match="spawn"):  # the tests make it an error
        open_pool(None, forking, external=False).submit(abs, 1)
