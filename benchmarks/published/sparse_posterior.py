"""`gs.Kriging(prior="saas")` beside BoTorch's NUTS, and simulation-based calibration of `samples=`.

The two should find the same inputs and predict held-out points as well, and ours should take at
most a twentieth of the time. BoTorch's side needs JAX and NumPyro, and takes a few minutes.
"""

import argparse
import math
from typing import NamedTuple

import torch
from scipy.stats import chisquare
from torch import Tensor

import gpsample as gs
from benchmarks.common import cpu_timed, one_thread, run_parts, seeds, show

CASES = {"branin:embed=30": 30, "hartmann6:embed=50": 80, "levy:dim=4:embed=100": 80}  # samples
_HELD_OUT = 500
_LEAST_SPEEDUP = 20


class Outcome(NamedTuple):
    """The inputs by rising median lengthscale, the mean log-density at new points, and the time."""

    ranking: list[int]
    log_density: float
    seconds: float


def _outcome(
    lengthscale: Tensor, mean: Tensor, variance: Tensor, y: Tensor, time: float
) -> Outcome:
    """That of s members with these lengthscales [s, d] and noisy predictions [s, m] of `y` [m]."""
    log_densities = torch.distributions.Normal(mean, variance.sqrt()).log_prob(y)
    mixed = log_densities.logsumexp(0) - math.log(len(mean))
    ranking = lengthscale.median(0).values.argsort(stable=True)
    return Outcome(ranking.tolist(), mixed.mean().item(), time)


def ours(x: Tensor, y: Tensor, new: Tensor, truth: Tensor) -> Outcome:
    model, seconds = cpu_timed(gs.Kriging("matern52", prior="saas").fit, x, y)
    members = model.members
    mean, std = members.predict(new)
    variance = std.square() + members.noise_std[:, None].square()
    return _outcome(members.lengthscale, mean, variance, truth, seconds)


def botorch(x: Tensor, y: Tensor, new: Tensor, truth: Tensor) -> Outcome:
    from benchmarks.peers.published import by_nuts

    model, seconds = cpu_timed(by_nuts, x, y[:, None])
    with torch.no_grad():
        posterior = model.posterior(new, observation_noise=True)
        lengthscale = model.covar_module.base_kernel.lengthscale[:, 0]
        mean = posterior.mean[..., 0]
        return _outcome(lengthscale, mean, posterior.variance[..., 0], truth, seconds)


def nuts(options: argparse.Namespace) -> None:
    """Both on the same samples, whose outputs are standardised."""
    rows = [["Problem", "Samples", "Active inputs found", "Found by both"]]
    rows[0] += ["Held-out log density", "Seconds", "Times as fast"]
    for name, count in list(CASES.items())[: 1 if options.quick else None]:
        trials = [_trial(name, count, seed) for seed in seeds(options, 4)]
        rows.append([f"`{name}`", str(count), *_cells(trials)])
        print(*rows[-1], sep="; ", flush=True)
    show(options, "kriging.md", "sparse_posterior", rows)


def _trial(name: str, count: int, seed: int) -> tuple[set[int], Outcome, Outcome]:
    """The active inputs, our outcome and BoTorch's."""
    problem = gs.problems.get(name, seed=seed)
    generator = torch.Generator().manual_seed(seed)
    x = torch.rand(count + _HELD_OUT, problem.space.dim, generator=generator, dtype=torch.float64)
    y = problem(x)
    y = (y - y[:count].mean()) / y[:count].std()
    slopes = torch.autograd.functional.jacobian(problem.active, x[0])
    active = set(slopes.abs().sum(0).nonzero()[:, 0].tolist())
    data = (x[:count], y[:count], x[count:], y[count:])
    return active, ours(*data), botorch(*data)


def _cells(trials: list[tuple[set[int], Outcome, Outcome]]) -> list[str]:
    """Sums or means over the seeds, each as ours and then BoTorch's.

    Among a active inputs, a fit has found those that are among the a with the least lengthscales.
    """

    def found(active: set[int], fit: Outcome) -> set[int]:
        return active & set(fit.ranking[: len(active)])

    sides = [[(active, pair[side]) for active, *pair in trials] for side in (0, 1)]
    hits = [sum(len(found(active, fit)) for active, fit in side) for side in sides]
    density = [sum(fit.log_density for _, fit in side) / len(trials) for side in sides]
    seconds = [sum(fit.seconds for _, fit in side) / len(trials) for side in sides]
    speedup = seconds[1] / seconds[0]
    return [
        f"{hits[0]}; {hits[1]} of {sum(len(active) for active, *_ in trials)}",
        str(
            sum(
                len(found(active, first) & found(active, second))
                for active, first, second in trials
            )
        ),
        f"{density[0]:.2f}; {density[1]:.2f}",
        f"{seconds[0]:.2f}; {seconds[1]:.0f}",
        f"{speedup:.0f}" + f" (under {_LEAST_SPEEDUP})" * (speedup < _LEAST_SPEEDUP),
    ]


def ranks_of_truth(replications: int, seed: int, draws: int = 15) -> Tensor:
    """The rank [r, d] of each true lengthscale among its `draws`, for data from the sparse prior.

    Those are uniform if the sampler is right (Talts et al. 2018). There are 12 samples in 3 inputs.
    """
    generator = torch.Generator().manual_seed(seed)
    shape = (replications, 12, 3)
    x = torch.rand(shape, generator=generator, dtype=torch.float64)
    half_cauchy = x.new_empty(replications, 4).cauchy_(generator=generator).abs()
    span = x.amax(1) - x.amin(1)
    lengthscale = span * (0.1 * half_cauchy[:, :1] * half_cauchy[:, 1:]).rsqrt()

    distance = math.sqrt(5) * torch.cdist(x / lengthscale[:, None], x / lengthscale[:, None])
    nugget = 1e-3
    covariance = (1 + distance + distance**2 / 3) * (-distance).exp() + nugget * torch.eye(12)
    normal = torch.randn(replications, 12, 1, generator=generator, dtype=torch.float64)
    y = 3 + 2 * (torch.linalg.cholesky(covariance) @ normal)[..., 0]

    model = gs.Kriging("matern52", nugget=nugget, prior="saas", samples=draws).fit(x, y)
    return (model.members.lengthscale < lengthscale[:, None]).sum(1)


def calibration(options: argparse.Namespace) -> None:
    """The p-value of a χ² test that the ranks are uniform, for each input."""
    ranks = ranks_of_truth(160 if options.quick else 2000, options.first_seed)
    for number, column in enumerate(ranks.T, start=1):
        counts = column.bincount(minlength=16)
        print(f"Input {number}: p = {chisquare(counts).pvalue:.2f} for {counts.tolist()}")


if __name__ == "__main__":
    with one_thread():
        run_parts(__doc__, calibration, nuts)
