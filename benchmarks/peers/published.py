"""Published methods as loops of BoTorch's parts, one seed at a time. They maximise −y."""

import math
import warnings
from typing import Any

import gpytorch
import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.fit import fit_fully_bayesian_model_nuts, fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.transforms import Standardize
from botorch.optim import optimize_acqf
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import qmc
from torch import Tensor
from torch.quasirandom import SobolEngine

_SHORTEST_SIDE = 2**-7


class _Loop:
    """Keeps the samples `x` [n, d] of the unit cube, and their values `y` [n, 1]."""

    def __init__(self, bounds: Any, seed: int) -> None:
        torch.manual_seed(seed)
        self.random = np.random.default_rng(seed)
        self.low, self.high = torch.tensor(bounds, dtype=torch.float64).T
        self.dim = len(self.low)
        self.x = self.low.new_empty(0, self.dim)
        self.y = self.low.new_empty(0, 1)

    def ask(self, count: int) -> Tensor:
        with warnings.catch_warnings(action="ignore"):
            return self.low.lerp(self.high, self.choose(count).detach())

    def tell(self, x: Any, y: Any) -> None:
        unit = (torch.as_tensor(x) - self.low) / (self.high - self.low)
        self.x = torch.cat([self.x, unit.clamp(0, 1)])
        self.y = torch.cat([self.y, -torch.as_tensor(y)[:, None]])

    def choose(self, count: int) -> Tensor:
        raise NotImplementedError

    @property
    def cube(self) -> Tensor:
        return torch.stack([torch.zeros_like(self.low), torch.ones_like(self.low)])


