"""Draws from a prior, entries with their own settings, and metrics of one's own."""

import numpy as np
import pytest
import scipy.stats
import torch
from torch.testing import assert_close

import gpsample as gs
from gpsample.bench.problems.prior import Draw


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "dim", "samples"), [("gaussian", 2, 70), ("matern52", 1, 40), ("matern32", 4, 30)]
)
def test_within_the_model_standardised_errors_are_normal(rand, kernel, dim, samples):
    x = rand(600, samples + 1, dim).cpu()
    y = torch.stack([Draw(kernel, dim, 0.2, seed)(own) for seed, own in enumerate(x)])
    prior = gs.problems.get("gp-prior", dim=dim, kernel=kernel).prior
    mean, std = gs.Kriging(nugget=1e-13, **prior).fit(x[:, 1:], y[:, 1:]).predict(x[:, :1])
    errors = ((y[:, :1] - mean) / std).flatten()
    assert errors.std().item() == pytest.approx(1, abs=0.1)
    assert scipy.stats.kstest(errors, "norm").pvalue > 0.01


@pytest.mark.parametrize("seed", range(3))
def test_a_draws_optimum_is_that_of_a_fine_grid(seed):
    problem = gs.problems.get("gp-prior:dim=2:lengthscale=0.1", seed=seed)
    axis = torch.linspace(0, 1, 200, dtype=torch.float64)
    assert 0 <= problem(torch.cartesian_prod(axis, axis)).min() - problem.optimum < 0.01
    assert problem(problem.optimizers[0]).item() == pytest.approx(problem.optimum)


def test_the_true_surrogate_is_the_problems_own():
    problem = gs.problems.get("gp-prior:lengthscale=0.3:noise=0.1")
    model = gs.run(problem, problem.space, "min", "ei", budget=8, surrogate="true").model
    found = [*model.lengthscale, model.process_std, model.noise_std]
    assert [*map(float, found)] == pytest.approx([0.3, 0.3, 1, 0.1])
    with pytest.raises(gs.InputError, match="drawn from a Gaussian process"):
        gs.compare("branin", gs.Entry("ei", surrogate="true"), budget=9)


def test_problems_with_other_priors_keep_their_own_models():
    problems = ["gp-prior:lengthscale=0.2", "gp-prior:lengthscale=0.5"]
    metrics = {"length": lambda model: model.lengthscale[0]}
    result = gs.compare(problems, "ei", seeds=2, budget=7, surrogate="true", metrics=metrics)
    assert result.finals.length.tolist() == pytest.approx([0.2, 0.2, 0.5, 0.5])
    assert result.finals.best.nunique() == 4


def test_an_entry_runs_as_if_its_settings_were_shared(tmp_path):
    own = {"surrogate": gs.Kriging("matern32"), "batch": 2, "initial": 4}
    shared = {"seeds": 2, "budget": 8, "initial": 6}
    both = gs.compare("branin", {"own": gs.Entry("ei", **own), "ei": "ei"}, **shared, path=tmp_path)
    for label, settings in ("own", own), ("ei", {}):
        alone = gs.compare("branin", "ei", **shared | settings)
        assert_close(both.samples("branin", label), alone.samples("branin", "ei"))
    entries = {"own": gs.Entry("ei", **own | {"batch": 4}), "ei": "ei"}
    assert gs.compare("branin", entries, **shared, path=tmp_path).reused == 2


def test_entries_are_labelled_by_what_they_change():
    entries = [gs.Entry("lcb:b=1|2", batch=2), gs.sweep(gs.Entry("sobol"), initial=[3])]
    labels = [*gs.compare("branin", entries, seeds=1, budget=6).finals.strategy]
    assert labels == ["lcb:b=1:batch=2", "lcb:b=2:batch=2", "sobol:initial=3"]


@pytest.fixture(scope="module")
def result():
    metrics = {
        "total": lambda x, problem: (problem.function(x) - problem.optimum).sum(),
        "spread": (lambda x: np.ptp(x.numpy()[:, 0]), "max"),
        "fit": lambda model, x, y: (model.predict_mean(x) - y).abs().max(),
    }
    settings = {"seeds": 4, "budget": 10, "initial": 6, "batch": 2, "metric": "spread"}
    return gs.compare("branin:noise=0.01", ["ei", "random"], metrics=metrics, **settings)


def test_own_metrics_are_measured_and_can_rank(result):
    assert np.allclose(result.runs.total, result.runs.cumulative_regret)
    spreads = [np.ptp(x.numpy()[:, 0]) for pair in result._traces for x in result.samples(*pair)]
    assert result.finals.spread.tolist() == spreads and result.finals.fit.notna().all()
    wide = result.finals.pivot(index="seed", columns="strategy", values="spread")
    assert result.ranks().to_dict() == wide.rank(axis=1, ascending=False).mean().to_dict()
    assert result.suite("total").losses["branin:noise=0.01"].sign == 1


def test_a_table_has_the_columns_that_are_asked_for(result):
    table, seeds = result.summary(["total_mean", "std_error"]), result.finals.groupby("strategy")
    assert [*table] == ["problem", "strategy", "total_mean", "std_error"]
    assert np.allclose(table.total_mean, seeds.total.mean())
    assert np.allclose(table.std_error, seeds.spread.sem())
    assert result.table("csv", "regret").startswith("problem,strategy,regret\n")
    with pytest.raises(gs.InputError, match="regret"):
        result.table(columns=["regert"])


def test_the_plot_of_the_mean_has_its_standard_error(result):
    axes = result.plot("cumulative_regret", statistic="mean").axes[0]
    last = result.finals.query("strategy == 'ei'").cumulative_regret
    assert axes.lines[0].get_ydata()[-1] == pytest.approx(last.mean())
    top = axes.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(last.mean() + last.sem())


@pytest.mark.parametrize(
    ("metrics", "words"),
    [({"mine": lambda run: 0}, "argument of the metric"), ({"regret": lambda y: 0}, "already")],
)
def test_a_metric_that_cannot_work_is_refused_at_once(metrics, words):
    with pytest.raises(gs.InputError, match=words):
        gs.compare("branin", "ei", budget=9, metrics=metrics)
