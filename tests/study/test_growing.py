"""A study that gains an input or an output, shares a value in a batch, or has a baseline."""

import json
import math
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import gpsample as gs

SPACE = {"a": (0, 1), "b": (0, 1)}


def bowl(a, b, c=10, kind="p"):
    f = (a - 0.3) ** 2 + (b - c / 20) ** 2 + ((c - 14) / 15) ** 2 + 0.1 * (kind == "p")
    return {"f": f, "heat": a + b}


@pytest.mark.parametrize("in_place", [True, False])
def test_a_new_input_has_its_earlier_value_and_is_then_varied(in_place, tmp_path):
    first = gs.run(bowl, SPACE, "min:f", budget=12, path=tmp_path / "first")
    waiting = first.ask()
    space = {"c": gs.Real(5, 20, was=10), **SPACE, "kind": gs.Choice(["q", "r"], was="p")}
    where = (
        {"path": tmp_path / "first"} if in_place else {"previous": first, "path": tmp_path / "next"}
    )
    study = gs.Study(space, "min:f", **where)
    assert_close(study.x[:, 1:3], first.x)
    assert study.to_frame()[["c", "kind"]].drop_duplicates().to_numpy().tolist() == [[10, "p"]]
    assert len(waiting) == 1 and not len(study.pending)  # its option is no longer to be run
    gs.advance(study, bowl, budget=32, batch=2)
    loaded = gs.Study.load(where["path"])
    assert len(loaded) == 32 and not len(loaded.pending) and loaded.best.y < 0.005


@pytest.mark.parametrize(
    ("space", "words"),
    [
        (SPACE | {"c": (5, 20)}, "has no 'c'; give that input was="),
        ({"a": (0, 2), "b": (0, 1), "c": gs.Real(5, 20, was=10)}, "a = Real"),
        (SPACE | {"c": gs.Real(5, 20, log=True, was=0)}, "must be positive"),
        ({"a": (0, 1)}, "the inputs a, b, not a"),
    ],
)
def test_a_change_that_cannot_be_made_leaves_the_file_as_it_was(space, words, tmp_path):
    before = gs.run(bowl, SPACE, "min:f", budget=4, path=tmp_path)._path.read_bytes()
    with pytest.raises(gs.InputError, match=words):
        gs.run(bowl, space, "min:f", budget=8, path=tmp_path)
    assert (tmp_path / "study.sqlite").read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize("derived", [None, {"twice": "2 * f"}])
@pytest.mark.parametrize(
    ("goal", "limits", "best"), [("min:f", "heat <= 0.6", [0.2, 0.4]), ("max:heat", (), [1, 1])]
)
def test_a_new_output_is_used_at_once(goal, limits, best, derived, tmp_path):
    first = gs.Study(SPACE, "min:f", path=tmp_path, derived=derived)
    first.tell(x := first.ask(8), {"f": [bowl(*own)["f"] for own in x.tolist()]})
    study = gs.run(bowl, SPACE, goal, constraints=limits, budget=20, path=tmp_path, derived=derived)
    for own in study, gs.Study.load(tmp_path):
        assert own.partial == [*range(8)] and not own.errors
        assert own.best.x.tolist() == pytest.approx(best, abs=0.02)
    assert not gs.Study.load(tmp_path, goal="min:f", constraints=()).partial


def test_a_slip_in_an_outputs_name_is_not_taken_for_a_new_one(tmp_path):
    gs.run(bowl, SPACE, "min:f", budget=4, path=tmp_path)
    with pytest.raises(gs.InputError, match="Unknown output 'heats'"):
        gs.Study.load(tmp_path, constraints="heats <= 1")
    with pytest.raises(gs.InputError, match="Unknown output 'cost'"):
        gs.run(bowl, SPACE, "min:f", constraints="cost <= 1", budget=9, path=tmp_path)
    assert len(gs.Study.load(tmp_path, constraints=())) == 4


