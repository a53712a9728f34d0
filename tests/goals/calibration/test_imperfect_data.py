"""Calibration to data that independent noise does not explain, along ridges and over decades."""

import math

import numpy as np
import pytest
import torch
from scipy import linalg, optimize

import gpsample as gs
from gpsample.goals.calibration.error_model import Arrangement, OutputErrors

SPACE = {"a": (0.5, 3), "k": (0.5, 5)}
T = np.linspace(0, 3, 200)
WHITE = np.random.default_rng(0).normal(size=200)


def decay(a, k, t=T):
    return a * np.exp(-k * t)


def slopes(t=T):
    """Of the decay at a = 1.3 and k = 2."""
    return np.stack([decay(1, 2, t), -t * decay(1.3, 2, t)], -1)


def correlation(rho, count):
    return linalg.toeplitz(rho ** np.arange(count))


def told(goal, **settings):
    """A study with a grid of runs around a = 1.3 and k = 2."""
    x = [(a, k) for a in (1.1, 1.3, 1.5) for k in (1.3, 1.6, 1.85, 2.1, 2.5)]
    study = gs.Study(SPACE, goal, **settings)
    study.tell(x, np.array([decay(*point) for point in x]))
    return study


def holds(fit, truth):
    low, high = fit.interval()
    return bool(((low <= torch.tensor(truth)) & (torch.tensor(truth) <= high)).all())


def test_a_missing_offset_shows_under_a_noise_that_is_overstated(device):
    data = decay(1.3, 2) + 0.03 + 0.003 * WHITE
    study = told(gs.Match(data, 0.02), device=device)
    fit = study.calibration()
    assert fit.chi2 < fit.dof and not fit.matches and "follow a shape" in fit.doubts[0]
    assert holds(fit, [1.3, 2]) and abs(fit.x[1] - 2) < 2 * fit.std[1] < 0.6
    assert fit.discrepant == ["y"] and "allow for a discrepancy" in study.summary()


def test_a_discrepancy_can_be_forbidden():
    data = decay(1.3, 2) + 0.03 + 0.003 * WHITE
    fit = told(gs.Match(data, 0.02, discrepancy=False)).calibration()
    assert not fit.matches and not fit.discrepant and "may be too narrow" in fit.doubts[0]


def test_white_noise_keeps_the_textbooks_intervals_unless_a_discrepancy_is_asked_for():
    data = decay(1.3, 2) + 0.02 * WHITE
    expected = 0.02 * np.sqrt(np.linalg.inv(slopes().T @ slopes()).diagonal())
    fit = told(gs.Match(data, 0.02)).calibration()
    assert fit.std.numpy() == pytest.approx(expected, rel=0.08)
    assert fit.matches and not fit.discrepant and not fit.noise_correlation
    allowing = told(gs.Match(data, 0.02, discrepancy=True)).calibration()
    assert allowing.matches and allowing.discrepant == ["y"] and allowing.x.equal(fit.x)
    assert (allowing.std > 1.5 * fit.std).all()


def test_correlated_noise_widens_the_intervals_to_the_sandwich_formula():
    among = correlation(0.9, 200)
    study = told(gs.Match(decay(1.3, 2) + 0.02 * np.linalg.cholesky(among) @ WHITE, 0.02))
    fit = study.calibration()
    inverse = np.linalg.pinv(slopes())
    expected = 0.02 * np.sqrt((inverse @ among @ inverse.T).diagonal())
    assert fit.std.numpy() == pytest.approx(expected, rel=0.3) and fit.matches
    assert fit.noise_correlation == {"y": pytest.approx(0.9, abs=0.05)}
    assert "correlation between neighbours of 0.9" in study.summary()


