"""Designs under scatter, against closed forms and Monte Carlo; from Python, tables and files."""

import io
import math
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import gpsample as gs

ROOT = Path(__file__).parents[3]
SCORES = stats.norm.ppf((np.arange(20000) + 0.5) / 20000)


def wells(x):
    """The deeper well is too narrow for the scatter."""
    return -np.exp(-(((x - 0.2) / 0.05) ** 2)) - 0.7 * np.exp(-(((x - 0.7) / 0.2) ** 2)) + 0.1 * x


@pytest.mark.slow
@pytest.mark.parametrize(
    ("over", "statistic"),
    [
        (None, np.mean),
        ("quantile:0.95", lambda y: np.quantile(y, 0.95)),
        ("worst", lambda y: y[abs(SCORES) <= 3].max()),
    ],
)
def test_a_robust_optimum_leaves_the_narrow_well(over, statistic):
    goal, space = gs.Minimize(over=over), {"x": gs.Real(0, 1, std=0.05)}
    found = gs.run(wells, space, goal, budget=26, initial=14, batch=4).recommend()
    least = min(statistic(wells(x + 0.05 * SCORES)) for x in np.linspace(0, 1, 201))
    assert statistic(wells(found.x.item() + 0.05 * SCORES)) == pytest.approx(least, abs=0.01)
    assert found.y == pytest.approx(least, abs=0.015)


@pytest.mark.slow
def test_a_chance_constraint_holds_on_catalogue_sizes(device):
    def bar(area, kind, load):
        strong = kind == "steel"
        return {"mass": area * (1.5 if strong else 1), "stress": load / area / (2 if strong else 1)}

    space = {
        "area": gs.Real(1, 4, step=0.05, std="2%"),
        "kind": gs.Choice(["alloy", "steel"]),
        "load": gs.Random(stats.gumbel_r(100, 12)),
    }
    settings = {"constraints": "stress <= 50 @ 0.999", "budget": 26, "batch": 4, "device": device}
    study = gs.run(bar, space, gs.Minimize("mass"), **settings)

    def failing(area):
        return stats.gumbel_r(100, 12).sf(100 * area * (1 + 0.02 * SCORES)).mean()

    least = math.ceil(optimize.brentq(lambda area: failing(area) - 1e-3, 1, 4) / 0.05) * 0.05
    point = study.space.point(study.recommend().x)
    assert (point["area"], point["kind"]) == (round(least, 2), "steel")
    other = study.reliability({"area": 1.7, "kind": "steel"})
    assert other.probability == pytest.approx(failing(1.7), rel=0.1)
    with pytest.raises(gs.InputError, match="load = 50 is not chosen"):
        study.reliability({"area": 1.7, "kind": "steel", "load": 50})


def test_a_probability_that_no_design_has_is_not_recommended():
    space, rule = {"x": gs.Real(0, 1, std=0.1)}, gs.Constraint("g", 0.4, 0.6, probability=0.99)
    study = gs.run(
        lambda x: {"f": x, "g": x}, space, "min:f", constraints=rule, budget=8, initial=7
    )
    assert study.recommend() is None and "No design is sure" in study.summary()


@pytest.mark.slow
def test_a_yield_is_never_promised_beyond_the_truth():
    def simulator(a, b):
        return {"gain": a * b, "sum": a + b}

    space, rules = (
        dict.fromkeys("ab", gs.Real(1, 3, std=0.05)),
        ["3.7 <= gain <= 4.3", "sum <= 4.3"],
    )
    study, normal = (
        gs.Study(space, "yield", constraints=rules),
        np.random.default_rng(0).normal(size=(2, 10**6)),
    )

    def true_yield(x):
        y = simulator(*(np.array(x)[:, None] + 0.05 * normal))
        return ((abs(y["gain"] - 4) <= 0.3) & (y["sum"] <= 4.3)).mean()

    for budget in 5, 20:
        found = gs.advance(study, simulator, budget=budget, batch=5).recommend()
        assert found.y <= true_yield(found.x.tolist()) + 1e-3
    assert found.y > true_yield([2, 2]) - 0.005
    page = gs.report.html(study)
    assert all(words in page for words in ("Scatter of gain", "as the runs came", "Likeliest"))


def test_a_regions_designs_have_the_most_margin():
    space = {"a": gs.Real(0, 1, std=0.02), "b": gs.Real(0, 1, std=0.02)}
    study = gs.run(lambda a, b: a + 3 * a * b, space, gs.Band(0.5, 0.7), budget=25)
    designs = (region := study.region()).designs(5, confidence=0.95).numpy()
    a, b = designs.T[..., None] + 0.02 * np.random.default_rng(0).normal(size=(2, 1, 10**5))
    truth = (abs(a + 3 * a * b - 0.6) <= 0.1).mean(-1)
    assert truth[0] > 0.98 and truth.min() > 0.94 and (designs[:, 1] < 0.35).all()
    assert region.probability(designs) == pytest.approx(truth, abs=0.015)
    assert region.probability([0.15, 1]) < 0.85 and "The yield is 9" in study.summary()


