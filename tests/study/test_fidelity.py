"""Studies, comparisons and tables with a `Fidelity`."""

import io
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import differential_evolution
from torch.testing import assert_close

import gpsample as gs
from gpsample.study.initial import default_size

MESH = gs.Fidelity({"coarse": 2, "fine": 20})
SPACE = {"a": (0, 1), "mesh": MESH, "b": (0, 1)}


def simulate(a, mesh, b):
    """The coarse mesh is always lower, so it would win if it counted."""
    y = math.sin(6 * a) * math.cos(5 * b) + (a - 0.7) ** 2
    return {
        "y": y if mesh == "fine" else 1.1 * y - 1 + 0.2 * b,
        "g": a + b - 0.05 * (mesh != "fine"),
    }


def run(goal="min", budget=9, **settings):
    return gs.run(lambda **at: simulate(**at)["y"], SPACE, goal, budget=budget, **settings)


@pytest.fixture(scope="module")
def study():
    return run(budget=11, batch=2)


def test_the_budget_counts_cost_and_the_best_is_of_the_last_level(study):
    fine = study.x[:, 1] == 1
    assert study.cost == pytest.approx(fine.sum() + 0.1 * (~fine).sum()) and 10 < study.cost <= 11
    assert study.best.y == study.y[fine].min() > study.y.min() and study.best.y < -0.97
    assert study.space.point(study.recommend().x)["mesh"] == "fine"
    assert len(study) > 20 and "fine, which cost as much as" in study.summary()


def test_the_model_predicts_any_level_and_by_default_the_last(study):
    for mesh in "coarse", "fine":
        point = {"a": 0.7, "mesh": mesh, "b": 0.1}
        assert study.model.predict(point).mean.item() == pytest.approx(
            simulate(**point)["y"], abs=0.1
        )
    assert_close(study.model.predict({"a": 0.7, "b": 0.1}), study.model.predict([0.7, 1, 0.1]))
    levels = study.levels()
    assert levels.cost.sum() == pytest.approx(study.cost) and levels.correlation["coarse"] > 0.95
    assert levels.difference["coarse"] == pytest.approx(0.9, abs=0.1)
    page = gs.report.html(study)
    assert "Where the cost went" in page and "How the levels agree" in page


def test_a_region_under_a_constraint_is_the_last_levels(device):
    goal = gs.Band(-math.inf, -0.4, output="y")
    study = gs.run(simulate, SPACE, goal, constraints="g <= 1", budget=10, batch=6, device=device)
    x = torch.rand(400, 2, generator=torch.Generator().manual_seed(0)).double()
    truly = torch.tensor(
        [(r := simulate(a, "fine", b))["y"] <= -0.4 and r["g"] <= 1 for a, b in x.tolist()]
    )
    assert gs.metrics.f1(study.probability(x) > 0.5, truly) > 0.85
    assert (study.x[study.inside, 1] == 1).all()


@pytest.mark.parametrize(("cheap", "level"), [("published", 0), ("useless", 1)])
def test_a_level_is_used_only_while_it_tells_of_the_last(cheap, level):
    problem = gs.problems.get("two-level", functions="hartmann3", cheap=cheap)
    study, unit = gs.Study(problem.space, "approximate"), torch.quasirandom.SobolEngine(3, True, 0)
    x = problem.space.from_unit(unit.draw(40).double())
    study.tell(x := torch.cat([problem.space.at_level(x, 0), x[:25]]), problem(x))
    assert (study.ask(4)[:, -1] == level).all()


@pytest.mark.slow
def test_a_comparison_counts_cost_and_gives_a_studys_points():
    problem = gs.problems.get("two-level:functions=forrester")
    result = gs.compare(problem, seeds=3, budget=10, initial=8, target=5.1)
    alone = gs.run(problem, problem.space, "min", budget=6, initial=8, seed=1, vectorized=True)
    assert_close(result.samples("forrester", "default")[1][:12], alone.x[:12], atol=1e-3, rtol=0)
    assert result.finals.cost.between(9, 10).all() and result.finals.rms.notna().all()
    assert result.suite().targets_reached().index[-1] == 10
    reached = result.runs.query("regret <= 5.1").groupby("seed").cost.min()
    assert len(reached) and result.finals.to_target[reached.index].tolist() == reached.tolist()