@pytest.mark.slow
def test_intervals_under_correlated_noise_hold_95_percent():
    times = T[::4]
    tangent = np.linalg.qr(slopes(times))[0]
    layout = Arrangement.of([*gs.Match(times).misfit.measurements], torch.device("cpu"))
    noise = np.random.default_rng(0).multivariate_normal(0 * times, correlation(0.9, 50), 60)
    held = []
    for errors in noise:
        absorbed = errors @ tangent
        residuals = torch.tensor(errors - tangent @ absorbed)
        found = OutputErrors.fit(residuals, torch.tensor(tangent), layout, True, None)
        variance = 1 if found.absorbed is None else found.absorbed.diagonal().numpy()
        held.append(abs(absorbed) < 1.96 * np.sqrt(variance))
    assert np.mean(held) > 0.9 and np.mean(abs(noise @ tangent) < 1.96) < 0.6


def test_neighbours_are_within_one_experiment_and_count_the_gaps():
    first = gs.Curve([1, 10, 100, 1000], [1, math.nan, 1, 1])
    goal = gs.Match({"f": [first, gs.Curve([10, 1], [1, 1])]}, 1)
    layout = Arrangement.of([*goal.misfit.measurements], torch.device("cpu"))
    assert layout.steps.tolist() == [math.inf, 2, 1, math.inf, 1]
    assert (3 * layout.places).tolist() == pytest.approx([0, 2, 3, 1, 0])


@pytest.mark.slow
def test_only_the_output_that_is_wrong_widens_its_parameter():
    def simulator(a, k):
        return {"right": a * T, "wrong": decay(1.3, k)}

    data = {"right": 1.3 * T + 0.02 * WHITE, "wrong": decay(1.3, 2) + 0.03 + 0.003 * WHITE[::-1]}
    with pytest.warns(gs.GpsampleWarning, match="follow a shape"):
        fit = gs.run(simulator, SPACE, gs.Match(data, 0.02), budget=12).calibration()
    assert fit.discrepant == ["wrong"] and holds(fit, [1.3, 2])
    assert fit.std[0] == pytest.approx(0.02 / np.linalg.norm(T), rel=0.1)


def test_the_fitted_noise_is_that_of_the_fit_and_not_of_the_best_run():
    fit = told(gs.Match(decay(1.3, 2) + 0.002 * WHITE)).calibration()
    assert fit.noise["y"] == pytest.approx(0.002 * WHITE.std(), rel=0.03)
    assert fit.chi2 == pytest.approx(fit.dof)


@pytest.mark.parametrize("relative", [True, False])
def test_a_curve_over_decades_calibrates_as_its_logarithm_does(relative, device):
    times = np.linspace(0.05, 1, 15)
    data = decay(1, 30, times) * (1 + 0.1 * WHITE[:15])
    goal = gs.Match(data, "10%" if relative else 0.1 * data)
    space = {"a": (0.1, 3), "k": (5, 100)}
    study = gs.run(lambda a, k: decay(a, k, times), space, goal, budget=10, device=device)
    fit = study.calibration()

    def residuals(x):
        ratio = decay(*x, times) / data
        return 10 * (np.log(ratio) if relative else ratio - 1)

    best = optimize.least_squares(residuals, [1, 30])
    assert fit.x.numpy() == pytest.approx(best.x, rel=2e-3) and fit.matches
    assert fit.chi2 == pytest.approx(2 * best.cost, rel=1e-3)
    assert fit.std[1] == pytest.approx(0.1 / times.std() / math.sqrt(15), rel=0.1)
    assert fit.simulated[0].numpy() == pytest.approx(decay(*best.x, times), rel=0.01, abs=0)


def test_stds_that_were_worked_out_from_the_data_are_no_pattern():
    data = decay(1.3, 2) * (1 + 0.1 * WHITE)
    fit = told(gs.Match(data, 0.1 * data)).calibration()
    assert fit.matches and not fit.noise_correlation and not fit.discrepant


