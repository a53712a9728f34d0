"""Ask, tell and pending points."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.distance import cdist, pdist
from torch.testing import assert_close

import gpsample as gs

SQUARE = {"a": (0, 1), "b": (0, 1)}


def bowl(x):
    return ((x - 0.4) ** 2).sum(-1) + 0.1 * (5 * x[..., 0]).sin() + 1


def started(goal="band:1.1:1.2", function=bowl, **settings):
    study = gs.Study(SQUARE, goal, initial=12, **settings)
    x = study.ask(12)
    study.tell(x, function(x))
    return study


def steps(study, count, function=bowl):
    for _ in range(count):
        x = study.ask(2)
        study.tell(x, function(x))
    return study


def test_results_come_in_any_order_and_form():
    study = gs.Study(SQUARE, "band:0:1", initial=5)
    x = study.ask(5)
    assert (x.dtype, x.device.type, x.shape) == (torch.float64, "cpu", (5, 2))
    study.tell(pd.DataFrame(x[3:].flip(-1), columns=["b", "a"]), pd.Series([3, 4]))
    study.tell(x[2].float().numpy(), np.float32(2))
    study.tell({"a": 0.123, "b": 0.456}, {"y": 9, "extra": 1})
    study.tell(x[:1].tolist(), [None])
    assert_close(study.pending, x[1:2])
    assert_close(study.y, torch.tensor([math.nan, 2, 3, 4, 9]).double(), equal_nan=True)
    frame = study.to_frame()
    assert frame.status.tolist() == ["failed", "pending", "ok", "ok", "ok", "ok"]
    assert frame.columns[:6].tolist() == ["a", "b", "y", "extra", "status", "batch"]


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([[0, 0], [1, 1]], [1], "each of the 2 points"),
        ([[0, 0, 0]], [1], r"shape \[n, 2\]"),
        ([[0, 0], [1, math.nan]], [1, 2], "row 1"),
        ([[0, 0]], ["oops"], "numbers"),
        ([[0, 0]], {"p": 1, "q": 2}, "output="),
    ],
)
def test_a_refused_tell_changes_nothing(x, y, message):
    study = gs.Study(SQUARE, "band:0:1", initial=3)
    study.ask(2)
    with pytest.raises(gs.InputError, match=message):
        study.tell(x, y)
    assert (len(study.x), len(study.pending)) == (0, 2)


def test_the_goal_picks_its_output():
    study = gs.Study({"y": (0, 1)}, gs.NearMaximum(0.1, output="status"))
    study.tell([0.1, 0.9], pd.DataFrame({"mass": [5, 1], "status": [2, 3]}))
    assert (study.best.y, study.best.outputs["mass"], study.best.x.item()) == (3, 1, 0.9)
    assert study.to_frame().columns[:4].tolist() == ["y", "status", "mass", "status_"]
    with pytest.raises(gs.InputError, match="Unknown output 'status'"):
        study.tell([0.5], {"mass": 1})


@pytest.mark.parametrize("study", [started, lambda: gs.Study(SQUARE, "band:0:1", initial=2)])
def test_asking_twice_gives_well_separated_points(study):
    study = study()
    points = torch.cat([study.ask(3), study.ask(3)])
    assert pdist(points).min() > 0.08
    study.cancel(points[:2])
    assert_close(study.pending, points[2:])
    with pytest.raises(gs.InputError, match="not pending"):
        study.cancel(points[:1])


@pytest.mark.real_card
def test_a_run_depends_on_its_seed_alone(device):
    state = torch.get_rng_state()
    first = steps(started(device=device), 3)
    assert torch.equal(torch.get_rng_state(), state)
    second = started(device=device)
    for _ in range(3):
        torch.rand(1)
        second.model.predict([0, 0])
        second = steps(pickle.loads(pickle.dumps(second)), 1)
    assert torch.equal(first.x, second.x)
    assert not torch.equal(first.x, steps(started(seed=1), 3).x)


def test_the_units_of_the_output_do_not_matter():
    def large(x):
        return 1000 * bowl(x)

    plain = steps(started("near-min:0.1"), 4)
    assert_close(steps(started("near-min:0.1", large), 4, large).x, plain.x)


@pytest.mark.parametrize("y", [[1.0], [1.0, 2.0], [1.0] * 5, [math.nan] * 5])
def test_with_nothing_to_learn_from_proposals_fill_the_space(y):
    study = gs.Study(SQUARE, "band:0:3")
    study.tell(np.random.default_rng(0).random((len(y), 2)), y)
    x = study.ask(6)
    assert min(pdist(x).min(), cdist(x, study.x).min()) > 0.2


def test_a_band_out_of_reach_is_explored_and_reported():
    study = steps(started("band:50:60"), 5)
    assert study.best is None
    assert "Nothing was found" in study.summary()
    assert pdist(study.x).min() > 0.05


def test_a_relative_margin_around_zero_warns_and_an_absolute_one_works():
    def zeroed(x):
        return bowl(x) - bowl(x).min()

    with pytest.warns(gs.GpsampleWarning, match="margin="):
        started("near-min:0.5", zeroed).ask()
    assert started(gs.NearMinimum(margin=0.2), zeroed).limits[1] == pytest.approx(0.2, abs=0.02)


def test_a_point_outside_the_bounds_is_kept_and_used():
    study = started()
    with pytest.warns(gs.GpsampleWarning, match="outside the bounds"):
        study.tell([1.5, 0.5], 3.0)
    assert study.model.predict([1.5, 0.5]).mean.item() == pytest.approx(3, abs=0.05)
    assert study.space.contains(study.ask(5)).all()


def test_the_model_speaks_the_users_units_with_fixed_and_log_inputs():
    def simulator(fixed, rate, width):
        return fixed * math.sin(math.log10(rate)) + width / 100

    space = {"fixed": (2, 2), "rate": gs.Real(1e-6, 1e-2, log=True), "width": (0, 100)}
    study = gs.run(simulator, space, "band:0:1", budget=30)
    assert (study.x[:, 0] == 2).all()
    assert 5 < (study.x[:, 1] < 1e-4).sum() < 25
    mean, _ = study.model.predict({"fixed": 2, "rate": 1e-3, "width": 40})
    assert mean.item() == pytest.approx(simulator(2, 1e-3, 40), abs=0.01)
    assert study.model.lengthscale[2] > 100
    with pytest.raises(gs.InputError, match="positive"):
        study.tell([2, 0, 5], 1)


def test_a_fixed_lengthscale_is_in_the_users_units():
    study = gs.Study([(0, 10), (0, 500)], "band:0:1", surrogate=gs.Kriging(lengthscale=[2, 50]))
    study.tell([[1, 100], [5, 300], [9, 200]], [1, 2, 0])
    assert study.model.lengthscale.tolist() == pytest.approx([2, 50])


def test_hyperparameters_change_only_at_the_refit_interval():
    study, seen = started(refit=3), []
    for _ in range(4):
        seen.append(study.model.lengthscale.tolist())
        steps(study, 1)
    assert seen[0] == seen[1] == seen[2] != seen[3]


def test_the_users_own_design_is_asked_for_once():
    study = gs.Study(SQUARE, "band:0:1", initial=[[0, 0], [0.5, 0.5], [1, 1]])
    study.tell([0.5, 0.5], 1)
    assert study.ask(2).tolist() == [[0, 0], [1, 1]]
    with pytest.raises(gs.InputError, match="Row 1 of initial"):
        gs.Study(SQUARE, "band:0:1", initial=[[0, 0], [2, 0]])


def test_a_trend_waits_for_enough_samples():
    surrogate = gs.Kriging(trend="quadratic")
    study = steps(gs.Study(SQUARE, "band:1:1.2", initial=2, surrogate=surrogate), 2)
    with pytest.raises(gs.GpsampleError, match="needs 6 results"):
        study.model.predict([0, 0])
    assert steps(study, 3).model.predict([0.4, 0.4]).mean.item() == pytest.approx(1.09, abs=0.05)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"strategy": "qro"}, "choose from .*qor"),
        ({"strategy": "qor:spred=1"}, "choose from probability, distance"),
        ({"device": "tpu"}, "device must be"),
        ({"device": "cuda:99"}, "CUDA devices"),
        ({"seed": -1}, "seed"),
        ({"initial": 2.5}, "initial"),
        ({"surrogate": "gaussian"}, "surrogate"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(gs.InputError, match=message):
        gs.Study(SQUARE, "band:0:1", **settings)


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has CUDA")
def test_cuda_without_a_gpu_is_a_clear_error():
    with pytest.raises(gs.InputError, match="finds 0 CUDA devices"):
        gs.Study(SQUARE, "band:0:1", device="cuda")


def test_a_study_has_at_most_65_public_members():
    study = gs.Study({"a": (0, 1)}, "min")
    assert len([name for name in dir(study) if not name.startswith("_")]) <= 65
