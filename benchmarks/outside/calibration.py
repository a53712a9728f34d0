"""The suites of curves: fitting them, the intervals of a fit, and goals derived from them."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.optimize import differential_evolution
from torch import Tensor

import gpsample as gs
from benchmarks.outside.curves import SIMULATORS, Array, Fitting, curve, measured, more_wild
from benchmarks.outside.scores import Metric
from benchmarks.outside.suites import OURS, Bench, Outcome
from benchmarks.peers.fitters import dfo_ls, least_squares, points_of, stretch_draws
from gpsample.bench.problems.problem import Problem
from gpsample.engine.data.sampled import Sampled
from gpsample.outputs.derived import Derived
from gpsample.outputs.scope import Scope

TENS = "gpsample, rounds of ten"
PEERS = {
    "DFO-LS": dfo_ls(0.1, 1e-3),
    "DFO-LS, radius 0.2": dfo_ls(0.2, 1e-3),
    "SciPy": least_squares,
}


def curves(bench: Bench, alone: bool = False) -> Outcome:
    """The runs to come within 1 of the least χ². A failure in 15(d + 1) counts as twice that."""
    rows = []
    for name in _some(bench, SIMULATORS):
        budget, seeds = bench.budget(15 * (len(SIMULATORS[name][1]) + 1)), bench.seeds(20)
        fittings, ours = (
            [measured(name, s) for s in seeds],
            partial(_ours, bench, name, seeds, budget),
        )
        points = {OURS: ours(until_target=True)}
        points |= {} if alone else {TENS: ours(until_target=True, batch=10)}
        for peer, fit in PEERS.items() if bench.folder and not alone else ():
            each = zip(fittings, seeds, strict=True)
            points[peer] = [
                points_of(fit, f.residuals, len(f.truth), f.noise, budget, s) for f, s in each
            ]
        for strategy, runs in points.items():
            for fitting, x in zip(fittings, runs, strict=True):
                near = fitting.chi2(x) <= fitting.chi2(fitting.best) + 1
                count = near.argmax() + 1 if near.any() else 2 * budget
                rows.append(
                    (name, strategy, -(-count // 10) if strategy == TENS else count, not near.any())
                )
    finals = pd.DataFrame(rows, columns=["problem", "strategy", "runs", "failed"])
    finals["median"] = finals.groupby("strategy").runs.transform("median")
    metrics = [Metric("runs", "Runs, relative", 0.05, over=OURS), Metric("median", "Median of all")]
    return finals, [
        *metrics,
        Metric("failed", "Share that fail"),
        Metric("runs", "Median", each=True),
    ]


def wild(bench: Bench) -> Outcome:
    """log₁₀ of the share of the start's gap that is left after 10(d + 1) runs, floored at 1e-10."""
    rows = []
    for fitting, least in _some(bench, more_wild(bench.first)):
        budget, dim = bench.budget(10 * (len(fitting.truth) + 1)), len(fitting.truth)
        goal = gs.Match(np.zeros_like(fitting.residuals(fitting.truth)))
        with warnings.catch_warnings(action="ignore"):
            study = gs.run(fitting.residuals, [(0, 1)] * dim, goal, budget=budget, seed=bench.first)
        points = {OURS: study.x.numpy()}
        if bench.folder:
            points["DFO-LS"] = points_of(
                dfo_ls(0.1, 1e-10), fitting.residuals, dim, 0, budget, bench.first
            )
        for strategy, x in points.items():
            gaps = fitting.chi2(x) - least
            name = fitting.name.removesuffix("_good_start")
            rows.append((name, strategy, np.log10(max(np.nanmin(gaps) / gaps[0], 1e-10))))
    return pd.DataFrame(rows, columns=["problem", "strategy", "gap"]), [
        Metric("gap", "log₁₀ gap", 0.5)
    ]


def intervals(bench: Bench) -> Outcome:
    """The 95% intervals after 10(d + 1) runs, beside those of a Markov chain on the simulator."""
    rows = []
    for name in _some(bench, SIMULATORS):
        budget, seeds = bench.budget(10 * (len(SIMULATORS[name][1]) + 1)), bench.seeds(10)
        for seed, x in zip(seeds, _ours(bench, name, seeds, budget), strict=True):
            fitting = measured(name, seed)
            y = fitting.residuals(x)
            study = gs.Study([(0, 1)] * x.shape[1], _goal(fitting), seed=seed)
            study.tell(x, y + fitting.noise * np.random.default_rng(seed).normal(size=y.shape))
            draws = stretch_draws(fitting.chi2, fitting.best, 100 if bench.quick else 600, seed)
            ends = {OURS: torch.stack(study.calibration().interval()).numpy()}
            ends["MCMC"] = np.quantile(draws, [0.025, 0.975], 0)
            for strategy, (low, high) in ends.items():
                ratios = (high - low) / np.ptp(ends["MCMC"], axis=0)
                held = (low <= fitting.truth) & (fitting.truth <= high)
                rows += [
                    (name, strategy, *own)
                    for own in zip(ratios, held, abs(ratios - 1) <= 0.3, strict=True)
                ]
    metrics = [
        Metric("width", "Width", 0.1, over="MCMC"),
        Metric("close", "Share within 30% of it"),
    ]
    metrics += [
        Metric("held", "Share that hold the truth"),
        Metric("width", "Median width", each=True),
    ]
    return pd.DataFrame(rows, columns=["problem", "strategy", "width", "held", "close"]), metrics


