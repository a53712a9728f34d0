import numpy as np
import pytest
import torch
from scipy import stats

import gpsample as gs
from catalogue import STRATEGIES

PARTS, WHOLE = dict.fromkeys("abcd", (0, 1)), "a + b + c + d = 1"


def blend(a, b, c, d):
    """Least at (0.4, 0, 0.25, 0.35) among mixtures, where it is 0.0625."""
    return (a - 0.45) ** 2 + (b + 0.1) ** 2 + (c - 0.3) ** 2 + (d - 0.4) ** 2 + 0.045


def test_four_parts_are_optimised_with_every_sum_exact(device):
    rule = gs.Constraint("a + b + c + d", equals=1)
    study = gs.run(blend, PARTS, "min", constraints=rule, budget=28, batch=2, device=device)
    assert (study.x.sum(-1) - 1).abs().max() < 1e-12 and study.x.min() >= 0
    assert study.best.y - 0.0625 < 1e-5 and study.best.x[1] == 0
    assert study.recommend().x.sum().item() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("settings", [{"initial": 300}, {"initial": 0, "strategy": "sobol"}])
def test_the_design_and_the_candidates_are_even_over_the_simplex(settings):
    x = gs.Study(PARTS, "min", constraints=WHOLE, **settings).ask(300)
    assert len(x.unique(dim=0)) == 300
    assert min(stats.kstest(part, stats.beta(1, 3).cdf).pvalue for part in x.T) > 0.001


@pytest.mark.slow
def test_two_equalities_hold_beside_bounds_a_log_scale_and_other_kinds_of_rule():
    space = {"a": (0.1, 0.6), "b": gs.Real(1e-3, 0.5, log=True), "c": (0, 1), "d": (0, 1)}
    space |= {"filler": (0.2, 0.2), "t": gs.Integer(1, 9), "m": gs.Choice(["p", "q"])}
    rules = ["a + b + c + d + filler = 1", "c = 2 * d", "2*a + 2*b + 6*d = 1.6", "a / b <= 30"]

    def simulator(a, b, c, d, filler, t, m):
        return {"y": blend(a, b, c, d) + t / 9 + (m == "p"), "cost": a + c}

    study = gs.run(simulator, space, "min", constraints=[*rules, "cost<=0.7"], budget=16, batch=3)
    a, b, c, d, *_ = study.x.T
    assert max((a + b + c + d - 0.8).abs().max(), (c - 2 * d).abs().max()) < 1e-12
    assert (a / b).max() <= 30 and study.space.takes(study.x).all() and study.best is not None


@pytest.mark.slow
def test_parts_in_steps_add_up_and_run_out():
    space = dict.fromkeys("abcd", gs.Integer(0, 100, step=25))
    study = gs.run(blend, space, "min", "ei", constraints="a+b+c+d=100", budget=40, batch=12)
    assert len(study.x.unique(dim=0)) == len(study) == 35 and (study.x.sum(-1) == 100).all()
    fine = gs.Study(dict.fromkeys("abcd", gs.Real(0, 1, step=0.01)), "min", constraints=WHOLE)
    fine.tell(x := fine.ask(12), blend(*x.T))
    cents = 100 * torch.cat([x, fine.ask(8, fixed={"d": 0.35})])
    assert (cents - cents.round()).abs().max() < 1e-12 and (cents.round().sum(-1) == 100).all()


@pytest.mark.slow
def test_at_most_three_of_eight_inputs_are_not_zero():
    aim, space = np.array([0.6, 0, 0.1, 0.8, 0, 0, -0.4, 0]), [(-0.5, 1)] * 8
    rule = f"nonzero({', '.join(f'x{i}' for i in range(1, 9))}) <= 3"
    study = gs.run(
        lambda x: ((x - aim) ** 2).sum(), space, "min", constraints=rule, budget=50, batch=4
    )
    assert (study.x != 0).sum(-1).max() == 3 and study.best.y < 0.011
    with pytest.raises(gs.InputError, match=r"No point was found.*nonzero\(a, b, c\) <= 2"):
        gs.Study(space, "min", constraints=gs.Constraint(lambda x: (x != 0).sum(-1), high=3))


