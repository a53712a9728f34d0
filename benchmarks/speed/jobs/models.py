"""Fitting a model, and predicting from it."""

import timeit
from argparse import Namespace
from functools import partial

import numpy as np
import torch
from torch import Tensor

import gpsample as gs
from benchmarks.centred import centred_uq
from benchmarks.common import alone, cpu_timed, measured, median, one_thread, seeds, timed
from benchmarks.peers import models as peers
from benchmarks.speed.jobs import Row, Rows

HARTMANN = gs.problems.get("hartmann6")
FIT_TARGETS = {("", 100, "pylibkriging"): 2, (", flexible", 100, "Optuna"): 1}
EXACT = """
import time, torch, gpsample as gs
problem = gs.problems.get("hartmann6")
x = torch.rand({n}, 6, generator=torch.Generator().manual_seed(0)).double().to("{device}")
started = time.perf_counter()
gs.Kriging().fit(x, problem(x)).predict(x[:1000]).std.sum().item()
print(time.perf_counter() - started)
"""
WINDOW = """
import time, torch, gpsample as gs
from gpsample.bench.problems.suites import published_uq
problem = gs.problems.get(published_uq("RobotArm"))
x = torch.rand({m} + {n}, 8, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
x, y = x.to("{device}"), problem(problem.space.from_unit(x)).to("{device}")
started = time.perf_counter()
mean, _ = gs.Kriging(window=100).fit(x[{m}:], y[{m}:]).predict(x[:{m}])
error = (gs.metrics.rmse(mean, y[:{m}]) / y.std()).item()
print(time.perf_counter() - started, error)
"""


def fit(options: Namespace) -> Rows:
    """A cold fit, with a Gaussian kernel as the peers have, and of the flexible model."""
    sizes = [(60, 2)] if options.quick else [(100, 11), (300, 7), (1000, 3)]
    yield from _fits(options, "", gs.Kriging("gaussian"), sizes)
    yield from _fits(options, ", flexible", gs.Kriging("flexible", warp="auto"), sizes[:1])


def _fits(options: Namespace, label: str, model: gs.Kriging, sizes: list[tuple[int, int]]) -> Rows:
    """For each number of samples and of seeds. The slower a peer is, the fewer seeds it gets."""
    fitters = {"gpsample": lambda x, y: model.fit(x, y).predict_median, **peers.FITTERS}
    for fitter in fitters.values():  # no one pays for a first call
        fitter(x := _uniform(20, 0, options.device), HARTMANN(x))
    for n, count in sizes:
        trials: dict[str, list[tuple[float, float]]] = {name: [] for name in fitters}
        for seed in seeds(options, count):
            x, test = _uniform(n + 4000, seed, options.device).split([n, 4000])
            for name, fitter in fitters.items():
                slow = sum(t for t, _ in trials[name]) > 5 and name not in ("gpsample", "BoTorch")
                if n <= peers.LARGEST_FIT.get(name, n) and not slow:
                    with one_thread():
                        predict, seconds = cpu_timed(fitter, x, HARTMANN(x))
                    error = gs.metrics.rmse(predict(test), HARTMANN(test)).item()
                    trials[name].append((seconds, error))
        every = torch.tensor(trials.pop("gpsample"))
        for name in filter(trials.get, trials):
            theirs, ours = torch.tensor(trials[name]).T, every[: len(trials[name])].T
            notes = f"RMSE {median(ours[1]):.3f} against {median(theirs[1]):.3f}"
            times = median(ours[0]), name, median(theirs[0])
            yield Row(f"Fit {n:,} samples{label}", *times, notes, FIT_TARGETS.get((label, n, name)))


def predict(options: Namespace) -> Rows:
    """The mean and std at many points. The quickest of three turns counts."""
    n, m = (200, 5000) if options.quick else (1000, 100_000)
    x, new = _uniform(n + m, options.first_seed, options.device).split([n, m])
    model, peer = gs.Kriging("gaussian").fit(x, HARTMANN(x)), peers.fit_botorch(x, HARTMANN(x))
    works = model.predict, lambda at: peers.predict_botorch(peer, at)
    trials = torch.tensor([[measured(work, new)[1:] for work in works] for _ in range(3)])
    (ours, theirs), peak = trials[..., 0].amin(0).tolist(), trials[:, 0, 1].max()
    work = f"Predict {m:,} points from {n:,}"
    yield Row(work, ours, "BoTorch", theirs, f"Adds {peak:.2f} GB")