class Vanilla(_Loop):
    """Hvarfner et al. (2024). Their priors are those that `SingleTaskGP` has by default."""

    def choose(self, count: int) -> Tensor:
        model = SingleTaskGP(self.x, self.y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        criterion = qLogNoisyExpectedImprovement(model, self.x, prune_baseline=True)
        settings = {"sample_around_best": True, "sample_around_best_sigma": 0.1}
        settings |= {"maxiter": 300, "batch_limit": 64}
        return optimize_acqf(
            criterion, self.cube, count, 4, 512, settings, retry_on_optimization_warning=False
        )[0]


def by_nuts(x: Tensor, y: Tensor, seed: int = 0) -> SaasFullyBayesianSingleTaskGP:
    """The sparse model of `y` [n, 1], with the paper's 512 steps of warm-up and 16 of 256 draws."""
    model = SaasFullyBayesianSingleTaskGP(x, y, outcome_transform=Standardize(1))
    fit_fully_bayesian_model_nuts(model, disable_progbar=True, seed=seed)
    return model


class Saasbo(_Loop):
    """Eriksson and Jankowiak (2021), one point at a time."""

    def choose(self, count: int) -> Tensor:
        import jax

        model = by_nuts(self.x, self.y, seed=int(self.random.integers(2**31)))
        jax.clear_caches()  # each size of the samples has code of its own, which is not used again
        criterion = LogExpectedImprovement(model, best_f=self.y.max())
        return optimize_acqf(criterion, self.cube, count, 3, 5000, {"init_batch_limit": 500})[0]


class Turbo(_Loop):
    """TuRBO-1 (Eriksson et al. 2019), with exact joint draws, and 50 steps of Adam for a fit."""

    lengthscales = (0.005, 0.5, 2.0)  # the least, the first and the largest

    def __init__(self, bounds: Any, seed: int) -> None:
        super().__init__(bounds, seed)
        self.design = 0
        self.restart()

    def restart(self) -> None:
        self.first = len(self.y)
        self.side = 0.8
        self.successes = self.failures = 0
        self.waiting = torch.tensor(self.hypercube(self.design))
        self.judges = False

    def hypercube(self, count: int) -> Any:
        return qmc.LatinHypercube(self.searched_dim, rng=self.random).random(count)

    def tell(self, x: Any, y: Any) -> None:
        self.design = self.design or len(y)
        if self.judges:
            self.resize(-float(y.min()), len(y))
        super().tell(x, y)
        if self.side < _SHORTEST_SIDE:
            self.collapse()

    def resize(self, new_best: float, count: int) -> None:
        best = self.y[self.first :].max().item()
        improved = new_best > best + 1e-3 * abs(best)
        self.successes = self.successes + 1 if improved else 0
        self.failures = 0 if improved else self.failures + 1
        if self.successes == 3:
            self.side = min(2 * self.side, 1.6)
            self.successes = 0
        elif self.failures == math.ceil(self.tolerance / count):
            self.side /= 2
            self.failures = 0

    def collapse(self) -> None:
        self.restart()

    @property
    def searched_dim(self) -> int:
        return self.dim

    @property
    def tolerance(self) -> int:
        return max(4, self.searched_dim)

    def choose(self, count: int) -> Tensor:
        return self.search(self.x[self.first :], count)

    def search(self, x: Tensor, count: int) -> Tensor:
        """The next points of the design, or else those of Thompson sampling."""
        self.judges = len(self.waiting) == 0
        if not self.judges:
            points = self.waiting[:count]
            self.waiting = self.waiting[count:]
            return points
        y = self.y[self.first :]
        with gpytorch.settings.max_cholesky_size(math.inf):
            model = self.fit(x, y)
            candidates = self.candidates(model, centre=x[y.argmax()])
            with torch.no_grad():
                thompson = MaxPosteriorSampling(model, replacement=False)
                return thompson(candidates, count, observation_noise=True)

    def fit(self, x: Tensor, y: Tensor) -> SingleTaskGP:
        least, first, largest = self.lengthscales
        matern = MaternKernel(
            2.5, ard_num_dims=x.shape[-1], lengthscale_constraint=Interval(least, largest)
        )
        kernel = ScaleKernel(matern, outputscale_constraint=Interval(0.05, 20))
        likelihood = GaussianLikelihood(noise_constraint=Interval(5e-4, 0.2))
        model = SingleTaskGP(x, y, likelihood=likelihood, covar_module=kernel)
        matern.lengthscale = first
        kernel.outputscale = 1
        likelihood.noise = 0.005
        objective = ExactMarginalLogLikelihood(likelihood, model)
        adam = torch.optim.Adam(model.parameters(), lr=0.1)
        for _ in range(50):
            adam.zero_grad()
            (-objective(model(x), model.train_targets)).backward()
            adam.step()
        return model.eval()

    def candidates(self, model: SingleTaskGP, centre: Tensor) -> Tensor:
        lengths = model.covar_module.base_kernel.lengthscale.detach()[0]
        half_sides = self.side / 2 * lengths / lengths.log().mean().exp()
        dim = len(centre)
        count = min(100 * dim, 5000)
        sobol = SobolEngine(dim, scramble=True).draw(count, dtype=torch.float64)
        inside = (centre - half_sides).clamp(0, 1).lerp((centre + half_sides).clamp(0, 1), sobol)
        moves = torch.rand(count, dim) <= 20 / dim
        moves[torch.arange(count), torch.randint(dim, (count,))] |= ~moves.any(-1)
        return inside.where(moves, centre)


class Baxus(Turbo):
    """Papenmeier et al. (2022), for a known `budget`, with the tolerances of their code."""

    lengthscales = (0.0025, 0.25, 5.0)

    def __init__(self, bounds: Any, seed: int, budget: int) -> None:
        random = np.random.default_rng([seed, 1])
        dim = len(bounds)
        self.first_bins = min((1, 2, 3), key=lambda t: abs(t * 4 ** self.splits(t, dim) - dim))
        self.bins = np.array_split(random.permutation(dim), self.first_bins)
        self.signs = torch.tensor(random.choice([-1.0, 1.0], dim))
        self.budget = budget
        super().__init__(bounds, seed)
        self.design = 10
        self.restart()

    @staticmethod
    def splits(bins: int, dim: int) -> int:
        return round(math.log(dim / bins, 4))

    @property
    def searched_dim(self) -> int:
        return len(self.bins)

    @property
    def tolerance(self) -> int:
        if len(self.bins) == self.dim:
            return super().tolerance
        sizes = self.first_bins * (4 ** (self.splits(self.first_bins, self.dim) + 1) - 1) / 3
        runs = (self.budget - self.design) * len(self.bins) / sizes
        return min(math.ceil(runs / (2 * math.log2(0.8 / _SHORTEST_SIDE))), super().tolerance)

    def collapse(self) -> None:
        if len(self.bins) == self.dim:
            self.restart()
            return
        self.bins = [part for one in self.bins for part in np.array_split(one, min(4, len(one)))]
        self.side = 0.8

    def choose(self, count: int) -> Tensor:
        embedding = torch.zeros(len(self.bins), self.dim, dtype=torch.float64)
        for row, inputs in enumerate(self.bins):
            embedding[row, inputs] = self.signs[inputs]
        x = 0.5 + (self.x[self.first :] - 0.5) @ embedding.T / embedding.abs().sum(-1)
        return 0.5 + (self.search(x, count) - 0.5) @ embedding
