"""A crash that may be an accident is run again before it is believed."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import gpsample as gs

pytestmark = pytest.mark.filterwarnings("ignore:.*runs failed")
SPACE = {"a": (0, 1), "b": (0, 1)}
GRID = torch.cartesian_prod(*[torch.linspace(0.05, 0.95, 5, dtype=torch.float64)] * 2)
MIDDLE = 12


def told(crashed, goal="min", **settings):
    study = gs.Study(SPACE, goal, **settings)
    y = GRID.sum(-1)
    y[crashed] = math.nan
    study.tell(GRID, y)
    return study


def repeats(x):
    return len(x) - len(x.unique(dim=0))


class Flaky:
    """Raises at one call, and wherever a < `border`."""

    def __init__(self, accident, border=-1):
        self.accident = accident
        self.border = border
        self.calls = []

    def __call__(self, a, b):
        self.calls.append((a, b))
        if len(self.calls) == self.accident or a < self.border:
            raise OSError("no licence")
        return (a - 0.3) ** 2 + b


@pytest.mark.parametrize("goal", ["min", "band:0.5:1.5", gs.Approximate()])
def test_a_lone_crash_is_asked_for_once_more_and_a_success_voids_it(goal):
    study = told(MIDDLE, goal)
    assert study.crash_probability(GRID[MIDDLE]).item() == 1
    assert "1 failure may be an accident" in study.summary()
    assert study.ask().equal(GRID[MIDDLE, None])
    assert not study.ask().equal(GRID[MIDDLE, None])  # it is pending now
    study.tell(GRID[MIDDLE], 1.0)
    assert study.crash_probability(GRID + 0.01).tolist() == [0] * len(GRID)
    assert "1 failed run was an accident" in study.summary()
    assert [*study.errors] == [MIDDLE]


def test_a_crash_that_repeats_is_believed():
    study = told(MIDDLE)
    study.tell(study.ask(), math.nan)
    assert repeats(torch.cat([study.x, study.ask(2)])) == 1
    assert study.crash_probability(GRID[MIDDLE]).item() == 1
    assert study.probability(GRID[MIDDLE]).item() == 0


def test_only_the_crash_that_the_border_does_not_explain_is_run_again():
    crashed = GRID[:, 0] < 0.3
    assert repeats(torch.cat([GRID, told(crashed).ask(3)])) == 0
    crashed[17] = True
    x = told(crashed).ask(3)
    assert x[0].equal(GRID[17])
    assert repeats(torch.cat([GRID, x])) == 1


def test_a_rerun_keeps_its_digits_and_obeys_the_call():
    assert told(6).ask(2, digits={"a": 1, "b": 1})[0].equal(GRID[6])
    assert told(6).ask(fixed={"a": 0.9})[0, 0] == 0.9
    x = told(6).ask(2, shared="a")
    assert x[0].equal(GRID[6])
    assert x[1, 0] == pytest.approx(GRID[6, 0])
    assert told(MIDDLE, constraints=["a + b <= 0.9"]).ask().sum() <= 0.9


def test_the_last_candidate_is_run_again_before_the_space_is_exhausted():
    simulator = Flaky(accident=3)
    study = gs.run(simulator, SPACE, "min", candidates=GRID[::4], initial=7, budget=20)
    assert len(simulator.calls) == 8
    assert simulator.calls[-1] == simulator.calls[2]
    assert study.stop_reason.startswith("exhausted")


def test_a_rerun_is_at_the_level_that_crashed():
    study = gs.Study({**SPACE, "mesh": gs.Fidelity({16: 0.1, 64: 1})}, "min")
    x = torch.cat([torch.nn.functional.pad(GRID, (0, 1), value=mesh) for mesh in (16, 64)])
    y = x[:, :2].sum(-1)
    y[len(GRID) + MIDDLE] = math.nan  # the success at the cheap level does not void it
    study.tell(x, y)
    assert study.ask(fixed={"mesh": 16})[0, 2] == 16
    assert study.crash_probability(x[-1 - MIDDLE]).item() == 1
    assert study.ask()[0].equal(x[len(GRID) + MIDDLE])


@pytest.mark.parametrize("asynchronous", [False, True])
def test_a_run_with_workers_repeats_its_accident_within_the_budget(asynchronous):
    simulator = Flaky(accident=4)
    with ThreadPoolExecutor(2) as executor:
        settings = {"executor": executor, "workers": 2, "asynchronous": asynchronous}
        study = gs.run(simulator, SPACE, "min", budget=14, initial=8, **settings)
    assert len(simulator.calls) == len(study) == 14
    assert repeats(study.x) == 1
    assert study.crash_probability(study.x).sum() == 0


def test_a_resumed_run_repeats_the_accident_of_the_last(tmp_path):
    gs.run(Flaky(accident=8), SPACE, "min", budget=8, initial=8, path=tmp_path)
    with gs.Study.load(tmp_path) as study:
        assert study.ask()[0].equal(study.x[7])


def test_a_crash_that_was_retried_is_not_run_yet_again(tmp_path):
    def simulator(a, b):
        return None if (a, b) == (0.5, 0.5) else a + b

    design = GRID.round(decimals=3)
    study = gs.run(simulator, SPACE, "min", budget=25, initial=design, retries=1, path=tmp_path)
    assert [*study.errors] == [MIDDLE]
    with gs.Study.load(tmp_path) as loaded:
        for each in gs.Study(SPACE, "min", previous=study), loaded:
            assert repeats(torch.cat([design, each.ask()])) == 0


def test_scattered_crashes_that_repeat_waste_few_runs():
    study = told([1, 8, 10, 12, 19, 21], strategy="ei")
    for _ in range(8):
        x = study.ask()
        study.tell(x, math.nan if (x == GRID).all(-1).any() else x.sum())
    assert repeats(study.x) == 3


def test_a_penalty_value_is_no_accident():
    study = gs.Study(SPACE, "min")
    y = GRID.sum(-1)
    y[MIDDLE] = 1e10
    y[3] = math.nan
    study.tell(GRID, y)
    assert study.crash_probability(GRID[MIDDLE]).item() == 1
    assert not (study.ask(3) == GRID[MIDDLE]).all(-1).any()


def reliability_study(simulator, **settings):
    space = {"load": gs.Random("norm", mean=80, std=4), "limit": gs.Random("norm", mean=100, std=4)}
    return gs.run(simulator, space, gs.Reliability(), constraints="y <= 1", batch=10, **settings)


@pytest.mark.slow
@pytest.mark.parametrize("accidents", [{4}, {15}, {27}, {*range(7, 17)}])
def test_accidents_do_not_set_a_failure_probability(accidents):
    calls = []

    def simulator(load, limit):
        calls.append(load)
        return None if len(calls) in accidents else load / limit

    study = reliability_study(simulator, budget=30 if len(accidents) == 1 else 50)
    truth = math.erfc(20 / math.hypot(4, 4) / math.sqrt(2)) / 2
    assert study.reliability().probability == pytest.approx(truth, rel=0.1)
