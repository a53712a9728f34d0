"""What a trade-off costs: time beside Optuna and BoTorch, seeds in lockstep, and memory."""

import argparse

import torch

import gpsample as gs
from benchmarks.common import alone, report, run_parts, timed
from benchmarks.outside.problems import trade_off
from benchmarks.peers import botorch_loops
from benchmarks.peers.optimisers import optuna_gp
from gpsample.bench.problems.problem import Problem

SIX = """
import time, torch, gpsample as gs
problem = gs.problems.get("dtlz2:dim=7:objectives=6")
study = gs.Study(problem.space, gs.Pareto([*problem.functions]), "{strategy}", device="cpu")
x = torch.rand({count}, 7, generator=torch.Generator().manual_seed(0)).double()
x[:, 5:] = 0.45 + x[:, 5:] / 10  # nearly all are on the front, which is the costly case
study.tell(x, problem.simulate(x))
started = time.perf_counter()
study.ask(1)
seconds = time.perf_counter() - started
gs.report.html(study)
print(f"{{len(study.front)}} on the front, a step in {{seconds:.1f}} s")
"""


def peers(options: argparse.Namespace) -> None:
    """On BraninCurrin, and the two outside problems where our lead in time is least."""
    budget = 12 if options.quick else 50
    for problem in trade_off("BraninCurrin"), trade_off("ZDT3", 4), trade_off("C2DTLZ2", 4):
        rivals = {"Optuna": optuna_gp(), "BoTorch": botorch_loops.for_front(problem)}
        _study(problem, 11, options)
        ours = timed(_study, problem, budget, options)[1]
        report(f"A study of {problem.name}", f"{ours:.1f} s")
        for name, peer in rivals.items():
            gs.compare(problem, peer, seeds=1, budget=11, initial=10)
            runs = gs.compare(problem, peer, seeds=[options.first_seed], budget=budget).runs
            theirs = runs.seconds.sum()
            report(f"  times as fast as {name}", f"{theirs / ours:.1f}")


def lockstep(options: argparse.Namespace) -> None:
    budget, many = (15, 4) if options.quick else (50, 32)
    for problem in map(trade_off, ["BraninCurrin", "VehicleSafety"]):
        _seeds(problem, 1, 14, options)
        one, all_ = (_seeds(problem, count, budget, options) for count in (1, many))
        report(f"{many} seeds of {problem.name}", f"{all_:.1f} s, or {all_ / one:.1f} single ones")


def memory(options: argparse.Namespace) -> None:
    for strategy in "parego", "ehvi":
        said, peak = alone(SIX.format(strategy=strategy, count=30 if options.quick else 300))
        report(f"Six objectives by {strategy}", f"{said}, and {peak:.2f} GB with the page")


def _study(own: Problem, budget: int, options: argparse.Namespace) -> gs.Study:
    objectives = [name for name in own.functions if name not in own.limits]
    goal = gs.Pareto(objectives, reference=own.reference)
    settings = {"seed": options.first_seed, "device": options.device, "vectorized": True}
    return gs.run(
        own.simulate, own.space, goal, constraints=own.constraints, budget=budget, **settings
    )


def _seeds(problem: Problem, count: int, budget: int, options: argparse.Namespace) -> float:
    """The seconds in which they choose their points."""
    seeds = range(options.first_seed, options.first_seed + count)
    found = gs.compare(problem, seeds=seeds, budget=budget, device=options.device)
    return found.runs.seconds.sum()


if __name__ == "__main__":
    torch.set_num_threads(1)
    run_parts(__doc__, peers, lockstep, memory)
