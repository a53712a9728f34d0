"""Related studies: what they save, what they cannot spoil, and how they are matched."""

import io
import math

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import gpsample as gs

SPACE = {"a": (0, 1), "b": (0, 1)}
GRID = pd.DataFrame(np.random.default_rng(0).uniform(-0.1, 1.1, (90, 2)), columns=["a", "b"])


def hills(a, b):
    return np.sin(7 * a) * np.cos(5 * b) + (a - 0.6) ** 2 + b / 2


def error_of(study):
    a, b = np.random.default_rng(1).uniform(size=(2, 300))
    mean, std = study.model.predict({"a": a, "b": b})
    missed = mean.numpy() - hills(a, b)
    return np.sqrt(np.mean(missed**2)), np.mean(abs(missed) < 2.5 * std.numpy())


def test_each_source_is_trusted_as_it_deserves(device):
    related = {
        "twin": GRID.assign(y=5 - 4 * hills(GRID.a - 0.03, GRID.b + 0.02)),
        "stranger": GRID.assign(y=np.sin(4 * GRID.b - 2 * GRID.a)),
    }
    study = gs.run(hills, SPACE, "approximate", budget=12, related=related, device=device)
    twin, stranger = study.trust().itertuples()
    assert twin.used and not stranger.used and len(study) == 12
    assert (twin.scale, twin.shift) == pytest.approx((-0.25, 0.03), abs=0.005)
    error, held = error_of(study)
    assert error < error_of(gs.run(hills, SPACE, "approximate", budget=12))[0] / 10 and held > 0.7
    assert (
        "twin is trusted for y" in (said := study.summary()) and "stranger is not trusted" in said
    )
    assert_close(study.model.results, study.y)
    assert study.diagnose().q2 > 0.99 and "twin is trusted" in gs.report.html(study)


@pytest.mark.slow
def test_a_source_may_have_other_inputs_and_be_trusted_for_one_output(tmp_path):
    def earlier(a, b, heat):
        return {"f": -2 * hills(a, b) + heat / 50, "g": math.cos(20 * (a - b))}

    def now(a, b, kind):
        return {"f": hills(a, b) + 0.01 * (kind == "q"), "g": a + b}

    def related(folder, seed):
        wide = {"heat": (0, 10), "b": (0, 1.2), "a": (-0.2, 1)}
        sizes = {"budget": 60, "initial": 56, "batch": 4, "seed": seed}
        gs.run(earlier, wide, "max:f", path=folder / "old", **sizes)
        settings = {"constraints": "g <= 1.5", "path": folder / "new", "related": folder / "old"}
        return gs.run(now, SPACE | {"kind": gs.Choice(["p", "q"])}, "min:f", budget=10, **settings)

    study = related(tmp_path, seed=0)
    least = hills(*np.meshgrid(*[np.linspace(0, 1, 300)] * 2)).min()
    assert study.y[0] < least + 0.05 and study.best.y < least + 0.015
    # Ten runs now and then fit an unrelated source by chance.
    others = [related(tmp_path / str(seed), seed) for seed in range(1, 5)]
    for_f, for_g = sum(each.trust().used.to_numpy(int) for each in [study, *others])
    assert for_f == 5 and for_g <= 2
    (tmp_path / "old" / "study.sqlite").unlink()  # the new study keeps what it needs
    assert_close(
        gs.Study.load(tmp_path / "new").trust().scale.to_numpy(), study.trust().scale.to_numpy()
    )


def test_a_misleading_source_is_never_the_answer():
    liar = GRID.assign(y=-100 - hills(GRID.b, GRID.a))
    study = gs.run(hills, SPACE, "min", budget=30, related=[liar])
    assert not study.trust().used.any() and -1.1 < study.best.y < -0.85


@pytest.mark.parametrize(
    "goal", ["band:0:0.3", "near-min:0.2", "pareto:min=y:min=g", "reliability"]
)
def test_every_goal_takes_them(goal):
    space = dict.fromkeys("ab", gs.Random("uniform")) if goal == "reliability" else SPACE
    settings = {"constraints": "y <= 1", "related": GRID.assign(y=2 * hills(GRID.a, GRID.b))}
    goal += ":output=y" * goal.startswith(("band", "near"))
    study = gs.run(
        lambda a, b: {"y": hills(a, b), "g": -b}, space, goal, budget=12, batch=3, **settings
    )
    assert "source 1 is trusted for y" in study.summary()


def test_a_table_learns_from_another(cli):
    GRID.assign(y=3 * hills(GRID.a, GRID.b), note="old").to_csv("old.csv", index=False)
    GRID.assign(y=hills(GRID.a, GRID.b)).query("0 < a < 1 and 0 < b < 1")[:6].round(4).to_csv(
        "new.csv", index=False
    )
    status, out, said = cli(
        "suggest new.csv --output y --goal min --related old.csv --count 2 "
        "--bounds a=0:1 --bounds b=0:1"
    )
    assert status == 0 and "old.csv is trusted" in said
    assert hills(*pd.read_csv(io.StringIO(out))[["a", "b"]].to_numpy().T).min() < -0.9


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"related": GRID.set_axis(["p", "y"], axis=1)}, "none of the inputs a, b"),
        ({"related": GRID.assign(Y=1.0)}, "none of the outputs y, but only Y"),
        ({"related": GRID.assign(y=1.0)[:2]}, "too few"),
        ({"related": torch.zeros(5, 3)}, "related takes"),
        ({"related": "nowhere"}, "Cannot read nowhere"),
        ({"related": "here", "path": "here"}, "related to itself"),
        (
            {"related": gs.Study(SPACE, "min", units={"a": "m"}), "units": {"a": "mm"}},
            "in m, not mm",
        ),
    ],
)
def test_a_source_that_cannot_be_matched_is_refused(settings, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "here").mkdir()
    with pytest.raises(gs.InputError, match=words):
        gs.Study(SPACE, "min:y", **settings)


def test_a_derived_number_takes_only_its_first_points_from_a_source():
    settings = {"derived": {"top": "max(y)"}, "related": GRID.assign(top=hills(GRID.a, GRID.b))}
    study = gs.run(lambda a, b: [hills(a, b), -2], SPACE, "min:top", budget=7, **settings)
    assert study.y[0] < -0.9 and study.trust().empty and "nothing that it can" in study.summary()
