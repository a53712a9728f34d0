"""Drawing a fit's hyperparameters from their posterior, by Hamiltonian Monte Carlo.

The trend's coefficients have a flat prior and σ² that of Jeffreys, and both are integrated out,
which leaves the restricted likelihood. σ² is then drawn for each draw of the others. The letters
are g data sets, c chains, s draws and p parameters.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from gpsample.core import computing, map_tensors
from gpsample.engine.gp.data.system import KrigingSystem
from gpsample.engine.gp.fitting.objectives import Parameters
from gpsample.engine.gp.fitting.optimiser import variant_index
from gpsample.engine.gp.fitting.priors import PriorSettings
from gpsample.engine.gp.fitting.search import HyperparameterSearch
from gpsample.engine.gp.fitting.sparse_prior import SparsePrior
from gpsample.engine.gp.kernels.families import Hyperprior, Kernel
from gpsample.engine.gp.record import Ensemble, FitRecord
from gpsample.engine.models.model import WarmStart
from gpsample.engine.models.surrogate import StartError
from gpsample_kernels import Stream
from gpsample_kernels.hamiltonian import Energy, Hamiltonian
from gpsample_kernels.repeatable import median

_CHAINS = 4
_WARM_UP = (15, 20, 15)  # trajectories, in windows after which the steps are reshaped
_THINNING = 8  # trajectories between two draws of a chain
_WARM_THINNING = 3  # the same for chains that go on from the last fit's draws
_WARM_TUNING = 0.3
_FIRST_STEP = 0.1  # in the logarithm of a parameter
_LEAST_NUGGET = 1e-8  # below which rounding makes the likelihood too rough to follow


class ChainDraws(NamedTuple):
    """The chains' `positions` [g, s, ·], and the `steps` [g, 1, ·] that they were tuned to."""

    positions: Tensor
    steps: Tensor


