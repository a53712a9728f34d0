import numpy as np
import pytest
import torch

import gpsample as gs

pytestmark = pytest.mark.filterwarnings("ignore:.* lie outside the bounds")
OLD = torch.tensor(np.random.default_rng(0).random((30, 2)))


def oven(u, t):
    return (u - t) ** 2 + t


def told(space, goal="min", **settings):
    study = gs.Study(space, goal, **settings)
    study.tell(OLD, oven(*OLD.T))
    return study


def test_a_fixed_input_that_varied_in_the_data_is_modelled(tmp_path, device):
    study = told({"u": (0, 1), "t": (0.9, 0.9)}, path=tmp_path, device=device)
    mean = study.model.predict([[0.9, 0.9], [0.1, 0.9]]).mean
    assert mean.tolist() == pytest.approx([0.9, 1.54], abs=0.01)
    assert study.best is None and study.recommend().y == pytest.approx(0.9, abs=0.01)
    assert "30 lie outside the present bounds" in study.summary()
    ((u, t),) = x = study.ask()
    assert u == pytest.approx(0.9, abs=0.02) and t == 0.9
    study.tell(x, oven(u, t)[None])
    loaded = gs.Study.load(tmp_path, device=device)
    loaded._ledger.store.path = None  # both go on, and only one may write
    assert torch.equal(loaded.ask(2), study.ask(2)) and study.best.x[1] == 0.9
    emulator = gs.Emulator.fit(study.space, OLD, oven(*OLD.T))
    assert emulator.predict([[0.1, 0.9]]).predicted_mean[0] == pytest.approx(1.54, abs=0.01)


def test_a_fixed_input_may_start_to_vary_halfway_or_be_told_rounded():
    study = gs.run(oven, {"u": (0, 1), "t": (1 / 3, 1 / 3)}, "min", budget=7)
    study.tell((x := study.ask()).round(decimals=4), [0.0])
    assert study.best.y == 0 and study.best.x[1] == x[0, 1] and len(study.pending) == 0
    study.tell(OLD, oven(*OLD.T))
    assert study.model.lengthscale.isfinite().all() and (study.ask(2)[:, 1] == 1 / 3).all()


def test_the_answer_and_the_limit_keep_to_narrowed_bounds():
    study, within = told({"u": (0, 1), "t": (0.5, 1)}, "near-min:0.1"), OLD[OLD[:, 1] >= 0.5]
    assert study.best.y == oven(*within.T).min() > study.y.min()
    assert study.limits[1] == pytest.approx(1.1 * study.best.y, abs=0.01)
    assert study.x[study.inside, 1].min() >= 0.5 and study.ask(10)[:, 1].min() >= 0.5
    assert study.model.predict_mean([[0.2, 0.2]]).item() == pytest.approx(0.2, abs=0.01)
    unsampled = told({"u": (0, 1), "t": (0.9, 0.9)}, "near-min:0.1")
    assert unsampled.limits[1] == pytest.approx(0.99, abs=0.01)


def test_inputs_are_held_for_one_batch():
    study = told({"u": (0, 1), "t": (0, 1)})
    x = study.ask(3, fixed={"t": 0.7})
    assert (x[:, 1] == 0.7).all() and x[0, 0] == pytest.approx(0.7, abs=0.02)
    assert x[:, 0].sort().values.diff().min() > 0.01 and study.ask()[0, 1] < 0.1


def test_a_held_batch_under_a_modelled_constraint_seeks_the_optimum():
    study = gs.Study({"u": (0, 1), "t": (0, 1)}, "min", constraints="wear<=0.5")
    study.tell(OLD, {"y": oven(*OLD.T), "wear": OLD[:, 0]})
    assert study.ask(fixed={"t": 0.7})[0].tolist() == pytest.approx([0.5, 0.7], abs=0.02)


