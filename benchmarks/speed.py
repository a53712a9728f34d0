"""gpsample beside its peers: time, accuracy and peak memory. `make bench` runs this."""

from argparse import Namespace
from collections.abc import Callable

import torch
from torch import Tensor

import gpsample as gs
import peers
from common import alone, measured, median, report, run_parts, seeds, spread, timed

HARTMANN = gs.problems.get("hartmann6")
LARGE = """
import time, torch, gpsample as gs
problem = gs.problems.get("hartmann6")
x = torch.rand({n} + 4000, 6, generator=torch.Generator().manual_seed(0)).double()
study, started = gs.Study(problem.space, "min", initial=0, device="{device}"), time.perf_counter()
study.tell(x[4000:], problem(x[4000:]))
error = gs.metrics.rmse(study.model.predict_mean(x[:4000]), problem(x[:4000])).item()
fitted = time.perf_counter()
study.ask(10)
asked = time.perf_counter() - fitted
print(f"fit {{fitted - started:.0f}} s, RMSE {{error:.4f}}, batch {{asked:.0f}} s")
"""


def _uniform(count: int, seed: int, device: str) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.rand(count, 6, dtype=torch.float64, generator=generator).to(device)


def _ours(x: Tensor, y: Tensor) -> Callable[[Tensor], Tensor]:
    return gs.Kriging("gaussian").fit(x, y).predict_mean


def fit(options: Namespace) -> None:
    """A cold fit with a Gaussian kernel. The slower a peer is, the fewer seeds it gets."""
    fitters = {"gpsample": _ours, **peers.FITTERS}
    for fitter in fitters.values():  # no one pays for a first call
        fitter(x := _uniform(20, 0, options.device), HARTMANN(x))
    for n, count in [(60, 2)] if options.quick else [(100, 11), (300, 7), (1000, 3)]:
        trials: dict[str, list[tuple[float, float, float]]] = {name: [] for name in fitters}
        for seed in seeds(options, count):
            x, test = _uniform(n + 4000, seed, options.device).split([n, 4000])
            for name, fitter in fitters.items():
                spent = sum(trial[0] for trial in trials[name])
                if n <= peers.LARGEST_FIT.get(name, n) and (
                    spent < 5 or name in ("gpsample", "BoTorch")
                ):
                    predict, seconds, peak = measured(fitter, x, HARTMANN(x))
                    error = gs.metrics.rmse(predict(test), HARTMANN(test)).item()
                    trials[name].append((seconds, error, peak))
        ours = torch.tensor(trials["gpsample"]).T
        for name, rows in trials.items():
            if rows:
                seconds, error, peak = torch.tensor(rows).T
                ratio, relative = seconds / ours[0, : len(rows)], error / ours[1, : len(rows)]
                words = f"{median(seconds):.3f} s, RMSE {median(error):.3f}, +{peak.max():.2f} GB"
                report(f"Fit, n = {n}, {name}, {len(rows)} seeds", words)
                if name != "gpsample":
                    words = f"{spread(ratio, '.1f')}; its RMSE is {median(relative):.2f} of ours"
                    target = 10 if name == "BoTorch" else 1
                    report("  we are faster by", words, str(target), median(ratio) >= target)


def predict(options: Namespace) -> None:
    """The mean and std at many points, beside the time of n² flops a point."""
    n, m = (200, 5000) if options.quick else (1000, 100_000)
    x, new = _uniform(n + m, options.first_seed, options.device).split([n, m])
    model, peer = gs.Kriging("gaussian").fit(x, HARTMANN(x)), peers.fit_botorch(x, HARTMANN(x))
    works = {"gpsample": model.predict, "BoTorch": lambda at: peers.predict_botorch(peer, at)}
    square, rates = x.new_ones(2 * n, 2 * n), []
    trials: dict[str, list[tuple[tuple[Tensor, Tensor], float, float]]] = {
        name: [] for name in works
    }
    for _ in range(3):  # in turns, so that a slow spell of the machine meets all three
        rates.append(2 * (2 * n) ** 3 / timed(torch.mm, square, square)[1])
        for name, work in works.items():
            trials[name].append(measured(work, new))
    times, rate = {}, max(rates)
    for name, rows in trials.items():
        (mean, _), times[name], _ = min(rows, key=lambda row: row[1])
        error, peak = gs.metrics.rmse(mean, HARTMANN(new)), max(row[2] for row in rows)
        report(f"Predict, {name}", f"{times[name]:.2f} s, RMSE {error:.4f}, +{peak:.2f} GB")
    ratio, excess = times["BoTorch"] / times["gpsample"], times["gpsample"] * rate / (m * n**2)
    report("  we are faster by", f"{ratio:.1f}", "3", ratio >= 3)
    report(
        f"  over n² flops a point at {rate / 1e9:.0f} GFLOPS", f"{excess:.2f}", "1.6", excess <= 1.6
    )


