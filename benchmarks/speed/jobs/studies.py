"""Choosing points."""

from argparse import Namespace
from functools import partial

import numpy as np
import torch
from torch import Tensor

import gpsample as gs
from benchmarks.common import alone, cpu_timed, measured, median, one_thread, seeds, shared, timed
from benchmarks.peers import botorch_loops
from benchmarks.peers import models as peers
from benchmarks.speed.jobs import Row, Rows
from gpsample.bench.problems.problem import Problem

HARTMANN = gs.problems.get("hartmann6")
PEER_SEEDS = 6
STEP_TARGETS = {"branin": 1, "hartmann6": 2.5}  # times as fast as the quicker compiled peer
ONE_CORE = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
COMPARISON = """
import time, gpsample as gs
problems, compare = gs.problems.suite("bbob", dim=5), gs.compare
started = time.perf_counter()
compare(problems, seeds={seeds}, budget={budget}, device="{device}", progress=False)
print(time.perf_counter() - started)
"""
LOLA = """
import time, torch, gpsample as gs
x = torch.rand({n}, {dim}, generator=torch.Generator().manual_seed(0)).double()
study = gs.Study([(0, 1)] * {dim}, "approximate", "lola-voronoi", initial=0, device="{device}")
study.tell(x, (5 * x).sin().sum(-1))
started = time.perf_counter()
study.ask(10)
print(time.perf_counter() - started)
"""