def test_a_sparse_mixture_counts_the_inputs_that_must_be_there():
    study = gs.Study(PARTS | {"a": (0.1, 1)}, "min", constraints=[WHOLE, "nonzero(a,b,c,d) <= 3"])
    study.tell(x := study.ask(18), blend(*x.T))
    x = torch.cat([x, study.ask(2), held := study.ask(2, fixed={"b": 0.3})])
    assert (x != 0).sum(-1).max() == 3 and (x.sum(-1) - 1).abs().max() < 1e-12
    assert len((x != 0).unique(dim=0)) >= 3 and (held[:, 1] == 0.3).all()
    with pytest.raises(gs.InputError, match="with the fixed values"):
        study.ask(fixed={"b": 0.95})


def test_a_told_mixture_counts_up_to_its_rounding_and_no_further():
    study = gs.Study(dict.fromkeys("abc", (0, 1)), "min", constraints="a + b + c = 1")
    study.tell([[0.33, 0.33, 0.33], [0.5, 0.3, 0.1], [0.33312, 0.33312, 0.33312]], [2, 1, 0])
    assert study.feasible.tolist() == [True, False, False] and study.best.y == 2


def test_a_regions_volume_is_a_share_of_the_mixtures():
    space, goal = dict.fromkeys("abc", (0, 1)), "band:0.5:2"
    study = gs.run(lambda a, b, c: a, space, goal, constraints="a + b + c = 1", budget=20)
    region = study.region()
    assert region.volume == pytest.approx(0.25, abs=0.02) and len(region.parts) == 1
    designs = torch.cat([region.designs(5), region.parts[0].design[None]])
    assert (designs.sum(-1) - 1).abs().max() < 1e-12 and designs[:, 0].min() > 0.5
    assert region.contains([[0.8, 0.1, 0.1], [0.8, 0.8, 0.8]]).tolist() == [True, False]


@pytest.mark.slow
def test_rules_are_stored_so_the_study_resumes_without_code(tmp_path):
    settings = {"constraints": [WHOLE, "a / b <= 3"], "initial": 8, "strategy": "ei"}
    whole = gs.run(blend, PARTS, "min", budget=11, **settings)
    gs.run(blend, PARTS, "min", budget=9, path=tmp_path, **settings)
    assert torch.equal(gs.advance(gs.Study.load(tmp_path), blend, budget=11).x, whole.x)


@pytest.mark.parametrize("kind", ["mixture", "pool"])
@pytest.mark.parametrize("name", STRATEGIES)
def test_every_strategy_keeps_to_a_mixture_or_a_pool_and_to_a_held_input(name, kind):
    goals = gs.Minimize(output="y"), gs.Band(0.2, 0.4, output="y"), gs.Approximate(output="y")
    served = (goal for goal in goals if isinstance(goal, STRATEGIES[name]().serves))
    goal = next(served, gs.Pareto(["y", "z"]))
    rows = torch.tensor(np.random.default_rng(0).dirichlet(np.ones(3), 60)) * 0.75
    rows = torch.cat([rows, torch.full((60, 1), 0.25)], -1)
    rows[::2] = rows[::2].flip(-1)
    settings = {"constraints": WHOLE} if kind == "mixture" else {"candidates": rows}
    study = gs.Study(PARTS, goal, name, **settings)
    study.tell(rows[:12], {"y": blend(*rows[:12].T), "z": rows[:12, 0]})
    x = study.ask(2, fixed={"d": 0.25})
    assert (x[:, 3] == 0.25).all() and (x.sum(-1) - 1).abs().max() < 1e-12
    assert len(torch.cat([x, rows[:12]]).unique(dim=0)) == 14
    assert kind == "mixture" or all(row in rows.tolist() for row in x.tolist())