def test_the_design_a_choice_and_a_run_can_be_held():
    space = {"n": gs.Integer(1, 4), "t": gs.Real(1, 1e3, log=True), "m": gs.Choice(["x", "y", "z"])}
    study, fixed = gs.Study(space, "min"), {"t": 300, "m": "z"}
    with pytest.warns(gs.GpsampleWarning, match="after these 4 points"):
        assert sorted(study.ask(5, fixed=fixed).tolist()) == [[n, 300, 2] for n in range(1, 5)]
    assert study.ask(5)[:, 1].ne(300).all()
    run = gs.run(lambda n, t, m: n + t, space, "min", budget=9, fixed={"m": "y"})
    assert {*run.to_frame().m} == {"y"}


@pytest.mark.parametrize(
    ("fixed", "words"),
    [
        ({"tt": 1}, "did you mean 't'"),
        ({"t": 2}, "cannot be fixed at 2, as it is 0 to 1"),
        ({"t": float("nan")}, "cannot be fixed"),
        ({"t": [0.1, 0.2]}, "single value"),
        ({"n": 1.5}, "whole numbers"),
        ({"m": "tin"}, "Unknown option"),
        (["t"], "must be a dict"),
    ],
)
def test_mistakes_in_held_values_change_nothing(fixed, words):
    study = gs.Study({"t": (0, 1), "n": gs.Integer(1, 3), "m": gs.Choice(["x", "y"])}, "min")
    with pytest.raises(gs.InputError, match=words):
        study.ask(fixed=fixed)
    assert len(study.pending) == 0


def panel(u, t, m):
    return {"y": oven(u, t) + {"x": 0, "y": 0.5, "z": 1}[m], "note": u}


@pytest.mark.slow
def test_a_stored_study_goes_on_with_other_bounds_and_stays_untouched(tmp_path):
    space, goal = {"u": (0, 1), "t": (0, 1), "m": gs.Choice(["x", "y"])}, "min:output=y"
    with gs.run(
        panel, space, goal, budget=18, batch=4, path=tmp_path / "old", units={"t": "K"}
    ) as old:
        old.add_pending([[0.9, 0.1, 1], [0.9, 0.7, 1]])
    before = (file := tmp_path / "old" / "study.sqlite").read_bytes()
    space = {"m": gs.Choice(["z", "y"]), "t": (0.5, 1), "u": (0, 2)}
    with pytest.raises(gs.InputError, match="previous"):
        gs.Study(space, goal, path=tmp_path / "old")
    settings = {"previous": tmp_path / "old", "path": tmp_path / "new", "initial": 10}
    for budget in 22, 26:  # the second call resumes
        new = gs.run(panel, space, goal, budget=budget, **settings)
    assert file.read_bytes() == before and len(new) == 26 and new.units == {"t": "K"}
    frame, columns = gs.Study.load(tmp_path / "new").to_frame(), [*"utmy", "note", "batch"]
    assert frame[columns][:18].equals(old.to_frame()[columns][:18])
    assert frame.t[18] == 0.7 and frame.t[18:].min() >= 0.5 and "x" not in {*frame.m[18:]}
    assert (frame.m[19], frame.batch[19]) == ("z", 0)  # the new option comes before the strategy
    assert frame.batch[20:].min() > old._steps and new.best.y == pytest.approx(1, abs=0.01)
    dropped = new.model.predict_mean({"u": 0.3, "t": 0.3, "m": "x"})
    assert dropped.item() == pytest.approx(0.3, abs=0.1)
    assert "outside the present bounds" in gs.report.html(new)


def test_what_cannot_go_on_is_refused(tmp_path):
    old = told({"u": (0, 1), "t": (0, 1)}, path=tmp_path)
    assert len(gs.Study({"u": (0, 3), "t": (0, 1)}, "max", previous=old)) == 30
    for space, settings, words in [
        ({"u": (0, 1)}, {"previous": old}, "equal bounds"),
        (old.space, {"previous": tmp_path / "none"}, "no study at"),
        (old.space, {"previous": tmp_path, "path": tmp_path}, "from itself"),
    ]:
        with pytest.raises(gs.InputError, match=words):
            gs.Study(space, "min", **settings)
