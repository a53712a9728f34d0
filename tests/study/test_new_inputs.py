"""An input that no run has moved is unknown to every model, and is moved first."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import gpsample as gs
from benchmarks.outside.uncertainty import new_inputs
from exported import imported
from gpsample.core.errors import InputError
from gpsample.engine.gp.settings import KERNELS
from gpsample_kernels import Stream

WIDE = {"a": (0, 1), "b": (0, 1000)}
A = np.linspace(0, 1, 40)
SWITCHED = {"a": (0, 1), "on": gs.Choice([True, False]), "b": gs.Real(0, 1, when={"on": True})}


def wave(a, b):
    """It does not show what `b` does until that passes 600."""
    return np.sin(6 * a) + np.maximum(b - 600, 0) / 1000


def held_study(b, goal="approximate", space=WIDE, **settings):
    study = gs.Study(space, goal, **settings)
    study.tell({"a": A, "b": b + 0 * A}, wave(A, b))
    return study


def assert_holds_wave(model):
    mean, std = model.predict({"a": A, "b": 1000 + 0 * A})
    assert (abs(mean.numpy() - wave(A, 1000)) < 3 * std.numpy()).mean() > 0.75
    assert std.min() > 0.4 * np.sin(6 * A).std()


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("wobble", [0, 1e-6, 10])
def test_every_kernel_keeps_its_prior_along_a_held_input(kernel, wobble):
    b = 500 + wobble * np.sin(1e3 * A)
    model = held_study(b, surrogate=gs.Kriging(kernel)).model
    assert_holds_wave(model)
    assert model.predict({"a": A, "b": b}).std.max() < 0.05


def test_the_doubt_does_not_depend_on_where_the_input_was_held():
    def doubt(low):
        study = gs.Study({"a": (0, 1), "b": (0, 1000)}, "approximate")
        study.tell({"a": A, "b": low + 0 * A}, np.sin(6 * A))
        return study.model.predict({"a": A, "b": low + 100 + 0 * A}).std

    assert_close(doubt(1), doubt(900), rtol=0.05, atol=0)


def test_a_kernel_of_gpytorch_keeps_its_prior_too():
    kernels = pytest.importorskip("gpytorch.kernels")
    surrogate = gs.Kriging(kernels.MaternKernel(ard_num_dims=2))
    assert_holds_wave(held_study(500 + 10 * np.sin(1e3 * A), surrogate=surrogate).model)


def test_a_bare_fit_takes_the_widths():
    x = np.stack([A, 500 + 10 * np.sin(1e3 * A)], -1)
    model = gs.Kriging().fit(x, wave(*x.T), widths=[1, 1000])
    assert model.predict([[0.5, 1000.0]]).std > 0.3
    for wrong in [1, 0], [1, math.nan], [1, 2, 3]:
        with pytest.raises(InputError, match="widths must be"):
            gs.Kriging().fit(x, wave(*x.T), widths=wrong)


def test_a_table_s_model_is_as_unsure_once_saved_or_exported(tmp_path):
    b = 500 + 10 * np.sin(1e3 * A)
    emulator = gs.Emulator.fit(WIDE, {"a": A, "b": b}, {"y": wave(A, b)})
    assert_holds_wave(emulator.models["y"])
    far = np.stack([A, 1000 + 0 * A], -1)
    std = emulator.models["y"].predict(far).std
    emulator.save(tmp_path / "model.npz")
    assert_close(gs.Emulator.load(tmp_path / "model.npz").models["y"].predict(far).std, std)
    emulator.export(tmp_path / "model.py", std=True)
    exported = imported(tmp_path / "model.py").predict_std(far)
    assert exported["y"] == pytest.approx(std.numpy(), rel=1e-4)


HELD = np.c_[np.random.default_rng(100).random((30, 2)), np.full(30, 0.2)]
FAR = np.c_[HELD[:, :2], np.full(30, 0.9)]


def bowl(x):
    return 1 + (x[..., 0] - 0.2) ** 2 + (x[..., 1] - 0.5) ** 2


@pytest.mark.parametrize("wobble", [0, 1e-12])
@pytest.mark.parametrize(
    "settings", [{"kernel": "flexible"}, {"robust": True}, {"trend": "linear"}]
)
def test_a_prediction_along_a_held_input_stays_near_the_results(settings, wobble):
    x = HELD.copy()
    x[::2, 2] += wobble
    y = bowl(x)
    mean, std = map(np.asarray, gs.Kriging(**settings).fit(x, y, widths=1).predict(FAR))
    assert abs(mean - y).max() < 2 * y.std()
    assert (abs(mean - y) < std).all()
    assert std.min() > y.std()


def test_a_window_and_a_fidelity_stay_near_the_results_too():
    y = bowl(HELD)
    windowed = gs.Kriging(window=15).fit(HELD, y, widths=1)
    levels = np.arange(30) % 3 == 0
    layered = gs.Kriging().fit(HELD, y + 0.1 * ~levels * HELD[:, 0], levels=1 * levels, widths=1)
    for model in windowed, layered:
        mean, std = map(np.asarray, model.predict(FAR))
        assert abs(mean - y).max() < np.ptp(y)
        assert std.min() > y.std()


def test_a_warp_does_not_blow_the_doubt_of_a_held_input_up():
    y = np.exp(HELD[:, 0] + 0.5 * HELD[:, 1])
    model = gs.Kriging("flexible", warp="auto").fit(HELD, y, widths=1)
    assert model.transform() == "ln y"
    mean, std = map(np.asarray, model.predict(FAR))
    assert mean == pytest.approx(y, rel=0.6)
    assert std.min() > y.std()


@pytest.mark.parametrize("trend", ["linear", "quadratic"])
def test_a_trend_that_explains_everything_leaves_a_held_input_unknown(trend, tmp_path):
    y = HELD[:, 0] + 2 * HELD[:, 1]
    model = gs.Kriging(trend=trend).fit(HELD, y, widths=1)
    assert model.predict(HELD[::-1] * [0.9, 0.9, 1]).std.max() < 1e-6
    mean, std = model.predict(FAR)
    assert mean.numpy() == pytest.approx(y)
    assert std.numpy() == pytest.approx(0.7 * math.sqrt(12) * y.std(), rel=0.01)
    assert_close(model.sample(FAR[:1], 2000).std(), std[0], rtol=0.1, atol=0)
    far = torch.tensor(FAR[None, :1])
    paths = model[None].record.process.paths(far, Stream.from_seeds(torch.tensor([0])), 2000)
    assert_close(paths(far).std(), std[0], rtol=0.1, atol=0)
    model.save(tmp_path / "model.npz")
    assert_close(gs.KrigingModel.load(tmp_path / "model.npz").predict(FAR).std, std)
    model.export(tmp_path / "model.py", std=True)
    assert imported(tmp_path / "model.py").predict_std(FAR)["y"] == pytest.approx(std.numpy())


@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_a_held_input_changes_no_other_entry_of_a_batch(trend):
    moved = np.c_[HELD[:, :2], A[:30]]
    x = np.stack([HELD, moved])
    y = np.sin(5 * x[..., 0]) + x[..., 1] * x[..., 2]
    kriging = gs.Kriging("matern52", trend=trend, lengthscale=[0.5, 1, 1])
    both = kriging.fit(x, y, widths=1).predict(FAR)
    for entry in 0, 1:
        alone = kriging.fit(x[entry], y[entry], widths=1).predict(FAR)
        assert_close(torch.stack(both)[:, entry], torch.stack(alone))


def test_an_option_that_no_run_has_taken_is_unknown_and_gets_a_run():
    kinds = ["p", "q"] * 20
    study = gs.Study({"a": (0, 1), "kind": gs.Choice(["p", "q", "r"])}, "min")
    study.tell({"a": A, "kind": kinds}, np.sin(6 * A))
    assert study.model.predict({"a": A, "kind": ["r"] * 40}).std.min() > 0.4 * np.sin(6 * A).std()
    assert study.space.point(study.ask()[0])["kind"] == "r"
    assert len(study._remaining_design()) == 0


@pytest.mark.parametrize("goal", ["min", "approximate", "band:0:0.3", "near-min:0.1"])
def test_the_first_runs_spread_a_held_input(goal, device):
    study = held_study(500, goal, device=device)
    b = torch.cat([study.ask() for _ in range(4)])[:, 1]
    assert b.sort().values.tolist() == pytest.approx([0, 250, 750, 1000], abs=70)


def test_an_input_is_spread_only_once_it_is_let_go():
    study = gs.run(wave, WIDE, "max", budget=12, fixed={"b": 500})
    assert (study.x[:, 1] == 500).all() and study._steps > 0
    b = study.ask(2)[:, 1].sort().values
    assert b[0] < 50 and b[1] > 950


def test_an_input_that_cannot_move_does_not_hold_the_strategy_up():
    study = gs.Study(SWITCHED, "min")
    study.tell([{"a": a, "on": False, "b": None} for a in A[::5]], np.sin(6 * A[::5]))
    point = study.space.point(study.ask(fixed={"on": False})[0])
    assert study._steps == 1 and point["a"] == pytest.approx(math.pi / 4, abs=0.05)
    assert study.space.point(study.ask()[0])["on"] is True


def test_inputs_that_a_rule_keeps_narrow_count_as_moved():
    study = gs.Study(WIDE, "min", constraints="b <= 20 + a")
    study.tell({"a": A, "b": 10 + 10 * np.sin(1e3 * A)}, np.sin(6 * A))
    study.ask()
    assert study._steps == 1 and study.model.lengthscale[1] > 1000


@pytest.mark.slow
def test_an_optimum_and_a_region_that_depend_on_a_new_input_are_found():
    def earlier(goal):
        return gs.run(wave, {"a": (0, 1), "b": (500, 500)}, goal, budget=25)

    best = gs.run(wave, WIDE, "max", previous=earlier("max"), budget=37).best
    assert best.y == pytest.approx(1.4, abs=0.01)
    study = gs.run(wave, WIDE, gs.Band(1.1, 2), previous=earlier("band:0.9:2"), budget=55, batch=5)
    truth = (wave(*np.meshgrid(np.linspace(0, 1, 500), np.linspace(0, 1000, 500))) > 1.1).mean()
    assert study.region().volume == pytest.approx(truth, rel=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpsample.GpsampleWarning")
def test_a_calibration_finds_a_parameter_that_was_held():
    t = np.linspace(0, 3, 40)

    def decay(size, rate):
        return {"force": gs.Curve(t, size * np.exp(-rate * t))}

    noisy = 1.3 * np.exp(-2 * t) + np.random.default_rng(0).normal(0, 0.02, 40)
    goal = gs.Match({"force": gs.Curve(t, noisy)}, noise=0.02)
    held = gs.run(decay, {"size": (0.5, 3), "rate": (1, 1)}, goal, budget=8)
    space = {"size": (0.5, 3), "rate": (0.5, 5)}
    for study in (
        gs.Study(space, goal, previous=held),
        gs.run(decay, space, goal, previous=held, budget=25),
    ):
        found = study.calibration().to_frame()
        assert (found.low <= [1.3, 2]).all() and (found.high >= [1.3, 2]).all()
    assert (found.high - found.low).max() < 0.3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*runs failed")
@pytest.mark.parametrize("part", [new_inputs.crashing, new_inputs.smooth])
def test_a_load_that_was_held_gets_a_true_failure_probability(part):
    question = new_inputs.LATER, gs.Reliability()
    settings = {"constraints": new_inputs.LIMIT, "previous": new_inputs.optimised(part, 1)}
    before = gs.Study(*question, **settings).reliability()
    assert before.low <= new_inputs.TRUTH <= before.high
    after = gs.run(part, *question, budget=90, batch=10, **settings).reliability()
    assert after.low <= new_inputs.TRUTH <= after.high < 3 * after.low


@pytest.mark.filterwarnings("ignore:.*runs failed")
def test_a_crash_is_not_ruled_out_at_a_load_that_no_run_has_had():
    t = np.linspace(0.51, 1.5, 40)
    study = gs.Study({"t": (0.5, 1.5), "P": (40, 120)}, "min")
    study.tell({"t": t, "P": 80 + 0 * t}, np.where(t > 0.8, t, np.nan))
    chances = study.crash_probability({"t": [0.95, 0.95], "P": [80, 110]})
    assert chances[0] < 0.01 and chances[1] > 0.1


def bowl_table():
    a, b = np.random.default_rng(0).uniform(size=(2, 40))
    return pd.DataFrame({"a": a, "b": b, "y": (a - 0.3) ** 2 + (b - 0.8) ** 2})


@pytest.mark.parametrize("options", [[True, False], [False, True]])
def test_a_related_design_is_proposed_with_its_inputs_switched_on(options):
    study = gs.Study(SWITCHED | {"on": gs.Choice(options)}, "min:y", related=bowl_table())
    first = study.space.point(study.ask()[0])
    assert first["on"] is True
    assert (first["a"], first["b"]) == pytest.approx((0.3, 0.8), abs=0.02)


def test_a_related_design_obeys_a_rule_that_keeps_the_switch_off():
    space = SWITCHED | {"on": gs.Integer(0, 1), "b": gs.Real(0, 1, when={"on": 1})}
    study = gs.Study(space, "min:y", constraints="on <= 0.5", related=bowl_table())
    first = study.space.point(study.ask()[0])
    assert first["on"] == 0 and first["a"] == pytest.approx(0.3, abs=0.02)


def test_a_related_study_does_not_vouch_for_an_input_that_it_held():
    space = {"a": (0, 1), "b": (0, 1), "c": (0, 10)}
    table = bowl_table().assign(c=2.0)
    study = gs.Study(space, "min:y", related=table)
    assert study.ask()[0].tolist() == pytest.approx([0.3, 0.8, 2], abs=0.02)
    study.cancel(study.pending)
    study.tell(table[["a", "b", "c"]][:10], {"y": table.y[:10]})
    assert not study.trust().used.any()
    assert study.model.predict({"a": 0.3, "b": 0.8, "c": 10}).std > 0.4 * table.y.std()
    study.tell({"a": 0.5, "b": 0.5, "c": 9}, {"y": 0.13})
    assert study.trust().used.all()


@pytest.mark.slow
def test_both_branches_of_a_jump_have_the_related_study_s_mean():
    def ripples(a, b):
        return 4 * np.sin(9 * a) * np.cos(7 * b)

    source, runs = (
        pd.DataFrame(np.random.default_rng(n).uniform(size=(n, 2)), columns=["a", "b"])
        for n in (150, 60)
    )
    related = source.assign(y=ripples(source.a, source.b))
    study = gs.Study({"a": (0, 1), "b": (0, 1)}, "approximate", related=related)
    study.tell(runs, {"y": ripples(runs.a, runs.b) + 3 * (runs.a > 0.6)})
    model, x = study.model.in_cube, torch.tensor([[0.2, 0.1], [0.9, 0.1]], dtype=torch.float64)
    truth = ripples(*x.numpy().T) + np.array([0, 3])
    assert model.predict_median(x).tolist() == pytest.approx(truth, abs=0.2)
    branched = model.in_cube.branched
    branches = branched.first.predict_mean(x), branched.second.predict_mean(x)
    likelier = branches[0].where(branched.border.score(x) > 0, branches[1])
    assert likelier.tolist() == pytest.approx(truth, abs=0.2)


@pytest.mark.slow
def test_intervals_hold_soon_after_an_input_that_acts_on_another_is_added():
    def gain(x, u, w=1.0):
        return x + u * u + 1.5 * (w - 1) * x

    space = {"x": (0, 1), "u": (0, 1)}
    first = gs.run(gain, space, "band:0.5:1", budget=30, batch=5)
    space["w"] = gs.Real(0, 5, was=1)
    assert "No run has varied w" in gs.Study(space, "band:0.5:1", previous=first).summary()
    study = gs.run(gain, space, "band:0.5:1", previous=first, budget=40)
    x = torch.quasirandom.SobolEngine(3).draw(2000).double() * torch.tensor([1, 1, 5])
    (low, high), truth = study.model.interval(x), gain(*x.T)
    assert ((low <= truth) & (truth <= high)).double().mean() > 0.85