def _absorbers(unit: Array) -> Array:
    """The response of a mass with two tuned absorbers, each of a tenth of its size."""
    w, own = np.linspace(0.5, 1.5, 100), np.asarray(unit)[..., None]
    stiffness = 1 - w**2 + 0.1j * w
    for tuning, damping in (own[..., 0, :], own[..., 1, :]), (own[..., 2, :], own[..., 3, :]):
        spring = (f := 0.6 + 0.6 * tuning) ** 2 + 2j * (0.05 + 0.25 * damping) * f * w
        stiffness = stiffness - 0.1 * w**2 * spring / (spring - w**2)
    return abs(1 / stiffness)


def _derived(seed: int) -> Iterator[tuple[str, Callable[[Array], Array], int, str]]:
    """Each problem's name, its curves, its number of inputs, and the formula to minimise."""
    yield "Absorbers: the peak", _absorbers, 4, "max(y)"
    yield "Two peaks: the ripple", partial(curve, "Two peaks"), 8, "(max(y) - min(y)) / rms(y)"
    errors = {"Logistic": "max", "Delayed lag": "mean", "Two decays": "max", "Impedance": "rms"}
    for name, kind in errors.items():
        fitting = measured(name, seed)
        yield f"{name}: the {kind} error", fitting.residuals, len(fitting.truth), f"{kind}(abs(y))"


def derived(bench: Bench) -> Outcome:
    """The regret after 10d runs, when the curve is modelled and when only the number is."""
    found = []
    for name, function, dim, formula in _some(bench, _derived(bench.first)):
        alone = partial(_number, function, formula)
        search = {
            "vectorized": True,
            "updating": "deferred",
            "tol": 1e-9,
            "rng": 0,
            "polish": False,
        }
        least = differential_evolution(
            lambda x, f=alone: f(x.T).numpy(), [(0, 1)] * dim, **search
        ).fun
        whole = Problem(name, partial(_tensor, function), [(0, 1)] * dim, least)
        goal = {"goal": gs.Minimize("number"), "derived": {"number": formula}}
        found.append(bench.ours([whole], {OURS: bench.default}, 5, 10 * dim, **goal))
        entries = {"The number alone": None, "The number alone, `ei`": "ei"}
        found.append(bench.ours([replace(whole, function=alone)], entries, 5, 10 * dim))
    finals = pd.concat(found)
    metrics = [
        Metric("regret", "Regret", 0.2, over=OURS),
        Metric("regret", "Median regret", each=True),
    ]
    return finals.assign(regret=finals.regret.clip(lower=1e-6)), metrics


SUITES = {"curves": curves, "more-wild": wild, "intervals": intervals, "derived": derived}


def _some(bench: Bench, items: Any) -> list[Any]:
    return [*items][: 2 if bench.quick else None]


def _goal(fitting: Fitting) -> gs.Match:
    return gs.Match(np.zeros_like(fitting.residuals(fitting.truth)), noise=1)


def _problem(name: str, seed: int) -> Problem:
    fitting = measured(name, seed)
    known = {"optimum": fitting.chi2(fitting.best).item(), "noise": fitting.noise, "precision": 1}
    return Problem(
        name, partial(_tensor, fitting.residuals), [(0, 1)] * len(fitting.truth), **known
    )


def _ours(bench: Bench, name: str, seeds: range, budget: int, **settings: Any) -> list[Array]:
    """Each seed's points, on its own measurement."""
    problem = replace(_problem(name, 0), instance=partial(_problem, name))
    settings |= {"seeds": seeds, "budget": budget, "executor": bench.executor}
    result = gs.compare(problem, {OURS: bench.default}, _goal(measured(name, 0)), **settings)
    return [x.numpy() for x in result.samples(name, OURS)]


def _tensor(function: Callable[[Array], Array], x: Any) -> Tensor:
    return torch.from_numpy(function(np.asarray(x)))


def _number(function: Callable[[Array], Array], formula: str, x: Any) -> Tensor:
    y = _tensor(function, x)
    return dict(Derived.read({"n": formula}).each(Scope({"y": Sampled(y, y.shape[-1:])})))["n"]
