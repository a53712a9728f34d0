"""BoTorch's loops behind `ask` and `tell`, as its tutorials have them."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch import acquisition as acq
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.multi_objective import logei, objective
from botorch.acquisition.utils import get_optimal_samples
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective import infer_reference_point, is_non_dominated
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from gpsample.bench.problems.problem import Problem

Maker = Callable[[SingleTaskGP, Tensor, Tensor], Any]  # of the model, its inputs and its outputs


class Loop:
    """A fresh `SingleTaskGP` at each step, and ten climbs from the best of 512 points."""

    def __init__(
        self, make: Maker, bounds: Any, seed: int, exact: bool = False, around_best: bool = False
    ) -> None:
        torch.manual_seed(seed)
        self.make, self.exact, self.x, self.y = make, exact, [], []
        self.options = {"maxiter": 200, "sample_around_best": around_best}
        self.low, self.high = torch.tensor(bounds, dtype=torch.float64).T

    def ask(self, count: int) -> Tensor:
        x, y = torch.cat(self.x), torch.cat(self.y)
        with warnings.catch_warnings(action="ignore"):
            model = SingleTaskGP(x, y, 1e-6 * y.var(0).expand_as(y) if self.exact else None)
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            new, _ = optimize_acqf(self.make(model, x, y), _cube(x), count, 10, 512, self.options)
        return self.low.lerp(self.high, new.detach())

    def tell(self, x: Any, y: Any, constraints: Any = None) -> None:
        self.x.append(((torch.as_tensor(x) - self.low) / (self.high - self.low)).clamp(0, 1))
        limits = [] if constraints is None else [torch.tensor(constraints)]
        self.y.append(torch.cat([-torch.as_tensor(y).view(len(x), -1), *limits], 1))


class Lean(Loop):
    """qLogEI for hundreds of inputs: four shorter climbs, started near the best samples too."""

    def __init__(self, bounds: Any, seed: int) -> None:
        super().__init__(qei, bounds, seed, around_best=True)

    def ask(self, count: int) -> Tensor:
        x, y, draws = torch.cat(self.x), torch.cat(self.y), SobolQMCNormalSampler(torch.Size([128]))
        with warnings.catch_warnings(action="ignore"):
            model = SingleTaskGP(x, y)
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            criterion = acq.qLogExpectedImprovement(model, y.max(), draws)
            new, _ = optimize_acqf(
                criterion,
                _cube(x),
                count,
                4,
                512,
                self.options | {"maxiter": 100},
                retry_on_optimization_warning=False,
            )
        return self.low.lerp(self.high, new.detach())


def minimise(
    make: Maker,
    problem: Problem,
    x: Tensor,
    budget: int,
    seed: int,
    batch: int = 1,
    **options: bool,
) -> Tensor:
    """The outputs [budget] of a whole `Loop`, from `x` [n, d] in the unit cube."""
    loop, y = Loop(make, [(0, 1)] * x.shape[1], seed, **options), x[:0, 0]
    loop.low, loop.high = loop.low.to(x), loop.high.to(x)
    while True:
        y = torch.cat([y, new := problem(problem.space.from_unit(x))])
        if len(y) >= budget:
            return y
        loop.tell(x, new)
        x = loop.ask(batch)


def ei(model: SingleTaskGP, x: Tensor, y: Tensor) -> Any:
    return acq.LogExpectedImprovement(model, y.max())


def qei(model: SingleTaskGP, x: Tensor, y: Tensor) -> Any:
    return acq.qLogExpectedImprovement(model, y.max())


def nei(model: SingleTaskGP, x: Tensor, y: Tensor) -> Any:
    return acq.qLogNoisyExpectedImprovement(model, x, prune_baseline=True)


def kg(model: SingleTaskGP, x: Tensor, y: Tensor) -> Any:
    return acq.qKnowledgeGradient(model, num_fantasies=64)


def mes(model: SingleTaskGP, x: Tensor, y: Tensor) -> Any:
    return acq.qMaxValueEntropy(model, torch.rand(1000, x.shape[-1]).to(x))


def gibbon(model: SingleTaskGP, x: Tensor, y: Tensor) -> Any:
    return acq.qLowerBoundMaxValueEntropy(model, torch.rand(1000, x.shape[-1]).to(x))


def jes(model: SingleTaskGP, x: Tensor, y: Tensor) -> Any:
    optima = get_optimal_samples(model, _cube(x), num_optima=12)
    return qJointEntropySearch(model, *optima, estimation_type="LB")


def for_front(problem: Problem, told: bool = True) -> Any:
    """qLogNEHVI without noise. Unless `told` the problem's reference point, it infers one."""
    reference = [-value for value in problem.reference.values()]
    return partial(Loop, partial(_nehvi, reference, told), exact=True)


def _nehvi(reference: list[float], told: bool, model: SingleTaskGP, x: Tensor, y: Tensor) -> Any:
    if not told:
        own, feasible = y[:, : len(reference)], (y[:, len(reference) :] <= 0).all(-1)
        own = own[feasible] if feasible.any() else own
        reference = infer_reference_point(own[is_non_dominated(own)]).tolist()
    limits = [lambda y, i=i: y[..., i] for i in range(len(reference), y.shape[-1])]
    return logei.qLogNoisyExpectedHypervolumeImprovement(
        model,
        reference,
        x,
        objective=objective.IdentityMCMultiOutputObjective([*range(len(reference))]),
        constraints=limits or None,
        prune_baseline=True,
    )


def _cube(x: Tensor) -> Tensor:
    return torch.stack([torch.zeros_like(x[0]), torch.ones_like(x[0])])
