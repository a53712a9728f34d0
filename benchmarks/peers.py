"""Other libraries, set up as their own tutorials recommend."""

import warnings

import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from gpsample.problems import Problem


def fit_botorch(x: Tensor, y: Tensor) -> SingleTaskGP:
    """BoTorch's defaults, in float64 on the unit cube, with standardised outputs."""
    model = SingleTaskGP(x, y[:, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def minimise_with_qlogei(problem: Problem, x: Tensor, budget: int, batch: int, seed: int) -> Tensor:
    """The outputs [budget] of a BoTorch loop that starts from `x` [n, d] in the unit cube."""
    torch.manual_seed(seed)
    bounds = torch.stack([torch.zeros_like(x[0]), torch.ones_like(x[0])])
    while len(y := problem(problem.space.from_unit(x))) < budget:
        with warnings.catch_warnings(action="ignore"):
            acquisition = qLogExpectedImprovement(fit_botorch(x, -y), best_f=-y.min())
            new, _ = optimize_acqf(
                acquisition,
                bounds,
                batch,
                num_restarts=10,
                raw_samples=512,
                options={"maxiter": 200},
            )
        x = torch.cat([x, new])
    return y
