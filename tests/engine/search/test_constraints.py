"""Constraints on outputs and on cheap functions."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import gpsample as gs

SQUARE = [(0, 1), (0, 1)]
CORNER = gs.problems.get("sasena2")


def solve(problem, strategy=None, constraints=None, goal="min", **settings):
    constraints = problem.constraints if constraints is None else constraints
    settings = {"constraints": constraints, "vectorized": True, "initial": 11} | settings
    return gs.run(problem.simulate, problem.space, goal, strategy, **settings)


@pytest.mark.slow
def test_the_default_pins_down_a_corner_and_names_its_constraints(device):
    study = solve(CORNER, budget=36, device=device)
    assert math.dist(study.best.x, CORNER.optimizers[0]) < 1e-3
    assert study.tight == ["g1", "g3"]
    assert "Tight constraints: g1, g3." in study.summary()
    assert max(study.best.outputs[name] for name in CORNER.limits) <= 0
    assert study.models["g2"].predict_mean([[0.5, 0.5]]).item() == pytest.approx(-1.5, abs=1e-3)
    assert study.probability([[0.5, 0.2], [0.9, 0.9]]).tolist() == pytest.approx([1, 0], abs=0.01)


@pytest.mark.parametrize(
    "handling",
    ["predicted", "predicted:scalar=true", "probability", "violation", "weight", "penalty"],
)
@pytest.mark.parametrize("criterion", ["ei", "lcb"])
def test_each_handling_proposes_the_best_point_that_it_admits(criterion, handling):
    problem = gs.problems.get("constrained-mystery")
    study = solve(problem, f"{criterion}:handling={handling}:starts=64", budget=14, initial=14)
    steps = torch.linspace(0, 5, 151, dtype=torch.float64)
    x = torch.cat([study.ask(), torch.cartesian_prod(steps, steps)])
    (mean, std), (g, g_std) = (study.models[name].predict(x) for name in ("y", "g"))
    function = gs.criteria.log_ei if criterion == "ei" else gs.criteria.lcb
    score, z = function(mean, std, torch.tensor(study.best.y)).numpy(), (-g / g_std).numpy()
    if handling == "weight":
        score = np.exp(score) if criterion == "ei" else score - score.min()
        assert (score * stats.norm.cdf(z))[0] >= 0.97 * (score * stats.norm.cdf(z)).max()
        return
    violation = g_std.numpy() * (stats.norm.pdf(z) - z * stats.norm.cdf(-z))
    admitted = {"probability": stats.norm.cdf(z) >= 0.95, "violation": violation <= 0.01}
    admitted = admitted.get(handling, z >= 0)
    assert admitted[0]
    assert score[0] >= score[admitted].max() - (0.2 if handling == "penalty" else 0.02)


@pytest.mark.parametrize("cheap_objective", [False, True])
@pytest.mark.parametrize("cheap", [None, [], ["g2"], ["g1", "g2", "g3"]])
def test_all_eight_problem_types(cheap_objective, cheap):
    pairs = zip(CORNER.limits, CORNER.cheap_constraints, CORNER.constraints, strict=True)
    constraints = [] if cheap is None else [a if name in cheap else b for name, a, b in pairs]
    goal = gs.Minimize(CORNER.function if cheap_objective else "y")
    wanted = -1.25 if cheap is None else CORNER.optimum
    study = solve(CORNER, None, constraints, goal, budget=40, stop=gs.Target(0.995 * wanted))
    assert study.best.y == pytest.approx(wanted, rel=0.005)
    assert all(CORNER.limits[name](study.x).max() <= 0 for name in cheap or [])


def test_a_problem_of_numpy_functions_needs_no_simulator():
    def ring(x):
        return np.hypot(*np.asarray(x).T)

    goal = gs.Maximize(lambda x: np.asarray(x) @ [3, 4])
    study = gs.run(None, SQUARE, goal, constraints=gs.Constraint(ring, high=0.5), budget=20)
    assert study.x.tolist() == [pytest.approx([0.3, 0.4], abs=1e-3)]
    assert (study.tight, study.stop_reason[:6]) == (["ring"], "solved")
    assert study.to_frame().loc[0, ["objective", "ring"]].tolist() == pytest.approx(
        [2.5, 0.5], 1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["total", lambda x: x.sum(-1)], ids=["modelled", "cheap"])
def test_an_equality_holds_within_its_tolerance(quantity):
    def simulator(x):
        return {"y": x[0] ** 2 + 3 * x[1] ** 2, "total": x.sum()}

    constraint = gs.Constraint(quantity, equals=1, tolerance=1e-3)
    study = gs.run(simulator, SQUARE, gs.Minimize("y"), constraints=[constraint], budget=22)
    assert abs(study.best.x.sum() - 1) <= 1e-3
    assert study.best.x.tolist() == pytest.approx([0.75, 0.25], abs=0.01)


@pytest.mark.parametrize("goal", ["min", "band:0:2"])
def test_feasibility_is_sought_first(goal):
    study = gs.Study([(0, 1)], goal, constraints=[gs.Constraint("reach", low=0.95)])
    x = torch.linspace(0, 0.45, 5)
    study.tell(x, {"y": x, "reach": x})
    assert study.best is None
    assert "No feasible point" in study.summary()
    gs.advance(study, lambda x: {"y": x[0], "reach": x[0]}, budget=8, batch=1)
    assert study.best.x.item() >= 0.95


@pytest.mark.slow
def test_a_tiny_cheap_disk_holds_every_point_and_nothing_is_an_error():
    def distance(x):
        return (x - 0.7).norm(dim=-1)

    study = gs.run(sum, SQUARE, "min", constraints=[gs.Constraint(distance, high=0.02)], budget=18)
    assert distance(study.x).max() <= 0.02
    assert torch.pdist(study.x[:6]).min() > 0.01
    assert study.best.y == pytest.approx(1.4 - 0.02 * math.sqrt(2), abs=1e-4)
    with pytest.raises(gs.InputError, match=r"No point .* distance"):
        gs.Study(SQUARE, "min", constraints=[gs.Constraint(distance, high=-0.1)])


def test_a_region_keeps_to_its_constraints():
    def simulator(x):
        return {"y": x.sum(), "g": x[0] - x[1]}

    constraints = [gs.Constraint("g", high=0), gs.Constraint(lambda x: x[..., 1], high=0.8)]
    study = gs.run(simulator, SQUARE, "band:0.9:1.1", constraints=constraints, budget=24, batch=4)
    found = study.x[study.inside]
    assert len(found) >= 8
    assert (found[:, 0] <= found[:, 1]).all()
    assert study.x[:, 1].max() <= 0.8


@pytest.mark.slow
@pytest.mark.parametrize("local", [False, True])
def test_islands_finds_newbranins_three_and_can_search_each(local):
    problem = gs.problems.get("newbranin")
    strategy, budget = gs.strategies.Islands(local=local), 40 if local else 14
    study = solve(problem, strategy, problem.cheap_constraints, budget=budget, initial=2)
    island = ((study.x[:, 0] + 2 * math.pi) // (2 * math.pi)).long()
    assert island.unique().tolist() == [0, 1, 2]
    assert (study.best.y < problem.optimum + 0.05) == local


def test_a_missing_constraint_output_is_named_and_a_nan_one_leaves_a_partial_row():
    study = gs.Study(SQUARE, "min", constraints=[gs.Constraint("stress", high=1)])
    with pytest.raises(gs.InputError, match="output 'stress'"):
        study.tell([0.1, 0.1], {"y": 1})
    study.tell([[0.1, 0.1], [0.2, 0.2]], {"y": [1, 2], "stress": [math.nan, 0]})
    assert not study.errors and study.partial == [0]
    assert study.best.y == 2


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: gs.Constraint("a"), "needs low or high"),
        (lambda: gs.Constraint("a", equals=1), "with a tolerance"),
        (lambda: gs.Constraint("a", 2, 1), "room between"),
        (lambda: gs.Constraint(3, high=1), "name or a function"),
        (lambda: 3, "gs.Constraint objects"),
        (lambda: gs.Constraint(lambda x: x[0] + x[1], high=1), r"x\[\.\.\., i\]"),
    ],
)
def test_mistakes_in_a_constraint_are_explained(make, words):
    with pytest.raises(gs.InputError, match=words):
        gs.Study(SQUARE, "min", constraints=[make()])