@pytest.mark.slow
def test_a_finished_study_gains_tolerances():
    exact = gs.run(
        lambda x: {"f": x, "g": x**2}, {"x": (1, 3)}, "min:f", constraints="g >= 4", budget=10
    )
    with pytest.raises(gs.GpsampleError, match="No input scatters"):
        exact.reliability()
    space = {"x": gs.Real(1, 3, std=0.1)}
    study = gs.Study(space, "min:f", constraints="g >= 4 @ 0.99", previous=exact)
    assert study.reliability(exact.best.x).probability == pytest.approx(0.5, abs=0.02)
    assert study.recommend().x.item() == pytest.approx(2 + 0.1 * stats.norm.ppf(0.99), abs=0.02)


def test_a_table_takes_scatter(cli):
    table = pd.DataFrame(np.random.default_rng(0).uniform([1, 60], [2, 160], (25, 2)).round(2))
    table.assign(s=table[1] / table[0]).set_axis(["area", "load", "stress"], axis=1).to_csv(
        "t.csv", index=False
    )
    scatter = "--scatter area=2% --scatter load=norm:mean=100:std=10 --bounds area=1:2"
    question = f"t.csv --output stress --goal yield --constraint 'stress<=60' {scatter}"
    status, out, said = cli(f"suggest {question} --count 3")
    assert status == 0 and len(pd.read_csv(io.StringIO(out))) == 3
    truth = stats.norm.cdf(20 / math.hypot(10, 2.4))
    assert float(re.search(r"yield is ([\d.]+)%", said)[1]) == pytest.approx(100 * truth, abs=0.5)


def by_monte_carlo(c1, c2, count):
    """The filter's yield, from so many runs in one call of ngspice."""
    r1, r2, first, second, load = np.random.default_rng(0).normal(size=(5, count))
    parts = {
        "R1": 1e4 * (1 + 0.01 * r1),
        "R2": 1e4 * (1 + 0.01 * r2),
        "C1": c1 * (1 + 0.03 * first),
    }
    parts["C2"] = c2 * (1 + 0.03 * (first + math.sqrt(3) * second) / 2)
    parts["Rload"] = 1000 / math.sqrt(1.09) * np.exp(math.sqrt(math.log(1.09)) * load)
    text = (ROOT / "examples" / "filter" / "filter.cir.template").read_text("utf-8")
    circuit, analysis = text.format(**dict.fromkeys(parts, 1)).split("quit")[0].split(".control\n")
    runs = (
        "".join(f"alter {name} = {values[i]}\n" for name, values in parts.items())
        + f"{analysis}destroy all\n"
        for i in range(count)
    )
    Path("all.cir").write_text(f"{circuit}.control\n{''.join(runs)}quit\n.endc\n.end\n")
    said = subprocess.run(["ngspice", "-b", "all.cir"], capture_output=True, text=True, check=True)
    peak, edge, stop = (
        np.array(re.findall(r"(?:peak|edge|stop) += +(\S+)", said.stdout), float)
        .reshape(count, 3)
        .T
    )
    return ((peak <= 0.5) & (edge >= -1.5) & (stop <= -21.5)).mean()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_the_how_to_raises_the_yield_of_its_filter(cli):
    folder, page = (
        ROOT / "examples" / "filter",
        (ROOT / "docs" / "how-to" / "yield.md").read_text("utf-8"),
    )
    assert all(
        (folder / k).read_text("utf-8") in page for k in ("reliability.toml", "filter.cir.template")
    )
    yields = []
    for name in "reliability", "yield":
        assert cli(f"run {folder / name}.toml --workers 2 --out runs/{name}")[0] == 0
        found = gs.Study.load(f"runs/{name}").reliability()
        yields.append(truth := by_monte_carlo(*found.design[2:4].tolist(), 5000))
        slack = 3 * math.sqrt(truth * (1 - truth) / 5000)
        assert found.low - slack < 1 - truth < found.high + slack
    assert yields[0] < 0.9 < 0.965 < yields[1]


def test_a_curve_whose_inputs_scatter_has_a_nominal_design_and_a_page():
    def simulator(a, b):
        return {"v": b * np.sin(a + np.linspace(0, 1, 8))}

    space = {name: gs.Random("norm", loc=0.5, scale=0.1) for name in "ab"}
    study = gs.run(simulator, space, "approximate", budget=12, initial=12)
    design = study.recommend()
    assert design.y == pytest.approx(simulator(0.5, 0.5)["v"].mean().item(), rel=0.02)
    assert design.outputs["v"].shape == (8,)
    assert "Approximate v" in gs.report.html(study)
