"""EI on Branin over 32 seeds in lockstep, against peers that take one seed at a time."""

import torch

import gpsample as gs
from common import arguments, median, report, shared, spread, timed
from peers import minimise_with_botorch, minimise_with_egobox

PEER_SEEDS = 6


def main() -> None:
    options = arguments(__doc__)
    problem, budget = gs.problems.get("branin"), 14 if options.quick else 50
    gs.compare(problem, "ei", budget=12, initial=10, seeds=2, device=options.device)
    result, seconds = timed(
        gs.compare, problem, "ei", budget=budget, initial=10, refit=1, **shared(options, 32)
    )
    designs = [problem.space.to_unit(x[:10]) for x in result.samples("branin", "ei")]
    ours, regret = seconds / len(designs), result.finals.regret
    report("gpsample", f"{seconds:.1f} s, or {ours:.2f} s a seed; regret {spread(regret, '.1e')}")
    peers = {
        "BoTorch": (50, lambda x, n, seed: minimise_with_botorch(problem, x, n, 1, seed)),
        "egobox": (3, lambda x, n, seed: minimise_with_egobox(problem, x, n, seed)),
    }
    for name, (target, run) in peers.items():
        run(designs[0], 12, 0)
        trials = [timed(run, x, budget, seed) for seed, x in enumerate(designs[:PEER_SEEDS])]
        # A peer that stops early is charged for the steps that it would have taken.
        each = median(torch.tensor([t * (budget - 10) / (len(y) - 10) for y, t in trials]))
        theirs = torch.stack([y.min() for y, _ in trials]) - problem.optimum
        report(name, f"{each:.2f} s a seed; regret {spread(theirs, '.1e')}")
        report("  times faster", f"{each / ours:.1f}", str(target), each / ours >= target)
        if name == "BoTorch":
            met = median(regret) <= median(theirs)
            report("  our median regret", f"{median(regret):.1e}", "no worse", met)


if __name__ == "__main__":
    main()
