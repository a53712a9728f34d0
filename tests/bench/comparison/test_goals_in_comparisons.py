"""What comparisons know of goals, and the examples in their docstrings."""

import shutil
from pathlib import Path

import gpsample as gs
from gpsample import registry

STORED = Path(__file__).parents[2] / "stored"


def test_every_way_to_say_minimise_shares_a_folder(tmp_path):
    results = [
        gs.compare("branin", "sobol", goal, seeds=2, budget=6, path=tmp_path)
        for goal in ("min", gs.Minimize(), "pareto")
    ]
    assert [result.reused for result in results] == [0, 2, 2]
    assert results[0].record["settings"]["goal"] == "Minimize{}"


def test_a_front_is_compared_without_the_goal_of_an_optimum(monkeypatch):
    others = tuple(folder for folder in registry.FOLDERS if folder != "optimum")
    monkeypatch.setattr(registry, "FOLDERS", others)
    objectives = {"y2": lambda x: (1 - x[..., 0]) ** 2}
    rows = [[step / 10] for step in range(11)]
    problem = gs.problems.Problem("line", lambda x: x[..., 0], [(0, 1)], objectives=objectives)
    result = gs.compare(problem, "random", seeds=1, budget=5, initial=4, candidates=rows)
    assert result.summary().metric.item() == "hypervolume_gap"


def test_higher_is_better_for_the_best_of_a_maximum(tmp_path):
    rows = [[step, step] for step in range(10)]
    result = gs.compare(
        "branin", "random", "max", seeds=2, budget=5, initial=4, candidates=rows, path=tmp_path
    )
    for comparison in (result, gs.Comparison.load(tmp_path)):
        assert comparison.suite("best").losses["branin"].sign == -1


def test_a_folder_that_lists_no_signs_is_ranked_by_any_metric(tmp_path):
    shutil.copytree(STORED / "comparison-1", tmp_path, dirs_exist_ok=True)
    assert gs.Comparison.load(tmp_path).suite("distance").losses["branin"].sign == 1


def test_a_users_metric_may_be_called_regret_where_the_goal_has_none():
    metrics = {"regret": lambda y: y.min()}
    result = gs.compare("branin", "sobol", "approximate", seeds=1, budget=6, metrics=metrics)
    assert result.finals.regret.item() == result.runs.y.min()


def test_only_errors_are_plotted_on_a_log_scale():
    result = gs.compare("branin", "sobol", seeds=1, budget=200, initial=1)
    for metric, scale in {"regret": "log", "y": "linear", "cumulative_regret": "linear"}.items():
        assert result.plot(metric=metric).axes[0].get_yscale() == scale
