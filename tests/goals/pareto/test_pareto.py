"""Trade-offs, alone and with everything else that a study can do."""

import io
import math
import sys
from concurrent.futures import ThreadPoolExecutor

import moocore
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.test_functions import multi_objective

import gpsample as gs
from gpsample.goals.pareto.analysis import TradeOff

SPACE = {"a": (0, 1), "b": (0, 1)}
GOAL, CORNER = gs.Pareto(minimize="mass", maximize="range"), {"mass": 1, "range": 0}


def simulator(a, b, c=0):
    """The front is b = 0.3, where range = √mass, and its hypervolume up to CORNER is 2/3."""
    return {"mass": a * a, "range": a - 2 * (b - 0.3) ** 2 - 0.3 * c, "heat": a + b}


@pytest.fixture(scope="module")
def study():
    return gs.run(simulator, SPACE, GOAL, budget=22)


def test_the_default_traces_the_front_that_its_design_misses(study):
    assert (
        TradeOff.of(study._assessment).samples.hypervolume(CORNER, 6)
        < 0.55
        < 0.625
        < study.hypervolume(CORNER)
        < 2 / 3
    )
    losses = np.array([study.y, -study.values("range")]).T
    assert {*study.front.index} == {*moocore.is_nondominated(losses).nonzero()[0]}
    assert study.hypervolume(CORNER) == pytest.approx(moocore.hypervolume(losses, ref=[1, 0]))
    assert [*study.front] == ["a", "b", "mass", "range", "heat"]
    assert study.front.mass.is_monotonic_increasing and "The front has" in study.summary()


def test_the_models_front_and_balanced_design_are_the_true_ones(study):
    front = study.predicted_front(20)
    assert len(front) == 20 and front.a.diff().max() < 0.15 and front.a.max() > 0.99
    assert (front["range"] - front.mass.abs() ** 0.5)[1:].abs().max() < 0.02
    assert 0 < front.range_std.max() < 0.01
    golden = (5**0.5 - 1) / 2  # where a² = 1 − a
    assert study.recommend().x.tolist() == pytest.approx([golden, 0.3], abs=0.03)
    assert study.best.x[0] == pytest.approx(golden, abs=0.06)


def test_units_do_not_matter_and_a_reference_focuses_the_search():
    def scaled(a, b):
        return {"mass": 1e6 * a * a, "range": 1e-6 * simulator(a, b)["range"]}

    runs = [gs.run(f, SPACE, GOAL, budget=9).x for f in (simulator, scaled)]
    assert torch.allclose(*runs, atol=1e-2)
    focused = gs.run(simulator, SPACE, "pareto:min=mass:max=range:reference.mass=0.1", budget=14)
    assert (focused.y[6:] < 0.1).sum() >= 6


@pytest.mark.slow
def test_batches_under_both_kinds_of_constraint_with_failures():
    def fragile(a, b):
        return (
            simulator(a, b) | {"range": -1e20}
            if b < 0.1
            else simulator(a, b)
            if b < 0.8
            else math.nan
        )

    with pytest.warns(gs.GpsampleWarning, match="failed"):
        limits = ["heat <= 1", "a + b >= 0.5"]
        study = gs.run(fragile, SPACE, GOAL, constraints=limits, budget=30, batch=10, initial=10)
    assert [*study.penalties] == ["range"]
    assert study.x.sum(-1).min() >= 0.5 and len(study.front) >= 15
    assert study.front.heat.max() <= 1 and study.predicted_front().heat.between(0.49, 1).all()


def test_noise_discrete_inputs_and_asynchronous_workers():
    random = np.random.default_rng(0)

    def noisy(a, b, c):
        return {k: v + random.normal(0, 0.05) for k, v in simulator(a, b, c == "bad").items()}

    space = {"a": gs.Real(0, 1, step=0.05), "b": (0, 1), "c": gs.Choice(["bad", "good"])}
    with ThreadPoolExecutor(1) as executor:
        settings = {"executor": executor, "workers": 3, "asynchronous": True, "initial": 20}
        study = gs.run(noisy, space, gs.Pareto("mass", "range", CORNER), budget=32, **settings)
    assert study.x[20:, 2].mean() > 0.8 and study.space.takes(study.x).all()
    front = study.predicted_front(8)
    assert {*front.c[1:]} == {"good"} and (front.mass - front.a**2).abs().max() < 0.1
    assert study.noisy and "the model's balanced design" in study.summary()


def test_a_pool_resumes_and_stops_on_the_hypervolume(tmp_path):
    rows = pd.DataFrame(np.random.default_rng(0).random((120, 2)), columns=[*SPACE])
    goal = gs.Pareto("mass", "range", reference={"range": 0.7})
    settings = {"candidates": rows, "budget": 60, "stop": "hypervolume:1e-6:4"}
    straight = gs.run(simulator, SPACE, goal, **settings)
    gs.run(simulator, SPACE, goal, candidates=rows, budget=8, initial=6, path=tmp_path)
    resumed = gs.advance(gs.Study.load(tmp_path), simulator, budget=60, stop=settings["stop"])
    assert resumed.goal == goal and torch.equal(resumed.x, straight.x) and len(resumed) < 30
    assert resumed.stop_reason.startswith("hypervolume")
    whole = gs.Study(SPACE, goal)
    whole.tell(rows, simulator(rows.a, rows.b))
    assert resumed.hypervolume(CORNER | {"range": 0.7}) > 0.99 * whole.hypervolume({"mass": 1})
    assert len(resumed.predicted_front().merge(rows)) == len(resumed.predicted_front())


