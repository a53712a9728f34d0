"""Every answer keeps to the safe side of a crash or a jump. The truths are in closed form."""

import math

import pytest
import torch

import gpsample as gs
from gpsample.engine.data.observed import Observed
from gpsample.engine.search.verdicts import Verdicts

pytestmark = pytest.mark.filterwarnings("ignore:.*runs failed")
SPACE = {"t": (0.5, 1.5), "w": (0, 1)}


def spread(count):
    unit = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(count).double()
    return unit + torch.tensor([0.5, 0])


def near_border(t):
    """Runs all over, and more on both sides of the border at `t`."""
    offsets = torch.tensor([-0.03, -0.004, 0.004, 0.03], dtype=torch.float64)
    places = torch.tensor([0.05, 0.4, 0.95], dtype=torch.float64)
    return torch.cat([spread(32), torch.cartesian_prod(t + offsets, places)])


def crashing(goal, outputs, **settings):
    study = gs.Study(SPACE, goal, **settings)
    t, w = (x := near_border(0.7)).T
    study.tell(x, {name: y.where(t > 0.7, math.nan) for name, y in outputs(t, w).items()})
    return study


def mass(t, w):
    return t + (w - 0.4) ** 2


def test_the_probability_of_a_crash_is_zero_until_one_happens():
    study = gs.Study(SPACE, "min")
    assert study.crash_probability([[1, 0.5]]).tolist() == [0]
    study.tell(x := spread(8), mass(*x.T))
    assert study.crash_probability(x + 0.001).tolist() == [0] * 8


@pytest.mark.slow
def test_an_optimum_on_the_border_of_crashes():
    study = gs.run(lambda t, w: mass(t, w) if t > 0.7 else None, SPACE, "min", budget=30)
    crashed = study.x[:, 0] <= 0.7
    assert study.probability(study.x).tolist() == (~crashed).tolist()
    assert study.crash_probability(study.x).tolist() == crashed.tolist()
    assert study.tight == ["crash"]
    assert 0.7 < study.recommend().x[0] < 0.72
    assert len(study.x.unique(dim=0)) >= 27


def test_the_border_of_crashes_is_a_constraint_in_the_answer():
    study = crashing("min", lambda t, w: {"y": mass(t, w)})
    x = spread(512)
    x = x[(x[:, 0] - 0.7).abs() > 0.02]
    crashes = (x[:, 0] <= 0.7).double()
    assert (study.crash_probability(x) - crashes).abs().max() < 0.02
    assert (study.probability(x) + crashes - 1).abs().max() < 0.02
    assert study.extrapolated([[0.68, 0.5], [0.72, 0.5]]).tolist() == [True, False]
    design = study.recommend().x
    assert 0.7 < design[0] < 0.71
    assert study.crash_probability(design) < 0.03
    assert "Tight constraints: the border where runs crash." in study.summary()
    assert "Leave a margin on the border where runs crash" in " ".join(study._answer.next_steps())


def test_a_border_far_from_the_optimum_is_not_tight():
    study = crashing("min", lambda t, w: {"y": (t - 1.1) ** 2 + (w - 0.4) ** 2})
    assert study.tight == []
    assert study.recommend().x.tolist() == pytest.approx([1.1, 0.4], abs=0.01)


def test_crashes_at_random_leave_the_recommendation_at_the_optimum():
    study = gs.Study(SPACE, "min")
    t, w = (x := spread(60)).T
    crashed = torch.rand(60, generator=torch.Generator().manual_seed(0)) < 0.2
    study.tell(x, ((t - 1.1) ** 2 + (w - 0.4) ** 2).masked_fill(crashed, math.nan))
    assert study.recommend().y <= study.best.y + 1e-4
    assert study.tight == []


def test_the_predicted_front_keeps_to_the_safe_side():
    goal = gs.Pareto(minimize=["mass", "sag"])
    study = crashing(goal, lambda t, w: {"mass": mass(t, w), "sag": 1 / t})
    front = study.predicted_front()
    assert 0.7 < front.t.min() < 0.72
    assert study.crash_probability(front[["t", "w"]]).max() < 0.03


