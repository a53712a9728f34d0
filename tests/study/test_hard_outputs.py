"""Outputs as simulators give them: penalties, codes, decades, noise and gaps."""

import math
import re

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import gpsample as gs
from gpsample.engine.data import sentinels

CUBE = dict.fromkeys("abc", (0, 1))


def bowl(x):
    return ((x - x.new_tensor([0.3, 0.6, 0.4])).square() * x.new_tensor([1, 2, 1])).sum(-1)


def walled(value, sign=1):
    return lambda x: sign * bowl(x).where(x[:, 0] + x[:, 1] <= 1.37, value(x))


def run(simulator, goal, budget, **settings):
    return gs.run(simulator, CUBE, goal, budget=budget, vectorized=True, **settings)


def table(n, seed=0):
    random = np.random.default_rng(seed)
    return torch.tensor(random.random((n, 3))), torch.tensor(random.normal(size=n))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("goal", "sign", "value"),
    [
        ("min", 1, lambda x: 1e10),
        ("max", -1, lambda x: 1e6 * (1 + x[:, 0])),
        ("min", 1, lambda x: 999),
    ],
)
def test_a_penalty_value_does_not_spoil_an_optimum(goal, sign, value):
    study = run(walled(value, sign), goal, 40)
    assert abs(study.best.y) < 1e-5
    assert study.y.abs().max() >= 999 and not study.errors  # the results stay as they were told
    assert "Penalty values of y" in study.summary()


@pytest.mark.filterwarnings("ignore:.* runs failed")
def test_a_band_keeps_its_share_beside_a_penalty_value():
    shares = [
        run(walled(lambda x, v=value: v), "band:0.1:0.2", 61).inside[31:].double().mean()
        for value in (1e10, math.nan)
    ]
    assert shares[0] >= shares[1] - 0.1 > 0.5


def test_a_penalty_in_a_constrained_output_is_left_out_too():
    x, _ = table(30)
    study = gs.Study(CUBE, "min", constraints=gs.Constraint("g", high=0.5))
    study.tell(x, {"y": bowl(x), "g": x[:, 2].where(x[:, 0] < 0.8, 1e20)})
    assert [*study.penalties] == ["g"]
    assert_close(study.models["g"].predict_mean(x), x[:, 2], atol=1e-3, rtol=0)


def test_a_textbook_strategy_keeps_the_plain_model_and_every_value():
    x, _ = table(20)
    study = gs.Study(CUBE, "min", "ei")
    with pytest.warns(gs.GpsampleWarning, match="exactly 1e.10"):
        study.tell(x, y := walled(lambda x: 1e10)(x))
    assert not study.penalties and not study.warps
    plain = gs.Kriging().fit(x, y, warn=False)
    assert_close(study.model.predict_mean(x), plain.predict_mean(x), atol=1e-4, rtol=0)


@given(st.integers(0, 10**6), st.sampled_from([0.5, 1, 2]))
def test_neither_a_heavy_tail_nor_a_converged_search_holds_penalties(seed, decades):
    y = 10 ** (decades * 0.5 * table(30, seed)[1])
    assert not sentinels.penalties(y).any()
    assert not sentinels.penalties(torch.cat([y[:10], 1e-12 * y])).any()
    assert sentinels.penalties(torch.cat([y, y[:1] * 0 + 1e30])).tolist() == [False] * 30 + [True]


def coded_table(code=-1):
    x, _ = table(40)
    frame = pd.DataFrame(x.numpy(), columns=[*CUBE])
    return frame.assign(y=(0.3 + 0.6 * frame.a).where(frame.index % 4 > 0, code))


@pytest.mark.filterwarnings("always::gpsample.GpsampleWarning")
def test_a_suspected_code_gets_a_warning_and_a_named_one_is_a_failure(cli):
    coded_table().to_csv("runs.csv", index=False)
    for command in "fit runs.csv --output y --out m.npz", "suggest runs.csv --output y --goal min":
        assert re.search("y is exactly -1 in 10 results.*--failed -1", cli(command)[2])
        status, _, said = cli(f"{command} --failed -1")
        assert status == 0 and "30 results, 10 failed" in said
    predicted = gs.Emulator.load("m.npz").predict(frame := coded_table()).predicted_mean
    np.testing.assert_allclose(predicted, 0.3 + 0.6 * frame.a, atol=1e-3)


