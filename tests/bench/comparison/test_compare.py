"""Comparisons: lockstep runs, their metrics and statistics, failures, and resuming."""

import json
import math

import numpy as np
import pandas as pd
import pytest
import torch
from botorch import test_functions
from botorch.acquisition import UpperConfidenceBound
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

import gpsample as gs
from gpsample.bench.comparison import statistics
from gpsample.bench.problems.problem import Problem
from gpsample.cli import main

BRANIN = gs.problems.get("branin")
SQUARE = [(0, 1)] * 2


@pytest.fixture(scope="module")
def result():
    return gs.compare(["branin", "sasena2"], ["wb2", "random"], seeds=7, budget=16, initial=10)


@pytest.mark.parametrize(
    ("problem", "goal", "strategy"),
    [
        ("sasena2", "min", "switch"),
        ("hartmann6:dim=20", "min", None),
        ("branin", "near-max:0.5", None),
        ("peaks", "approximate", "lola-voronoi"),
    ],
)
def test_a_seed_proposes_the_same_alone_and_in_any_batch(problem, goal, strategy, device):
    function, settings = gs.problems.get(problem), {"budget": 14, "batch": 2, "initial": 12}
    alone = gs.run(
        *(function.simulate, function.space, goal, strategy),
        **{"constraints": function.constraints, "seed": 5, "vectorized": True, **settings},
    )
    together = gs.compare(problem, [strategy], goal, seeds=[9, 5, 2], device=device, **settings)
    found = together.samples(problem, strategy or "default")[1]
    tolerance = 1e-5 if device.type == "cpu" else 1e-3  # as `alone` is on the CPU
    assert_close(*map(function.space.to_unit, (found, alone.x)), rtol=0, atol=tolerance)


def test_runs_are_paired_and_their_metrics_match_a_loop(result):
    runs, problem = result.runs, gs.problems.get("sasena2")
    assert [*runs.columns[:5]] == ["problem", "strategy", "seed", "evaluation", "y"]
    assert len(runs) == 2 * 2 * 7 * 16
    assert runs[runs.step == 0].groupby(["problem", "seed", "evaluation"]).y.nunique().max() == 1
    assert (runs.seconds[runs.step > 0] > 0).all()
    x = result.samples("sasena2", "wb2")[3]
    own = runs.query("problem == 'sasena2' and strategy == 'wb2' and seed == 3")
    best, where = math.inf, None
    for point, row in zip(x, own.itertuples(), strict=True):
        y, *limits = problem.simulate(point).values()
        if max(limits) <= 0 and y < best:
            best, where = y.item(), point
        assert row.regret == pytest.approx(best - problem.optimum)
    assert row.distance == pytest.approx(math.dist(where, problem.optimizers[0]))


def test_the_summary_keeps_runs_that_never_arrive(result):
    summary = result.summary().set_index(["problem", "strategy"])
    lost, won = summary.loc["branin", "random"], summary.loc["sasena2", "wb2"]
    assert (lost.seeds, lost.reached, lost.to_target) == (7, 0, math.inf)
    regrets = (
        result.finals.query("problem == 'sasena2'").pivot(index="seed", columns="strategy").regret
    )
    assert won.low <= won["median"] == regrets.wb2.median() <= won.high
    assert result.tests().p[1] == stats.wilcoxon(regrets.wb2, regrets.random).pvalue
    assert result.ranks().index[0] == "wb2"
    assert "never" in result.table("markdown") and r"f1\%" in result.table("latex")
    assert [axes.get_title() for axes in result.plot().axes] == ["branin", "sasena2"]


@given(st.lists(st.floats(0, 1), min_size=1, max_size=8))
def test_holm_rejects_as_the_stepwise_procedure_does(p):
    rejected = 0
    while rejected < len(p) and sorted(p)[rejected] * (len(p) - rejected) <= 0.3:
        rejected += 1
    assert (statistics.holm(np.array(p)) <= 0.3).sum() == rejected


def test_the_bootstrap_interval_matches_scipys():
    values = np.random.default_rng(1).normal(size=60)
    found = stats.bootstrap([values], np.median, method="percentile", random_state=0)
    expected = found.confidence_interval
    assert statistics.median_interval(values) == pytest.approx(expected, abs=0.05)


