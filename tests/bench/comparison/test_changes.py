"""Stored runs are reused if, and only if, their problem, strategy and metrics still do the same."""

import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

import gpsample as gs
from gpsample.bench.comparison.describing import YOURS, describe
from gpsample.bench.problems.problem import Problem
from gpsample.study.strategies import STRATEGIES

SQUARE = [(0, 1)] * 2


@pytest.fixture
def compare(tmp_path):
    def stored(problem, strategies="sobol", *goal, **settings):
        settings = {"seeds": 2, "budget": 8, "initial": 5, "path": tmp_path / "runs"} | settings
        return gs.compare(problem, strategies, *goal, **settings)

    return stored


def bowl(x):
    return ((x - 0.3) ** 2).sum(-1)


def by_subprocess(file):
    command = [sys.executable, "-S", "-c", f"print(open({str(file)!r}).read())"]
    return float(subprocess.run(command, capture_output=True, check=True).stdout)


@pytest.mark.parametrize(
    "read",
    [lambda file: float(np.genfromtxt(file)), pytest.param(by_subprocess, marks=pytest.mark.slow)],
)
def test_a_problem_that_reads_a_changed_file_is_run_again(compare, tmp_path, read, capsys):
    file = tmp_path / "slope.txt"
    problem = Problem("line", lambda x: read(file) * x[..., 0], SQUARE)
    for slope, reused in (1, 0), (1, 2), (1.001, 0), (1, 2):
        file.write_text(str(slope))
        result = compare(problem)
        x = torch.cat(result.samples("line", "sobol"))
        assert result.reused == reused
        assert result.runs.y.tolist() == (slope * x[:, 0]).tolist()
        assert gs.Comparison.load(tmp_path / "runs").runs.y.equals(result.runs.y)
    said = capsys.readouterr().err
    assert "Reused 2 of 2 runs" in said and "sobol on line are set aside" in said
    aside = gs.Comparison.load(tmp_path / "runs", superseded=True)
    assert aside.runs.y.tolist() == (1.001 * x[:, 0]).tolist()


def test_a_changed_problem_sets_aside_the_runs_of_every_strategy(compare, tmp_path):
    compare(Problem("bowl", bowl, SQUARE), "sobol")
    compare("branin", "sobol")
    compare(Problem("bowl", lambda x: bowl(x) + 1, SQUARE), "random")
    left = gs.Comparison.load(tmp_path / "runs")._traces
    assert [*left] == [("branin", "sobol"), ("bowl", "random")]


def test_a_change_that_shows_in_one_strategys_runs_holds_for_the_others(compare):
    def run(function):
        return compare(Problem("bowl", function, SQUARE), ["sobol", "random"])

    last = run(bowl).samples("bowl", "random")[-1][-1]
    assert not run(lambda x: bowl(x) + (x == last).all(-1)).reused


PROBLEMS = {
    "constraint": lambda c: Problem("p", bowl, SQUARE, limits={"g": lambda x: x[..., 0] - 2 - c}),
    "objective": lambda c: Problem("p", bowl, SQUARE, objectives={"y2": lambda x: bowl(x + 1 + c)}),
    "noise": lambda c: Problem("p", bowl, SQUARE, noise=0.1 + c),
    "bounds": lambda c: Problem("p", bowl, [(0, 1 + c)] * 2),
    "optimum": lambda c: Problem("p", bowl, SQUARE, -c),
    "optimizer": lambda c: Problem("p", bowl, SQUARE, 0, ((0.3 + c, 0.3),)),
    "near the best": lambda c: Problem("p", lambda x: bowl(x) - c * (bowl(x) < 0.04), SQUARE),
    "single precision": lambda c: Problem("p", lambda x: bowl(x.float()) + c, SQUARE),
}


@pytest.mark.parametrize("part", PROBLEMS)
def test_a_change_in_any_part_of_a_problem_is_seen(compare, part):
    reused = [compare(PROBLEMS[part](change), budget=12).reused for change in (0, 0, 0.01)]
    assert reused == [0, 2, 0]


def test_a_corrected_row_of_a_table_is_seen_wherever_it_is(compare):
    table = pd.DataFrame({"a": np.linspace(0, 1, 30), "y": np.linspace(0, 1, 30) ** 2})
    compare(gs.problems.from_table(table))
    assert compare(gs.problems.from_table(table)).reused
    table.loc[11, "y"] += 0.001
    assert not compare(gs.problems.from_table(table)).reused


def test_a_changed_curve_is_seen_through_its_noise(compare):
    def run(rate):
        times = torch.linspace(0, 1, 5)
        problem = Problem("p", lambda x: x[..., :1] * (-rate * times).exp(), SQUARE, noise=0.1)
        return compare(problem, "sobol", "min:output=top", derived={"top": "mean(y)"}, batch=2)

    assert [run(rate).reused for rate in (1, 1, 1.1)] == [0, 2, 0]


def test_noise_that_is_not_seeded_is_told_from_a_change(compare):
    random = np.random.default_rng(0)

    def run(offset):
        def noisy(x):
            return offset + bowl(x) + 0.01 * torch.tensor(random.normal(size=x.shape[:-1]))

        return compare(Problem("noisy", noisy, SQUARE))

    assert [run(offset).reused for offset in (0, 0, 0, 0.2)] == [0, 2, 2, 0]