def test_finished_runs_are_given_an_output(tmp_path):
    study = gs.run(bowl, SPACE, "min:f", budget=6, path=tmp_path)
    study.amend([4, 1], {"cost": [7, 8]})
    with pytest.raises(gs.InputError, match="row 1 has 'cost' already"):
        study.amend([0, 1], {"cost": [1, 1]})
    loaded = gs.Study.load(tmp_path, constraints="cost <= 7.5")
    assert loaded.feasible.nonzero().tolist() == [[4]] and loaded.partial == [0, 2, 3, 5]


@pytest.mark.slow
@pytest.mark.parametrize("again", ["--out first", "--from first --out next"])
def test_a_programs_new_output_is_read_from_its_old_files(again, cli):
    def write(outputs, more=""):
        line = [sys.executable, "-c", "print('f', {x} ** 2, 'g', 3 * {x})", "{x}"]
        text = f'goal = "min:f"\nbudget = 5\n{more}\n[inputs]\nx = [1, 2]\n[simulator]\n'
        patterns = "".join(f'outputs.{name} = "{name} {{number}}"\n' for name in outputs)
        Path("study.toml").write_text(f"{text}command = {json.dumps(line)}\n{patterns}")

    write("f")
    assert cli("run study.toml --out first")[0] == 0
    write("fh", 'constraints = ["h >= 4"]')
    assert (
        "No new output could be read"
        in cli(f"run study.toml --reparse {again}x".replace("firstx", "first"))[2]
    )
    write("fg", 'constraints = ["g >= 4"]')
    assert cli(f"run study.toml --reparse {again}")[0] == 0
    told = pd.read_csv(f"{again.split()[-1]}/samples.csv")
    assert (
        len(told) == 5 and told.g.tolist() == pytest.approx(3 * told.x) and {*told.status} == {"ok"}
    )


def test_a_batch_shares_a_value_that_the_study_chooses():
    space = SPACE | {"c": (5, 20), "kind": gs.Choice(["p", "q"])}
    study = gs.run(bowl, space, "min:f", budget=48, batch=4, shared=["c", "kind"])
    batches = study.x.view(12, 4, 4)
    assert (batches[:, :, 2:] == batches[:, :1, 2:]).all() and len(batches[:, 0, 2].unique()) > 6
    assert study.best.y < 0.005
    with pytest.raises(gs.InputError, match="input to share"):
        study.ask(2, shared="oven")


def test_the_best_design_for_a_condition():
    study = gs.run(bowl, SPACE | {"c": (5, 20)}, "min:f", budget=30, initial=24, batch=3)
    for c in 6, 18:
        found = study.recommend(fixed={"c": c})
        assert found.x.tolist() == pytest.approx([0.3, c / 20, c], abs=0.03) and found.x[2] == c
        assert found.y == pytest.approx(bowl(*found.x.tolist())["f"], abs=0.01)
    assert study.recommend().x[2] == pytest.approx(14, abs=0.3)


@pytest.mark.slow
def test_the_baseline_runs_first_and_once_and_is_compared_with(tmp_path):
    today, settings = {"a": 0.9, "b": 0.5}, {"constraints": "heat <= 1", "path": tmp_path}
    study = gs.Study(SPACE, "min:f", baseline=today, **settings)
    assert study.ask(3, fixed={"b": 0.1}).tolist()[0] == [0.9, 0.5] and study.baseline is None
    study = gs.run(bowl, SPACE, "min:f", budget=16, **settings)
    assert (study.x == torch.tensor([0.9, 0.5], dtype=torch.float64)).all(-1).sum() == 1
    assert study.baseline.y == pytest.approx(before := bowl(**today)["f"])
    assert (
        f"breaks the limit on heat.\nThe answer is lower by 0.36, or {0.36 / before:.1%}"
        in study.summary()
    )
    assert "<th>Baseline" in gs.report.html(study)
    assert "0 designs" not in gs.Study.load(tmp_path, goal="pareto:min=f:min=heat").summary()
    with pytest.raises(gs.InputError, match="baseline lacks the input 'b'"):
        gs.Study(SPACE, "min", baseline={"a": math.pi})