def exact(options: Namespace) -> Rows:
    """A large model with no window."""
    n = 500 if options.quick else 10_000
    seconds, peak = alone(EXACT.format(n=n, device=options.device))
    yield Row(
        f"Fit {n:,} exactly, and predict 1,000", float(seconds), notes=f"{peak:.1f} GB in all"
    )


def window(options: Namespace) -> Rows:
    """Fit many samples with a moving window, and predict the mean and std of others."""
    n, m = (3000, 500) if options.quick else (100_000, 20_000)
    settings = gs.Kriging(window=100)
    for name, problem in centred_uq(functions="RobotArm+Piston+Borehole").items():
        x = _uniform(n + m, options.first_seed, "cpu", problem.space.dim)
        y = peers.on_the_cube(problem)(x)
        given = x[m:], (y := (y - y.mean()) / y.std())[m:], x[:m]
        own = [field.to(options.device) for field in given]
        (mean, _), ours = timed(lambda own=own: settings.fit(*own[:2]).predict(own[2]))
        rival, theirs = timed(peers.vecchia_gpboost, *given, n // 50)
        errors = [gs.metrics.rmse(found.cpu(), y[:m]) for found in (mean, rival)]
        notes = "RMSE over the std {:.3g} against {:.3g}".format(*errors)
        yield Row(f"{name}: fit {n:,}, predict {m:,}", ours, "GPBoost", theirs, notes)


def million(options: Namespace) -> Rows:
    """The same for ten times the samples, each in a process of its own."""
    sizes, m = ((3000, 30_000), 500) if options.quick else ((100_000, 1_000_000), 20_000)
    runs = [alone(WINDOW.format(n=n, m=m, device=options.device)) for n in sizes]
    (less, _), (seconds, error) = (map(float, said.split()) for said, _ in runs)
    notes = f"{seconds / less:.1f} times the time of {sizes[0]:,}; {runs[1][1]:.1f} GB in all"
    work = f"RobotArm: fit {sizes[1]:,}, predict {m:,}"
    yield Row(work, seconds, notes=f"{notes}; RMSE over the std {error:.2g}")


def _uniform(count: int, seed: int, device: str, dim: int = 6) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.rand(count, dim, dtype=torch.float64, generator=generator).to(device)


def means(options: Namespace) -> Rows:
    """The mean alone: at one point beside a bare sum in NumPy, and at many by kernel."""
    x = _uniform(201, options.first_seed, options.device)
    model, point = gs.Kriging("gaussian").fit(x[1:], HARTMANN(x[1:])), x[:1]
    given = x[1:], model.lengthscale, model.record.exact.solution.weights[:, 0], point[0]
    samples, lengths, weights, at = (field.cpu().numpy() for field in given)
    z = samples / lengths

    def bare() -> float:
        return np.exp(-0.5 * ((z - at / lengths) ** 2).sum(-1)) @ weights

    works = partial(model.predict_mean, point), bare
    turns = [[timeit.timeit(work, number=200) / 200 for work in works] for _ in range(20)]
    ours, theirs = np.min(turns, 0)
    yield Row("One point's mean, from 200", ours, "NumPy's bare sum", theirs, target=0.5)

    n, m = (200, 5000) if options.quick else (1000, 100_000)
    x, new = _uniform(n + m, options.first_seed, options.device).split([n, m])
    kernels = "gaussian", "matern52", "matern32"
    fitted = [gs.Kriging(kernel, lengthscale=0.7).fit(x, HARTMANN(x)) for kernel in kernels]
    turns = [[timed(own.predict_mean, new)[1] for own in fitted] for _ in range(3)]
    gaussian, *others = np.min(turns, 0)
    for name, seconds in zip(("5/2", "3/2"), others, strict=True):
        yield Row(
            f"Matérn {name}'s mean at {m:,} points from {n:,}", seconds, "Our Gaussian", gaussian
        )
