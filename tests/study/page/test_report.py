"""The page of each kind of study and of a comparison, and the plots on it."""

import math
import re

import pytest
import torch
from matplotlib.figure import Figure

import gpsample as gs
from catalogue import STRATEGIES
from gpsample.outputs.basis import Basis

BRANIN = gs.problems.get("branin")
EVIL = "<script>$\\bad{</script>$"


def told(space, goal, function, count=20, **settings):
    study = gs.Study(space, goal, initial=count, **settings)
    x = study.ask(count)
    study.tell(x, function(x), error=EVIL)
    return study


def text(page):
    assert not re.search(r"<link|(src|href)=\"(?!data:)", page)
    assert page.count("<script") == page.count("</script") <= 2
    return " ".join(re.sub(r"<(style|script).*?</\1>|<[^>]*>", " ", page, flags=re.S).split())


@pytest.mark.slow
def test_the_page_of_an_optimum_in_a_running_study_escapes_names(cli, tmp_path):
    def function(x):
        return {"mass": x.sum(-1).where(x[:, 1] < 0.9, math.nan), "g": x[:, 0]}

    space = {EVIL: (0, 1), "b": (0, 1), "c": gs.Choice(["$_", "v"])}
    settings = {"constraints": gs.Constraint("g", low=0.5), "units": {"mass": "kg"}}
    study = told(space, "min", function, path=tmp_path, **settings)
    study.tell([[0.5, 0, 0]], {"mass": [0.5], "g": [0.5]})
    study.ask()
    assert cli("report .")[0] == 0
    page = text((tmp_path / "report.html").read_text("utf-8"))
    assert (
        page.index("mass 0.5 kg") < page.index("g ≥ 0.5, which is tight") < page.index("Progress")
    )
    assert "and 1 pending" in page and "2 of 21 runs failed" in page
    assert (
        "&lt;script&gt;" in page
        and "<script" not in study._repr_html_() + study.model._repr_html_()
    )
    assert "minimise mass" in repr(study) and "best mass = 0.5" in repr(study)


def test_the_page_of_a_region_names_its_parts():
    study = told({"a": (-1, 1)}, "band:0.25:0.64", lambda x: x[:, 0] ** 2)
    assert re.search(r"fills (29|30)\S*% .* in 2 parts", text(gs.report.html(study)))


def test_the_page_of_a_table_gives_its_accuracy_and_units(cli, tmp_path):
    rows = "".join(f"{k / 9},{math.sin(k / 3)}\n" for k in range(10))
    (tmp_path / "t.csv").write_text(f"gap,force\nmm,N\n{rows}")
    assert cli("report t.csv --output force")[0] == 0
    page = (tmp_path / "t.html").read_text("utf-8")
    assert re.search(r"Answer.* force \S+ .?N 1.0000 .*Progress", text(page))
    assert 'alt="Predicted force [N]; force [N]; gap [mm]"' in page


@pytest.mark.parametrize("y", [[], [math.nan], [1], [1, 1, 1, 1]])
def test_a_study_with_little_in_it_still_has_a_page(y):
    study = gs.Study([(0, 1)], "max")
    study.tell(torch.linspace(0, 1, len(y)), y)
    assert 1 not in y or study.model.predict_mean([0.5]).item() == 1
    assert f"{len(y)} samples" in text(gs.report.html(study))


def test_the_page_of_a_comparison(cli, tmp_path):
    gs.compare("branin", {EVIL: "ei", "random": "random"}, seeds=3, budget=8, path=tmp_path)
    assert cli("report . --out page.html")[0] == 0
    assert "may be chance" in text((tmp_path / "page.html").read_text("utf-8"))


def test_a_plot_draws_the_model_on_the_axes_that_it_is_given():
    study, axes = told(BRANIN.space, "min", BRANIN), Figure().subplots()
    assert gs.report.surrogate(study, axes, "x2", through=[1, 0]) is axes
    x2, mean = map(torch.tensor, axes.lines[0].get_data())
    torch.testing.assert_close(mean, study.model.predict_mean(torch.stack([x2**0, x2], -1)))
    with pytest.raises(gs.InputError, match="choose from x1, x2"):
        gs.report.uncertainty(study, inputs="x3")


@pytest.mark.parametrize("name", STRATEGIES)
def test_looking_at_the_criterion_changes_nothing(name):
    goals = gs.Minimize(output="y"), gs.Band(20, 30, output="y"), gs.Pareto(["y", "z"])
    goal = next(goal for goal in goals if isinstance(goal, STRATEGIES[name]().serves))

    def outputs(x):
        return {"y": BRANIN(x), "z": x.sum(-1)}

    seen, unseen = (told(BRANIN.space, goal, outputs, 6, strategy=name) for _ in range(2))
    values = seen.criterion(BRANIN.space.from_unit(torch.rand(50, 2).double()))
    assert values is None or (values.min() >= 0 and values.max() <= 1)
    x = seen.ask()
    assert torch.equal(x, unseen.ask())
    if name in ("ei", "max-variance", "lcb"):
        seen.cancel(x)
        assert seen.criterion(torch.cat([x, seen.x, seen.x.flip(0) / 2])).argmax() == 0


@pytest.mark.slow
def test_the_page_of_a_long_curve_works_out_few_whole_curves(monkeypatch):
    times = torch.linspace(0, 5, 20_000).double()

    def ringing(x):
        return [{"force": gs.Curve(times, (-a * times).exp() * (b * times).sin())} for a, b in x]

    space = {"a": (0.2, 1), "b": (3, 4)}
    study = told(space, "min:peak", ringing, 12, derived={"peak": "max(force)"})
    counts = []
    values = Basis.values

    def counted(basis, scores):
        counts.append(scores.shape[:-1].numel())
        return values(basis, scores)

    monkeypatch.setattr(Basis, "values", counted)
    assert 'id="profiler"' in gs.report.html(study)
    assert 0 < sum(counts) < 150_000
