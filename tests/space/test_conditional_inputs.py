"""Inputs that exist only for some choices, rules that name choices, and angles."""

import io
import itertools
import json
import math
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import gpsample as gs

SPACE = {
    "nesterov": gs.Choice([True, False], when={"momentum": [1, 2]}),
    "optimizer": gs.Choice(["sgd", "adam", "none"]),
    "rate": gs.Real(1e-3, 1, log=True, when={"optimizer": ["sgd", "adam"]}),
    "momentum": gs.Integer(0, 2, when={"optimizer": "sgd"}),
}


def loss(optimizer, rate, momentum, nesterov):
    assert (rate is None) == (optimizer == "none") and (momentum is None) == (optimizer != "sgd")
    assert (nesterov is None) == (not momentum)
    if rate is None:
        return 0.5
    return (math.log10(rate) + 2) ** 2 / 4 + (
        0.3 if momentum is None else 0.2 - 0.05 * momentum - 0.05 * bool(nesterov)
    )


def test_an_inactive_input_is_in_no_run_repeat_or_answer(tmp_path, device):
    study = gs.run(loss, SPACE, "min", budget=28, batch=2, path=tmp_path, device=device)
    table = gs.Study.load(tmp_path).to_frame()[[*SPACE]]
    assert not study.errors and not table.duplicated().any() and study.best.y < 0.051
    assert (table.optimizer == "none").sum() == 1 and table.rate.isna().sum() == 1
    assert "rate" not in study._answer.listed(
        study.space.point(study.x[table.rate.isna().argmax()])
    )
    ways = [
        {"optimizer": "adam", "rate": 0.1} | own for own in ({}, {"momentum": 2, "nesterov": False})
    ]
    assert_close(*map(study.model.predict, ways))
    assert_close(study.space.read(table), study.x)
    study.model.save(tmp_path / "model.npz")
    assert_close(
        gs.KrigingModel.load(tmp_path / "model.npz").predict(table),
        study.model.predict(study.x),
        atol=1e-6,
        rtol=0,
    )
    with pytest.raises(gs.InputError, match="lacks the input 'nesterov' where that is active"):
        study.tell({"optimizer": "sgd", "rate": 0.1, "momentum": 1}, 1)


def test_a_finite_tree_is_run_once_and_a_rule_skips_what_is_inactive():
    space = SPACE | {"rate": gs.Levels([0.01, 0.1], when={"optimizer": ["sgd", "adam"]})}
    study = gs.run(loss, space, "min", constraints="rate * momentum <= 0.15", budget=40)
    assert len(study) == len(study.x.unique(dim=0)) == 1 + 2 + 2 * 5 - 2
    assert study.stop_reason.startswith("exhausted")


def test_a_held_input_counts_wherever_it_is_active():
    study = gs.Study(SPACE, "min")
    points = [*map(study.space.point, study.ask(7, fixed={"rate": 0.02}))]
    assert {point["rate"] for point in points} == {0.02, None}


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("not (kind == 'a b' and other == true)", lambda k, o, w: not (k == "a b" and o)),
        ("kind != c or w <= 2", lambda k, o, w: k != "c" or w <= 2),
        (
            "(w + 1) * 2 > 6 and not other = false or kind == c",
            lambda k, o, w: (w > 2 and o) or k == "c",
        ),
        ("w != 3", lambda k, o, w: w != 3),
    ],
)
def test_a_rule_can_name_choices(text, holds, tmp_path):
    values = ["a b", "c"], [True, False], [1, 2, 3, 4]
    space = {"kind": gs.Choice(values[0]), "other": gs.Choice(values[1]), "w": gs.Integer(1, 4)}
    gs.Study(space, "min", constraints=text, path=tmp_path).close()
    study = gs.advance(gs.Study.load(tmp_path), lambda w, **_: w, budget=16, batch=16)
    found = {(*study.space.point(x).values(),) for x in study.x}
    assert found == {point for point in itertools.product(*values) if holds(*point)}


def test_an_outputs_name_may_hold_such_words():
    study = gs.Study([(0, 1)], "min", constraints=["1 <= wear and tear <= 2", "not hot <= 1"])
    assert [*study._results.bounds] == ["wear and tear", "not hot"]


