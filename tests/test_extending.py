"""A goal and a kind of model from outside the package: those of the manual's how-to."""

import ast
import math
import shutil
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from sklearn.linear_model import Ridge
from torch.testing import assert_close

import gpsample as gs
from test_docs import ROOT, execute

BRANIN = gs.problems.get("branin")


@pytest.fixture(scope="module")
def own():
    return SimpleNamespace(**execute(ROOT / "docs" / "how-to" / "extend.md"))


@pytest.mark.slow
def test_a_new_goal_runs_in_a_study_and_onto_a_page(own, tmp_path):
    settings = {"budget": 24, "batch": 2, "constraints": "x1 >= 0", "path": tmp_path}
    study = gs.run(BRANIN, BRANIN.space, own.SetPoint(42), **settings)
    assert study.best.y == study.y[(study.y - 42).abs().argmin()] == pytest.approx(42, abs=1)
    assert (study.x[:, 0] >= 0).all()
    assert study.recommend().y == pytest.approx(42, abs=0.1)
    page = gs.report.html(study)
    assert "Bring y to 42" in page and f"It is off by {study.best.y - 42:.2g}." in page
    assert page.count("<img") >= 5
    shutil.copy(tmp_path / "study.sqlite", copy := tmp_path / "copy.sqlite")
    assert gs.Study.load(copy, goal=own.SetPoint(42)).ask(2).equal(study.ask(2))
    with pytest.raises(gs.InputError, match="give it as goal="):
        gs.Study.load(tmp_path)


def test_a_new_goal_runs_in_a_comparison(own, tmp_path):
    settings = {"seeds": 6, "budget": 24, "path": tmp_path}
    result = gs.compare("branin", [None, "random"], own.SetPoint(42), **settings)
    runs = result.runs.assign(off=(result.runs.y - 42).abs())
    closest = runs.groupby(["strategy", "seed"]).off.min()
    assert result.finals.set_index(["strategy", "seed"]).miss.to_dict() == closest.to_dict()
    assert result.ranks().index[0] == "default"
    assert "miss" in gs.report.html(gs.Comparison.load(tmp_path))


def test_a_goal_needs_only_a_loss():
    class Small(gs.extending.Goal):
        def loss(self, y):
            return y.abs()

    study = gs.run(lambda a: a - 0.3, {"a": (0, 1)}, Small(), budget=9)
    assert study.best.y == study.y[study.y.abs().argmin()]
    assert "Small of y" in gs.report.html(study)


@pytest.mark.slow
@pytest.mark.parametrize("goal", ["min", "band:20:60", "approximate"])
def test_a_new_model_runs_in_a_study_and_onto_a_page(own, goal):
    def simulator(x):
        return math.nan if x[0] > 9 else {"y": BRANIN(x), "g": x.sum()}

    settings = {"surrogate": own.Features(), "constraints": "g <= 20", "initial": 16}
    with pytest.warns(gs.GpsampleWarning, match="failed"):
        study = gs.run(simulator, [(-5, 10), (0, 15)], goal, budget=22, batch=3, **settings)
    ran, query = study.y.isfinite(), torch.tensor([[0.0, 5], [7, 3]]).double()
    features = [study.model.features(study.space.to_unit(x)) for x in (study.x[ran], query)]
    mean = study.y[ran].mean()
    ridge = Ridge(1e-6, fit_intercept=False).fit(features[0], study.y[ran] - mean)
    assert_close(study.model.predict(query).mean, mean + torch.tensor(ridge.predict(features[1])))
    assert "Leave-one-out RMSE" in gs.report.html(study)


def test_a_new_model_runs_in_a_comparison_as_in_a_study(own):
    settings = {"surrogate": own.Features(), "budget": 12, "initial": 10}
    result = gs.compare("branin", "ei", seeds=3, **settings)
    study = gs.run(BRANIN, BRANIN.space, "min", "ei", seed=2, **settings)
    assert_close(result.samples("branin", "ei")[2], study.x, atol=0.05, rtol=0)
    assert "regret" in gs.report.html(result)


def test_a_new_model_refuses_what_it_does_not_take(own):
    study = gs.Study([(0, 1)], "min", surrogate=own.Features())
    for told in {"noise": 0.1}, {"gradients": [[1.0]]}:
        with pytest.raises(gs.InputError, match="Kriging"):
            study.tell([[0.5]], [1], **told)


def nodes():
    files = Path(gs.__file__).parent.rglob("*.py")
    return [node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))]


def family(kind):
    return {kind.__name__}.union(*map(family, kind.__subclasses__()))


def test_few_places_ask_for_the_type_of_a_goal_or_a_model():
    calls = (n for n in nodes() if getattr(getattr(n, "func", 0), "id", "") == "isinstance")
    asked = [{*ast.unparse(call.args[1]).replace(".", " ").split()} for call in calls]
    goals = family(gs.extending.Goal) | {"serves"}
    models = family(gs.extending.Model) | family(gs.extending.Surrogate)
    assert 0 < sum(bool(names & goals) for names in asked) <= 15
    assert 0 < sum(bool(names & models) for names in asked) <= 6


def test_no_two_classes_share_a_name():
    names = Counter(node.name for node in nodes() if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