@pytest.mark.slow
def test_relative_noise_takes_a_simulator_that_changes_sign():
    def line(level, slope):
        return level + slope * T

    goal = gs.Match(line(1, 2) * (1 + 0.02 * WHITE), {"y": "2 %"})
    fit = gs.run(line, {"level": (-5, 2), "slope": (-4, 4)}, goal, budget=14).calibration()
    assert fit.x.tolist() == pytest.approx([1, 2], abs=0.02) and fit.matches


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"data": T, "noise": "10%"}, "a value is 0"),
        ({"data": T + 1, "noise": "-1%"}, "positive std"),
        ({"data": T + 1, "noise": "ten%"}, "a share such as '10%'"),
        ({"data": T, "discrepancy": "yes"}, "true or false"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(gs.InputError, match=words):
        gs.Match(**settings)


@pytest.mark.parametrize("discrepancy", [True, False, None])
def test_the_settings_are_stored_with_the_study(discrepancy, tmp_path):
    goal = gs.Match(decay(1.3, 2), "10%", discrepancy=discrepancy)
    with told(goal, path=tmp_path):
        pass
    stored = gs.Study.load(tmp_path).goal
    assert stored == goal and stored.discrepancy is discrepancy and stored.misfit.relative.all()


def test_a_study_file_takes_both(tmp_path):
    (tmp_path / "f.csv").write_text("t,f,error %\n0,2,1\n1,4,1\n")
    (tmp_path / "study.toml").write_text(
        'goal = "match"\nbudget = 9\ndiscrepancy = true\n[inputs]\na = [0, 1]\n'
        '[simulator]\ncommand = ["true"]\n[measured]\nm = { value = 5, noise = "2%" }\n'
        'f = { file = "f.csv", axis = "t", noise = "10%" }\n'
    )
    goal = gs.StudyFile.read(tmp_path / "study.toml").arguments["goal"]
    assert goal.discrepancy and goal.misfit.scale == pytest.approx([0.1, 0.2, 0.4])


@pytest.mark.slow
def test_the_intervals_along_a_ridge_reach_its_ends():
    def product(a, b):
        return decay(1, a * b, T[::5])

    goal = gs.Match(product(1, 2) + 0.01 * WHITE[:40], 0.01)
    fit = gs.run(product, {"a": (0.5, 4), "b": (0.5, 4)}, goal, budget=20).calibration()
    # Along ab = 2 the density of either is 1/a, from 0.5 to 4.
    low, high = fit.interval()
    assert low.tolist() == pytest.approx([0.527] * 2, abs=0.08)
    assert high.tolist() == pytest.approx([3.8] * 2, abs=0.4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No parameters that were tried")
def test_the_best_fit_of_mgh10_is_never_worse_than_the_best_run():
    x = np.arange(50, 126, 5)
    y = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744]
    y += [8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]

    def meyer(a, b, c):
        return a * np.exp(b / (x + c))

    study = gs.Study({"a": (0.001, 0.05), "b": (3000, 8000), "c": (200, 500)}, gs.Match(y))
    for budget in 20, 45, 90:
        fit = gs.advance(study, meyer, budget=budget).calibration()
        assert np.mean((meyer(*fit.x.tolist()) - y) ** 2) <= study.best.y * (1 + 1e-9)
    assert 16 * study.best.y == pytest.approx(87.9459, rel=0.05)  # NIST's certified sum


def test_relative_noise_cannot_have_changed_a_sign():
    values = np.exp(-np.linspace(0, 3, 30))
    gs.Match({"y": values - 0.06}, noise="10%")  # a curve may cross 0
    values[20] = -0.2
    with pytest.raises(gs.InputError, match=r"one value is -0\.2"):
        gs.Match({"y": values}, noise="10%")


def test_a_drift_that_the_parameters_mostly_imitate_is_found_and_clean_noise_is_left_alone():
    t = np.linspace(0, 6, 60)
    tangent = np.linalg.qr(np.stack([np.exp(-1.1 * t), t * np.exp(-1.1 * t), t**0], -1)).Q
    layout = Arrangement.of([*gs.Match(t).misfit.measurements], torch.device("cpu"))

    def is_allowed_for(errors):
        left = torch.tensor(errors - tangent @ (errors @ tangent))
        fit = OutputErrors.fit(left, torch.tensor(tangent), layout, False, None)
        return fit.absorbed is not None

    noises = np.random.default_rng(0).normal(0, 0.2, (40, 60))
    assert sum(is_allowed_for(0.25 * t + noise) for noise in noises) >= 38
    assert sum(is_allowed_for(noise) for noise in noises) <= 3