@pytest.mark.parametrize("floor", [0, 0.5])
def test_a_true_plateau_stays_data(floor):
    frame = coded_table(0) if floor == 0 else coded_table().assign(y=lambda f: f.a.clip(floor))
    study = gs.Study(CUBE, "max")
    study.tell(frame, frame.y)  # a warning would be an error
    assert not study.errors and not study.penalties and study.model.results.isfinite().all()


def test_codes_are_stored_and_also_hold_for_earlier_results(tmp_path):
    frame = coded_table(-9)
    with gs.Study(CUBE, "min", path=tmp_path) as study, pytest.warns(match=r"failed=\[-9\]"):
        study.tell(frame, frame.y)
    with gs.Study.load(tmp_path, failed=[-9]) as study:
        assert study.best.y > 0.3 and "failure code: y is -9" in study.errors[0]
        study.tell(study.ask(), -9)
    assert len(gs.Study.load(tmp_path).errors) == 11
    assert gs.Study.load(tmp_path, failed=[]).best.y == -9
    with pytest.raises(gs.InputError, match="failure code must be a finite number"):
        gs.Study(CUBE, "min", failed=["crash"])


@pytest.mark.slow
def test_a_run_learns_to_avoid_its_failure_code():
    with pytest.warns(gs.GpsampleWarning, match="runs failed.*failure code"):
        study = run(walled(lambda x: -1), "min", 35, failed=-1)
    assert 0 <= study.best.y < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0, -100])
def test_outputs_over_decades_are_minimised_like_their_logarithm(shift):
    problem = gs.problems.get("goldstein-price")
    own = gs.problems.Problem("own", lambda x: problem(x) + shift, problem.space, 3 + shift)
    assert gs.compare(own, seeds=5, budget=60).finals.regret.median() < 1e-3


def test_the_summary_names_the_warp_and_answers_stay_in_the_users_units():
    x, _ = table(60)
    y, new = (8 * x.sum(-1) - 12).exp() - 50, table(2000, 1)[0]
    study = gs.Study(CUBE, gs.Band(-49, -45))
    study.tell(x, y)
    assert f"The model is of {study.warps['y']}." in study.summary() and study.warps["y"] != "y"
    assert study.limits == (-49, -45)
    assert_close(study.model.predict_mean(x), y, atol=1, rtol=0.05)
    inside = (new.sum(-1) - 1.5 > 0) & (new.sum(-1) - 1.5 < math.log(5) / 8)
    assert gs.metrics.f1(study.probability(new) > 0.5, inside) > 0.9
    assert study.region().volume == pytest.approx(inside.double().mean().item(), rel=0.15)


def test_known_noise_does_no_worse_than_the_precise_half_alone():
    new, errors = table(1000, 99)[0], []
    for seed in range(4):
        x, normal = table(60, seed)
        std = torch.tensor([0.01, 1.0]).double().repeat(30)
        both, half = gs.Study(CUBE, "approximate"), gs.Study(CUBE, "approximate")
        both.tell(x, y := bowl(x) + std * normal, noise=std)
        half.tell(x[::2], y[::2], noise=0.01)
        errors.append([study.accuracy("rmse", (new, bowl(new))) for study in (both, half)])
    both, half = np.mean(errors, 0)
    assert both < 1.05 * half < 0.03


def test_known_noise_is_stored_shown_and_read_from_a_table(cli, tmp_path):
    x, normal = table(24)
    std = torch.tensor([0.01, 1.0, math.nan]).double().repeat(8)
    with gs.Study(CUBE, "min", path=tmp_path) as study:
        study.tell(x, bowl(x) + std.nan_to_num(0.1) * normal, noise={"y": std})
    loaded = gs.Study.load(tmp_path)
    assert_close(loaded.model.noise_of_results()[:2], std[:2])
    asked, study = loaded.ask(2), gs.Study.load(tmp_path)
    assert torch.equal(asked, study.pending)
    assert len(study.learning_curve()[0]) > 2
    study.to_frame().to_csv("runs.csv", index=False)
    assert cli("fit runs.csv --output y --noise y_noise --out m.npz")[0] == 0
    assert_close(gs.Emulator.load("m.npz").models["y"].noise_of_results()[:2], std[:2])
    assert cli("suggest runs.csv --output y --noise y=y_noise --goal min --count 1")[0] == 0
    assert "cannot be noise and" in cli("fit runs.csv --output y --noise y")[2]


