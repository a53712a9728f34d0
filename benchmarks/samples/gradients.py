"""What gradients are worth: to the model, and to the optimiser beside multistart L-BFGS-B."""

import contextlib
from argparse import Namespace

import numpy as np
import torch
from botorch.test_functions import synthetic
from scipy import optimize
from scipy.stats import gmean

import gpsample as gs
from benchmarks.centred import centred_uq
from benchmarks.common import run_parts, seeds, shared, show
from gpsample.bench.problems.problem import Problem

_OWN = "branin camelback goldstein-price mystery hartmann3 shekel hartmann6 levy:dim=4"
_BUDGET, _PEERS_BUDGET = 120, 5000


def model(options: Namespace) -> None:
    """The default model of one hypercube of 5d samples, on four seeds."""
    rows, ratios = [["", "Inputs", "RMSE falls by", "In the 95% interval"]], []
    for name, problem in [*centred_uq().items()][: 2 if options.quick else None]:
        size = 5 * problem.space.dim
        settings = {"goal": "approximate", "budget": size, "initial": size, **shared(options, 4)}
        plain, helped = (
            gs.compare(problem, **settings, gradients=on).finals for on in (False, True)
        )
        ratios.append(gmean(plain.rmse / helped.rmse))
        rows.append(
            [name, str(problem.space.dim), f"{ratios[-1]:.1f}", f"{helped.coverage.mean():.0%}"]
        )
    show(
        options,
        "gradients.md",
        "gradient_model",
        [*rows, ["Geometric mean", "", f"{gmean(ratios):.1f}", ""]],
    )


def optimum(options: Namespace) -> None:
    """The median runs to within 1% of the optimum. Ours has 12 seeds, and L-BFGS-B 100."""
    rows = [["Runs", "Inputs", "With gradients", "Without", "L-BFGS-B"]]
    problems = {name.split(":")[0]: gs.problems.get(name) for name in _OWN.split()}
    for test in synthetic.StyblinskiTang(4), synthetic.Michalewicz(2), synthetic.Cosine8():
        problems[type(test).__name__.lower()] = gs.problems.get(test)
    for name, problem in [*problems.items()][: 2 if options.quick else None]:
        settings = {"budget": _BUDGET, "until_target": True, **shared(options, 12)}
        ours = [
            gs.compare(problem, **settings, gradients=on).finals.to_target for on in (True, False)
        ]
        theirs = [_restarts(problem, seed) for seed in seeds(options, 100)]
        medians = (f"{np.median(runs):.0f}" for runs in (*ours, theirs))
        rows.append(
            [name, str(problem.space.dim), *(m.replace("inf", f"over {_BUDGET}") for m in medians)]
        )
        print(rows[-1], flush=True)
    show(options, "gradients.md", "gradient_optimum", rows)


def _restarts(problem: Problem, seed: int) -> float:
    """SciPy's defaults in the unit cube, from one random point after another."""
    random, dim, losses = np.random.default_rng(seed), problem.space.dim, list[float]()
    target = problem.optimum + 0.01 * (abs(problem.optimum) or 1)

    def both(unit: np.ndarray) -> tuple[float, np.ndarray]:
        value = problem(problem.space.from_unit(x := torch.tensor(unit, requires_grad=True)))
        losses.append(value.item())
        if losses[-1] <= target or len(losses) == _PEERS_BUDGET:
            raise StopIteration
        return losses[-1], torch.autograd.grad(value, x)[0].numpy()

    with contextlib.suppress(StopIteration):
        while True:
            start = random.uniform(size=dim)
            optimize.minimize(both, start, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * dim)
    return len(losses)


if __name__ == "__main__":
    torch.set_num_threads(1)
    run_parts(__doc__, model, optimum)