def test_region_and_approximation_metrics_match_a_study():
    settings = {"budget": 30, "batch": 10, "initial": 20}
    found = gs.compare("branin", "qor", "band:20:60", seeds=1, radius=0.1, **settings).finals.iloc[
        0
    ]
    study = gs.run(BRANIN, BRANIN.space, "band:20:60", "qor", **settings)
    unit = torch.cartesian_prod(*[torch.linspace(0, 1, 64, dtype=torch.float64)] * 2)
    x = BRANIN.space.from_unit(unit)
    inside, samples = (BRANIN(x) - 40).abs() <= 20, BRANIN.space.to_unit(study.x)
    assert found.share == study.inside.double().mean()
    assert found.recall == pytest.approx(
        gs.metrics.recall(unit[inside], samples, study.inside, 0.1).item(), abs=0.04
    )
    assert found.f1 == pytest.approx(
        gs.metrics.f1(study.region().contains(x), inside).item(), abs=0.02
    )

    counted = gs.compare(
        "branin", None, "approximate", seeds=1, target=3, until_target=True, budget=60
    )
    study = gs.run(
        BRANIN, BRANIN.space, "approximate", budget=60, stop=gs.Accuracy(3, test=(x, BRANIN(x)))
    )
    assert counted.finals.to_target[0] == len(study.y) < 60


def test_users_criteria_and_acquisitions_enter_and_mixing_ones_run_alone():
    def relative(mean, std, best):
        return std / std.max() - (mean - mean.min()) / (mean.max() - mean.min() + 1e-9)

    def scalar(mean, std, best):
        return std - (mean - float(best)).abs()

    entrants, sizes = [relative, scalar, UpperConfidenceBound], {"budget": 9, "initial": 8}
    both, one = (gs.compare("branin", entrants, seeds=s, **sizes) for s in ([0, 1], [1]))
    assert [*both.summary().strategy] == ["relative", "scalar", "UpperConfidenceBound"]
    for name in both.summary().strategy:
        assert_close(
            both.samples("branin", name)[1], one.samples("branin", name)[0], rtol=0, atol=1e-4
        )


def test_one_seeds_failure_is_reported_and_the_others_finish():
    cursed = gs.Study(SQUARE, "min", "random", initial=0, seed=2).ask(1)

    def fragile(x):
        if (torch.cdist(x, cursed) < 1e-9).any():
            raise RuntimeError("solver diverged")
        return x.sum(-1)

    with pytest.warns(gs.GpsampleWarning, match="1 of 4 runs failed.*seed 2.*solver diverged"):
        result = gs.compare(Problem("own", fragile, SQUARE), "random", seeds=4, budget=6, initial=3)
    assert result.finals.samples.tolist() == [6, 6, 3, 6]
    assert result.summary().loc[0, ["seeds", "failed", "metric"]].tolist() == [4, 1, "best"]


def test_the_same_call_resumes_and_another_is_refused(tmp_path):
    sizes = []

    class Counted(gs.strategies.Random):
        def propose(self, scene, count):
            sizes.append(len(scene.pending))
            return super().propose(scene, count)

    def run(seeds, budget=5, **more):
        return gs.compare(
            "branin", Counted(), seeds=seeds, budget=budget, initial=4, path=tmp_path, **more
        )

    first = run(3)
    next((tmp_path / "runs").glob("*-1.npz")).write_bytes(b"cut short")
    again = run(5, memory=1)
    assert again.reused == 2 and sizes[0] == 3 and {*sizes[1:]} == {1}
    pd.testing.assert_series_equal(again.runs.y[:15], first.runs.y)
    pd.testing.assert_frame_equal(gs.Comparison.load(tmp_path).runs, again.runs)
    record = json.loads((tmp_path / "settings.json").read_text())
    assert record["environment"]["torch"].startswith(torch.__version__[:4])
    with pytest.raises(gs.InputError, match="budget = 5, not 6"):
        run(3, budget=6)