def test_a_region_leaves_out_where_runs_crash():
    study = crashing("band:0:1.5", lambda t, w: {"y": t + w})
    region = study.region()
    assert region.volume == pytest.approx(0.8**2 / 2, abs=0.01)  # 0.5 with the crashes
    assert 0 < region.volume_std < 0.02
    assert region.contains([[0.6, 0.2], [0.8, 0.2]]).tolist() == [False, True]
    assert [part.low[0] for part in region.parts] == [pytest.approx(0.7, abs=0.01)]
    assert region.designs(30)[:, 0].min() > 0.7
    assert study.recommend().x[0] > 0.7
    assert "leaves out where runs crash" in study.summary()


def sag(t, w):
    """It buckles at t = 0.8."""
    return 1 / t + 0.3 * w + 5 * (t < 0.8)


def jumping(goal, outputs, **settings):
    study = gs.Study(SPACE, goal, **settings)
    study.tell(x := near_border(0.8), outputs(*x.T))
    assert study._assessment.scene().model.branched is not None
    return study


def test_a_region_between_the_branches_of_a_jump_is_empty():
    study = jumping("band:3:5", sag)
    across = torch.stack([torch.linspace(0.79, 0.81, 41), torch.full((41,), 0.5)], -1)
    assert study.probability(across).max() < 1e-3
    assert not study.region().contains(across).any()


def test_a_region_that_ends_at_a_jump():
    region = jumping("band:1.1:2", sag).region()
    y = sag(*spread(2**16).T)
    truth = ((y >= 1.1) & (y <= 2)).double().mean().item()
    assert region.volume == pytest.approx(truth, rel=0.03)
    assert abs(region.volume - truth) < 3 * region.volume_std < 0.03
    assert len(region.parts) == 1
    y = sag(*region.designs(30).T)
    assert ((y >= 1.1) & (y <= 2)).sum() >= 28


def test_a_constraint_that_jumps_holds_the_optimum_back():
    goal = gs.Minimize("mass")
    study = jumping(
        goal, lambda t, w: {"mass": mass(t, w), "sag": sag(t, w)}, constraints=["sag <= 2"]
    )
    design = study.recommend().x
    assert 0.8 < design[0] < 0.81
    assert design[1] == pytest.approx(0.4, abs=0.05)
    assert study.probability(design) >= 0.9
    assert study.tight == ["sag"]


def test_an_objective_that_jumps_holds_its_optimum_back():
    study = jumping("min", lambda t, w: mass(t, w) + 5 * (t < 0.8))
    assert study.tight == ["jump in y"]
    assert "Tight constraints: the jump in y." in study.summary()
    assert 0.8 < study.recommend().x[0] < 0.82


@pytest.mark.slow
def test_under_scatter_a_run_without_its_constrained_output_has_crashed():
    def part(load, strength):
        return {"mass": strength, "sag": load / strength if load < strength else math.nan}

    space = {"load": gs.Random("norm", mean=80, std=5), "strength": gs.Real(80, 130, std=5)}
    rule = gs.Constraint("sag", high=2, probability=0.999)
    study = gs.run(part, space, gs.Minimize("mass"), constraints=[rule], budget=60, batch=10)
    assert study.partial == []
    assert study.recommend().x[1] == pytest.approx(80 + 3.09 * math.hypot(5, 5), abs=3)


def test_the_probability_of_a_crash_is_on_the_device_of_the_query(device):
    study = crashing("min", lambda t, w: {"y": mass(t, w)}, device=device)
    x = torch.tensor([[0.6, 0.5], [0.9, 0.5]], device=device)
    assert study.crash_probability(x).device == x.device
    assert study.crash_probability(x.cpu()).round().tolist() == [1, 0]
    assert study.tight == ["crash"]
    study.tell([1.2, 0.5], math.nan)
    assert study.ask().tolist() == [[1.2, 0.5]]


def test_each_seed_in_lockstep_has_its_own_verdicts():
    x = torch.cat([unit := spread(30) - torch.tensor([0.5, 0]), unit[7:8]]).expand(3, -1, -1)
    y = x.sum(-1)
    y[1, 7] = math.nan  # the last run is at the same point, and succeeds
    y[2, [7, 30]] = math.nan
    verdicts = Verdicts.of(Observed(x, y[None], feasible=y.isfinite(), failed=y.isnan()))
    assert verdicts.accidents.sum(-1).tolist() == [0, 1, 0]
    assert verdicts.confirmed.sum(-1).tolist() == [0, 0, 2]
    assert not verdicts.possible_accidents.any()
    assert verdicts.model.probability(x[:, 7:8] + 1e-4)[:, 0].round().tolist() == [0, 0, 1]
