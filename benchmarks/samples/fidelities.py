"""What a cheap level is worth: the model beside SMT's, and the cost of reaching each goal."""

import warnings
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import gmean, qmc
from smt.applications.mfk import MFK
from torch import Tensor

import gpsample as gs
from benchmarks.common import run_parts, seeds, shared, show, timed
from gpsample.bench.problems.problem import Problem

_MISLEADING = ["branin", "himmelblau", "camel"]  # their cheap levels have another shape
_LONGER = 1.5  # times the budget, for which a study with two levels is followed


def model(options: Namespace) -> None:
    """4d + 2 true samples among three times as many cheap ones, and the same apart from them."""
    rows, ratios = [["RMSE over SMT's", "Nested", "Not nested", "Our time", "SMT's"]], []
    for name, problem in _suite(options).items():
        _fits(problem, 0, True)
        nested, apart = (
            np.array([_fits(problem, seed, nested) for seed in seeds(options, 5)])
            for nested in (True, False)
        )
        errors, times = [gmean(nested[:, 0]), gmean(apart[:, 0])], np.vstack([nested, apart])[:, 1:]
        ratios.append([*errors, *times.mean(0)])
        rows.append([name, *_model_cells(ratios[-1])])
    show(
        options,
        "fidelities.md",
        "fidelity_model",
        [*rows, ["Geometric mean", *_model_cells(gmean(ratios))]],
    )


def _model_cells(figures: Any) -> list[str]:
    return [*(f"{f:.2g}" for f in figures[:2]), *(f"{f:.2f} s" for f in figures[2:])]


def _fits(problem: Problem, seed: int, nested: bool) -> tuple[float, float, float]:
    """Our RMSE over SMT's, and the seconds of each fit. Errors count from 1e-6 of the std."""
    space, dim = problem.space, problem.space.dim - 1
    true, cheap = (qmc.LatinHypercube(dim, rng=seed + n).random(n * (4 * dim + 2)) for n in (1, 3))
    cheap = np.vstack([true, cheap[len(true) :]]) if nested else cheap
    test = qmc.Sobol(dim, rng=seed).random(2048)
    x = [space.at_level(space.from_unit(torch.tensor(u)), i) for i, u in enumerate([cheap, true])]
    at, points = space.from_unit(torch.tensor(test)), torch.cat(x)
    ours, our_time = timed(gs.Emulator.fit, space, points, problem(points), device="cpu")
    theirs = MFK(theta0=[1.0] * dim, print_global=False)
    theirs.set_training_values(cheap, problem(x[0]).numpy(), name=0)
    theirs.set_training_values(true, problem(x[1]).numpy())
    with warnings.catch_warnings(action="ignore"):
        their_time = timed(theirs.train)[1]
    means = ours.models["y"].predict_median(at).numpy(), theirs.predict_values(test)[:, 0]
    truth = problem(at).numpy()
    errors = [max(np.sqrt(np.mean((mean - truth) ** 2)), 1e-6 * truth.std()) for mean in means]
    return errors[0] / errors[1], our_time, their_time


def cost(options: Namespace) -> None:
    """The cost of matching what the last level alone has at its budget, over what that took."""
    goals = {"Optimum": _optimum, "Region": _region, "Approximation": _approximation}
    table = pd.DataFrame(
        {
            f"{goal}{', useless' * (cheap == 'useless')}": ratios
            for goal, settings in goals.items()
            for cheap, ratios in cost_ratios(options, settings).items()
        }
    )
    overall, close = table.median(), table.drop(_MISLEADING, errors="ignore").median()
    table.loc["Median"], table.loc["Without Dong's three"] = overall, close
    cells = table.map(lambda ratio: f"{ratio:.2f}" if np.isfinite(ratio) else "more")
    show(
        options,
        "fidelities.md",
        "fidelity_cost",
        [["", *table], *cells.reset_index().to_numpy().tolist()],
    )


def cost_ratios(options: Namespace, settings: Any) -> dict[str, dict[str, float]]:
    """By the kind of cheap level, and by problem. Each is that of the medians over five seeds."""
    ratios: dict[str, dict[str, float]] = {"published": {}, "useless": {}}
    for name in _suite(options):
        run = partial(_median_loss, options, settings, name)
        alone, floor = run("none", None)
        aim = max(alone.iloc[-1], floor)
        for cheap, own in ratios.items():
            curve, _ = run(cheap, aim)
            own[name] = _first(curve <= aim) / _first(alone <= aim)
        print(
            settings.__name__[1:],
            name,
            *(f"{own[name]:.2f}" for own in ratios.values()),
            flush=True,
        )
    return ratios


def _first(reached: "pd.Series[bool]") -> float:
    return float(reached.idxmax()) if reached.any() else np.inf


def _median_loss(
    options: Namespace, settings: Any, name: str, cheap: str, aim: float | None
) -> tuple["pd.Series[float]", float]:
    """By cost; and the loss below which differences do not count. Losses are best so far."""
    problem = gs.problems.get("two-level", functions=name, cheap=cheap)
    values = problem(problem.space.from_unit(_sobol(len(problem.space.axes))))
    own, floor = settings(len(problem.space.axes), values)
    if aim is not None:
        own |= {"budget": round(own["budget"] * _LONGER), "target": abs(aim), "until_target": True}
    own["budget"] = 8 if options.quick else own["budget"]
    (losses,) = gs.compare(problem, **own, **shared(options, 5)).suite().losses.values()
    medians = np.median(np.minimum.accumulate(losses.values[0], -1), 0)
    return pd.Series(medians, range(1, len(medians) + 1)), floor


def _optimum(dim: int, values: Tensor) -> tuple[dict[str, Any], float]:
    return {"goal": "min", "budget": 10 * dim + 10}, 1e-3 * values.std().item()


def _region(dim: int, values: Tensor) -> tuple[dict[str, Any], float]:
    """The lowest tenth. A target that is never met has the model measured at every step."""
    goal = gs.Band(-np.inf, values.quantile(0.1).item())
    return {"goal": goal, "budget": 10 * dim + 20, "batch": 4, "metric": "f1", "target": 2}, -0.99


def _approximation(dim: int, values: Tensor) -> tuple[dict[str, Any], float]:
    sizes = {"budget": 10 * dim + 10, "batch": 4, "target": 0}
    return {"goal": "approximate", **sizes}, 1e-4 * values.std().item()


def _sobol(dim: int) -> Tensor:
    return torch.tensor(qmc.Sobol(dim, rng=0).random(4096))


def _suite(options: Namespace) -> dict[str, Problem]:
    return dict([*gs.problems.suite("two-level").items()][: 2 if options.quick else None])


if __name__ == "__main__":
    torch.set_num_threads(1)
    run_parts(__doc__, model, cost)
