"""Other libraries, set up as their own tutorials recommend. Points lie in the unit cube."""

import warnings
from collections.abc import Callable

import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from gpsample.problems import Problem


def on_the_cube(problem: Problem) -> Callable[[Tensor], Tensor]:
    """`problem` as a function of points [..., d] of the unit cube."""
    return lambda unit: problem(problem.space.from_unit(torch.as_tensor(unit)))


def fit_botorch(x: Tensor, y: Tensor, start: SingleTaskGP | None = None) -> SingleTaskGP:
    """BoTorch's defaults, in float64 with standardised outputs; from `start`'s hyperparameters."""
    model = SingleTaskGP(x, y[:, None])
    if start is not None:
        model.load_state_dict(dict(start.named_parameters()), strict=False)
    with warnings.catch_warnings(action="ignore"):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def minimise_with_botorch(
    problem: Problem, x: Tensor, budget: int, batch: int, seed: int, **options: object
) -> Tensor:
    """The outputs [budget] of a loop of LogEI, or qLogEI for batches, from `x` [n, d]."""
    torch.manual_seed(seed)
    bounds = torch.stack([torch.zeros_like(x[0]), torch.ones_like(x[0])])
    kind = LogExpectedImprovement if batch == 1 else qLogExpectedImprovement
    search = {"num_restarts": 10, "raw_samples": 512, "options": {"maxiter": 200, **options}}
    while len(y := on_the_cube(problem)(x)) < budget:
        with warnings.catch_warnings(action="ignore"):
            acquisition = kind(fit_botorch(x, -y), best_f=-y.min())
            x = torch.cat([x, optimize_acqf(acquisition, bounds, batch, **search)[0]])
    return y


def minimise_with_egobox(problem: Problem, x: Tensor, budget: int, seed: int) -> Tensor:
    """The outputs of egobox's optimiser with its defaults, from `x` [n, d]. It may stop early."""
    import egobox

    def simulator(points: object) -> object:
        return on_the_cube(problem)(points).numpy()[:, None]

    optimiser = egobox.Egor([[0.0, 1.0]] * x.shape[1], x_doe=x.cpu().numpy())
    found = optimiser.minimize(simulator, max_iters=budget - len(x), seed=seed)
    return torch.tensor(found.result.y_doe[:, 0])