@pytest.mark.parametrize(
    ("noise", "settings", "words"),
    [
        (-1, {}, "at least 0"),
        ([1, 2, 3], {}, "one for each result"),
        ({"z": 1}, {}, "output with noise 'z'"),
        (1, {"surrogate": gs.Kriging(objective="loo")}, "Kriging by the likelihood"),
    ],
)
def test_bad_noise_is_refused_and_nothing_changes(noise, settings, words):
    study = gs.Study(CUBE, "min", **settings)
    with pytest.raises(gs.InputError, match=words):
        study.tell(table(2)[0], [1, 2], noise=noise)
    assert len(study) == 0


@pytest.mark.parametrize("strategy", [None, "ei", "lola-voronoi"])
def test_each_output_is_modelled_from_every_row_that_has_it(strategy):
    x, _ = table(40)
    stress = x[:, 0].where(torch.arange(40) < 6, math.nan)
    study = gs.Study(CUBE, "min", strategy, gs.Constraint("stress", high=0.9))
    study.tell(x, {"y": bowl(x), "stress": stress})
    assert not study.errors and len(study.partial) == 34 and "34 lack some" in study.summary()
    assert [int(m.results.isfinite().sum()) for m in study.models.values()] == [40, 6]
    assert study.best.outputs["stress"] <= 0.9  # only a measured design is known to be feasible
    assert bowl(study.ask()) < (1e-3 if strategy != "lola-voronoi" else math.inf)


@pytest.mark.slow
def test_rows_without_the_objective_do_not_repel_but_runs_that_fail_to_give_it_do():
    x, _ = table(40)
    study = gs.Study(CUBE, "min", constraints=gs.Constraint("g", high=2))
    study.tell(x, {"y": bowl(x).where(bowl(x) > 0.15, math.nan), "g": x[:, 0]})
    assert bowl(study.ask()) < 1e-3

    def simulator(x):
        return {"y": (-x[:, 0]).where(x[:, 0] < 0.7, math.nan), "g": x[:, 1]}

    with pytest.warns(gs.GpsampleWarning, match="failed. The first: The output 'y' is not"):
        study = run(simulator, "min", 30, constraints=gs.Constraint("g", high=2))
    assert study.best.y < -0.67 and study.values("g").isfinite().all()


def test_a_table_with_gaps_counts_each_row_for_what_it_has(cli):
    frame = coded_table(0.5).assign(stress=lambda f: f.b.where(f.index < 6))
    frame.assign(y=frame.a).to_csv("runs.csv", index=False)
    status, _, said = cli("suggest runs.csv --output y --goal min --constraint 'stress<=0.5'")
    assert status == 0 and "40 results, 0 failed runs and 0 pending" in said


def test_under_noise_the_model_recommends_and_the_summary_and_page_lead_with_that():
    x, normal = table(150)
    study = gs.Study(CUBE, "min")
    study.tell(x, bowl(x) + 0.3 * normal)
    own = study.recommend()
    assert study.best.y < -0.3 and bowl(own.x) < 0.05
    assert abs(own.y - bowl(own.x)) < 3 * own.std < 0.5
    assert study.summary().splitlines()[1].startswith("Recommended by the model: y = ")
    page = gs.report.html(study)
    assert page.index("Recommended design") < page.index("Luckiest sample")


def test_a_recommendation_obeys_constraints_and_suits_each_goal():
    x, _ = table(40)
    study = gs.Study(CUBE, "max", constraints=gs.Constraint("g", low=0.5))
    study.tell(x, {"y": -bowl(x), "g": x[:, 0]})
    assert_close(study.recommend().x, x.new_tensor([0.5, 0.6, 0.4]), atol=0.01, rtol=0)
    assert "Best: y" in study.summary() and "Recommended" not in study.summary()
    for goal, wanted in ("band:0.2:0.3", 0.25), ("near-min:margin=0.1", 0):
        (study := gs.Study(CUBE, goal)).tell(x, bowl(x))
        assert bowl(study.recommend().x).item() == pytest.approx(wanted, abs=0.051)
    (study := gs.Study(CUBE, "min", constraints=gs.Constraint("g", low=5))).tell(
        x, {"y": bowl(x), "g": x[:, 0]}
    )
    assert study.recommend() is None
    with pytest.raises(gs.GpsampleError, match="no best design"):
        gs.Study(CUBE, "approximate").recommend()
