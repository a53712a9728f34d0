"""Fitting a table, judging the model, saving it, and predicting from the file."""

import doctest
import io
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import gpsample as gs
from gpsample.study.analysis.sensitivity import sobol_indices

STORED = Path(__file__).parents[2] / "stored" / "model-1.npz"


def test_sobol_indices_of_ishigami_from_200_samples():
    space = [(-math.pi, math.pi)] * 3
    x = gs.Study(space, "approximate", initial=200).ask(200)
    a, b, c = x.T
    found = gs.Emulator.fit(space, x, a.sin() * (1 + 0.1 * c**4) + 7 * b.sin() ** 2).importance()
    first = torch.tensor([(1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0])
    shared = 0.01 * math.pi**8 * 8 / 225
    total = first + shared * torch.tensor([1, 0, 1])
    assert (found.alone - first / (first.sum() + shared)).abs().max() < 0.03
    assert (found.total - total / (first.sum() + shared)).abs().max() < 0.03


@pytest.mark.parametrize(
    "settings",
    [
        gs.Kriging(),
        gs.Kriging("any", robust=True),
        gs.Kriging("power-exponential", "quadratic", nugget=0),
    ],
)
def test_a_saved_model_predicts_the_same(settings, rand, device, tmp_path):
    x, new = rand(20, 2), rand(5, 2)
    y = torch.stack([(5 * x).sin().sum(-1), (x - 0.5).abs().sum(-1)])
    model = settings.fit(x, y, mask=rand(2, 20) > 0.1).condition(new[:1], y[:, :1])
    model.save(tmp_path / "model")
    loaded = gs.KrigingModel.load(tmp_path / "model", device)
    torch.testing.assert_close(loaded.predict(new[1:]), model.predict(new[1:]), atol=1e-5, rtol=0)
    assert loaded.kernel == model.kernel


def test_the_stored_model_of_format_1_opens(device):
    model = gs.Emulator.load(STORED, device)
    found = model.predict({"load": 10, "plies": 3, "metal": "tin"}).iloc[0]
    # It was fitted to 40 samples of these two formulas.
    assert found.predicted_mean == pytest.approx(3 + math.log(10), abs=0.01)
    assert found.predicted_mean_life == pytest.approx(math.exp(3 / 2) * 10**0.5, rel=0.01)
    assert model.units == {"load": "kN"} and model.logged == ("life",)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"header": json.dumps({"kind": "gpsample model", "format": 99})}, "upgrade it"),
        ({"0.theta": np.array([print], object)}, "damaged"),
        ({"header": "[]"}, "not a gpsample model"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(change, words, tmp_path):
    with np.load(STORED) as archive:
        np.savez(tmp_path / "m.npz", **{**archive, **change})
    with pytest.raises(gs.InputError, match=words):
        gs.Emulator.load(tmp_path / "m.npz")


def measures(out):
    return pd.read_csv(io.StringIO(out)).fillna("").set_index(["measure", "input"]).value


def test_fit_finds_the_noise_and_predict_goes_by_name(cli, tmp_path):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.random((150, 2)), columns=["a", "b"])
    frame.assign(y=3 * frame.a + random.normal(0, 0.1, 150)).to_csv(tmp_path / "t.csv", index=False)
    _, out, err = cli("fit t.csv --output y --out m.npz")
    found = measures(out)
    assert "Warning" not in err and found["noise_std", ""] == pytest.approx(0.1, rel=0.15)
    assert found["loo_rmse", ""] == pytest.approx(0.1, rel=0.15)
    assert found["coverage_95", ""] == pytest.approx(0.95, abs=0.04)
    assert found["sobol_total", "a"] > 0.98
    (tmp_path / "new.csv").write_text("tag;B;A\n=cmd;0,5;0,2\n007;0,5;1,5\n")
    _, out, err = cli("predict m.npz new.csv")
    predicted = pd.read_csv(io.StringIO(out))
    assert predicted.predicted_mean[0] == pytest.approx(0.6, abs=0.05)
    assert predicted.extrapolated.tolist() == [False, True] and "1 of 2 rows, from line 3" in err
    assert predicted.tag.tolist() == ["'=cmd", "007"]
    (tmp_path / "new.csv").write_text("a,c\n1,2\n")
    assert "lacks the input 'b'" in cli("predict m.npz new.csv")[2]


def test_a_gap_between_the_samples_is_extrapolation():
    x = torch.linspace(0, 1, 30)[:, None].expand(-1, 2)
    model = gs.Emulator.fit([(0, 1)] * 2, x, x.sum(-1))
    assert model.extrapolated([[0.51, 0.5], [0.1, 0.9]]).tolist() == [False, True]


def test_fit_warns_of_a_model_of_mere_noise(cli, tmp_path):
    np.savetxt(tmp_path / "t.txt", np.random.default_rng(0).random((40, 3)))
    assert "Do not trust the model of column3: it predicts only" in cli("fit t.txt --output 3")[2]


@pytest.mark.slow
def test_fit_offers_a_logarithm_for_real_skewed_data(cli, data):
    line = f"fit {data / 'yacht_hydrodynamics.data'} --output 7"
    assert "skewed" not in cli(line)[2]  # it has looked for a warp itself
    _, out, err = cli(f"{line} --no-warp")
    assert "add --log 'column7'" in err and measures(out)["sobol_first", "column6"] > 0.9
    _, out, err = cli(f"{line} --log 7")
    assert "22 curves along column6" in err and 0.95 < measures(out)["loo_q2", ""] < 0.99
    _, out, err = cli(f"{line} --log 7 --by-row")
    assert "skewed" not in err and measures(out)["loo_q2", ""] > 0.99


def test_sobol_indices_find_the_few_that_matter_among_many_inputs():
    slopes = torch.zeros(300, dtype=torch.float64).index_put(
        (torch.tensor([7, 8, 250]),), torch.tensor([3.0, 2, 1]).double()
    )
    found = sobol_indices(lambda x: x @ slopes, gs.Space([(0, 1)] * 300))
    for shares in found.alone, found.total:
        torch.testing.assert_close(shares, slopes**2 / 14, rtol=0, atol=0.03)


@pytest.mark.parametrize("documented", [gs.Study, gs.Emulator])
def test_the_example_in_its_docstring_runs(documented):
    examples = doctest.DocTestParser().get_examples(documented.__doc__)
    assert examples
    exec("".join(example.source for example in examples), {"gs": gs, "torch": torch})