def test_an_edited_function_is_run_again(tmp_path):
    for slope in 1, 2:
        problem = Problem("own", lambda x, slope=slope: slope * np.asarray(x)[:, 0], SQUARE)
        result = gs.compare(problem, "random", seeds=1, budget=3, initial=3, path=tmp_path)
        assert result.runs.y.tolist() == (slope * result.samples("own", "random")[0][:, 0]).tolist()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"problems": "brannin"}, "did you mean 'branin'"),
        ({"problems": math.sin}, "Problem.name, function, space"),
        ({"strategies": ["ei", "ei"]}, "name them with a dict"),
        ({"strategies": "qor"}, "cannot serve"),
        ({"seeds": [1, 1]}, "without repeats"),
        ({"initial": 30}, "counts them too"),
        ({"metric": "recall"}, "choose from regret"),
        ({"goal": "max", "metric": "regret"}, "not known"),
        ({"goal": "band:-9:-8"}, "No point of branin"),
        ({"goal": "approximate", "until_target": True}, "needs a target"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(settings, words):
    with pytest.raises(gs.InputError, match=words):
        gs.compare(**{"problems": "branin", "budget": 20} | settings)


def test_the_command_prints_a_table_and_writes_its_folder(tmp_path, capsys):
    words = "compare --problem levy:dim=3 --strategy sobol --strategy random --seeds 3 --budget 9"
    with pytest.raises(SystemExit, match="0"):
        main([*words.split(), "--out", str(tmp_path)])
    assert capsys.readouterr().out == (tmp_path / "summary.csv").read_text()
    assert len(pd.read_csv(tmp_path / "runs.csv")) == 54
    assert (tmp_path / "convergence.png").stat().st_size > 10_000


@pytest.mark.parametrize("name", ["Levy", "Ackley", "Rosenbrock", "Hartmann"])
def test_scalable_problems_match_botorchs(name, rand):
    theirs = gs.problems.get(getattr(test_functions, name)(dim=6, negate=True))
    ours = gs.problems.get(name.replace("mann", "mann6"), dim=6)
    x = theirs.space.from_unit(rand(20, 6))
    assert_close(ours(x), theirs(x), rtol=1e-6, atol=1e-6)
    assert ours.optimum == pytest.approx(theirs.optimum, abs=1e-5)


@pytest.mark.parametrize(
    "name", ["hartmann6:40", "hartmann6:6:rotate=true", "additive-hartmann:18"]
)
def test_high_dimensional_hartmanns_keep_their_optimum(name):
    problem = gs.problems.get(name)
    assert problem(problem.optimizers[0]).item() == pytest.approx(problem.optimum, abs=1e-4)
    assert problem.space.contains(torch.tensor(problem.optimizers)).all()


def test_six_inputs_matter_and_the_seed_places_them(rand):
    def active(**settings):
        x = rand(40).requires_grad_()
        return torch.autograd.grad(gs.problems.get("hartmann6", dim=40, **settings)(x), x)[
            0
        ].nonzero()

    assert len(active()) == 6 < len(active(rotate=True))
    assert not torch.equal(active(), active(seed=1))


def test_noise_is_seen_by_the_run_and_not_by_the_regret():
    noisy = gs.problems.get("branin", noise=20)
    assert noisy(torch.zeros(4000, 2)).std() == pytest.approx(20, rel=0.05)
    result = gs.compare(noisy, "random", seeds=2, budget=30)
    truth = BRANIN(result.samples("branin", "random")[1])
    assert result.finals.best[1] == truth[result.runs.y[30:].argmin()]


def test_a_trust_region_stays_near_the_best_and_shrinks_after_failures():
    study = gs.Study(SQUARE, "min", "trust-region:length=0.2", initial="grid:3")
    x = study.ask(9)
    study.tell(x, (x - 0.5).square().sum(-1))
    reach = []
    for _ in range(3):
        x = study.ask(4)
        reach.append((x - 0.5).abs().prod(-1).max().sqrt())
        study.tell(x, (x - 0.5).square().sum(-1))
    assert all(r <= most + 1e-9 for r, most in zip(reach, (0.1, 0.05, 0.025), strict=True))