@dataclass(frozen=True, eq=False)
class HyperparameterSampler:
    """ChainDraws `count` times around a fitted `record`, whose kernel variant and warp are kept.

    Attributes:
        family: The kernel with all its variants, as the record was fitted with it.
        prior: "saas" for the sparse prior, and otherwise whether to have the usual one.
        settings: Those that bounded the record's fit.
    """

    record: FitRecord
    family: Kernel
    settings: PriorSettings
    prior: bool | Literal["auto", "saas"]
    count: int

    def run(self, start: WarmStart | None, optimize: bool, restart: bool) -> FitRecord:
        """Return the record with an ensemble, and with its median hyperparameters.

        The arguments are those of `Kriging.fit`.
        """
        with computing():
            if start is None or (optimize and restart):
                draws = self._afresh()
            else:
                draws = self._read(start)
                draws = self._continued(draws) if optimize else draws
            parameters = draws.positions
            if self._sparse is not None:
                parameters = self._sparse.parameters(parameters)
            normal = self._stream.fork("variance").normal(self._most_results, self.count)

        def unflattened(values: Tensor) -> Tensor:
            return values.reshape((*self.record.batch_shape, *values.shape[1:])).clone()

        members = self._members(unflattened(parameters), unflattened(normal))
        ensemble = Ensemble(members, *map_tensors(unflattened, draws))
        typical = replace(
            self.record,
            theta=median(members.theta, -2),
            nugget=median(members.nugget),
            variance=median(members.variance),
            ensemble=ensemble,
        )
        return typical.refactorised(window=None)

    # The chains

    def _afresh(self) -> ChainDraws:
        """The draws of chains that start at the likeliest hyperparameters."""
        optima = self.record.optima
        start = optima.gather(-2, variant_index(self.record.choice, optima))
        start = start.reshape(-1, 1, start.shape[-1]).expand(-1, self._chain_count, -1)
        if self._sparse is not None:
            start = self._sparse.position(start)
        sampler = self._hamiltonian
        chains = sampler.start(start, steps=torch.full_like(start[:, :1], _FIRST_STEP))
        chains = sampler.warm_up(chains, _WARM_UP, self._stream.fork("warm-up"))
        chains, positions = sampler.run(chains, _THINNING * self._draws_per_chain, self._stream)
        return ChainDraws(self._thinned(positions, _THINNING), chains.steps)

    def _continued(self, last: ChainDraws) -> ChainDraws:
        """The draws of chains that go on from the `last` ones, with no warm-up."""
        sampler = self._hamiltonian
        steps = last.steps.where(last.steps > 0, _FIRST_STEP)  # outputs may have begun to vary
        chains = sampler.start(last.positions[:, -self._chain_count :], steps)
        rounds = _WARM_THINNING * self._draws_per_chain
        chains, positions = sampler.run(chains, rounds, self._stream, tuning=_WARM_TUNING)
        return ChainDraws(self._thinned(positions, _WARM_THINNING), chains.steps)

    def _read(self, start: WarmStart) -> ChainDraws:
        """The draws that an earlier fit ended with."""
        shape = (*self.record.batch_shape, self.count, self._hamiltonian.low.shape[-1])
        if start.draws is None or start.steps is None or start.draws.shape != shape:
            raise StartError("start must be a model fitted with the same samples= and prior=.")
        positions = start.draws.reshape(-1, *shape[-2:]).to(self.record.theta)
        return ChainDraws(positions, start.steps.reshape(-1, 1, shape[-1]).to(positions))

    def _thinned(self, positions: Tensor, thinning: int) -> Tensor:
        """The draws [g, s, ·] among the chains' `positions` [r, g, c, ·], the latest last."""
        kept = positions[thinning - 1 :: thinning]
        return kept.movedim(0, 1).flatten(1, 2)[:, -self.count :]

    @property
    def _chain_count(self) -> int:
        return min(_CHAINS, self.count)

    @property
    def _draws_per_chain(self) -> int:
        return math.ceil(self.count / self._chain_count)

    @cached_property
    def _stream(self) -> Stream:
        """Random numbers [g] that go by the ranks of each data set's outputs about their mean.

        So they differ between data sets, but not with the outputs' units or sign.
        """
        system = self._system
        order = system.y.abs().where(system.used, math.inf).argsort(dim=-1, stable=True)
        hashes = Stream.from_seeds(order * 2**32 + torch.arange(order.shape[-1]).to(order)).key
        seeds = (hashes * (system.used.gather(-1, order))).sum(-1)
        return Stream.from_seeds(seeds.reshape(-1))

    # The posterior

    @cached_property
    def _system(self) -> KrigingSystem:
        return self.record.samples.system._replace(restricted=True)

    @cached_property
    def _sparse(self) -> SparsePrior | None:
        if self.prior != "saas":
            return None
        span = self.record.samples.span
        return SparsePrior(span.log().reshape(-1, 1, span.shape[-1]))

    @cached_property
    def _hyperprior(self) -> Hyperprior:
        """The bounds and the normal prior [..., 1, p] of the variant in use."""
        settings = self.settings._replace(prior=self.prior in (True, "auto"))
        hyperprior = settings.hyperprior(self.family, self.record.samples)
        hyperprior = hyperprior.of_variant(variant_index(self.record.choice, hyperprior.low))
        least_nugget = hyperprior.low[..., -1].clamp_min(math.log(_LEAST_NUGGET))
        hyperprior.low[..., -1] = least_nugget.minimum(hyperprior.high[..., -1])
        return hyperprior

    @cached_property
    def _hamiltonian(self) -> Hamiltonian:
        search = HyperparameterSearch.over(
            self.record.family, "likelihood", self._system, self._hyperprior
        )
        low = search.hyperprior.low
        high = search.hyperprior.high
        data_set = torch.arange(len(low), device=low.device).repeat_interleave(self._chain_count)

        def of_parameters(parameters: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = search.loss_and_gradient(parameters.flatten(0, 1), data_set)
            return value.view(parameters.shape[:-1]), gradient.view_as(parameters)

        energy: Energy = of_parameters
        if self._sparse is not None:
            energy = self._sparse.added_to(energy)
            low, high = self._sparse.bounds(low, high)
        return Hamiltonian(energy, low=low, high=high)

    # The members

    @property
    def _most_results(self) -> int:
        return self.record.samples.results.shape[-1]

    def _members(self, parameters: Tensor, normal: Tensor) -> FitRecord:
        """The fits [..., s] at `parameters` [..., s, p]. Of `normal` [..., r, s] comes their σ²."""
        record = self.record
        theta, variance, nugget = Parameters.of(parameters, self._system)
        if isinstance(self.settings.nugget, Tensor):  # the chains may have needed more than that
            nugget = record.nugget[..., None].expand_as(nugget)
        members = record.with_hyperparameters(theta, nugget, variance)
        if variance is not None:
            return members

        # Given the others, σ² is the misfit over a χ² variable.
        freedom = self._system.freedom.clamp_min(1)[..., None, None]
        counts = torch.arange(self._most_results, device=normal.device)[:, None] < freedom
        chi_squared = (normal.square() * counts).sum(-2)
        drawn = members.variance * self._system.result_count[..., None] / chi_squared
        return replace(members, variance=drawn.where(~members.samples.flat, 1))
