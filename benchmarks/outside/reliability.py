"""The suites of inputs that scatter: probabilities of failure, and a design that keeps to them."""

import json
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import gpsample as gs
from benchmarks.outside.limits import Limit, limits
from benchmarks.outside.scores import Metric
from benchmarks.outside.suites import OURS, Bench, Outcome
from benchmarks.peers.estimators import Trace, ak_mcs, form, subset_sampling

_BUDGET, _CLOSE = 150, 0.1
AK = "AK-MCS"


def probabilities(bench: Bench) -> Outcome:
    """Each method goes on until its own rule stops it; ours and AK-MCS for at most 150 runs."""
    rows, budget = [], bench.budget(_BUDGET)
    for limit in [*limits().values()][: 2 if bench.quick else None]:
        for seed in bench.seeds(5):
            trace, (_, low, high), stopped = _ours(limit, budget, seed, bench.default)
            held = float(low <= limit.reference <= high) if stopped else np.nan
            rows.append(_row(limit, OURS, trace) | {"held": held})
        own = limit.margin, limit.marginals, limit.reference, budget
        peers: list[tuple[str, Callable[[], Trace]]] = [
            *((AK, partial(ak_mcs, *own, seed)) for seed in bench.seeds(2)),
            ("FORM", partial(form, limit.event)),
            ("Subset sampling", partial(subset_sampling, limit.event, bench.first)),
        ]
        for index, (name, method) in enumerate(peers if bench.folder else ()):
            rows.append(_row(limit, name, _stored(bench, f"{limit.name}-{index}", method)))
    finals = pd.DataFrame(rows)
    solved = finals[finals.strategy == AK].groupby("problem").close.all()
    compared = finals.problem.isin(solved.index[solved]) & finals.strategy.isin([OURS, AK])
    finals["spent"] = finals.runs.where(compared)
    finals["needed"] = finals.settled.clip(upper=budget).where(compared)
    metrics = [
        Metric("close", "Share within 10%", 0.25, -1),
        Metric("spent", "Runs at the stop, where AK-MCS solves it", over=AK),
        Metric("needed", "Runs until it stays within 10%, there", over=AK),
        Metric("held", "Intervals that hold the truth"),
        Metric("ratio", "Median estimate over the reference", each=True),
        Metric("runs", "Median runs at the stop", each=True),
    ]
    return finals, metrics


def youn_choi(bench: Bench) -> Outcome:
    """The recommendation after 60 runs (Youn and Choi 2004), beside the best design's cost."""
    rows, normal = [], np.random.default_rng(0).normal(size=(2, 4_000_000))
    for std, beta, least in (0.6, 2, 7.27), (0.3, 3, 6.73):
        space, chance = [gs.Real(0, 10, std=std)] * 2, stats.norm.cdf(beta)
        rules = [gs.Constraint(f"g{i}", low=0, probability=chance) for i in (1, 2, 3)]
        for seed in bench.seeds(10):
            settings = {"constraints": rules, "budget": bench.budget(60), "seed": seed}
            found = gs.run(_bracket, space, gs.Minimize("cost"), **settings).recommend()
            x = np.full(2, np.nan) if found is None else found.x.numpy()
            y = _bracket(x[:, None] + std * normal)
            short = beta + stats.norm.ppf(max((y[f"g{i}"] < 0).mean() for i in (1, 2, 3)))
            above = 100 * (x.sum() / least - 1)
            rows.append(
                (f"σ = {std}, β = {beta}", OURS, above, short, above <= 1 and short <= 0.05)
            )
    metrics = [
        Metric("met", "Share within 1% of the cost and 0.05 of β"),
        Metric("above", "Median % above the best cost", each=True),
        Metric("short", "Median shortfall in β", each=True),
    ]
    return pd.DataFrame(rows, columns=["problem", "strategy", "above", "short", "met"]), metrics


SUITES = {"probabilities": probabilities, "youn-choi": youn_choi}


def _bracket(x: Any) -> dict[str, Any]:
    a, b = x
    second = (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1
    return {"cost": a + b, "g1": a**2 * b / 20 - 1, "g2": second, "g3": 80 / (a**2 + 8 * b + 5) - 1}


def _ours(limit: Limit, budget: int, seed: int, strategy: str | None) -> tuple[Trace, Any, bool]:
    study, trace = limit.study(seed, strategy=strategy), Trace()

    def note(study: gs.Study) -> None:
        trace[len(study)] = study.reliability().probability

    batch = 10 if len(limit.marginals) > 50 else 1  # as its steps are slow
    with warnings.catch_warnings(action="ignore"):
        settings = {"budget": budget, "batch": batch, "stop": "interval", "callback": note}
        gs.advance(study, lambda x: limit.margin(x).item(), **settings)
    return trace, study.reliability().estimate, study.stop_reason.startswith("interval")


def _row(limit: Limit, strategy: str, trace: Trace) -> dict[str, Any]:
    ratios = {runs: value / limit.reference for runs, value in trace.items()}
    last_off = max((runs for runs, ratio in ratios.items() if abs(ratio - 1) > _CLOSE), default=0)
    settled = min((runs for runs in ratios if runs > last_off), default=np.inf)
    figures = {"runs": max(trace), "ratio": ratios[max(trace)], "settled": settled}
    return {"problem": limit.name, "strategy": strategy, "close": settled < np.inf, **figures}


def _stored(bench: Bench, name: str, method: Callable[[], Trace]) -> Trace:
    assert bench.folder is not None
    if not (file := bench.folder / f"{name}-{bench.first}.json").exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings(action="ignore"):
            file.write_text(json.dumps([*method().items()]))
    return dict(json.loads(file.read_text()))
