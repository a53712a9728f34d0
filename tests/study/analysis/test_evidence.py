"""Q², noise, importance and digits say only what the data support."""

import io
import math
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpsample as gs
from gpsample.core.digits import figure

SQUARE = {"a": (0, 1), "b": (0, 1)}


def curves(count, seed):
    designs = pd.DataFrame(np.random.default_rng(seed).random((count, 3)), columns=[*"abc"])
    rows = designs.merge(pd.DataFrame({"t": np.linspace(0, 1, 40)}), how="cross")
    return rows.eval("y = sin(9 * a * b + 4 * t) * (1 + c) + cos(7 * c)")


def test_rows_that_share_a_design_are_left_out_together(cli):
    (table := curves(6, 0)).to_csv("runs.csv", index=False)
    _, _, said = cli("fit runs.csv --output y --out m.npz")
    assert "6 curves along t, and rows that share a design are left out together" in said
    assert "Do not trust" in said and float(re.search(r"Q² (\S+);", said)[1]) < 0.5
    assert "Q² 1.000" in cli("fit runs.csv --output y --by-row")[2]

    study = gs.Study(dict.fromkeys("abct", (0, 1)), "approximate")
    study.tell(table[[*"abct"]], table.y)
    assert study.diagnose().q2 < 0.5 and gs.Emulator.load("m.npz").diagnose().designs == 6


def test_leaving_out_a_curve_is_refitting_without_it():
    table, space = curves(6, 1).iloc[::4], dict.fromkeys("abct", (0, 1))
    kriging = gs.Kriging(lengthscale=0.5, nugget=1e-6)
    found = gs.Emulator.fit(space, table, table[["y"]], kriging=kriging).diagnose()
    rest = kriging.fit(table[[*"abct"]][10:], table.y[10:])
    torch.testing.assert_close(found.predicted[:10], rest.predict_mean(table[[*"abct"]][:10]))


def test_a_grid_has_no_curves():
    x = gs.Study(SQUARE, "approximate", initial="grid:7").ask(49)
    assert gs.Emulator.fit(SQUARE, x, x.sum(-1).sin()).diagnose().designs == 0


@pytest.mark.slow
def test_values_far_from_zero_get_the_digits_of_their_range(cli):
    space = {"f": (2.4e9, 2.4001e9), "b": (0, 1)}

    def simulator(f, b):
        return 1e7 + 1 + 4 * ((f - 2.40003712e9) / 1e5) ** 2 + (b - 0.3) ** 2 + 0.12345

    study = gs.run(simulator, space, "min", budget=16, path="study")
    for text in study.summary(), repr(study), study._repr_html_():
        assert "10000001.12" in text
    assert float(re.search(r"f = (\S+),", study.summary())[1]) == pytest.approx(
        study.best.x[0], abs=5
    )
    gs.report.write(study, "page.html")
    assert (
        "10000001.12" in (page := Path("page.html").read_text("utf-8")) and "2.4e+09," not in page
    )
    study.to_frame().to_csv("samples.csv", index=False)
    _, out, said = cli("suggest samples.csv --output y --goal min")
    assert re.search(r"f=2\.4\d*e\+09:2\.400\d+e\+09", said)
    row = pd.read_csv(io.StringIO(out)).iloc[0]
    assert row.predicted_mean == pytest.approx(simulator(row.f, row.b), abs=4 * row.predicted_std)
    assert row.predicted_mean % 0.1 > 1e-6


@given(st.floats(-1e12, 1e12), st.floats(1e-12, 1), st.floats(0, 1))
def test_a_printed_value_is_within_a_thousandth_of_its_range(low, share, place):
    span = max(abs(low), 1e-3) * share
    assert abs(float(figure(value := low + place * span, span)) - value) <= 1e-3 * span


def test_a_constant_simulator_is_not_noisy():
    study = gs.run(lambda a, b: 3.0, SQUARE, "min", budget=14)
    assert not study.noisy and "noisy" not in study.summary()


def kinked(a, b):
    return abs(a - 0.3) + abs(b - 0.6) + 0.3 * (a + b > 1)


@pytest.mark.parametrize("seed", range(3))
def test_misfit_is_not_noise_after_a_change_of_goal(seed):
    first = gs.run(kinked, SQUARE, "min", budget=30, batch=3, seed=seed)
    assert not gs.Study(SQUARE, "max", previous=first).noisy


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("noise", [0, 0.3])
def test_noise_is_claimed_where_there_is_some(seed, noise):
    x, errors = (rng := np.random.default_rng(seed)).random((60, 2)), rng.normal(size=60)
    study = gs.Study(SQUARE, "min")
    study.tell(x, np.abs(x @ rng.uniform(1, 2, 2) - 1.5) * 2 + noise * errors)
    assert study.noisy == bool(noise)


def test_importance_warns_of_a_model_that_predicts_badly():
    x = np.random.default_rng(0).random((30, 3))
    (study := gs.Study(SQUARE, "approximate")).tell(x[:, :2], x[:, 2])
    for subject in study, gs.Emulator.fit(SQUARE, x[:, :2], x[:, 2]):
        with pytest.warns(gs.GpsampleWarning, match="Do not rely on the model of y"):
            subject.importance()
    with warnings.catch_warnings(action="error"):
        gs.Emulator.fit(SQUARE, x[:, :2], x[:, 0] + x[:, 1] ** 2).importance()


@pytest.mark.parametrize("how", [{"log": "y"}, {"kriging": gs.Kriging(warp="auto")}])
def test_predicted_mean_is_a_mean_and_the_median_stands_beside_it(how):
    x = torch.rand(14, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    y = (0.5 * (9 * x[:, 0]).sin() * (8 * x[:, 1]).cos() + 8 * x[:, 1]).exp()
    emulator, query = gs.Emulator.fit(SQUARE, x, y, **how), [[0.99, 0.99]]
    model, found = emulator.models["y"], emulator.predict(query).iloc[0]
    latent = model.latent.predict(x.new_tensor(query))
    z = torch.linspace(-12, 12, 20_001, dtype=torch.float64)
    values = (model.warp.inverse if model.warp else torch.exp)(latent.mean + latent.std * z)
    mean = float(values @ (-z * z / 2).softmax(0))
    assert found.predicted_median == pytest.approx(values.median().item(), rel=1e-4)
    assert found.predicted_mean == pytest.approx(mean, rel=1e-3)
    assert not math.isclose(found.predicted_mean, found.predicted_median, rel_tol=2e-2)
