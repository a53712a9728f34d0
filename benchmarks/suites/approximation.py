"""Learning a whole function: where to sample, and which model to fit to a fixed design."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import gpsample as gs
from gpsample_kernels.streams import Stream
from suites.lockstep import advance
from suites.problems import Problem, Run, Uq, test_points
from suites.scores import Metric
from suites.suite import OURS, Entry, Figures, Split, Suite

TWENTY = [
    *map(Uq, ["Franke1", "Franke2", "McLainS5", "Cheng2D", "LimNonPoly", "Alemazkoor2D"]),
    *map(Uq, ["DetteCurved", "DetteExp", "Ishigami", "Friedman6D", "OTLCircuit", "Piston"]),
    *map(Uq, ["Borehole", "RobotArm", "Dette8D", "WingWeight"]),
    Uq("GenzCornerPeak", 4),
    Uq("GenzContinuous", 3),
    Uq("GenzProductPeak", 4),
    Uq("SobolG", 4),
]
HYPERCUBE, STATIONARY = "One hypercube", "One stationary kernel"


def sampling(split: Split) -> Suite:
    """Each strategy with its own model, relative to one hypercube of the whole budget."""
    entries = [
        Entry(OURS, partial(_sampled, split, None)),
        Entry("`max-variance`", partial(_sampled, split, "max-variance"), "gpsample"),
        Entry(HYPERCUBE, partial(_fitted, split, None)),
    ]
    metrics = [
        Metric("rmse", "RMSE", tie=0.05, over=HYPERCUBE),
        Metric("largest", "Largest error", over=HYPERCUBE),
    ]
    title = f"Twenty functions, {_in_words(split)} in batches of 5"
    return Suite(title, split.runs(TWENTY, 4), entries, metrics)


def models(split: Split) -> Suite:
    """Models of the same hypercubes."""
    stationary = gs.Kriging("any", nugget="evident", robust=True)
    entries = [
        Entry(OURS, partial(_fitted, split, None)),
        Entry(STATIONARY, partial(_fitted, split, stationary)),
        Entry("BoTorch", partial(_by_peer, split, _botorch), "botorch", False),
        Entry("SMT", partial(_by_peer, split, _smt), "smt", False),
    ]
    metrics = [
        Metric("rmse", "RMSE", tie=0.05, over=STATIONARY),
        Metric("coverage", "Share in the 95% interval"),
    ]
    title = f"Models of twenty functions, a hypercube of {_in_words(split)}"
    return Suite(title, split.runs(TWENTY, 4), entries, metrics)


def _budget(split: Split, problem: Problem) -> int:
    return split.budget(max(45, 15 * problem.dim))


def _in_words(split: Split) -> str:
    return f"{split.budget(45)} runs" if split.quick else "max(45, 15d) runs"


def _sampled(split: Split, strategy: str | None, runs: list[Run], **settings: Any) -> list[Figures]:
    model = advance(
        runs, "approximate", strategy, _budget(split, runs[0].problem), 5, **settings
    ).model
    mean, std = model[0].predict(test_points(runs[0].problem)[0])
    intervals = zip(runs, mean, mean - 1.96 * std, mean + 1.96 * std, strict=True)
    return [_figures(run.problem, *own) for run, *own in intervals]


def _fitted(split: Split, surrogate: Any, runs: list[Run]) -> list[Figures]:
    whole = _budget(split, runs[0].problem)
    return _sampled(split, None, runs, initial=whole, surrogate=surrogate)


def _by_peer(split: Split, predict: Any, runs: list[Run]) -> list[Figures]:
    ((problem, seed),) = runs
    stream = Stream.from_seeds(torch.tensor(seed)).fork("initial")  # as a study draws it
    x = gs.LatinHypercube(_budget(split, problem)).sample(problem.dim, stream)
    mean, std = predict(x, torch.tensor(problem(x.numpy())), torch.tensor(test_points(problem)[0]))
    return [_figures(problem, mean, mean - 1.96 * std, mean + 1.96 * std)]


def _botorch(x: Tensor, y: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
    from peers import fit_botorch, predict_botorch

    return predict_botorch(fit_botorch(x, y), new)


def _smt(x: Tensor, y: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
    from peers import fit_smt

    model, points = fit_smt(x, y), new.numpy()
    mean, variance = model.predict_values(points), model.predict_variances(points)
    return torch.tensor(mean[:, 0]), torch.tensor(variance[:, 0]).sqrt()


def _figures(problem: Problem, mean: Tensor, low: Tensor, high: Tensor) -> Figures:
    truth = test_points(problem)[1]
    errors = np.abs(mean.numpy() - truth)
    held = (low.numpy() <= truth) & (truth <= high.numpy())
    return {"rmse": np.mean(errors**2) ** 0.5, "largest": errors.max(), "coverage": held.mean()}
