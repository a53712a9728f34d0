"""Gradients on their way from a simulator or a table into a study."""

import io
import math
import sys

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import gpsample as gs

SPACE = {"a": gs.Real(0.1, 10, log=True), "b": (-1, 1)}


def value(a, b):
    return math.log(a) ** 2 + math.sin(2 * b)


def slope(a, b):
    return [2 * math.log(a) / a, 2 * math.cos(2 * b)]


def in_torch(a, b):
    return torch.log(a) ** 2 + torch.sin(2 * b)


FORMS = {
    "pair": lambda a, b: (value(a, b), np.array(slope(a, b))),
    "key": lambda a, b: {"y": value(a, b), "gradients": slope(a, b)},
    "names": lambda a, b: {
        "y": value(a, b),
        "gradients": {"y": dict(zip("ab", slope(a, b), strict=True))},
    },
    "torch": in_torch,
}


def expected(study):
    return torch.tensor([slope(*x) for x in study.x.tolist()], dtype=torch.float64)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_gradients(form):
    study = gs.run(FORMS[form], SPACE, "min", budget=4, initial=4, gradients=True)
    assert_close(study.gradients(), expected(study))


def test_a_torch_simulator_is_called_once_a_batch_and_gives_its_constraints_too(device):
    calls = []

    def simulate(x):
        calls.append(len(x))
        return {"y": in_torch(*x.T), "g": -x[:, 1] - 0.5}

    settings = {"constraints": "g <= 0", "vectorized": True, "device": device}
    study = gs.run(simulate, SPACE, "min", budget=12, batch=2, gradients=True, **settings)
    assert sum(calls) == 12 and study.gradients("g").unique(dim=0).tolist() == [[0, -1]]
    assert study.best.y == pytest.approx(math.sin(-1), abs=1e-3)
    x = study.x[:3].clone().requires_grad_()
    found = torch.autograd.grad(study.model.predict_mean(x).sum(), x)[0]
    assert_close(found, expected(study)[:3], atol=0.01, rtol=0.01)
    assert "Model checks" in gs.report.html(study)


def test_a_program_prints_them_and_they_are_stored_and_exported(cli, tmp_path):
    (tmp_path / "sim.py").write_text(
        "import json, sys\na, b = map(float, sys.argv[1:])\n"
        "print(json.dumps({'y': a * a + b, 'gradients': {'a': 2 * a, 'b': None}}))"
    )
    (tmp_path / "study.toml").write_text(
        'goal = "min"\nbudget = 5\n[inputs]\na = [-1, 1]\nb = [0, 1]\n[simulator]\n'
        f'gradients = true\ncommand = ["{sys.executable}", "sim.py", "{{a}}", "{{b}}"]'
    )
    file = gs.StudyFile.read("study.toml")
    gs.run(file.simulator, **file.arguments, path="runs")
    study = gs.Study.load("runs")
    assert_close(study.gradients()[:, 0], 2 * study.x[:, 0])
    assert study.gradients()[:, 1].isnan().all() and len(study.ask()) == 1
    study.to_frame().to_csv("samples.csv", index=False)
    status, out, said = cli("suggest samples.csv --output y --goal min --count 1")
    assert status == 0 and "dy/da=" not in said and len(gs.read_table(io.StringIO(out))) == 1
    swapped = gs.Study({"b": (0, 1), "a": (-2, 2)}, "min", previous=study)
    assert_close(swapped.gradients()[:, 1], 2 * study.x[:, 0])


def test_a_tables_gradients_improve_its_fit(cli, tmp_path):
    study = gs.run(FORMS["pair"], SPACE, "approximate", budget=7, initial=7, gradients=True)
    study.to_frame()[["a", "b", "y", "dy/da", "dy/db"]].to_csv("runs.csv", index=False)
    errors, x = (
        [],
        study.space.from_unit(
            torch.rand(50, 2, generator=torch.Generator().manual_seed(0)).double()
        ),
    )
    for option in "--inputs a,b", "--gradients":
        assert cli(f"fit runs.csv --output y --log a {option} --out model.npz")[0] == 0
        errors.append(
            (gs.Emulator.load("model.npz").predict(x).predicted_mean - in_torch(*x.T).numpy()).std()
        )
    assert errors[1] < errors[0] / 5


def test_a_wrong_sign_is_named_once_and_left_out(tmp_path):
    def wrong(a, b):
        return value(a, b), [slope(a, b)[0], -slope(a, b)[1]]

    with pytest.warns(gs.GpsampleWarning, match="in b they are about -") as seen:
        study = gs.run(
            wrong, SPACE, "approximate", budget=24, initial=24, gradients=True, path=tmp_path
        )
    assert len(seen) == 1 and "disagree" in study.doubt_of_gradients()
    x = 0.9 * study.x + 0.1 * study.x.flip(0)
    truth = torch.tensor([float(value(*row)) for row in x.tolist()])
    for opened in study, gs.Study.load(tmp_path):
        assert (opened.model.predict_mean(x) - truth).abs().max() < 0.02 * truth.std()
        assert "disagree" in opened.summary()


@pytest.mark.parametrize(
    ("simulator", "words"),
    [
        (lambda a, b: float(np.sin(a)), "gave no gradients"),
        (lambda a, b: (a, [1, 2, 3]), r"shape \[1, 2\]"),
    ],
)
def test_missing_or_misshapen_gradients_end_the_run_and_keep_its_result(simulator, words):
    with pytest.raises(gs.InputError, match=words) as raised:
        gs.run(simulator, SPACE, "min", budget=6, gradients=True)
    assert raised.value.study.y.isfinite().sum() == 1


def test_combinations_that_cannot_work_are_refused_before_any_run():
    levels = SPACE | {"mesh": gs.Fidelity({"coarse": 0.1, "fine": 1})}
    with pytest.raises(gs.InputError, match="several fidelities"):
        gs.run(pytest.fail, levels, "min", budget=9, gradients=True)
    with pytest.raises(gs.InputError, match="gaussian or matern52"):
        gs.run(
            pytest.fail, SPACE, "min", budget=9, gradients=True, surrogate=gs.Kriging("rational")
        )


def test_seeds_in_lockstep_get_a_studys_points_and_gain_by_gradients():
    branin, sizes = gs.problems.get("branin"), {"budget": 14, "initial": 6}
    helped, plain = (gs.compare("branin", seeds=4, gradients=on, **sizes) for on in (True, False))
    assert helped.finals.regret.median() < plain.finals.regret.median() / 30
    alone = gs.run(
        branin, branin.space, "min", seed=2, gradients=True, vectorized=True, budget=7, initial=6
    )
    assert_close(helped.samples("branin", "default")[2][:7], alone.x, atol=0.02, rtol=0)
