"""A value that looks like a failure code is no answer until `failed=` settles it."""

import pytest
import torch

import gpsample as gs

SQUARE = {"a": (0, 1), "b": (0, 1)}
X = torch.tensor([[(i + 0.5) / 14, (5 * i % 14 + 0.5) / 14] for i in range(14)]).double()
Y = (2 + X[:, 0] + X[:, 1].square()).where(X[:, 0] > 8 / 14, -1)
LEAST = Y[Y > 0].min().item()


def told(goal, y=Y, **settings):
    study = gs.Study(SQUARE, goal, **settings)
    with pytest.warns(gs.GpsampleWarning, match="exactly -1 in 8 results.*in no answer"):
        study.tell(X, y)
    return study


def test_it_is_not_the_best_and_the_summary_says_why(tmp_path):
    study = told("min", path=tmp_path)
    assert study.best.y == LEAST and study.recommend().y > 1.5
    assert f"Best: y = {LEAST:.5f}" in study.summary() and "failed=[-1]" in study.summary()
    assert (study.to_frame().y == -1).sum() == 8 and gs.Study.load(tmp_path).best.y == LEAST


@pytest.mark.parametrize(("failed", "best"), [([-1], LEAST), ([], -1), (float("nan"), -1)])
def test_failed_settles_it_either_way_and_the_file_remembers(failed, best, tmp_path):
    told("min", path=tmp_path).close()
    with gs.Study.load(tmp_path, failed=failed) as study:
        assert study.best.y == best and "failed=" not in study.summary()
        study.ask()
    assert gs.Study.load(tmp_path).best.y == best


def test_it_meets_no_limit_and_is_in_no_region_or_approximation():
    limited = told("min:mass", {"mass": X[:, 0], "stress": Y}, constraints="stress <= 3.5")
    assert not limited.feasible[:8].any() and limited.best.x[0] > 8 / 14
    assert not told("band:-2:3:output=y", {"y": Y}).inside[:8].any()
    assert told("approximate").model.predict_mean(X).min() > 1.5


def test_a_table_with_one_is_refused_until_it_is_settled():
    with pytest.raises(gs.InputError, match="--failed -1; if it is a true result"):
        gs.Emulator.fit(SQUARE, X, Y)
    for failed, least in ([-1], LEAST), ([], -1):
        results = gs.Emulator.fit(SQUARE, X, Y, failed=failed).models["y"].results
        assert results.nan_to_num(9).min() == pytest.approx(least)