def qor(options: Namespace) -> Rows:
    """The whole run to 1,001 samples. BoTorch's is summed from every ninth of its steps."""
    study, ours, peak = measured(_qor_run, options)
    x, steps, theirs = study.x.to(options.device), range(51, len(study), 10), 0.0
    warm = None
    for first in range(0, len(steps), 9):
        group = steps[first : first + 9]
        n = group[len(group) // 2]
        warm = peers.fit_botorch(x[: n - 10], HARTMANN(x[: n - 10]), warm)
        theirs += measured(peers.qor_step_botorch, x[:n], HARTMANN(x[:n]), warm)[1] * len(group)
    yield Row(f"`qor` to {len(study):,} samples", ours, "BoTorch", theirs, f"Adds {peak:.2f} GB")


def screening(options: Namespace) -> Rows:
    """The same run, beside one that screens its candidates in float64, as a CPU always does."""
    if options.device == "cpu":
        return
    single, ours = timed(_qor_run, options)
    double, theirs = timed(_qor_run, options, "qor:without=float32")
    notes = f"{int((single.x == double.x).all(-1).sum()):,} of the points are the same"
    yield Row(f"`qor` to {len(single):,} samples", ours, "Itself in float64", theirs, notes)


def _qor_run(options: Namespace, strategy: str = "qor") -> gs.Study:
    settings = {"initial": 51, "seed": options.first_seed, "device": options.device}
    settings |= {"budget": 101 if options.quick else 1001, "surrogate": gs.Kriging("gaussian")}
    return gs.run(HARTMANN, HARTMANN.space, "near-min:0.5", strategy, vectorized=True, **settings)


def step(options: Namespace) -> Rows:
    """The mean time of one step of one study, with each library's default optimiser."""

    def ours(problem: Problem, x: Tensor, budget: int, seed: int) -> Tensor:
        settings = {"initial": problem.space.from_unit(x), "budget": budget, "seed": seed}
        settings |= {"device": options.device, "vectorized": True}
        return gs.run(problem, problem.space, "min", **settings).y

    runs = {"gpsample": ours, **peers.MINIMISERS}
    for name, initial, budget in ("branin", 10, 50), ("hartmann6", 20, 100):
        problem, budget = gs.problems.get(name), initial + 3 if options.quick else budget
        trials: dict[str, list[tuple[float, float]]] = {peer: [] for peer in runs}
        for seed in [999, *seeds(options, 5)]:  # the first warms up
            design = gs.Study(problem.space, "min", initial=initial, seed=seed).ask(initial)
            given = problem, problem.space.to_unit(design), initial + 2 if seed == 999 else budget
            for peer, run in runs.items():
                with one_thread():
                    y, seconds = cpu_timed(run, *given, seed)
                trials[peer].append((seconds / (len(y) - initial), y.min() - problem.optimum))
        found = {peer: [*map(median, torch.tensor(rows[1:]).T)] for peer, rows in trials.items()}
        seconds, regret = found.pop("gpsample")
        compiled = min(("egobox", "genoxide"), key=lambda peer: found[peer][0])
        for peer, (theirs, their_regret) in found.items():
            target = STEP_TARGETS[name] if peer == compiled else None
            notes = f"Regret {regret:.0e} against {their_regret:.0e}"
            work = f"A step on {name}, up to {budget} samples"
            yield Row(work, seconds, peer, theirs, notes, target)


def lockstep(options: Namespace) -> Rows:
    """EI on Branin over 32 seeds, refitting every step, against peers that take one at a time."""
    problem, budget = gs.problems.get("branin"), 14 if options.quick else 50
    settings = {"budget": budget, "initial": 10, "refit": 1, **shared(options, 32)}
    gs.compare(problem, "ei", **settings | {"budget": 12})
    with one_thread():
        turns = [cpu_timed(gs.compare, problem, "ei", workers=1, **settings) for _ in range(5)]
    result, ours = turns[0][0], float(np.median([seconds for _, seconds in turns]))
    designs = [problem.space.to_unit(x[:10]) for x in result.samples("branin", "ei")]
    rivals = {
        "BoTorch": partial(botorch_loops.minimise, botorch_loops.ei),
        "egobox": peers.minimise_with_egobox,
    }
    for name, run in rivals.items():
        run(problem, designs[0], 12, 0)
        with one_thread():
            seeded = enumerate(designs[:PEER_SEEDS])
            trials = [cpu_timed(run, problem, x, budget, seed) for seed, x in seeded]
        # A peer that stops early is charged for the steps that it would have taken.
        each = median(torch.tensor([t * (budget - 10) / (len(y) - 10) for y, t in trials]))
        regret = median(torch.stack([y.min() for y, _ in trials]) - problem.optimum)
        notes = f"Regret {median(result.finals.regret):.0e} against {regret:.0e}"
        work = f"{len(designs)} seeds of EI on branin, to {budget} samples"
        yield Row(work, ours, name, each * len(designs), notes, 500 if name == "BoTorch" else None)


def workers(options: Namespace) -> Rows:
    """A long comparison as it runs by default, beside the same on one core."""
    sizes = {"budget": 14, "seeds": 2} if options.quick else {"budget": 100, "seeds": 4}
    code = COMPARISON.format(device=options.device, **sizes)
    ours, theirs = (float(alone(start + code)[0]) for start in ("", ONE_CORE))
    yield Row("BBOB in 5 inputs: 96 runs to 100 samples", ours, "Itself on one core", theirs)


def lola(options: Namespace) -> Rows:
    """A batch of ten by LOLA-Voronoi in six inputs, from scratch and updated; then large ones."""
    _lola_steps(0, 100, options.device)  # neither side pays for its first call
    n = 200 if options.quick else 1000
    cold, warm, their_cold, their_warm = np.median(
        [_lola_steps(seed, n, options.device) for seed in seeds(options, 10)], 0
    )
    yield Row(f"A cold LOLA-Voronoi step, {n:,} samples", cold, "OpenTURNS", their_cold)
    yield Row("The next step", warm, "OpenTURNS", their_warm)
    for n, dim in [(500, 20)] if options.quick else [(10_000, 6), (10_000, 20)]:
        seconds, peak = alone(LOLA.format(n=n, dim=dim, device=options.device))
        work = f"A cold step, {n:,} samples in {dim} inputs"
        yield Row(work, float(seconds), notes=f"{peak:.1f} GB in all")


def _lola_steps(seed: int, n: int, device: str) -> list[float]:
    """Seconds for a batch from scratch and for the next one: ours, then OpenTURNS'."""
    import openturns as ot

    ot.TBB.SetThreadsNumber(torch.get_num_threads())
    x = np.random.default_rng(seed).random((n, 6))
    study = gs.Study(HARTMANN.space, "approximate", "lola-voronoi", (), 0, seed, device)

    def ours(new: Tensor) -> Tensor:
        study.tell(new, HARTMANN(new))
        return study.ask(10)

    new, cold = timed(ours, x)
    _, warm = timed(ours, new)
    cube = ot.JointDistribution([ot.Uniform(0, 1)] * 6)
    peer, built = timed(ot.LOLAVoronoi, x, HARTMANN(x).numpy()[:, None], cube)
    new, first = timed(peer.generate, 10)
    _, second = timed(lambda: (peer.update(new, HARTMANN(new).numpy()[:, None]), peer.generate(10)))
    return [cold, warm, built + first, second]