@pytest.mark.parametrize(
    ("space", "constraints", "words"),
    [
        ({"a": gs.Real(0, 1, when={"b": 1})}, (), "Unknown input in the condition of a"),
        ({"a": gs.Real(0, 1, when={"b": 1}), "b": (0, 1)}, (), "only on a choice"),
        ({"a": gs.Real(0, 1, when={"b": 7}), "b": gs.Integer(0, 3)}, (), "b = 7, but"),
        (SPACE | {"optimizer": gs.Choice(["sgd", "adam"], when={"momentum": 1})}, (), "circle"),
        (SPACE | {"rate": gs.Real(0, 1, when={"optimizer": "SGD"})}, (), "option of optimizer"),
        (SPACE, "optimizer != adm", "option of optimizer"),
        (SPACE, "optimizer < adam or rate > 1", "no order"),
        (SPACE | {"b": (0, 1)}, "rate + b = 1", "cannot hold exactly"),
    ],
)
def test_a_condition_that_cannot_hold_is_refused(space, constraints, words):
    with pytest.raises(gs.InputError, match=words):
        gs.Study(space, "min", constraints=constraints)


@pytest.mark.slow
def test_empty_cells_are_written_and_read(cli):
    script = "import json; x = json.load(open('inputs.json')); print((x['b'] or 2) * (x['n'] or 1))"
    Path("study.toml").write_text(
        f"""goal = "min"\nbudget = 10\n[inputs]\nk = {{ choices = ["p", "q"] }}
        b = {{ low = 1, high = 3, when = {{ k = "p" }} }}
        n = {{ low = 1, high = 9, integer = true, when = {{ k = ["q"] }} }}
        [simulator]\ncommand = {json.dumps([sys.executable, "-c", script, "{b:.5f}"])}"""
    )
    assert cli("run study.toml --out runs")[0] == 0
    told = pd.read_csv("runs/samples.csv", dtype=str).iloc[:, :4]
    assert told.b.isna().equals(told.k == "q") and told.n.dropna().str.isdigit().all()
    told.to_csv("plain.csv", index=False)
    assert "--when" in cli("suggest plain.csv --output y --goal min")[2]
    for source in "runs/samples.csv", "plain.csv --when b:k=p --when n:k=q --integer n":
        status, out, said = cli(
            f"suggest {source} --output y --goal min --count 4 --constraint 'k != p or b >= 2'"
        )
        assert status == 0, said
        new = pd.read_csv(io.StringIO(out))
        assert new.b.isna().equals(new.k == "q") and new.n.isna().equals(new.k == "p")
        assert not (new.b < 2).any()
    status, out, _ = cli("predict runs plain.csv")
    assert pd.read_csv(io.StringIO(out)).predicted_mean.tolist() == pytest.approx(
        told.y.astype(float), abs=0.1
    )


@given(st.floats(-1000, 1000))
def test_an_angle_is_the_same_after_a_turn(angle):
    space = gs.Space({"c": gs.Choice([1, 2]), "t": gs.Real(-180, 180, periodic=True), "x": (0, 1)})
    one, other = (space.read({"c": 2, "t": own, "x": 0.3}) for own in (angle, angle + 360))
    assert space.contains(one).all()
    assert_close(unit := space.to_unit(one), space.to_unit(other))
    assert_close(space.to_unit(space.from_unit(unit)), unit)


def test_an_optimum_at_the_seam_is_found_and_modelled():
    def bowl(t, x):
        return 1 - np.cos(np.radians(t - 359.5)) + (x - 0.3) ** 2

    study = gs.run(bowl, {"t": gs.Real(0, 360, periodic=True), "x": (0, 1)}, "min", budget=24)
    assert study.best.y < 1e-6 and study.best.x[0] == pytest.approx(359.5, abs=0.1)
    ends = torch.tensor([[0.0, 0.8], [360, 0.8]], requires_grad=True)
    (slopes,) = torch.autograd.grad((mean := study.model.predict_mean(ends)).sum(), ends)
    assert_close(*mean)
    assert_close(*slopes)


def test_a_region_across_the_seam_is_one_part():
    space = {"t": gs.Real(0, 360, periodic=True), "x": (0, 1)}
    study = gs.run(lambda t, x: np.cos(np.radians(t)) - x / 4, space, gs.Band(0.6, 2), budget=30)
    truth = np.degrees(np.arccos(0.6 + np.linspace(0, 1, 100) / 4)).mean() / 180
    assert len(study.region().parts) == 1 and study.region().volume == pytest.approx(
        truth, rel=0.08
    )