def qor(options: Namespace) -> None:
    """The whole run to 1,001 samples. BoTorch's is summed from every ninth of its steps."""
    budget = 101 if options.quick else 1001
    settings = {"initial": 51, "seed": options.first_seed, "device": options.device}
    settings |= {"budget": budget, "vectorized": True, "surrogate": gs.Kriging("gaussian")}
    study, ours, peak = measured(
        gs.run, HARTMANN, HARTMANN.space, "near-min:0.5", "qor", **settings
    )
    share = (study.y[:301] <= -1.661).double().mean()
    report("qor, gpsample", f"{ours:.0f} s, {share:.0%} of the first 301 inside, +{peak:.2f} GB")
    x, steps, theirs = study.x.to(options.device), range(51, budget, 10), 0.0
    warm = None
    for first in range(0, len(steps), 9):
        group = steps[first : first + 9]
        n = group[len(group) // 2]
        warm = peers.fit_botorch(x[: n - 10], HARTMANN(x[: n - 10]), warm)
        _, seconds, peak = measured(peers.qor_step_botorch, x[:n], HARTMANN(x[:n]), warm)
        theirs += seconds * len(group)
    report("qor, BoTorch", f"{theirs:.0f} s, +{peak:.2f} GB")
    report("  we are faster by", f"{theirs / ours:.1f}", "10", theirs / ours >= 10)


def step(options: Namespace) -> None:
    """The mean time of one step of one study, with each library's defaults."""
    tasks = [
        ("branin", 10, 50, {"Optuna": 3, "egobox": 1 / 1.5}),
        ("hartmann6", 20, 100, {"egobox": 1}),
    ]
    for name, initial, budget, targets in tasks:
        problem, budget = gs.problems.get(name), initial + 3 if options.quick else budget

        def ours(problem: gs.problems.Problem, x: Tensor, budget: int, seed: int) -> Tensor:
            settings = {"initial": problem.space.from_unit(x), "budget": budget, "seed": seed}
            return gs.run(
                problem, problem.space, "min", device=options.device, vectorized=True, **settings
            ).y

        runs = {"gpsample": ours} | {peer: peers.MINIMISERS[peer] for peer in targets}
        trials: dict[str, list[tuple[float, float, float]]] = {peer: [] for peer in runs}
        for seed in [999, *seeds(options, 5 if name == "branin" else 3)]:
            x = problem.space.to_unit(
                gs.Study(problem.space, "min", initial=initial, seed=seed).ask(initial)
            )
            for peer, run in runs.items():
                y, seconds, peak = measured(
                    run, problem, x, initial + 2 if seed == 999 else budget, seed
                )
                trials[peer].append((seconds / (len(y) - initial), y.min() - problem.optimum, peak))
        tables = {peer: torch.tensor(rows[1:]).T for peer, rows in trials.items()}
        for peer, (seconds, regret, peak) in tables.items():
            words = (
                f"{1e3 * median(seconds):.0f} ms, regret {median(regret):.1e}, +{peak.max():.2f} GB"
            )
            report(f"A step on {name}, {peer}", words)
            if peer in targets:
                ratio, target = seconds / tables["gpsample"][0], targets[peer]
                report(
                    "  we are faster by",
                    spread(ratio, ".2f"),
                    f"{target:.2g}",
                    median(ratio) >= target,
                )


def large(options: Namespace) -> None:
    """A fit to 10,000 samples, then a batch of 10."""
    n = 500 if options.quick else 10_000
    words, peak = alone(LARGE.format(n=n, device=options.device))
    report(f"n = {n}", f"{words}, {peak:.1f} GB in all", "6 GB", peak < 6)


if __name__ == "__main__":
    run_parts(__doc__, fit, predict, qor, step, large)
