"""What must hold for every strategy."""

import math

import pytest
import torch
from torch.testing import assert_close

import gpsample as gs
from catalogue import STRATEGIES, goal_for
from gpsample.study.sampler import StudySampler

BRANIN = gs.problems.get("branin")
NAMES = [*STRATEGIES, "islands:local=true", "ei:local_every=2", "band-variance:interpolate=true"]
every_strategy = pytest.mark.parametrize("name", NAMES)


def disk(x):
    return (x - x.new_tensor([2.5, 7.5])).norm(dim=-1)


@every_strategy
def test_batches_are_new_apart_and_allowed_on_the_right_device(name, device):
    constraints = [gs.Constraint(disk, high=6), gs.Constraint("sum", low=6)]
    with torch.device("meta"):
        study = gs.Study(BRANIN.space, goal_for(name), name, constraints, 10, device=device)
        x = study.ask(10)
        study.tell(x, {"y": BRANIN(x).where(x[:, 0] < 7, math.nan), "sum": x.sum(-1)})
        new = torch.cat([study.ask(3), study.ask(1)])
    is_again = (new[:, None] == x[x[:, 0] >= 7]).all(-1).any(-1)  # a crash may be an accident
    assert is_again.sum() <= 2 * study._strategy.needs_results
    new = new[~is_again]
    assert BRANIN.space.contains(new).all()
    assert disk(torch.cat([x, new])).max() <= 6
    is_criterion = getattr(study._strategy, "usual_gap", None) == 0
    assert torch.pdist(BRANIN.space.to_unit(new)).min() > (1e-6 if is_criterion else 0.01)
    assert torch.cdist(new, x).min() > 1e-6


@every_strategy
def test_seeds_in_lockstep_propose_what_they_would_alone(name, rand, device):
    x = BRANIN.space.from_unit(rand(3, 9, 2))
    y = BRANIN(x)
    assert STRATEGIES[name.partition(":")[0]]().batched  # or `compare` would run them one by one
    y[1] = math.nan  # one seed's failure must not touch the others

    def propose(rows):
        seeds = torch.arange(3, device=device)[rows]
        sampler = StudySampler.of(BRANIN.space, goal_for(name), name, [], seeds)
        observed = sampler.rules.observe(
            x[rows], dict.fromkeys(sampler.rules.outputs.names, y[rows])
        )
        return sampler.propose(observed, x[rows, :0], 2)

    together = propose(slice(3))
    assert_close(together[2:], propose(slice(2, 3)), rtol=0, atol=1e-5)
    assert together.isfinite().all()


@pytest.mark.parametrize("name", [name for name in NAMES if name not in ("random", "sobol")])
def test_constant_outputs_fill_the_space(name):
    goal, sizes = goal_for(name), {"budget": 8, "batch": 4, "initial": 4}
    study = gs.run(
        lambda x: dict.fromkeys(goal.outputs or "y", 3), [(0, 1)] * 2, goal, name, **sizes
    )
    assert torch.pdist(study.x).min() > 0.15


def test_unknown_names_and_options_list_the_valid_ones():
    for strategy, words in [
        ("wb4", "did you mean.*choose from ei, gei.*cover, "),
        ("gei:h=2", "gei option 'h'.*g, handling"),
        ("ei:handling=wait", "predicted, probability, violation, weight, penalty"),
        ("gei:g=-1", "g must be a finite number of at least 0"),
        ("ei:threshold=0.5", "handling=probability"),
        ("qor", "cannot serve the goal Minimize; choose from ei, .*basins"),
        (lambda mu: mu, r"mean.*std.*best"),
        (3, "strategy must be"),
    ]:
        with pytest.raises(gs.InputError, match=words):
            gs.Study([(0, 1)], "min", strategy)
