"""A Gaussian process as GPyTorch's users set one up, for methods that were published with one.

It has a constant mean, a variance and a noise, all of the standardised outputs, and takes their
likeliest values as known. Every fit starts from the same place. The letters are e entries, d inputs
and p = d + 2 hyperparameters.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gpsample.engine.data.dataset import Dataset
from gpsample.engine.gp.data.observations import Observations
from gpsample.engine.gp.data.samples import Samples
from gpsample.engine.gp.fitting.search import HyperparameterSearch
from gpsample.engine.gp.kernels.families import FAMILIES, Hyperprior
from gpsample.engine.gp.model import KrigingAsModel
from gpsample.engine.gp.record import FitRecord
from gpsample.engine.models.surrogate import Hints, Surrogate
from gpsample_kernels import gls, lbfgsb
from gpsample_kernels.transfers import constant

_LARGEST = 1e4  # of a hyperparameter that has a prior
_TOLERANCE = 1e-2  # in log-likelihood
_REACH = 1.0  # the most by which a logarithm moves in one step


class Hyperparameter(NamedTuple):
    """The start, bounds and prior of a positive θ, as numbers or as tensors [p] for several.

    With u = ln θ, the log-density of θ is shape·u − rate·θ − precision·(u − centre)²/2.
    """

    start: float
    low: float
    high: float
    shape: float = 0
    rate: float = 0
    centre: float = 0
    precision: float = 0

    @classmethod
    def fixed(cls, value: float) -> Self:
        """Return one that is not fitted."""
        return cls(value, low=value, high=value)

    @classmethod
    def log_normal(cls, mean: float, std: float, low: float) -> Self:
        """Return one whose logarithm has this `mean` and `std`. It starts at its mode."""
        mode = math.exp(mean - std**2)
        return cls(mode, low=low, high=_LARGEST, shape=-1, centre=mean, precision=std**-2)

    @classmethod
    def gamma(cls, concentration: float, rate: float, start: float, low: float = 1e-4) -> Self:
        """Return one with a gamma prior."""
        return cls(start, low=low, high=_LARGEST, shape=concentration - 1, rate=rate)


@dataclass(frozen=True, eq=False)
class Priors:
    """p `Hyperparameter`s as tensors [p]. The first three are logarithms."""

    start: Tensor
    low: Tensor
    high: Tensor
    shape: Tensor
    rate: Tensor
    centre: Tensor
    precision: Tensor

    @classmethod
    def of(cls, hyperparameters: list[Hyperparameter], like: Tensor) -> Self:
        """Return those of the `hyperparameters`, on the device of `like`."""
        start, low, high, *prior = (
            constant(tuple(map(float, field)), like) for field in zip(*hyperparameters, strict=True)
        )
        return cls(start.log(), low.log(), high.log(), *prior)

    def mode(self, objective: lbfgsb.Objective, entries: int) -> Tensor:
        """Return the logarithms [e, p] where these priors less an `objective` of them peak."""

        def loss(u: Tensor, entry: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = objective(u, entry)
            offset = u - self.centre
            pull = self.precision * offset
            decay = self.rate * u.exp()
            of_prior = (decay + 0.5 * pull * offset - self.shape * u).sum(-1)
            return value + of_prior, gradient + decay + pull - self.shape

        start = self.start.expand(entries, -1)
        return lbfgsb.minimize(
            loss, start, self.low, self.high, tolerance=_TOLERANCE, reach=_REACH
        ).x


@dataclass(frozen=True)
class TextbookProcess(Surrogate):
    """That process in the unit cube, with a named `kernel` and a lengthscale for each input."""

    kernel: str
    lengthscale: Hyperparameter
    variance: Hyperparameter
    noise: Hyperparameter

    def learn(self, data: Dataset, hints: Hints) -> KrigingAsModel:
        used = data.outputs.isfinite()
        observations = Observations.read(data.x, data.outputs, used, noise=None, merge=False)
        samples = Samples.of(observations, degree=0)
        logarithms = self._likeliest(samples).view(*samples.flat.shape, -1)
        record = FitRecord.factorise(
            family=FAMILIES[self.kernel],
            theta=logarithms[..., :-2],
            nugget=(logarithms[..., -1] - logarithms[..., -2]).exp(),
            samples=samples,
            optima=logarithms[..., None, :],
            choice=torch.zeros_like(samples.flat, dtype=torch.long),
            variance=logarithms[..., -2].exp(),
        )
        return KrigingAsModel(_with_known_mean(record))

    def _likeliest(self, samples: Samples) -> Tensor:
        """The logarithms [e, p] of the lengthscales, the variance and the noise variance."""
        dim = samples.x.shape[-1]
        priors = Priors.of([*[self.lengthscale] * dim, self.variance, self.noise], samples.x)
        zeros = samples.x.new_zeros(*samples.flat.shape, 1, dim + 2)
        likelihood = HyperparameterSearch.over(
            family=FAMILIES[self.kernel],
            objective="likelihood",
            system=samples.system._replace(known_sigma=True),
            hyperprior=Hyperprior(*[zeros] * len(Hyperprior._fields)),  # which adds no prior
        )

        def loss(logarithms: Tensor, entry: Tensor) -> tuple[Tensor, Tensor]:
            with_nugget = logarithms.clone()  # which is the noise over the variance
            with_nugget[:, -1] -= logarithms[:, -2]
            value, gradient = likelihood.loss_and_gradient(with_nugget, entry)
            gradient[:, -2] -= gradient[:, -1]
            return value, gradient

        return priors.mode(loss, entries=samples.flat.numel())


def _with_known_mean(record: FitRecord) -> FitRecord:
    """The `record`, with its estimate of the constant mean taken to have no error."""
    samples = record.samples
    solution = record.exact.solution
    mean = samples.shift + samples.scale * solution.coefficients[..., 0]
    no_trend = replace(samples.trend, basis=torch.zeros_like(solution.coefficients))
    samples = replace(samples, shift=mean, trend=no_trend)
    solution = gls.solve(solution.factor, samples.system.terms, samples.system.y)
    return replace(record, samples=samples, solution=solution)