def test_a_problem_that_fails_for_a_while_loses_no_run(compare):
    licence = SimpleNamespace(valid=True)

    def licensed(x):
        if not licence.valid:
            raise OSError("no licence")
        return bowl(x)

    problem = gs.problems.get(Problem("p", licensed, SQUARE))
    compare(problem)
    licence.valid = False
    with pytest.raises(gs.SimulatorError, match="Every run failed"):
        compare(problem)
    licence.valid = True
    assert compare(problem).reused == 2


def criterion(beta):
    return lambda mean, std, best: beta * std - mean


def late(beta):
    class Late(gs.strategies.Random):
        def propose(self, scene, count):
            return super().propose(scene, count) / (beta if scene.iteration > 1 else 1)

    return Late()


def optimiser(beta):
    class Global:
        def ask(self, count):
            return np.random.rand(count, 2) / beta

        def tell(self, x, y):
            pass

    return Global


def in_turn(beta):
    class InTurn:
        asked = 0

        def ask(self, count):
            self.asked += 1
            return [[0.1 * self.asked / beta, 0.5]]

        def tell(self, x, y):
            assert len(x) == 1 and self.asked

    return gs.strategies.AskTell(InTurn, initial=False)


def surrogate(beta):
    class Stretched(gs.Kriging):
        def learn(self, data, hints):
            return gs.Kriging(lengthscale=0.2 * beta).learn(data, hints)

    return gs.Entry("ei", surrogate=Stretched())


@pytest.mark.parametrize(
    "make", [criterion, late, optimiser, in_turn, surrogate, lambda beta: f"lcb:b={beta}"]
)
def test_a_changed_constant_in_a_strategy_is_seen(compare, make):
    def run(beta, **more):
        return compare(Problem("p", bowl, SQUARE), {"mine": make(beta), "other": "sobol"}, **more)

    assert run(2).reused == 0
    assert run(2, seeds=[1]).reused == 2
    assert run(2.02).reused == 2


def test_a_changed_criterion_is_seen_where_it_picks_the_same_candidates(compare):
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 4)] * 2)
    before, after = (
        compare(Problem("p", bowl, SQUARE), {"mine": criterion(beta)}, candidates=grid)
        for beta in (2, 2.01)
    )
    assert before.runs.y.equals(after.runs.y) and after.reused == 0


def test_a_strategy_that_does_not_repeat_itself_is_run_again(compare, capsys):
    random = np.random.default_rng(0)

    class Unseeded(gs.strategies.Random):
        def propose(self, scene, count):
            return super().propose(scene, count) * random.uniform()

    assert [compare("branin", Unseeded()).reused for _ in range(2)] == [0, 0]
    assert "does not repeat itself" in capsys.readouterr().err


@pytest.mark.parametrize(
    "make",
    [lambda c: lambda y: c * y.mean(), lambda c: lambda model, x: c * model.predict_mean(x)[0]],
)
def test_a_changed_or_new_metric_is_run_again(compare, make):
    compare("branin")
    assert [compare("branin", metrics={"mine": make(c)}).reused for c in (1, 1, 1.01)] == [0, 2, 0]


def test_unchanged_code_is_reused_whatever_it_holds_and_is_asked_little(compare):
    class Counting:
        def __init__(self):
            self.points, self.lock, self.cache = 0, threading.Lock(), {}

        def __repr__(self):
            raise RuntimeError("not to be looked at")

        def __call__(self, x):
            self.points += x[..., 0].numel()
            self.cache[self.points] = object()
            return bowl(x)

    function = Counting()
    problem = gs.problems.get(Problem("p", function, SQUARE))
    compare(problem, {"mine": late(2)}, budget=40)
    before, state = function.points, torch.get_rng_state()
    assert compare(problem, {"mine": late(2)}, budget=40).reused == 2
    assert function.points - before <= 5 and torch.equal(state, torch.get_rng_state())


def test_built_in_strategies_are_known_by_their_settings():
    assert [name for name, make in STRATEGIES.items() if YOURS in describe(make())] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "goal", "settings"),
    [
        ("sasena2:noise=0.1", "min", {"cheap": ["g1"], "batch": 2}),
        ("sasena2", "min", {"cheap": ["objective"]}),
        ("branin", "max", {"gradients": True}),
        ("branin", "band:20:60", {}),
        ("branin", "approximate", {}),
        ("branin-currin:noise=0.1", "min", {}),
        ("gp-prior", "min", {"surrogate": "true"}),
        ("two-level:functions=currin", "min", {"initial": None, "budget": 7}),
    ],
)
def test_no_kind_of_comparison_raises_a_false_alarm(compare, problem, goal, settings, device):
    class Mine(gs.strategies.Random):
        pass

    entries = {"default": None, "mine": criterion(2) if goal in ("min", "max") else Mine()}
    entries["mine"] = Mine() if "branin-" in problem else entries["mine"]
    compare(problem, entries, goal, seeds=3, **settings)
    assert compare(problem, entries, goal, seeds=[2], device=device, **settings).reused == 2
