"""Every kind of model, in every format, run by the real thing."""

import shutil

import numpy as np
import pytest
import torch
from scipy import stats

import gpsample as gs
from exported import CASES, RUNNERS, case, models_of, points_for, run_fmu, side_by_side

COMPILED = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")]
FORMATS = [
    ".py",
    pytest.param(".onnx", marks=pytest.mark.slow),
    *(pytest.param(suffix, marks=COMPILED) for suffix in (".c", ".fmu")),
]


def of_exponential(model, x):
    """The mean and std [m] of e^y, by SciPy's log-normal distribution on each branch."""
    unit, branched = model.space.to_unit(x), model.in_cube.branched
    parts = [(1, model.predict(x))]
    if branched is not None:
        score = branched.border.score(unit)
        parts = [(stats.norm.cdf(score), branched.first.predict(unit))]
        parts.append((stats.norm.sf(score), branched.second.predict(unit)))
    laws = [(p, stats.lognorm(std.numpy(), scale=mean.exp().numpy())) for p, (mean, std) in parts]
    mean = sum(p * law.mean() for p, law in laws)
    return mean, np.sqrt(sum(p * (law.var() + (law.mean() - mean) ** 2) for p, law in laws))


def truth(subject, x):
    """Each quantity [m, values] by gpsample itself, and the range [values] of each output."""
    found = []
    for name, model in models_of(subject).items():
        mean, std = model.predict(x)
        known = model.interval(x) if hasattr(model, "interval") else None
        if known is None:
            known = mean - 1.959964 * std, mean + 1.959964 * std
        (low, high), y = known, model.results[model.results.isfinite()]
        median = mean if isinstance(model, gs.CurveModel) else model.predict_median(x)
        if name in getattr(subject, "logged", ()):
            mean, std = map(torch.from_numpy, of_exponential(model, x))
            low, high, median, y = (values.exp() for values in (low, high, median, y))
        found.append([mean, std, low, high, median, torch.full_like(mean, y.max() - y.min())])
    return [side_by_side([own.numpy() for own in each]) for each in zip(*found, strict=True)]


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("name", CASES)
def test_an_export_agrees_with_predict(name, suffix, tmp_path):
    x = points_for(subject := case(name))
    found, flags = RUNNERS[suffix](subject.export(tmp_path / f"wing{suffix}", std=True), x.numpy())
    *expected, span = truth(subject, x)
    chances = found.pop("crash_probability", np.zeros(len(x)))
    if hasattr(subject, "crash_probability"):
        assert chances == pytest.approx(subject.crash_probability(x).numpy(), abs=1e-6)
    for (quantity, ours), theirs in zip(found.items(), expected, strict=True):
        assert ours.shape == theirs.shape
        assert (abs(ours - theirs) / span).max() < 1e-6, quantity
    if hasattr(subject, "extrapolated"):
        assert flags.tolist() == subject.extrapolated(x).tolist()


@pytest.mark.parametrize("suffix", FORMATS)
def test_under_a_warp_the_mean_and_std_are_those_of_the_skewed_output(suffix, tmp_path):
    model = case("logarithm")
    x = points_for(model, 3) + 4  # away from the samples, where the skew shows
    found, _ = RUNNERS[suffix](model.export(tmp_path / f"wing{suffix}", std=True), x.numpy())
    latent = model.latent.predict(x)
    normal = np.linspace(-12, 12, 20_001)
    weights = stats.norm.pdf(normal) / stats.norm.pdf(normal).sum()
    y = model.warp.inverse(latent.mean + latent.std * torch.from_numpy(normal)[:, None]).numpy()
    mean = weights @ y
    assert found["mean"][:, 0] == pytest.approx(mean, rel=1e-5)
    assert found["std"][:, 0] == pytest.approx(np.sqrt(weights @ (y - mean) ** 2), rel=1e-5)
    assert found["median"][:, 0] == pytest.approx(y[10_000], rel=1e-5)
    assert (found["mean"] > 1.02 * found["median"]).any()


@pytest.mark.parametrize("suffix", FORMATS)
def test_points_beyond_the_data_are_flagged(suffix, tmp_path):
    along = torch.linspace(0, 1, 30).double()
    x = torch.stack([along, along**2, (37 * along).sin() / 2 + 0.5], -1)
    model = gs.Emulator.fit({"p": (0, 1), "q": (0, 1), "r": (0, 1)}, x, x.sum(-1).sin())
    points = np.array([[0.5, 0.25, 0.5], [0.5, 0.4, 0.5], [1.2, 1.44, 0.5], [0.5, 0.25, -0.1]])
    flags = RUNNERS[suffix](model.export(tmp_path / f"wing{suffix}", std=True), points)[1]
    assert flags.tolist() == [False, True, True, True] == model.extrapolated(points).tolist()


@pytest.mark.parametrize("suffix", FORMATS[:3])
def test_inactive_inputs_are_ignored_and_bad_ones_give_nan(suffix, tmp_path):
    study = case("mixed inputs")
    x = np.tile([0, 2.5, 0, 3, 2, 40, 5, 0.5], (8, 1))
    x[1, 1:4] = np.nan  # a rod has no wall and no coat
    x[2, 5] += 720
    x[3, 4] = 3  # not the value at which it was held
    x[4, 0], x[5, 0], x[6, 6], x[7, 7] = 0.5, 3, -1, np.nan
    found, flags = RUNNERS[suffix](study.export(tmp_path / f"wing{suffix}", std=True), x)
    for values in found.values():
        assert values[1:3] == pytest.approx(values[[0, 0]], abs=1e-7)
        assert np.isnan(values[4:]).all()
    assert flags[0] == flags[1] == flags[2] and flags[3:].all()


NAMES = [
    "*/ int x; /*",
    '"""\\',
    "??/",
    "é <&> '\n#x",
    "x",
    "</script>",
    "%s {0} {{ a }}\0",
    "time ",
]


@pytest.mark.parametrize("suffix", FORMATS)
def test_names_cannot_break_the_file(suffix, tmp_path):
    space = dict.fromkeys(NAMES[:4], (0, 1)) | {NAMES[4]: gs.Choice(NAMES)}
    x = points_for(gs.Study(space, "min"), 60)
    y = {name: x[:, i % 4].sin() for i, name in enumerate([*NAMES, "x_std", "extrapolated", "t0"])}
    units = dict(zip(NAMES, NAMES[::-1], strict=True))
    model = gs.Emulator.fit(space, x, y, units=units, kriging=gs.Kriging("matern32"))
    path = model.export(tmp_path / f"2 wings*{suffix}", std=True)
    found, _ = RUNNERS[suffix](path, x[:3].numpy(), *["model_2_wings"] * (suffix == ".c"))
    assert found["mean"] == pytest.approx(truth(model, x[:3])[0], abs=1e-6)


@pytest.mark.slow
@COMPILED[1]
def test_an_fmu_also_does_model_exchange(tmp_path):
    x = points_for(study := case("mixed inputs"), 4)
    found, _ = run_fmu(study.export(tmp_path / "wing.fmu", std=True), x.numpy(), "ModelExchange")
    assert found["mean"] == pytest.approx(truth(study, x)[0], abs=1e-6)
