"""No built-in problem is solved by the centre of its domain, which many strategies try."""

import math

import pytest
import torch

import gpsample as gs

DIMS = {
    "ackley": [1, 3, 10, 100],
    "levy": [1, 10, 100],
    "rosenbrock": [3, 10, 100],
    "shekel": [2, 3],
    "hartmann6": [20],
    "additive-hartmann": [6, 60],
    "gp-prior": [1, 3],
}
OPTIONS = ["ackley:size=1", "ackley:size=500", "rosenbrock:size=1", "rosenbrock:size=100"]
OPTIONS += ["peaks:size=8", "peaks:centre=1", "hartmann6:rotate=true"]
SIZED = [f"{name}:dim={dim}" for name, dims in DIMS.items() for dim in dims]
SUITES = {"high-dimensional:dim=20": "", "two-level:cheap=none": "", "bbob:dim=2": "ioh"}


def centre_of(problem):
    return problem.space.from_unit(torch.full((1, len(problem.space.axes)), 0.5).double())


def check(problem):
    outputs = problem.exactly(centre_of(problem))
    feasible = all(outputs[name] <= 0 for name in problem.limits)
    solved_at = problem.precision or 0.01 * (abs(problem.optimum) or 1)
    assert not feasible or outputs["y"] - problem.optimum > solved_at, problem.name
    for optimizer in problem.optimizers:
        assert problem.space.contains(torch.tensor(optimizer).double())
        assert problem(optimizer).item() == pytest.approx(problem.optimum, abs=1e-4)


@pytest.mark.parametrize("name", [*gs.problems.names(), *SIZED, *OPTIONS])
def test_a_problems_centre_does_not_solve_it(name):
    problem = gs.problems.get(name)
    if not problem.objectives:
        check(problem)
        return
    outputs = problem.exactly(centre_of(problem))
    volume = math.prod(max(0, most - outputs[k].item()) for k, most in problem.reference.items())
    assert volume < 0.9 * problem.optimum


@pytest.mark.parametrize("suite", SUITES)
def test_no_member_of_a_suite_is_solved_by_its_centre(suite):
    pytest.importorskip(SUITES[suite] or "gpsample")
    for problem in gs.problems.suite(suite).values():
        for instance in map(problem.instance, range(3)) if problem.instance else [problem]:
            check(gs.problems.get(instance))


def test_no_function_of_uqtestfuns_is_lowest_or_highest_at_its_centre(rand):
    pytest.importorskip("uqtestfuns")
    for name, problem in gs.problems.suite("uqtestfuns").items():
        values = problem(problem.space.from_unit(rand(4000, problem.space.dim)))
        assert values.min() < problem(centre_of(problem)) < values.max(), name


def test_the_default_strategy_does_not_find_ackleys_optimum_by_its_first_step():
    result = gs.compare("ackley:dim=6", seeds=4, budget=13, initial=12)
    assert result.finals.regret.min() > 10


def test_a_draw_with_too_many_minima_to_search_states_no_optimum():
    result = gs.compare("gp-prior:dim=12", "sobol", seeds=1, budget=4, initial=3)
    assert result.summary().metric[0] == "best" and "regret" not in result.runs