@pytest.mark.slow
def test_the_default_goes_by_the_number_of_objectives():
    kinds = [type(gs.Study(SPACE, gs.Pareto([*"uvwxyz"][:n]))._strategy).__name__ for n in (4, 5)]
    assert kinds == ["Ehvi", "Parego"]
    result = gs.compare("dtlz2:dim=6:objectives=5", [None, "sobol"], seeds=2, budget=50, batch=4)
    ours, random = result.finals.groupby("strategy").hypervolume.mean()[["default", "sobol"]]
    assert ours > 1.15 * random


@pytest.mark.slow
def test_compare_reports_the_gap_and_igd_plus_of_botorchs_problems():
    test = multi_objective.ZDT1(dim=3, negate=True)
    result = gs.compare(test, ["ehvi", "parego", "sobol"], seeds=2, budget=16)
    truth = -test.gen_pareto_front(1000).numpy()
    for (strategy, seed), rows in result.runs.groupby(["strategy", "seed"]):
        y, last = rows[["y", "y2"]].to_numpy(), rows.iloc[-1]
        gap = test.max_hv - moocore.hypervolume(y, ref=[11, 11])
        assert last.hypervolume_gap == pytest.approx(gap) and (gap < 3) == (strategy != "sobol")
        assert last.igd_plus == pytest.approx(moocore.igd_plus(y, truth), rel=0.25), seed
    assert "hypervolume" in gs.report.html(result)


@pytest.mark.slow
@pytest.mark.parametrize("goal", [GOAL, gs.Pareto(["mass", "heat"], ["range"])])
def test_the_page_leads_with_the_front(goal):
    page = gs.report.html(gs.run(simulator, SPACE, goal, budget=8))
    assert page.index("The front") < page.index("Inputs along") < page.index("Growth of")
    assert "Balanced sample" in page and "Best range" in page


@pytest.mark.slow
def test_a_study_file_a_table_and_gest(cli, tmp_path):
    program = "import sys; a = float(sys.argv[1]); print('m', a * a, 'r', a)"
    (tmp_path / "s.toml").write_text(
        'goal = "pareto:min=Mass:max=Range"\nbudget = 7\n[inputs]\na = [0, 1]\n[simulator]\n'
        f'command = [{sys.executable!r}, "-c", "{program}", "{{a}}"]\n'
        'outputs = { Mass = "m {number}", Range = "r {number}" }'
    )
    assert cli("run s.toml --out out")[0] == 0 and len(pd.read_csv("out/front.csv")) == 7
    status, table, said = cli("suggest out/front.csv --goal pareto:min=mass:max=range --count 3")
    designs = pd.read_csv(io.StringIO(table))
    assert status == 0 and "The front has 7" in said
    assert designs.predicted_mean_Range.tolist() == pytest.approx(designs.a.tolist(), abs=0.01)
    vocs = pytest.importorskip("gest_api.vocs")
    from gpsample.gest import GpsampleGenerator

    objectives = {"range": "MAXIMIZE", "mass": "MINIMIZE"}
    generator = GpsampleGenerator(
        vocs.VOCS(variables={"a": [0, 1], "b": [0, 1]}, objectives=objectives)
    )
    for count in 6, 2:
        generator.ingest([point | simulator(**point) for point in generator.suggest(count)])
    assert generator.study.goal == GOAL and generator.study._results.proposed == 2


@pytest.mark.parametrize(
    ("goal", "more", "words"),
    [
        ("pareto:min=mass", {}, "2 to 6 objectives, not 1; use Minimize"),
        ("pareto" + "".join(f":min={k}" for k in "tuvwxyz"), {}, "not 7"),
        ("pareto:min=mass:max=mass", {}, "'mass' twice"),
        ("pareto:mass:range", {}, "Cannot read 'mass'"),
        ("pareto:min=mass:max=rang", {}, "did you mean 'range'"),
        ("pareto:min=mass:max=range:reference.mas=1", {}, "did you mean 'mass'"),
        ("pareto:min=mass:max=range:reference.mass=nan", {}, "finite number"),
        (GOAL, {"strategy": "ei"}, "choose from .*ehvi, parego"),
        (GOAL, {"stop": "target:1"}, "cannot serve"),
        ("min", {"strategy": "ehvi"}, "cannot serve"),
    ],
)
def test_mistakes_are_named(goal, more, words):
    with pytest.raises(gs.InputError, match=words):
        gs.run(simulator, SPACE, goal, budget=7, **more)


@pytest.mark.slow
def test_fronts_that_are_empty_a_point_or_beyond_reach():
    with pytest.warns(gs.GpsampleWarning, match="No sample beats the reference"):
        study = gs.run(simulator, SPACE, gs.Pareto("mass", "range", {"mass": -1}), budget=8)
    assert "loosen it" in study.summary()
    study = gs.run(simulator, SPACE, GOAL, constraints=["heat <= -1"], budget=8)
    assert study.front.empty and study.predicted_front().empty and study.hypervolume() == 0
    assert study.best is study.recommend() is None and "No feasible" in gs.report.html(study)
    study = gs.run(lambda a, b: {"mass": a + b, "range": 1}, SPACE, GOAL, budget=10)
    assert study.front.mass.tolist() == pytest.approx([0], abs=0.01) and study.plot()
    with pytest.raises(gs.GpsampleError, match="no front"):
        gs.Study(SPACE, "min").hypervolume()
