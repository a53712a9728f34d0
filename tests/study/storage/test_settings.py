"""A study's settings as JSON: what is written, and that a goal's folder can go."""

import inspect
import subprocess
import sys

import pytest

import gpsample as gs
from gpsample import registry
from gpsample.study.storage import settings

WITHOUT_A_GOAL = """
import sys
from gpsample import registry

gone, goal, path = sys.argv[1:]
registry.FOLDERS = tuple(folder for folder in registry.FOLDERS if folder != gone)
sys.modules[f"gpsample.goals.{gone}"] = None  # which makes its import fail

import gpsample as gs

def simulator(x):
    return x * x

gs.run(simulator, {"x": (0, 1)}, goal, "sobol", budget=3, path=path, stop="time:600")
assert len(gs.advance(gs.Study.load(path), simulator, budget=4)) == 4
"""


def test_every_public_strategy_is_stored_by_its_class():
    public = [getattr(gs.strategies, name) for name in dir(gs.strategies)]
    strategies = [kind for kind in public if issubclass(kind, gs.strategies.Strategy)]
    for kind in strategies:
        assert inspect.isabstract(kind) or settings._classes()[kind.__name__] is kind


def test_fields_of_later_formats_are_left_out_unless_set():
    assert settings.encode(gs.Minimize()).keys() == {"class", "output", "objective"}
    assert settings.encode(gs.Real(0, 1)).keys() == {"class", "low", "high", "log"}
    assert "without" not in settings.encode(gs.strategies.Basins())
    assert "discrepancy" not in settings.encode(gs.Match({"y": 1.0}))
    assert settings.encode(gs.Match({"y": 1.0}, discrepancy=False))["discrepancy"] is False
    assert settings.encode(gs.Kriging(mean=0))["mean"] == 0
    assert settings.encode(gs.Approximate(output=["a", "b"]))["output"] == ["a", "b"]


@pytest.mark.slow
@pytest.mark.parametrize("gone", registry.FOLDERS)
def test_a_study_is_stored_loaded_and_run_without_another_goal(gone, tmp_path):
    goal = "band:0:0.5" if gone == "optimum" else "min"
    subprocess.run([sys.executable, "-c", WITHOUT_A_GOAL, gone, goal, tmp_path], check=True)