def test_a_stored_study_goes_on_as_if_it_had_not_stopped(tmp_path):
    def rounds(study, count):
        for _ in range(count):
            x = study.ask(7)
            study.tell(x, [simulate(**study.space.point(point))["y"] for point in x])
        return study

    rounds(gs.Study(SPACE, "min", path=tmp_path), 3).close()
    resumed = rounds(gs.Study.load(tmp_path), 1)
    assert resumed.space.inputs["mesh"] == MESH
    assert_close(resumed.x, rounds(gs.Study(SPACE, "min"), 4).x)


def test_the_level_can_be_fixed_and_a_candidate_run_at_both():
    study = gs.Study(SPACE, "min", initial=0)
    assert (study.ask(3, fixed={"mesh": "coarse"})[:, 1] == 0).all()
    assert len(study.ask(5, budget=2.35)) == 2 and len(study.ask(budget=2.35)) == 0
    rows = {"a": np.linspace(0, 1, 8), "b": np.linspace(0, 1, 8) ** 2}
    study = run(budget=20, candidates=rows, batch=3)
    assert study.stop_reason.startswith("exhausted") and study.at_last_level.sum() == 8 < len(study)


@pytest.mark.slow
@pytest.mark.parametrize(
    "strategy", ["ei", "qei", "jes", "thompson", "sobol", "lola-voronoi", "qor", "parego"]
)
def test_other_strategies_choose_the_points(strategy):
    goals = {
        "lola-voronoi": "approximate",
        "qor": "near-min:0.5:output=y",
        "parego": "pareto:min=y:min=g",
    }
    goal = goals.get(strategy, "min:output=y")
    study = gs.run(simulate, SPACE, goal, strategy, budget=7, batch=3)
    assert 6 <= study.cost <= 7 and len(study.x.unique(dim=0)) == len(study)


def test_a_table_with_a_level_column_is_fitted_and_continued(study, cli):
    study.to_frame()[["a", "mesh", "b", "y"]].to_csv("runs.csv", index=False)
    options = "--output y --fidelity mesh=coarse:1,fine:10"
    status, out, said = cli(f"suggest runs.csv {options} --goal approximate --count 4")
    assert (
        status == 0
        and "correlation" in said
        and "coarse" in {*gs.read_table(io.StringIO(out)).mesh}
    )
    assert cli(f"fit runs.csv {options} --out model.npz")[0] == 0
    study.to_frame()[["a", "b"]][:1].to_csv("new.csv", index=False)
    predicted = gs.read_table(io.StringIO(cli("predict model.npz new.csv")[1])).iloc[0]
    assert predicted.predicted_mean == pytest.approx(
        simulate(predicted.a, "fine", predicted.b)["y"], abs=0.05
    )
    status, _, said = cli("fit runs.csv --output y --fidelity mesh=rough:1,fine:10")
    assert status == 2 and "must be one of rough|fine" in said


@given(
    st.integers(1, 60),
    st.integers(1, 12),
    st.sampled_from([(0.001,), (0.1,), (0.9,), (0.01, 0.1, 0.5)]),
)
def test_the_default_design_is_affordable(budget, dim, costs):
    space = gs.Space([*[(0, 1)] * dim, gs.Fidelity(dict(enumerate([*costs, 1])))])
    assert default_size(gs.Minimize(), space, budget) >= 1
    design = gs.Study(space, "min")._remaining_design(budget)
    assert space.cost_of(design).sum() <= budget and len(design)


@pytest.mark.parametrize(
    ("levels", "words"),
    [
        ({"a": 1}, "2 to 5"),
        ({"a": 1, "b": 0.1}, "rise"),
        ({"a": 0, "b": 1}, "positive"),
        (["a", "b"], "dict"),
    ],
)
def test_a_wrong_fidelity_is_refused(levels, words):
    with pytest.raises(gs.InputError, match=words):
        gs.Fidelity(levels)


def test_the_two_level_problems_have_their_stated_optima():
    problems = gs.problems.suite("two-level", cheap="none")
    for problem in (problem for name, problem in problems.items() if "hartmann6" not in name):
        bounds = [(entry.low, entry.high) for entry in problem.space.inputs.values()]
        found = differential_evolution(
            lambda x, f=problem: f(x.T).numpy(),
            bounds,
            vectorized=True,
            updating="deferred",
            seed=1,
            maxiter=150,
            tol=1e-6,
            polish=False,
        )
        assert found.fun == pytest.approx(problem.optimum, rel=1e-3, abs=1e-5)


def test_an_optimum_found_on_a_perfect_cheap_level_is_run_at_the_last():
    study = gs.run(lambda a, mesh, b: simulate(a, "fine", b)["y"], SPACE, "min", budget=8, batch=4)
    assert study.best.y == pytest.approx(study.y.min().item(), abs=0.01)
